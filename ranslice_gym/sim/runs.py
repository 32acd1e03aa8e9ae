"""Independent runs of one network that move in step, and the statistics that they gather."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.metrics.occupancy import ARRIVED, BLOCKED, DELAY_EDGES_S, LATE, delay_bin
from analytic.network import Network
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim import events
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.sim.simulator import Simulator, Snapshot, nan_error, scores_for_snapshot
from ranslice_gym.sim.state import ARRIVAL, COMPLETION, HORIZON, State
from ranslice_gym.traffic.schedule import Schedule

# A horizon that is reached only when nothing is left to happen.
NEVER_S = 1e300

_NAN, _RUNNING, _FINISHED = range(3)
_STEPS_BETWEEN_REPORTS, _STEPS_AT_A_TIME = 64, 250


class Tally(NamedTuple):
    """By run and slice.

    Attributes:
        seconds_at: Seconds spent at each flow count.
        serving_s: Channel-seconds in use.
        delay_counts: Flows that ended, by their delay.
        admitted_mbit: The sizes of the flows that were let in.
        reassignments: Channels taken from their flows, in all slices together.
        flow_counts: Flows that arrived, were blocked, and were late.
    """

    seconds_at: FloatArray
    serving_s: FloatArray
    delay_counts: IntArray
    admitted_mbit: FloatArray
    reassignments: FloatArray
    flow_counts: FloatArray


class Driver(Protocol):
    """What takes the decisions in a simulation."""

    def begin(self, runs: "Runs") -> None:
        """Forget the past, since the runs have started afresh."""

    def advance(self, runs: "Runs") -> bool:
        """Take every sub-environment on by a step or more. False once all are at the horizon."""


class Runs:
    """`size` sub-environments, of which number i counts towards run i modulo `count`.

    They move in step, so that one call of a policy serves them all.

    Args:
        source: How errors refer to the scores.
    """

    def __init__(
        self,
        network: Network,
        model: FlowModel,
        idle: bool,
        count: int,
        size: int,
        source: str,
        schedule: Schedule | None = None,
        *,
        task: ControlTask | None = None,
    ) -> None:
        self.network, self.count, self.size, self.source = network, count, size, source
        self.simulator = Simulator([network], size, 1.0, idle, model, schedule, task)
        self.state = self.simulator.state
        by_slice = (count, network.num_slices)
        self.tally = Tally(
            seconds_at=np.zeros((*by_slice, network.max_flows.max() + 1)),
            serving_s=np.zeros(by_slice),
            delay_counts=np.zeros((*by_slice, len(DELAY_EDGES_S) - 1), np.uint32),
            admitted_mbit=np.zeros(by_slice),
            reassignments=np.zeros(count),
            flow_counts=np.zeros((*by_slice, 3)),
        )
        self._from_s = 0.0
        # Counts the times that the state was changed other than by a step.
        self.stage = 0

    def whole(self, time_s: float) -> float:
        """The first time from `time_s` on at which the runs can stop."""
        return time_s

    def start(self, generator: np.random.Generator) -> None:
        """Start as episodes do."""
        for index in range(self.size):
            self.simulator.restart(index, generator)

    def start_empty_and_full(self, generator: np.random.Generator) -> None:
        """Start the even runs empty, and the odd ones with every loaded slice at its limit."""
        network = self.network
        empty = np.ones((1, *self.tally.seconds_at.shape[1:]))
        full = empty * (network.arrival_rate == 0)[:, None]
        for index in range(self.size):
            key = np.uint64(generator.bit_generator.random_raw())
            start = network.arrival_rate[None], full if index % 2 else empty
            events.restart(network.rate_model, self.state, index, key, *start, False)

    def carry_over(self, generator: np.random.Generator) -> None:
        """Keep the flows under way, but take the clocks and coming traffic that `start` gives."""
        state = self.state
        state.slots["arrived_s"] -= state.clocks["now_s"][:, None]
        arrays = self._carried()
        kept = [array.copy() for array in arrays]
        self.start(generator)
        for array, before in zip(arrays, kept, strict=True):
            array[...] = before

    def watch(self, from_s: float, until_s: float) -> None:
        """Clear the tally. It takes in the time from `from_s`, and the runs stop at `until_s`."""
        for array in self.tally:
            array.fill(0)
        self._from_s, self.state.clocks["horizon_s"] = float(from_s), until_s
        self.stage += 1

    def measure(
        self, driver: Driver, from_s: float, until_s: float, report: Callable[[], None]
    ) -> tuple[FloatArray, FloatArray]:
        """Each run's distribution of flow counts and mean channels in use, between two times."""
        self.watch(from_s, until_s)
        self.run(driver, report)
        measured_s = self.tally.seconds_at.sum(axis=-1)
        return self.tally.seconds_at / measured_s[..., None], self.tally.serving_s / measured_s

    def run(self, driver: Driver, report: Callable[[], None]) -> None:
        """Go on to the horizon, and call `report` now and then."""
        steps = 0
        while driver.advance(self):
            if steps % _STEPS_BETWEEN_REPORTS == 0:
                report()
            steps += 1

    def step(self, scores: FloatArray, first: int = 0) -> bool:
        """Step a sub-environment per row of scores, from `first`. False if all are done."""
        rate_model = self.network.rate_model
        return self._goes_on(_step(rate_model, self.state, scores, first, self._from_s, self.tally))

    def step_by_table(self, table: FloatArray) -> bool:
        """Many steps, with the scores of every state at hand in C order."""
        return _step_by_table(self.network.rate_model, self.state, table, self._from_s, self.tally)

    def _carried(self) -> list[np.ndarray]:
        state = self.state
        arrays = [state.flows, state.occupied, state.chosen, state.rates_mbps, state.slots]
        return [*arrays, state.queues["head"], state.queues["waiting"]]

    def _goes_on(self, status: int) -> bool:
        if status == _NAN:
            raise nan_error(self.source)
        return status == _RUNNING


