"""The event simulator. A step of one sub-environment is `allocate`, then `advance`.

Between the two, the state shows the flows, the service rates and the duration of the step, which
is where rewards and statistics read it.

Which channels are busy is too random for the processor to predict, so they are first gathered into
lists with no branch: every channel is written to the list's end, and only some move the end on.
"""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray
from analytic.core.jit import inlined, kernel
from analytic.event.scores import choose_channels
from analytic.network.radio.rate_kernels import (
    channel_rate_mbps,
    location_rate_mbps,
    tabulated_rate_mbps,
)
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.occupancy import ARRIVED, BLOCKED, LATE, count_ended_flow
from ranslice_gym.sim.flows import (
    admit,
    allowed_s,
    leave_line,
    rejoin_line,
    schedule_arrival,
    waiting_flow,
)
from ranslice_gym.sim.state import ARRIVAL, COMPLETION, HORIZON, STALE, State, Tally

# In one call of a kernel, so that Python gets to see Ctrl-C.
_STEPS_AT_A_TIME = 250


@kernel
def step_and_tally(
    rate_model: RateModel,
    state: State,
    scores: FloatArray,
    is_table: bool,
    from_s: float,
    tally: Tally,
    first: int,
    end: int,
) -> bool:
    """Returns False once all these sub-environments are at their horizon.

    Args:
        is_table: The scores have a row for every state, in C order, so each takes many steps.
            If not, they have a row for each of them.
    """
    goes_on = False
    for env in range(first, end):
        for _ in range(_STEPS_AT_A_TIME if is_table else 1):
            row = _state_number(rate_model, state.flows[env]) if is_table else env - first
            _tallied_step(rate_model, state, env, scores[np.uint32(row)], from_s, tally)
            if state.clocks[env].event == HORIZON:
                break
        goes_on |= state.clocks[env].event != HORIZON
    return goes_on


@inlined
def _state_number(rate_model: RateModel, flows: IntArray) -> int:
    number = 0
    for slice_index in range(len(flows)):
        number = number * (rate_model.slices[slice_index].max_flows + 1) + flows[slice_index]
    return number


@inlined
def _tallied_step(
    rate_model: RateModel, state: State, env: int, scores: FloatArray, from_s: float, tally: Tally
) -> None:
    clock, run = state.clocks[env], env % len(tally.seconds_at)
    reassigned = allocate(rate_model, state, env, scores)
    measured_s, moved = min(clock.dt_s, clock.now_s + clock.dt_s - from_s), clock.event_slice
    if measured_s > 0:
        tally.reassignments[run] += reassigned * (clock.now_s >= from_s)
        for slice_index in range(len(rate_model.slices)):
            flows = state.flows[env, slice_index]
            at = run, slice_index, np.uint32(flows)
            serving = flows - state.queues[env, slice_index].waiting
            size_mbit = rate_model.slices[slice_index].flow_size_mbit
            tally.seconds_at[at] += measured_s
            tally.serving_s_at[at] += serving * measured_s
            tally.sent_mbit_at[at] += state.service_rate[env, slice_index] * size_mbit * measured_s
    before = state.flows[env, moved]
    advance(rate_model, state, env)
    if clock.event == COMPLETION and measured_s >= 0:
        flow = state.slots[env, clock.event_channel]
        delay_s = clock.now_s - flow.arrived_s
        count_ended_flow(tally.histograms[run, moved], delay_s, flow.size_mbit)
        tally.flow_counts[run, moved, LATE] += delay_s > allowed_s(state.queues[env, moved], flow)
    elif clock.event == ARRIVAL and measured_s >= 0:
        is_admitted = state.flows[env, moved] > before
        tally.offered_mbit[run, moved] += state.queues[env, moved].last_size_mbit
        tally.admitted_mbit[run, moved] += state.queues[env, moved].last_size_mbit * is_admitted
        tally.flow_counts[run, moved, ARRIVED] += 1
        tally.flow_counts[run, moved, BLOCKED] += not is_admitted


class Violations(NamedTuple):
    """Each slice's `violation_weights`, and the last step's weighted count by slice and in all."""

    weights: FloatArray
    by_slice: FloatArray
    totals: FloatArray


@inlined
def count_violations(
    rate_model: RateModel, state: State, env: int, start_s: float, before: int, counts: Violations
) -> None:
    """After `advance`, given the flows that the event's slice had `before` it.

    A late flow counts as it passes its limit, so that starving it hides nothing.
    """
    clock, counts.totals[env] = state.clocks[env], 0.0
    for index in range(len(rate_model.slices)):
        slice_, queue = rate_model.slices[index], state.queues[env, index]
        is_offered = clock.event == ARRIVAL and clock.event_slice == index
        count = int(is_offered and state.flows[env, index] == before)
        for channel in range(slice_.first_channel, slice_.end_channel):
            flow = state.slots[env, channel]
            is_due = start_s <= flow.arrived_s + allowed_s(queue, flow) < clock.now_s
            count += is_due and state.chosen[env, channel]
        for rank in range(np.int64(queue.waiting)):
            flow = waiting_flow(rate_model, state, env, index, rank)
            count += start_s <= flow.arrived_s + allowed_s(queue, flow) < clock.now_s
        counts.by_slice[env, index] = count * counts.weights[env, index]
        counts.totals[env] += counts.by_slice[env, index]


