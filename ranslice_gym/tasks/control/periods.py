"""The simulator for one period, in which a slice with n flows uses the first n of its channels.

No action comes between two events, so an event touches only its own slice and the neighbours of
one channel. Bits are counted off when a rate changes, and a tree finds the next event.
"""

from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray
from analytic.core.jit import inlined, inner
from analytic.divisions.pools import OFF, Pools, rate_channel
from analytic.metrics.histograms import count_ended_flow
from analytic.radio.rate_kernels import channel_rate_mbps, location_rate_mbps
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.arrivals import flow_location, schedule_arrival
from ranslice_gym.sim.queues import admit, allowed_s, leave_line, rejoin_line, waiting_flow
from ranslice_gym.sim.state import ARRIVAL, HORIZON, State
from ranslice_gym.tasks.control import period_state as figure
from ranslice_gym.tasks.control.period_state import Periods


@inner
def run_period(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    env: int,
    holder: IntArray,
    position: IntArray,
    histograms: IntArray,
) -> None:
    """Take a sub-environment to its next decision, or to its horizon. There it stands still.

    Args:
        holder, position: The division.
        histograms: Where to count each slice's flows as they end, unless it is empty.
    """
    clock, event_list = state.clocks[env], periods.event_list[env]
    start_s, leaves = clock.now_s, len(event_list) // 2
    end_s = (np.rint(start_s / periods.period_s) + 1) * periods.period_s
    clock.event = ARRIVAL
    if end_s >= clock.horizon_s - 1e-6 * periods.period_s:
        clock.event, end_s = HORIZON, clock.horizon_s
    clock.dt_s = end_s - start_s
    if clock.dt_s <= 0:
        return
    _divide(rate_model, state, periods, env, holder, position)
    _fill_event_list(rate_model, pools, state, periods, env)
    while event_list[1] < end_s:
        node, clock.now_s = 1, max(event_list[1], clock.now_s)
        while node < leaves:
            node = 2 * node + (event_list[2 * node + 1] < event_list[2 * node])
        if node - leaves < len(holder):
            switched = _end_flow(
                rate_model, pools, state, periods, env, node - leaves, start_s, histograms
            )
        else:
            switched = _arrive(rate_model, pools, state, periods, env, node - leaves - len(holder))
        if switched != OFF:
            _rerate_neighbours(rate_model, pools, state, periods, env, switched)
    clock.now_s = end_s
    _close(rate_model, pools, state, periods, env, start_s)


@inlined
def _divide(
    rate_model: RateModel,
    state: State,
    periods: Periods,
    env: int,
    holder: IntArray,
    position: IntArray,
) -> None:
    """A flow keeps a channel that stays in use by its slice. The others go to the oldest flows."""
    lists, held, occupied = periods.lists[env], periods.holder[env], state.occupied[env]
    flows, figures = state.flows[env], periods.figures[env]
    for slice_index in range(len(lists)):
        lists[slice_index].length, lists[slice_index].since_s = 0, state.clocks[env].now_s
        for row in range(len(figures)):
            figures[row, slice_index] = 0
        for count in range(rate_model.slices[slice_index].max_flows + 1):
            periods.seconds_at[env, slice_index, count] = 0
    for channel, slice_index in enumerate(holder):
        is_kept = slice_index == held[channel] and position[channel] < flows[slice_index]
        if occupied[channel] and not is_kept:
            rejoin_line(rate_model, state, env, held[channel], channel)
            figures[figure.REASSIGNED, held[channel]] += 1
            occupied[channel] = False
        held[channel] = slice_index
        if slice_index != OFF:
            lists[slice_index].length += 1
    first = 0
    for entry in lists:
        entry.first, first = first, first + entry.length
    for channel, slice_index in enumerate(holder):
        if slice_index != OFF:
            periods.listed[env, lists[slice_index].first + position[channel]] = channel
            if position[channel] < flows[slice_index] and not occupied[channel]:
                leave_line(rate_model, state, env, slice_index, channel)
                occupied[channel] = True


@inlined
def _fill_event_list(
    rate_model: RateModel, pools: Pools, state: State, periods: Periods, env: int
) -> None:
    event_list, channels = periods.event_list[env], state.occupied.shape[1]
    leaves = len(event_list) // 2
    for channel in range(channels):
        event_list[leaves + channel] = np.inf
        if state.occupied[env, channel]:
            event_list[leaves + channel] = _rate(rate_model, pools, state, periods, env, channel)
    for slice_index, queue in enumerate(state.queues[env]):
        event_list[leaves + channels + slice_index] = queue.next_arrival_s
    for node in range(leaves - 1, 0, -1):
        event_list[node] = min(event_list[2 * node], event_list[2 * node + 1])


