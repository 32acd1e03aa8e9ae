"""The kernels that begin an episode, and that give a running one another future."""

import math
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import inlined, kernel
from analytic.core.rng import derive, uniform
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.arrivals import entry_at, schedule_arrival
from ranslice_gym.sim.queues import admit, leave_line
from ranslice_gym.sim.state import STALE, State
from ranslice_gym.traffic.schedule import first_entry_from


@kernel
def restart(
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
        _seek(state, env, slice_index, state.non_markovian)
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
def reseed(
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
        _seek(state, env, slice_index, state.non_markovian)
        schedule_arrival(state, env, slice_index, state.non_markovian)
    for slot in range(state.slots.shape[1]):
        if mean_sizes_mbit[slot] > 0:
            flow, share = state.slots[env, slot], uniform(derive(key, len(rate_model.slices)), slot)
            sent_mbit = flow.size_mbit - flow.remaining_mbit
            flow.remaining_mbit = -math.log(share) * mean_sizes_mbit[slot]
            flow.size_mbit = sent_mbit + flow.remaining_mbit


@inlined
def _key_streams(queue: Any, slice_key: np.uint64) -> None:
    queue.gap_stream, queue.size_stream = derive(slice_key, 0), derive(slice_key, 1)
    queue.location_stream = derive(slice_key, 2)


@inlined
def _seek(state: State, env: int, slice_index: int, non_markovian: bool | None) -> None:
    """Find the slice's entry in the schedule at present."""
    clock, queue = state.clocks[env], state.queues[env, slice_index]
    if non_markovian is not None and clock.replays:
        start_s = clock.schedule_start_s
        queue.entry = first_entry_from(state.schedule, queue.first_entry, queue.end_entry, start_s)
    elif non_markovian is not None and queue.first_entry < queue.end_entry:
        queue.entry, queue.origin_s = entry_at(state, env, slice_index), -clock.schedule_start_s
        if clock.cycle_s:
            queue.origin_s += (
                (clock.now_s + clock.schedule_start_s) // clock.cycle_s * clock.cycle_s
            )
