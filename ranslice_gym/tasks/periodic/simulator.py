"""A simulator whose step is a period."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.state import NEVER_S, Tally

# After a trace's last arrival, flows that are not served for this many periods never will be.
_MOST_IDLE_PERIODS = 1_000


class PeriodicSimulator(Simulator):
    """A subclass makes its task's `resources`, and its `periods` with the `common_fields`."""

    resources: Any
    periods: Any
    _idle_periods = 0

    @abstractmethod
    def _step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool: ...

    @abstractmethod
    def _is_serving(self) -> bool:
        """Whether any flow transmits at present."""

    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        return self._goes_on(self._step(scores, first, from_s, tally))

    def _goes_on(self, is_before_horizon: bool, periods: int = 1) -> bool:
        state = self.state
        if state.clocks[0].horizon_s == NEVER_S and np.isinf(state.queues["next_arrival_s"]).all():
            self._idle_periods = 0 if self._is_serving() else self._idle_periods + periods
            return bool(state.flows.any()) and self._idle_periods < _MOST_IDLE_PERIODS
        return is_before_horizon

    def whole(self, time_s: float) -> float:
        return math.ceil(time_s / self.periods.period_s - 1e-6) * self.periods.period_s

    def not_counted_late(self, env: int) -> IntArray:
        """A flow counts as it passes its limit. Those that never end are all in their line."""
        state, found = self.state, []
        for queue, size in zip(state.queues[env], self.network.max_flows, strict=True):
            slots = queue["first_slot"] + (queue["head"] + np.arange(queue["waiting"])) % size
            flows = state.slots[env, slots]
            allowed_s = queue["max_delay_s"] + flows["size_mbit"] * queue["allowed_s_per_mbit"]
            due_s = flows["arrived_s"] + allowed_s
            found.append((due_s >= state.clocks["now_s"][env]).sum())
        return np.array(found)

    def reports(self, rows: slice) -> FloatArray:
        return self.periods.reports[rows, :2]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.reports[env], self.periods.figures[env] = 0, 0
