"""Kernels for every task: flows arrive, queue and leave, and episodes begin."""

import math

import numpy as np

from analytic.core.arrays import FloatArray, Index, Records
from analytic.core.intrinsics import derive, uniform
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio.rate_model import RateModel
from ranslice_gym.sim.setup import EXPONENTIAL, FIXED, LOGNORMAL, TABULATED
from ranslice_gym.sim.state import STALE, State
from ranslice_gym.traffic.schedule import first_entry_from
from ranslice_gym.traffic.sizes import BINS_PER_ROOT, SIZE_BINS


@inlined
def schedule_arrival(
    state: State, env: int, slice_index: Index, non_markovian: bool | None
) -> None:
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    if non_markovian is not None and clock.replays:
        queue.entry += queue.drawn > 0
        has_more = queue.entry < queue.end_entry
        time_s = state.schedule[queue.entry].time_s if has_more else np.inf
        queue.next_arrival_s = time_s - clock.schedule_start_s
        return
    gap_s = -math.log(uniform(queue.gap_stream, queue.drawn)) / queue.arrival_rate
    if non_markovian is not None and queue.devices:
        gap_s, queue.gap_share = queue.gap_share / queue.arrival_rate, 1.0
    queue.next_arrival_s = clock.now_s + gap_s
    if non_markovian is not None and queue.first_entry < queue.end_entry:
        queue.next_arrival_s = _after_gap(state, env, slice_index, gap_s)


@inner
def _after_gap(state: State, env: int, slice_index: Index, gap_s: float) -> float:
    """Under a load profile, a gap is used up at a pace that follows the load factor."""
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    time_s = clock.now_s
    while queue.entry + 1 < queue.end_entry:
        change_s = state.schedule[queue.entry + 1].time_s + queue.origin_s
        used_s = (change_s - time_s) * state.schedule[queue.entry].value
        if gap_s < used_s:
            break
        gap_s, time_s = gap_s - used_s, change_s
        queue.entry += 1
        if clock.cycle_s and queue.entry + 1 == queue.end_entry:
            whole_s = clock.cycle_s * state.schedule[queue.entry].value
            cycles, queue.entry = np.floor(gap_s / whole_s), queue.first_entry
            if not cycles < np.inf:
                return np.inf
            gap_s = max(gap_s - cycles * whole_s, 0.0)
            queue.origin_s = time_s = time_s + cycles * clock.cycle_s
    return time_s + gap_s / state.schedule[queue.entry].value


@inner
def entry_at(state: State, env: int, slice_index: Index) -> int:
    """The entry of the slice's load profile that holds at present."""
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    time_s = clock.now_s + clock.schedule_start_s
    time_s = time_s % clock.cycle_s if clock.cycle_s else time_s
    after_s = np.nextafter(time_s, np.inf)
    return first_entry_from(state.schedule, queue.first_entry, queue.end_entry, after_s) - 1


@inlined
def load_factor(state: State, env: int, slice_index: Index) -> float:
    """What a load profile multiplies the slice's load by at present."""
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    if clock.replays or queue.first_entry == queue.end_entry:
        return 1.0
    return state.schedule[entry_at(state, env, slice_index)].value


@kernel
def fill_load_factors(state: State, first: int, factors: FloatArray) -> None:
    for row in range(factors.shape[0]):
        for slice_index in range(factors.shape[1]):
            factors[row, slice_index] = load_factor(state, first + row, slice_index)


@inlined
def draw_size_mbit(
    rate_model: RateModel, state: State, env: int, slice_index: Index, non_markovian: bool | None
) -> float:
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    if non_markovian is not None and clock.replays:
        return state.schedule[queue.entry].value
    mean_mbit = rate_model.slices[slice_index].flow_size_mbit
    exponential = -math.log(uniform(queue.size_stream, queue.drawn))
    if non_markovian is not None and queue.flow_sizes != EXPONENTIAL:
        return _other_size_mbit(queue, state.schedule, mean_mbit, exponential)
    return mean_mbit * exponential