@inlined
def _arrive(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    env: int,
    slice_index: Index,
) -> Any:
    """Returns the channel that came on, if any."""
    queue, entry = state.queues[env, slice_index], periods.lists[env, slice_index]
    figures, before = periods.figures[env], state.flows[env, slice_index]
    _count_time(state, periods, env, slice_index)
    admit(rate_model, state, env, slice_index, state.non_markovian)
    schedule_arrival(state, env, slice_index, state.non_markovian)
    _set_time(periods.event_list[env], state.occupied.shape[1] + slice_index, queue.next_arrival_s)
    is_blocked, size_mbit = state.flows[env, slice_index] == before, queue.last_size_mbit
    figures[figure.ARRIVED, slice_index] += 1
    figures[figure.OFFERED, slice_index] += size_mbit
    figures[figure.BLOCKED, slice_index] += is_blocked
    figures[figure.ADMITTED, slice_index] += size_mbit * (not is_blocked)
    _log(state, periods, env, slice_index, queue.drawn - 1, size_mbit * (1 - 2 * is_blocked))
    if is_blocked or before >= entry.length:
        return OFF
    channel = np.int64(periods.listed[env, entry.first + before])
    leave_line(rate_model, state, env, slice_index, channel)
    state.occupied[env, channel] = True
    _set_time(
        periods.event_list[env], channel, _rate(rate_model, pools, state, periods, env, channel)
    )
    return channel


@inlined
def _end_flow(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    env: int,
    channel: Index,
    start_s: float,
    histograms: IntArray,
) -> Any:
    """Returns the channel that went off, if any."""
    slice_index, flow = np.int64(periods.holder[env, channel]), state.slots[env, channel]
    now_s, figures, event_list = (
        state.clocks[env].now_s,
        periods.figures[env],
        periods.event_list[env],
    )
    figures[figure.SERVED, slice_index] += flow.remaining_mbit
    figures[figure.ENDED, slice_index] += 1
    figures[figure.DELAY, slice_index] += now_s - flow.arrived_s
    figures[figure.LATE, slice_index] += _turned_late(
        state.queues[env, slice_index], flow, start_s, now_s
    )
    if len(histograms):
        count_ended_flow(histograms[slice_index], now_s - flow.arrived_s, flow.size_mbit)
    _log(state, periods, env, slice_index, flow.number, 0.0)
    _count_time(state, periods, env, slice_index)
    state.flows[env, slice_index] -= 1
    last = np.int64(OFF)
    if state.queues[env, slice_index].waiting:
        leave_line(rate_model, state, env, slice_index, channel)
    else:
        rank = periods.lists[env, slice_index].first + state.flows[env, slice_index]
        last = np.int64(periods.listed[env, rank])
        state.occupied[env, last] = False
        _set_time(event_list, last, np.inf)
        if last == channel:
            return channel
        _count_bits(state, periods, env, last)
        state.slots[env, channel] = state.slots[env, last]
        figures[figure.REASSIGNED, slice_index] += 1
    _set_time(event_list, channel, _rate(rate_model, pools, state, periods, env, channel))
    return last


@inlined
def _rerate_neighbours(
    rate_model: RateModel, pools: Pools, state: State, periods: Periods, env: int, switched: int
) -> None:
    """A neighbour is listed in the copy of the rates that its users have."""
    for copied in range(switched, len(rate_model.channels), len(pools.channels)):
        entry = rate_model.channels[copied]
        for index in range(entry.first_overlap, entry.end_overlap):
            channel = np.int64(rate_model.overlaps[index].channel)
            if not state.occupied[env, channel]:
                continue
            rated = rate_channel(rate_model, pools, periods.holder[env, channel], channel)
            if rated - channel == copied - switched:
                _count_bits(state, periods, env, channel)
                end_s = _rate(rate_model, pools, state, periods, env, channel)
                _set_time(periods.event_list[env], channel, end_s)


