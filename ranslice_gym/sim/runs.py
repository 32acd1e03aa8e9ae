"""Independent runs of one network that move in step, and the statistics that they gather."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.queueing.intervals import full_interference
from analytic.queueing.single_queue import zero_interference
from ranslice_gym.sim.flows import begin_episode
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.snapshot import Snapshot, were_reports_read
from ranslice_gym.sim.spaces import has_nan, nan_error
from ranslice_gym.sim.state import Tally
from ranslice_gym.traffic.schedule import Schedule

_STEPS_BETWEEN_REPORTS = 64


class Driver(Protocol):
    """What takes the decisions in a simulation."""

    # It may have seen a periodic task's reports, which give away flow sizes.
    has_read_reports: bool

    def begin(self, runs: "Runs") -> None:
        """Forget the past, since the runs have started afresh."""

    def advance(self, runs: "Runs") -> bool:
        """Take every sub-environment on by a step or more. False once all are at the horizon."""


class Runs:
    """`size` sub-environments, of which number i counts towards run i modulo `count`.

    They move in step, so that one call of a policy serves them all. `source` is how errors refer to
    its scores.
    """

    def __init__(
        self,
        network: Network,
        setup: Setup,
        count: int,
        size: int,
        source: str,
        schedule: Schedule | None = None,
    ) -> None:
        self.network, self.count, self.size, self.source = network, count, size, source
        self.simulator: Simulator = setup.task.simulator_type(setup, [network], size, schedule)
        self.state, self.whole = self.simulator.state, self.simulator.whole
        self.tally = Tally.zeros(count, network.num_slices, network.max_flows.max())
        self.from_s = 0.0
        # Counts the times that the state was changed other than by a step.
        self.stage = 0

    def place_in_cycle(self, times_s: FloatArray) -> None:
        """Set the time in the load's cycle at which each sub-environment next starts."""
        self.state.clocks["schedule_start_s"] = times_s % self.state.clocks["cycle_s"]

    def start(self, generator: np.random.Generator, in_pairs: bool = False) -> None:
        """Start as episodes do. In pairs, each odd run gets the traffic of the one before it."""
        for index in range(self.size):
            is_shared = in_pairs and index % 2 == 0
            self.simulator.restart(index, deepcopy(generator) if is_shared else generator)

    def start_apart(self, generator: np.random.Generator, is_bounded: bool = False) -> None:
        """Start the even runs empty, and the odd ones with every loaded slice at its limit.

        If it `is_bounded`, as in `Service`, the steady state lies between those at zero and at full
        interference, so the runs start from draws of these instead.
        """
        network = self.network
        low = np.ones(self.tally.seconds_at.shape[1:])
        high = low * (network.arrival_rate == 0)[:, None]
        if is_bounded:
            low = zero_interference(network).occupancy.cumsum(axis=1)
            high = full_interference(network, network.arrival_rate).cumsum(axis=1)
        # A copy, since a read-only array would have the kernel compiled once more.
        rates = np.array([network.arrival_rate])
        for index in range(self.size):
            key = np.uint64(generator.bit_generator.random_raw())
            start = rates, (high if index % 2 else low)[None]
            begin_episode(self.simulator.rate_model, self.state, index, key, *start, False)

    def carry_over(self, generator: np.random.Generator, in_pairs: bool = False) -> None:
        """Keep the flows under way, but take the clocks and coming traffic that `start` gives."""
        state = self.state
        state.slots["arrived_s"] -= state.clocks["now_s"][:, None]
        arrays = [state.flows, state.occupied, state.chosen, state.rates_mbps, state.slots]
        arrays += [state.queues["head"], state.queues["waiting"], *self.simulator.memory()]
        kept = [array.copy() for array in arrays]
        self.start(generator, in_pairs)
        for array, before in zip(arrays, kept, strict=True):
            array[...] = before

    def watch(self, from_s: float, until_s: float) -> None:
        """Clear the tally. It takes in the time from `from_s`, and the runs stop at `until_s`."""
        for array in self.tally:
            array.fill(0)
        self.from_s = float(from_s)
        self.stop_at(until_s)

    def stop_at(self, until_s: float) -> None:
        self.state.clocks["horizon_s"] = until_s
        self.stage += 1

    def per_second(self, by_count: FloatArray) -> FloatArray:
        """One of the tally's arrays by flow count, over the time that each run took in."""
        return by_count / self.tally.seconds_at.sum(axis=-1, keepdims=True)

    def run(self, driver: Driver, report: Callable[[], None]) -> None:
        """Go on to the horizon, and call `report` now and then."""
        steps = 0
        while driver.advance(self):
            if steps % _STEPS_BETWEEN_REPORTS == 0:
                report()
            steps += 1

    def step(self, scores: FloatArray, first: int = 0) -> bool:
        """Step a sub-environment per row of scores, from `first`. False if all are done."""
        if has_nan(scores):
            raise nan_error(self.source)
        return self.simulator.step(scores, first, self.from_s, self.tally)


@dataclass(eq=False)
class SnapshotDriver:
    """Asks a function for the scores of each snapshot. `forget` clears what that remembers."""

    act: Callable[[Snapshot], ArrayLike]
    forget: Callable[[], None]
    # The function reads only flow counts, so it is asked once, for every state.
    tabulate: bool = False
    has_read_reports: bool = False
    _table: FloatArray | None = None

    def begin(self, runs: Runs) -> None:
        self.forget()
        if self.tabulate and self._table is None:
            shape = tuple((runs.network.max_flows + 1).tolist())
            every_state = np.indices(shape).reshape(len(shape), -1).T.copy()
            snapshot = runs.simulator.task.snapshot(runs.network, every_state)
            self._table = self._scores(runs, snapshot)
            if np.isnan(self._table).any():
                raise nan_error(runs.source)

    def advance(self, runs: Runs) -> bool:
        if self._table is not None:
            return runs.simulator.step_by_table(self._table, runs.from_s, runs.tally)
        return runs.step(self._scores(runs, runs.simulator.snapshot()))

    def _scores(self, runs: Runs, snapshot: Snapshot) -> FloatArray:
        result = self.act(snapshot)
        self.has_read_reports |= were_reports_read(snapshot)
        return runs.simulator.task.as_scores(result, snapshot, runs.source)


class FixedDriver(SnapshotDriver):
    """For a function whose scores never change, so that it is asked once."""

    def begin(self, runs: Runs) -> None:
        self.forget()
        self._held = self._scores(runs, runs.simulator.snapshot())

    def advance(self, runs: Runs) -> bool:
        return runs.simulator.hold(self._held, runs.from_s, runs.tally)