@inner
def _other_size_mbit(
    queue: np.record, schedule: Records, mean_mbit: float, exponential: float
) -> float:
    shape = queue.size_shape
    if queue.flow_sizes == FIXED:
        return mean_mbit
    if queue.flow_sizes == TABULATED:
        size_bin = min(int(math.sqrt(exponential) * BINS_PER_ROOT), SIZE_BINS - 1)
        return mean_mbit * schedule[len(schedule) - int(shape) + size_bin].value
    if queue.flow_sizes == LOGNORMAL:
        turn = uniform(derive(queue.size_stream, queue.drawn), 0)
        normal = math.sqrt(2 * exponential) * math.cos(2 * math.pi * turn)
        return mean_mbit * math.exp(shape * normal - shape**2 / 2)
    return mean_mbit * (shape - 1) / shape * math.exp(exponential / shape)


@inner
def flow_location(
    rate_model: RateModel, state: State, env: int, slice_index: Index, number: Index, users: Index
) -> int:
    """Where the slice's flow of that number stands, among the locations of the slice `users`."""
    queue = state.queues[env, slice_index]
    if state.clocks[env].replays:
        place_m = state.schedule[queue.entry - (queue.drawn - np.int64(number))].place_m
        if not math.isnan(place_m.real):
            return _nearest_location(rate_model, users, place_m)
    user = int(np.int64(number) % np.int64(queue.devices) if queue.devices else np.int64(number))
    first, end = rate_model.slices[users].first_location, rate_model.slices[users].end_location
    cumulative = rate_model.locations["cumulative"][first : end - 1]
    return first + np.searchsorted(cumulative, uniform(queue.location_stream, user))


@inlined
def _nearest_location(rate_model: RateModel, slice_index: Index, place_m: complex) -> int:
    slice_ = rate_model.slices[slice_index]
    nearest, least = slice_.first_location, np.inf
    for location in range(slice_.first_location, slice_.end_location):
        offset_m = rate_model.locations[location].point_m - place_m
        squared = offset_m.real**2 + offset_m.imag**2
        if squared < least:
            nearest, least = location, squared
    return nearest


@inlined
def rejoin_line(
    rate_model: RateModel, state: State, env: int, slice_index: Index, channel: Index
) -> None:
    """The channel's flow waits again, in order of arrival, with the bits that it has left."""
    size, queue = rate_model.slices[slice_index].max_flows, state.queues[env, slice_index]
    flow, ring = state.slots[env, channel], state.slots[env, queue.first_slot :]
    queue.head = slot = _wrap(np.int64(queue.head) + size - 1, size)
    for _ in range(np.int64(queue.waiting)):
        following = _wrap(slot + 1, size)
        if ring[following].arrived_s >= flow.arrived_s:
            break
        ring[slot] = ring[following]
        slot = following
    ring[slot] = flow
    queue.waiting += 1


@inlined
def leave_line(
    rate_model: RateModel, state: State, env: int, slice_index: Index, channel: Index
) -> None:
    """The oldest waiting flow takes the channel."""
    queue = state.queues[env, slice_index]
    state.slots[env, channel] = state.slots[env, queue.first_slot + queue.head]
    queue.head = _wrap(queue.head + 1, rate_model.slices[slice_index].max_flows)
    queue.waiting -= 1


@inlined
def waiting_flow(
    rate_model: RateModel, state: State, env: int, slice_index: Index, rank: Index
) -> np.record:
    size, queue = rate_model.slices[slice_index].max_flows, state.queues[env, slice_index]
    return state.slots[env, queue.first_slot + _wrap(np.int64(queue.head) + rank, size)]


@inlined
def admit(
    rate_model: RateModel, state: State, env: int, slice_index: Index, non_markovian: bool | None
) -> None:
    """The slice's next flow joins the end of the line, unless the slice is full."""
    size, queue = rate_model.slices[slice_index].max_flows, state.queues[env, slice_index]
    queue.last_size_mbit = draw_size_mbit(rate_model, state, env, slice_index, non_markovian)
    if state.flows[env, slice_index] < size:
        flow = waiting_flow(rate_model, state, env, slice_index, np.int64(queue.waiting))
        flow.remaining_mbit, flow.arrived_s = queue.last_size_mbit, state.clocks[env].now_s
        flow.number, flow.size_mbit = queue.drawn, queue.last_size_mbit
        if non_markovian is not None and state.clocks[env].located:
            flow.location = flow_location(
                rate_model, state, env, slice_index, queue.drawn, slice_index
            )
        queue.waiting += 1
        state.flows[env, slice_index] += 1
    queue.drawn += 1


@inlined
def allowed_s(queue: np.record, flow: np.record) -> float:
    """The delay beyond which the flow is late."""
    return queue.max_delay_s + flow.size_mbit * queue.allowed_s_per_mbit


