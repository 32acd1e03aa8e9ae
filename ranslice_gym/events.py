"""The event simulator. A step of one copy is `allocate`, then `advance`.

Between the two, the state shows the flows, the service rates and the duration of the step, which
is where rewards and statistics read it.
"""

import math

import numpy as np

from analytic.allocation import choose_channels
from analytic.arrays import FloatArray
from analytic.compiled import inlined, kernel
from analytic.hashing import derive, uniform
from analytic.rates import channel_rate_mbps
from analytic.spectrum import Spectrum
from ranslice_gym.state import ARRIVAL, COMPLETION, HORIZON, STALE, State


@kernel
def restart(
    spectrum: Spectrum, state: State, copy: int, key: np.uint64, start_cdf: FloatArray
) -> None:
    """Begin an episode whose traffic follows from `key`. Its first flows have no channel yet.

    Args:
        start_cdf: Cumulative probability of each slice's first count, shape (slices, max K + 1).
    """
    state.clocks[copy].now_s = 0.0
    state.clocks[copy].dt_s = 0.0
    for channel in range(len(spectrum.channels)):
        state.occupied[copy, channel] = state.chosen[copy, channel] = False
    for slice_index in range(len(spectrum.slices)):
        queue = state.queues[copy, slice_index]
        slice_key = derive(key, slice_index)
        queue.gap_stream, queue.size_stream = derive(slice_key, 0), derive(slice_key, 1)
        queue.drawn = queue.head = queue.waiting = state.flows[copy, slice_index] = 0
        start_draw = uniform(slice_key, 2)
        for count in range(spectrum.slices[slice_index].max_flows):
            if start_cdf[slice_index, count] < start_draw:
                _admit(spectrum, state, copy, slice_index)
        _schedule_arrival(state, copy, slice_index)


@inlined
def allocate(spectrum: Spectrum, state: State, copy: int, scores: FloatArray) -> None:
    """Switch on the channels that the scores choose, and find the event that comes next."""
    idle = state.clocks[copy].idle
    choose_channels(spectrum, state.flows[copy], scores, idle, state.chosen[copy])
    for slice_index in range(len(spectrum.slices)):
        _move_flows(spectrum, state, copy, slice_index)
    _find_next_event(spectrum, state, copy)


@inlined
def advance(spectrum: Spectrum, state: State, copy: int) -> None:
    """Transmit until the next event, and carry it out."""
    clock = state.clocks[copy]
    for channel in range(len(spectrum.channels)):
        sent_mbit = state.occupied[copy, channel] * state.rates_mbps[copy, channel] * clock.dt_s
        state.slots[copy, channel].remaining_mbit -= sent_mbit
    slice_index = clock.event_slice
    if clock.event == HORIZON:
        clock.now_s = clock.horizon_s
    elif clock.event == COMPLETION:
        clock.now_s += clock.dt_s
        state.flows[copy, slice_index] -= 1
        _switch(spectrum, state, copy, clock.event_channel, False)
    else:
        clock.now_s = state.queues[copy, slice_index].next_arrival_s
        _admit(spectrum, state, copy, slice_index)
        _schedule_arrival(state, copy, slice_index)


@kernel
def has_nan(scores: FloatArray) -> bool:
    found = False
    for copy in range(scores.shape[0]):
        for channel in range(scores.shape[1]):
            found |= math.isnan(scores[copy, channel])
    return found