@inlined
def _rate(
    rate_model: RateModel, pools: Pools, state: State, periods: Periods, env: int, channel: Index
) -> float:
    """Find the channel's rate from now on. Returns when its flow would end."""
    clock, flow, occupied = state.clocks[env], state.slots[env, channel], state.occupied[env]
    slice_index = periods.holder[env, channel]
    rated = rate_channel(rate_model, pools, slice_index, channel)
    if clock.located:
        rate_mbps = _located_rate_mbps(rate_model, state, env, slice_index, channel, rated)
    else:
        rate_mbps = channel_rate_mbps(rate_model, rated, occupied)
    state.rates_mbps[env, channel], periods.since_s[env, channel] = rate_mbps, clock.now_s
    return clock.now_s + flow.remaining_mbit / rate_mbps


@inner
def _located_rate_mbps(
    rate_model: RateModel, state: State, env: int, slice_index: Index, channel: Index, rated: Index
) -> float:
    flow = state.slots[env, channel]
    location: Index = np.int64(flow.location)
    if rated != channel:
        users = rate_model.channels[rated].slice
        location = flow_location(rate_model, state, env, slice_index, flow.number, users)
    return location_rate_mbps(rate_model, rated, state.occupied[env], location)


@inlined
def _count_bits(state: State, periods: Periods, env: int, channel: Index) -> None:
    flow, now_s = state.slots[env, channel], state.clocks[env].now_s
    sent_mbit = state.rates_mbps[env, channel] * (now_s - periods.since_s[env, channel])
    flow.remaining_mbit -= sent_mbit
    periods.figures[env, figure.SERVED, periods.holder[env, channel]] += sent_mbit


@inlined
def _count_time(state: State, periods: Periods, env: int, slice_index: Index) -> None:
    entry, now_s = periods.lists[env, slice_index], state.clocks[env].now_s
    periods.seconds_at[env, slice_index, state.flows[env, slice_index]] += now_s - entry.since_s
    entry.since_s = now_s


@inlined
def _set_time(event_list: FloatArray, leaf: Index, time_s: float) -> None:
    node = np.uint64(len(event_list) // 2 + leaf)
    event_list[node] = time_s
    while node > 1:
        time_s = min(time_s, event_list[node ^ np.uint64(1)])
        node >>= np.uint64(1)
        event_list[node] = time_s


@inlined
def _turned_late(queue: Any, flow: Any, from_s: float, to_s: float) -> bool:
    return from_s <= flow.arrived_s + allowed_s(queue, flow) < to_s


@inlined
def _log(
    state: State, periods: Periods, env: int, slice_index: Index, number: int, size_mbit: float
) -> None:
    if len(periods.log):
        periods.log[0].number += 1
        if periods.log[0].number < len(periods.log):
            entry = periods.log[periods.log[0].number]
            entry.time_s, entry.size_mbit = state.clocks[env].now_s, size_mbit
            entry.slice, entry.number = slice_index, number


@inlined
def _close(
    rate_model: RateModel, pools: Pools, state: State, periods: Periods, env: int, start_s: float
) -> None:
    """Bring every figure up to the period's end, and file the reports."""
    clock, figures, reports = state.clocks[env], periods.figures[env], periods.reports[env]
    for channel, slice_index in enumerate(periods.holder[env]):
        if state.occupied[env, channel]:
            _count_bits(state, periods, env, channel)
            flow = state.slots[env, channel]
            is_late = _turned_late(state.queues[env, slice_index], flow, start_s, clock.now_s)
            figures[figure.LATE, slice_index] += is_late
    for slice_index, entry in enumerate(periods.lists[env]):
        _count_time(state, periods, env, slice_index)
        for rank in range(np.int64(state.queues[env, slice_index].waiting)):
            flow = waiting_flow(rate_model, state, env, slice_index, rank)
            is_late = _turned_late(state.queues[env, slice_index], flow, start_s, clock.now_s)
            figures[figure.LATE, slice_index] += is_late
        busy_s, pool = 0.0, pools.pools[pools.claims[slice_index].pool]
        for count in range(1, rate_model.slices[slice_index].max_flows + 1):
            busy_s += min(count, entry.length) * periods.seconds_at[env, slice_index, count]
        own = figures[:, slice_index]
        own[figure.BUSY], own[figure.CHANNELS] = busy_s, entry.length
        own[figure.CHANNEL_USE] = busy_s / clock.dt_s / (pool.end_channel - pool.first_channel)
        own[figure.DELAY] /= max(own[figure.ENDED], 1)
        for row in range(reports.shape[1]):
            filed, report = reports[:, row, slice_index], np.float32(own[row])
            for age in range(len(filed) - 1, 1, -1):
                report, filed[age] = filed[age], report
            filed[0], filed[1] = report, filed[1] + (report - filed[1]) * periods.averaging_weight
