"""Kernels that draw a slice's traffic: when a flow comes, its size and its location."""

import math
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, Index
from analytic.core.jit import inlined, inner, kernel
from analytic.core.rng import derive, uniform
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.flow_model import EXPONENTIAL, FIXED, LOGNORMAL
from ranslice_gym.sim.state import State
from ranslice_gym.traffic.schedule import first_entry_from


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
        return _other_size_mbit(queue, mean_mbit, exponential)
    return mean_mbit * exponential


@inner
def _other_size_mbit(queue: Any, mean_mbit: float, exponential: float) -> float:
    shape = queue.size_shape
    if queue.flow_sizes == FIXED:
        return mean_mbit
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
    user: Any = np.int64(number) % np.int64(queue.devices) if queue.devices else np.int64(number)
    return _draw_location(rate_model, users, uniform(queue.location_stream, user))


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
def _draw_location(rate_model: RateModel, slice_index: Index, share: float) -> int:
    """The first of the slice's locations at which the cumulative share of users reaches `share`."""
    low, high = (
        rate_model.slices[slice_index].first_location,
        rate_model.slices[slice_index].end_location - 1,
    )
    while low < high:
        middle = (low + high) // 2
        if rate_model.locations[middle].cumulative < share:
            low = middle + 1
        else:
            high = middle
    return low
