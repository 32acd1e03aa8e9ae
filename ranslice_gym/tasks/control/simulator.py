"""The control task's simulator, whose step is a period."""

import math
from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.divisions.pools import OFF, Division, Pools
from analytic.divisions.scores import divide_by_scores
from analytic.metrics import occupancy as counted
from analytic.network import Network
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.state import HORIZON, NEVER_S, State, Tally
from ranslice_gym.tasks.control import period_state as figure
from ranslice_gym.tasks.control.period_state import Periods, new_periods
from ranslice_gym.tasks.control.periods import run_period
from ranslice_gym.traffic.schedule import Schedule

# After a trace's last arrival, flows that get no channel for this many periods never will.
_MOST_IDLE_PERIODS = 1_000


class ControlSimulator(Simulator):
    leaves_channels_off = True

    def __init__(
        self, setup: Setup, levels: Sequence[Network], num_envs: int, schedule: Schedule | None
    ) -> None:
        super().__init__(setup, levels, num_envs, schedule)
        self.resources = self.task.resources(self.network)
        self.periods = new_periods(self.network, num_envs, self.task)
        self._idle_periods = 0
        if self.task.reslice:
            self.most_channels = self.resources.pool_size.max()

    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        state, resources = self.state, self.resources
        arguments = resources.rate_model, resources.pools, state, self.periods
        goes_on = _step(*arguments, divide_by_scores(resources, scores), first, from_s, tally)
        if state.clocks[0].horizon_s == NEVER_S and np.isinf(state.queues["next_arrival_s"]).all():
            self._idle_periods = 0 if state.occupied.any() else self._idle_periods + 1
            return bool(state.flows.any()) and self._idle_periods < _MOST_IDLE_PERIODS
        return goes_on

    def whole(self, time_s: float) -> float:
        return math.ceil(time_s / self.periods.period_s - 1e-6) * self.periods.period_s

    def not_counted_late(self, env: int) -> IntArray:
        """A flow counts as it passes its limit. Those that never end are all waiting."""
        state, found = self.state, []
        for queue, size in zip(state.queues[env], self.network.max_flows, strict=True):
            slots = queue["first_slot"] + (queue["head"] + np.arange(queue["waiting"])) % size
            flows = state.slots[env, slots]
            allowed_s = queue["max_delay_s"] + flows["size_mbit"] * queue["allowed_s_per_mbit"]
            due_s = flows["arrived_s"] + allowed_s
            found.append((due_s >= state.clocks["now_s"][env]).sum())
        return np.array(found)

    def memory(self) -> list[np.ndarray]:
        return [self.periods.reports, self.periods.holder]

    def reports(self, rows: slice) -> FloatArray:
        return self.periods.reports[rows, :2]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        periods = self.periods
        periods.reports[env], periods.figures[env], periods.holder[env] = 0, 0, OFF

    def holders(self, env: int) -> IntArray:
        has_decided = self.state.clocks["now_s"][env] > 0
        return self.periods.holder[env] if has_decided else super().holders(env)


@kernel
def _step(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    division: Division,
    first: int,
    from_s: float,
    tally: Tally,
) -> bool:
    goes_on = False
    for row in range(len(division.holder)):
        env = first + row
        clock, run = state.clocks[env], env % len(tally.serving_s)
        is_measured = clock.now_s >= from_s - 1e-3 * periods.period_s
        histograms: IntArray = tally.histograms[run, : is_measured * state.flows.shape[1]]
        holder, position = division.holder[row], division.position[row]
        run_period(rate_model, pools, state, periods, env, holder, position, histograms)
        goes_on |= clock.event != HORIZON
        for index in range(len(histograms) * (clock.dt_s > 0)):
            own, counts = periods.figures[env, :, index], tally.flow_counts[run, index]
            for count, seconds in enumerate(periods.seconds_at[env, index]):
                tally.seconds_at[run, index, count] += seconds
            tally.serving_s[run, index] += own[figure.BUSY]
            tally.extra_width_s[run, index] += _extra_width_s(rate_model, periods, env, index)
            tally.admitted_mbit[run, index] += own[figure.ADMITTED]
            tally.reassignments[run] += own[figure.REASSIGNED]
            counts[counted.ARRIVED] += own[figure.ARRIVED]
            counts[counted.BLOCKED] += own[figure.BLOCKED]
            counts[counted.LATE] += own[figure.LATE]
    return goes_on


@inlined
def _extra_width_s(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    """Over the last period. A slice's `mbps_per_nat` is in proportion to its channels' width."""
    entry, own, extra, total_s = periods.lists[env, index], rate_model.slices[index], 0.0, 0.0
    for count in range(1, own.max_flows + 1):
        if count <= entry.length:
            owner = rate_model.channels[periods.listed[env, entry.first + count - 1]].slice
            extra += rate_model.slices[owner].mbps_per_nat / own.mbps_per_nat - 1
        total_s += extra * periods.seconds_at[env, index, count]
    return total_s