@inlined
def _move_flows(spectrum: Spectrum, state: State, copy: int, slice_index: int) -> None:
    """A flow keeps a channel that stays on. The others go to the oldest flows without one."""
    slice_, queue = spectrum.slices[slice_index], state.queues[copy, slice_index]
    slots, ring = state.slots[copy], state.slots[copy, queue.first_slot :]
    for channel in range(slice_.first_channel, slice_.end_channel):
        if state.occupied[copy, channel] > state.chosen[copy, channel]:
            queue.head = (queue.head if queue.head > 0 else slice_.max_flows) - 1
            place = queue.head
            for _ in range(queue.waiting):
                following = _wrap(place + 1, slice_.max_flows)
                if ring[following].arrived_s >= slots[channel].arrived_s:
                    break
                ring[place] = ring[following]
                place = following
            ring[place] = slots[channel]
            queue.waiting += 1
            _switch(spectrum, state, copy, channel, False)
    for channel in range(slice_.first_channel, slice_.end_channel):
        if state.chosen[copy, channel] > state.occupied[copy, channel]:
            slots[channel] = ring[queue.head]
            queue.head = _wrap(queue.head + 1, slice_.max_flows)
            queue.waiting -= 1
            _switch(spectrum, state, copy, channel, True)


@inlined
def _switch(spectrum: Spectrum, state: State, copy: int, channel: int, on: bool) -> None:
    state.occupied[copy, channel] = on
    state.rates_mbps[copy, channel] = STALE
    entry = spectrum.channels[channel]
    for index in range(entry.first_overlap, entry.end_overlap):
        state.rates_mbps[copy, spectrum.overlaps[index].channel] = STALE


@inlined
def _find_next_event(spectrum: Spectrum, state: State, copy: int) -> None:
    clock, occupied, rates_mbps = state.clocks[copy], state.occupied[copy], state.rates_mbps[copy]
    arrival_s, arriving = np.inf, 0
    completion_s, completing = np.inf, 0
    for slice_index in range(len(spectrum.slices)):
        slice_, queue = spectrum.slices[slice_index], state.queues[copy, slice_index]
        if queue.next_arrival_s < arrival_s:
            arrival_s, arriving = queue.next_arrival_s, slice_index
        total_mbps = 0.0
        for channel in range(slice_.first_channel, slice_.end_channel):
            if occupied[channel]:
                if rates_mbps[channel] == STALE:
                    rates_mbps[channel] = channel_rate_mbps(spectrum, channel, occupied)
                total_mbps += rates_mbps[channel]
                left_s = state.slots[copy, channel].remaining_mbit / rates_mbps[channel]
                if left_s < completion_s:
                    completion_s, completing = left_s, channel
        state.service_rate[copy, slice_index] = total_mbps / slice_.flow_size_mbit
    if completion_s <= arrival_s - clock.now_s:
        clock.event, clock.dt_s = COMPLETION, max(completion_s, 0.0)
        clock.event_slice, clock.event_channel = spectrum.channels[completing].slice, completing
    else:
        clock.event, clock.dt_s = ARRIVAL, max(arrival_s - clock.now_s, 0.0)
        clock.event_slice = arriving
    if clock.now_s + clock.dt_s >= clock.horizon_s:
        clock.event, clock.dt_s = HORIZON, clock.horizon_s - clock.now_s


@inlined
def _admit(spectrum: Spectrum, state: State, copy: int, slice_index: int) -> None:
    """The slice's next flow joins the end of the line, unless the slice is full."""
    slice_, queue = spectrum.slices[slice_index], state.queues[copy, slice_index]
    if state.flows[copy, slice_index] < slice_.max_flows:
        place = queue.first_slot + _wrap(queue.head + queue.waiting, slice_.max_flows)
        flow = state.slots[copy, place]
        flow.arrived_s = state.clocks[copy].now_s
        flow.remaining_mbit = -math.log(uniform(queue.size_stream, queue.drawn)) * slice_.flow_size_mbit
        queue.waiting += 1
        state.flows[copy, slice_index] += 1
    queue.drawn += 1


@inlined
def _schedule_arrival(state: State, copy: int, slice_index: int) -> None:
    queue = state.queues[copy, slice_index]
    gap_s = -math.log(uniform(queue.gap_stream, queue.drawn)) / queue.arrival_rate
    queue.next_arrival_s = state.clocks[copy].now_s + gap_s


@inlined
def _wrap(place: int, size: int) -> int:
    return place - size if place >= size else place