@inlined
def allocate(rate_model: RateModel, state: State, env: int, scores: FloatArray) -> int:
    """Switch on the channels that the scores choose, and find the event that comes next.

    A flow keeps a channel that stays on. The others go to the oldest flows without one. Returns
    the number of channels that were taken from their flows.
    """
    occupied, chosen, lists = state.occupied[env], state.chosen[env], state.lists[env]
    choose_channels(rate_model, state.flows[env], scores, state.clocks[env].idle, chosen)
    leaving = joining = 0
    for channel in range(len(chosen)):
        lists[0, np.uint32(leaving)] = lists[1, np.uint32(joining)] = channel
        leaving += occupied[channel] > chosen[channel]
        joining += occupied[channel] < chosen[channel]
    for index in range(leaving):
        vacated = lists[0, index]
        rejoin_line(rate_model, state, env, rate_model.channels[vacated].slice, vacated)
        _switch_over(rate_model, state, env, vacated, state.non_markovian)
    for index in range(joining):
        taken = lists[1, index]
        leave_line(rate_model, state, env, rate_model.channels[taken].slice, taken)
        _switch_over(rate_model, state, env, taken, state.non_markovian)
    _find_next_event(rate_model, state, env)
    return leaving


@inlined
def advance(rate_model: RateModel, state: State, env: int) -> None:
    """Transmit until the next event, and carry it out."""
    clock = state.clocks[env]
    slice_index, dt_s = np.int64(clock.event_slice), clock.dt_s
    for index in range(np.int64(clock.busy_count)):
        channel = state.lists[env, 0, index]
        state.slots[env, channel].remaining_mbit -= state.rates_mbps[env, channel] * dt_s
    if clock.event == HORIZON:
        clock.now_s = clock.horizon_s
    elif clock.event == COMPLETION:
        clock.now_s += dt_s
        state.flows[env, slice_index] -= 1
        _switch_over(rate_model, state, env, clock.event_channel, state.non_markovian)
    else:
        clock.now_s = state.queues[env, slice_index].next_arrival_s
        admit(rate_model, state, env, slice_index, state.non_markovian)
        schedule_arrival(state, env, slice_index, state.non_markovian)


@inlined
def _switch_over(
    rate_model: RateModel, state: State, env: int, channel: Index, non_markovian: bool | None
) -> None:
    state.occupied[env, channel] = not state.occupied[env, channel]
    if non_markovian is not None and state.clocks[env].keeps_rates:
        state.rates_mbps[env, channel] = STALE
        entry = rate_model.channels[channel]
        for index in range(entry.first_overlap, entry.end_overlap):
            state.rates_mbps[env, rate_model.overlaps[index].channel] = STALE


@inlined
def _rate_mbps(
    rate_model: RateModel, state: State, env: int, channel: int, non_markovian: bool | None
) -> float:
    clock, occupied = state.clocks[env], state.occupied[env]
    if non_markovian is not None and clock.keeps_rates:
        if state.rates_mbps[env, channel] != STALE:
            return state.rates_mbps[env, channel]
        if clock.located:
            location = state.slots[env, channel].location
            return location_rate_mbps(rate_model, channel, occupied, location)
        return channel_rate_mbps(rate_model, channel, occupied)
    return tabulated_rate_mbps(rate_model, channel, occupied)


@inlined
def _find_next_event(rate_model: RateModel, state: State, env: int) -> None:
    clock, occupied, rates_mbps = state.clocks[env], state.occupied[env], state.rates_mbps[env]
    service_rate, busy, busy_count = state.service_rate[env], state.lists[env, 0], 0
    arrival_s, arriving = np.inf, 0
    for slice_index in range(len(service_rate)):
        service_rate[slice_index] = 0.0
        next_s = state.queues[env, slice_index].next_arrival_s
        arriving = slice_index if next_s < arrival_s else arriving
        arrival_s = min(arrival_s, next_s)
    for channel in range(len(occupied)):
        busy[np.uint32(busy_count)] = channel
        busy_count += occupied[channel]
    completion_s, completing, clock.busy_count = np.inf, np.uint32(0), busy_count
    for index in range(busy_count):
        channel = busy[index]
        rate_mbps = _rate_mbps(rate_model, state, env, channel, state.non_markovian)
        rates_mbps[channel] = rate_mbps
        service_rate[rate_model.channels[channel].slice] += rate_mbps
        left_s = state.slots[env, channel].remaining_mbit / rate_mbps
        completing = channel if left_s < completion_s else completing
        completion_s = min(completion_s, left_s)
    for slice_index in range(len(service_rate)):
        service_rate[slice_index] /= rate_model.slices[slice_index].flow_size_mbit
    completes = completion_s <= arrival_s - clock.now_s
    clock.event = COMPLETION if completes else ARRIVAL
    clock.event_slice = rate_model.channels[completing].slice if completes else arriving
    clock.event_channel = completing
    clock.dt_s = max(min(completion_s, arrival_s - clock.now_s), 0.0)
    if clock.now_s + clock.dt_s >= clock.horizon_s:
        clock.event, clock.dt_s = HORIZON, clock.horizon_s - clock.now_s