@inlined
def _wrap(slot: Index, size: int) -> np.uint32:
    return np.uint32(slot - size if slot >= size else slot)


@kernel
def begin_episode(
    rate_model: RateModel,
    state: State,
    env: int,
    key: np.uint64,
    arrival_rates: FloatArray,
    start_cdfs: FloatArray,
    assign: bool,
) -> None:
    """Begin an episode whose level of load and traffic follow from `key`.

    Args:
        arrival_rates: Shape (levels, slices).
        start_cdfs: Cumulative probability of the first count, shape (levels, slices, max K + 1).
        assign: Put the first flows on random channels, rather than leave that to the first action.
    """
    clock = state.clocks[env]
    clock.now_s = clock.dt_s = 0.0
    clock.level = key % np.uint64(len(arrival_rates))
    start_cdf = start_cdfs[clock.level]
    for channel in range(len(rate_model.channels)):
        state.occupied[env, channel] = state.chosen[env, channel] = False
    for slice_index in range(len(rate_model.slices)):
        slice_, queue = rate_model.slices[slice_index], state.queues[env, slice_index]
        queue.arrival_rate = arrival_rates[clock.level, slice_index]
        slice_key = derive(key, slice_index)
        _key_streams(queue, slice_key)
        queue.entry, queue.gap_share = queue.first_entry, uniform(slice_key, 5)
        seek(state, env, slice_index, state.non_markovian)
        queue.drawn = queue.head = queue.waiting = state.flows[env, slice_index] = 0
        for count in range(slice_.max_flows):
            if start_cdf[slice_index, count] < uniform(slice_key, 3) and not clock.replays:
                admit(rate_model, state, env, slice_index, state.non_markovian)
        schedule_arrival(state, env, slice_index, state.non_markovian)
        for channel in range(slice_.first_channel, slice_.end_channel):
            draw = uniform(derive(slice_key, 4), channel)
            if assign and draw * (slice_.end_channel - channel) < queue.waiting:
                leave_line(rate_model, state, env, slice_index, channel)
                state.occupied[env, channel], state.rates_mbps[env, channel] = True, STALE


@kernel
def redraw_future(
    rate_model: RateModel, state: State, env: int, key: np.uint64, mean_sizes_mbit: FloatArray
) -> None:
    """Draw the coming arrivals anew, and with exponential sizes the bits that flows have left.

    Both are memoryless, so the episode goes on as one that had this future all along. Periodic
    devices keep their times and places.

    Args:
        mean_sizes_mbit: Of the flow in each of `State.slots`, or 0 if it must keep its bits.
    """
    for slice_index in range(len(rate_model.slices)):
        queue, slice_key = state.queues[env, slice_index], derive(key, slice_index)
        if queue.devices:
            queue.size_stream = derive(slice_key, 1)
            continue
        _key_streams(queue, slice_key)
        seek(state, env, slice_index, state.non_markovian)
        schedule_arrival(state, env, slice_index, state.non_markovian)
    for slot in range(state.slots.shape[1]):
        if mean_sizes_mbit[slot] > 0:
            flow, share = state.slots[env, slot], uniform(derive(key, len(rate_model.slices)), slot)
            sent_mbit = flow.size_mbit - flow.remaining_mbit
            flow.remaining_mbit = -math.log(share) * mean_sizes_mbit[slot]
            flow.size_mbit = sent_mbit + flow.remaining_mbit


@inlined
def _key_streams(queue: np.record, slice_key: np.uint64) -> None:
    queue.gap_stream, queue.size_stream = derive(slice_key, 0), derive(slice_key, 1)
    queue.location_stream = derive(slice_key, 2)


@inlined
def seek(state: State, env: int, slice_index: int, non_markovian: bool | None) -> None:
    """Find the slice's entry in the schedule at present."""
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    if non_markovian is not None and clock.replays:
        start_s = clock.schedule_start_s
        queue.entry = first_entry_from(state.schedule, queue.first_entry, queue.end_entry, start_s)
    elif non_markovian is not None and queue.first_entry < queue.end_entry:
        queue.entry, queue.origin_s = entry_at(state, env, slice_index), -clock.schedule_start_s
        if clock.cycle_s:
            cycles = (clock.now_s + clock.schedule_start_s) // clock.cycle_s
            queue.origin_s += cycles * clock.cycle_s