class SnapshotDriver:
    """Asks a function for the scores of each snapshot.

    Args:
        forget: Clears whatever the function remembers.
        tabulate: The function reads only flow counts, so it is asked once, for every state.
    """

    def __init__(
        self, act: Callable[[Snapshot], Any], forget: Callable[[], None], tabulate: bool = False
    ) -> None:
        self._act, self._forget, self._tabulate = act, forget, tabulate
        self._table: FloatArray | None = None

    def begin(self, runs: Runs) -> None:
        self._forget()
        if self._tabulate and self._table is None:
            shape = tuple((runs.network.max_flows + 1).tolist())
            every_state = np.indices(shape).reshape(len(shape), -1).T.copy()
            idle, task = runs.simulator.idle, runs.simulator.task
            self._table = self._scores(runs, Snapshot(runs.network, every_state, idle, task=task))
            if np.isnan(self._table).any():
                raise nan_error(runs.source)

    def advance(self, runs: Runs) -> bool:
        if self._table is not None:
            return runs.step_by_table(self._table)
        return runs.step(self._scores(runs, runs.simulator.snapshot()))

    def _scores(self, runs: Runs, snapshot: Snapshot) -> FloatArray:
        return scores_for_snapshot(self._act(snapshot), snapshot, runs.source)


@kernel
def _step_by_table(
    rate_model: RateModel, state: State, table: FloatArray, from_s: float, tally: Tally
) -> bool:
    """A few hundred steps at most, so that Python gets to see Ctrl-C."""
    goes_on = False
    for index in range(len(state.flows)):
        run, steps, is_running = index % len(tally.serving_s), 0, True
        while is_running and steps < _STEPS_AT_A_TIME:
            row, steps = 0, steps + 1
            for slice_index in range(len(rate_model.slices)):
                row *= rate_model.slices[slice_index].max_flows + 1
                row += state.flows[index, slice_index]
            scores = table[np.uint32(row)]
            is_running = _tallied_step(rate_model, state, index, scores, from_s, tally, run)
        goes_on |= is_running
    return goes_on


@kernel
def _step(
    rate_model: RateModel, state: State, scores: FloatArray, first: int, from_s: float, tally: Tally
) -> int:
    if events.has_nan(scores):
        return _NAN
    goes_on = False
    for row in range(len(scores)):
        run = (first + row) % len(tally.serving_s)
        goes_on |= _tallied_step(rate_model, state, first + row, scores[row], from_s, tally, run)
    return _RUNNING if goes_on else _FINISHED


@inlined
def _tallied_step(
    rate_model: RateModel,
    state: State,
    index: int,
    scores: FloatArray,
    from_s: float,
    tally: Tally,
    run: int,
) -> bool:
    """Returns False at the horizon."""
    reassigned = events.allocate(rate_model, state, index, scores)
    clock = state.clocks[index]
    measured_s, own = min(clock.dt_s, clock.now_s + clock.dt_s - from_s), clock.event_slice
    if measured_s > 0:
        tally.reassignments[run] += reassigned * (clock.now_s >= from_s)
        for slice_index in range(len(rate_model.slices)):
            flows = state.flows[index, slice_index]
            tally.seconds_at[run, slice_index, np.uint32(flows)] += measured_s
            serving = flows - state.queues[index, slice_index].waiting
            tally.serving_s[run, slice_index] += serving * measured_s
    before = state.flows[index, own]
    events.advance(rate_model, state, index)
    if clock.event == COMPLETION and measured_s >= 0:
        delay_s = clock.now_s - state.slots[index, clock.event_channel].arrived_s
        tally.delay_counts[run, own, delay_bin(delay_s)] += 1
        tally.flow_counts[run, own, LATE] += delay_s > state.queues[index, own].max_delay_s
    elif clock.event == ARRIVAL and measured_s >= 0:
        is_admitted = state.flows[index, own] > before
        tally.admitted_mbit[run, own] += state.queues[index, own].last_size_mbit * is_admitted
        tally.flow_counts[run, own, ARRIVED] += 1
        tally.flow_counts[run, own, BLOCKED] += not is_admitted
    return clock.event != HORIZON
