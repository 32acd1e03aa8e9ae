"""The event task's simulator, which tallies each step for a Monte Carlo run."""

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import inlined, kernel
from analytic.metrics.histograms import count_ended_flow
from analytic.metrics.occupancy import ARRIVED, BLOCKED, LATE
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.queues import allowed_s
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.state import ARRIVAL, COMPLETION, HORIZON, State, Tally
from ranslice_gym.tasks.event import events

_STEPS_AT_A_TIME = 250


class EventSimulator(Simulator):
    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        return _step(self.network.rate_model, self.state, scores, first, from_s, tally)

    def step_by_table(self, table: FloatArray, from_s: float, tally: Tally) -> bool:
        return _step_by_table(self.network.rate_model, self.state, table, from_s, tally)


@kernel
def _step_by_table(
    rate_model: RateModel, state: State, table: FloatArray, from_s: float, tally: Tally
) -> bool:
    """A few hundred steps at most, so that Python gets to see Ctrl-C."""
    goes_on = False
    for index in range(len(state.flows)):
        run, steps, is_running = index % len(tally.seconds_at), 0, True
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
) -> bool:
    goes_on = False
    for row in range(len(scores)):
        run = (first + row) % len(tally.seconds_at)
        goes_on |= _tallied_step(rate_model, state, first + row, scores[row], from_s, tally, run)
    return goes_on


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
            at = run, slice_index, np.uint32(flows)
            serving = flows - state.queues[index, slice_index].waiting
            size_mbit = rate_model.slices[slice_index].flow_size_mbit
            tally.seconds_at[at] += measured_s
            tally.serving_s_at[at] += serving * measured_s
            tally.sent_mbit_at[at] += (
                state.service_rate[index, slice_index] * size_mbit * measured_s
            )
    before = state.flows[index, own]
    events.advance(rate_model, state, index)
    if clock.event == COMPLETION and measured_s >= 0:
        flow = state.slots[index, clock.event_channel]
        delay_s = clock.now_s - flow.arrived_s
        count_ended_flow(tally.histograms[run, own], delay_s, flow.size_mbit)
        tally.flow_counts[run, own, LATE] += delay_s > allowed_s(state.queues[index, own], flow)
    elif clock.event == ARRIVAL and measured_s >= 0:
        is_admitted = state.flows[index, own] > before
        tally.offered_mbit[run, own] += state.queues[index, own].last_size_mbit
        tally.admitted_mbit[run, own] += state.queues[index, own].last_size_mbit * is_admitted
        tally.flow_counts[run, own, ARRIVED] += 1
        tally.flow_counts[run, own, BLOCKED] += not is_admitted
    return clock.event != HORIZON
