"""The simulator for one period, in which a slice with n flows uses the first n of its channels.

No action comes between two events, so an event touches only its own slice and the neighbours of
one channel. Bits are counted off when a rate changes, and a tree finds the next event.
"""

from typing import NamedTuple

import numpy as np

from analytic.control.divisions import OFF, Division, Pools, rate_channel
from analytic.core.arrays import FloatArray, Index, IntArray, Records, record_type
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio.rate_kernels import channel_rate_mbps, location_rate_mbps
from analytic.network.radio.rate_model import RateModel
from ranslice_gym.periodic import dynamics as figure
from ranslice_gym.sim.flows import flow_location, leave_line, rejoin_line, waiting_flow
from ranslice_gym.sim.state import HORIZON, State, Tally

# The first rows of `figures`.
REPORT = ("offered_mbit", "served_mbit", "delay_s", "channel_use", "late", "blocked")

# `first` and `length` place the slice's list in `Periods.listed`.
LIST = record_type(first=np.int32, length=np.int32, since_s=np.float64)


class Periods(NamedTuple):
    """Those of every periodic task, and these by sub-environment.

    Attributes:
        holder: The slice that lists each channel, or -1.
        listed: The slices' lists, one after another.
        since_s: When each channel's remaining bits were last brought up to date.
        event_list: The future event list, as a tree of times. Its leaves are the channels' ends,
            then the slices' arrivals, and each node holds the earlier of its two children.
    """

    period_s: float
    averaging_weight: float
    holder: IntArray
    listed: IntArray
    lists: Records
    since_s: FloatArray
    event_list: FloatArray
    figures: FloatArray
    seconds_at: FloatArray
    reports: FloatArray
    log: Records
    spectrum: FloatArray


ControlEnv = figure.SubEnv[Pools, Periods]


@kernel
def step_periods(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    division: Division,
    count: int,
    from_s: float,
    tally: Tally,
    origin: int,
    first: int,
    end: int,
) -> bool:
    """See `PeriodicSimulator.step`. The division's first row is for `origin`."""
    goes_on = False
    for env in range(first, end):
        clock, run = state.clocks[env], env % len(tally.histograms)
        row = Division(division.holder[env - origin], division.position[env - origin])
        sub = figure.SubEnv(rate_model, pools, state, periods, env)
        for _ in range(count):
            measured = figure.measured_slices(state, periods, env, from_s)
            _run_period(sub, row, tally, run, measured)
            if clock.dt_s > 0:
                for index in range(measured):
                    extra_width_s = _extra_width_s(rate_model, periods, env, index)
                    channels = periods.lists[env, index].length
                    figure.tally_slice(sub, index, channels, extra_width_s, tally)
                    tally.held_s[run, index] += _held(rate_model, periods, env, index) * clock.dt_s
        goes_on |= clock.event != HORIZON
    return goes_on


@inlined
def _held(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    entry, total = periods.lists[env, index], 0.0
    for channel in periods.listed[env, entry.first : entry.first + entry.length]:
        total += rate_model.slices[rate_model.channels[channel].slice].mbps_per_nat
    return total / rate_model.slices[index].mbps_per_nat


@inlined
def _extra_width_s(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    """Over the last period. A slice's `mbps_per_nat` is in proportion to its channels' width."""
    entry, slice_, extra, total_s = periods.lists[env, index], rate_model.slices[index], 0.0, 0.0
    for count in range(1, slice_.max_flows + 1):
        if count <= entry.length:
            owner = rate_model.channels[periods.listed[env, entry.first + count - 1]].slice
            extra += rate_model.slices[owner].mbps_per_nat / slice_.mbps_per_nat - 1
        total_s += extra * periods.seconds_at[env, index, count]
    return total_s


@inlined
def _run_period(sub: ControlEnv, division: Division, tally: Tally, run: int, measured: int) -> None:
    """Take a sub-environment to its next decision, or to its horizon. There it stands still."""
    _, _, state, periods, env = sub
    holder, position = division
    histograms, sent_mbit_at = tally.histograms[run, :measured], tally.sent_mbit_at[run, :measured]
    clock, event_list = state.clocks[env], periods.event_list[env]
    start_s, leaves = clock.now_s, len(event_list) // 2
    end_s = figure.open_period(state, periods, env)
    if clock.dt_s <= 0:
        return
    _divide(sub, holder, position)
    _fill_event_list(sub)
    while event_list[1] < end_s:
        node, clock.now_s = 1, max(event_list[1], clock.now_s)
        while node < leaves:
            node = 2 * node + (event_list[2 * node + 1] < event_list[2 * node])
        leaf = node - leaves
        index = np.int64(holder[leaf]) if leaf < len(holder) else leaf - len(holder)
        before = state.flows[env, index]
        sent_mbit = _sent_mbit(state, periods, env, index) if len(sent_mbit_at) else 0.0
        if leaf < len(holder):
            switched = _end_flow(sub, leaf, start_s, histograms)
        else:
            switched = _arrive(sub, index)
        figure.tally_sent(sent_mbit_at, index, before, state.flows[env, index], sent_mbit)
        if switched != OFF:
            _rerate_neighbours(sub, switched)
    clock.now_s = end_s
    _close(sub, start_s)


@inlined
def _divide(sub: ControlEnv, holder: IntArray, position: IntArray) -> None:
    """A flow keeps a channel that stays in use by its slice. The others go to the oldest flows."""
    rate_model, _, state, periods, env = sub
    lists, held, occupied = periods.lists[env], periods.holder[env], state.occupied[env]
    flows, figures = state.flows[env], periods.figures[env]
    for slice_index in range(len(lists)):
        lists[slice_index].length, lists[slice_index].since_s = 0, state.clocks[env].now_s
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
def _fill_event_list(sub: ControlEnv) -> None:
    _, _, state, periods, env = sub
    event_list, channels = periods.event_list[env], state.occupied.shape[1]
    leaves = len(event_list) // 2
    for channel in range(channels):
        event_list[leaves + channel] = np.inf
        if state.occupied[env, channel]:
            event_list[leaves + channel] = _rate(sub, channel)
    for slice_index, queue in enumerate(state.queues[env]):
        event_list[leaves + channels + slice_index] = queue.next_arrival_s
    for node in range(leaves - 1, 0, -1):
        event_list[node] = min(event_list[2 * node], event_list[2 * node + 1])


@inlined
def _arrive(sub: ControlEnv, slice_index: Index) -> Index:
    """Returns the channel that came on, if any."""
    rate_model, _, state, periods, env = sub
    queue, entry = state.queues[env, slice_index], periods.lists[env, slice_index]
    before = state.flows[env, slice_index]
    _count_time(state, periods, env, slice_index)
    is_admitted = figure.arrive(sub, slice_index)
    _set_time(periods.event_list[env], state.occupied.shape[1] + slice_index, queue.next_arrival_s)
    if not is_admitted or before >= entry.length:
        return OFF
    channel = np.int64(periods.listed[env, entry.first + before])
    leave_line(rate_model, state, env, slice_index, channel)
    state.occupied[env, channel] = True
    _set_time(periods.event_list[env], channel, _rate(sub, channel))
    return channel


@inlined
def _end_flow(sub: ControlEnv, channel: Index, start_s: float, histograms: IntArray) -> Index:
    """Returns the channel that went off, if any."""
    rate_model, _, state, periods, env = sub
    slice_index, flow = np.int64(periods.holder[env, channel]), state.slots[env, channel]
    figures, event_list = periods.figures[env], periods.event_list[env]
    figure.count_end(sub, slice_index, flow, start_s, histograms)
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
    _set_time(event_list, channel, _rate(sub, channel))
    return last


@inlined
def _rerate_neighbours(sub: ControlEnv, switched: Index) -> None:
    """A neighbour is listed in the copy of the rates that its users have."""
    rate_model, pools, state, periods, env = sub
    for copied in range(switched, len(rate_model.channels), len(pools.channels)):
        entry = rate_model.channels[copied]
        for index in range(entry.first_overlap, entry.end_overlap):
            channel = np.int64(rate_model.overlaps[index].channel)
            if not state.occupied[env, channel]:
                continue
            rated = rate_channel(rate_model, pools, periods.holder[env, channel], channel)
            if rated - channel == copied - switched:
                _count_bits(state, periods, env, channel)
                _set_time(periods.event_list[env], channel, _rate(sub, channel))


@inlined
def _rate(sub: ControlEnv, channel: Index) -> float:
    """Find the channel's rate from now on. Returns when its flow would end."""
    rate_model, pools, state, periods, env = sub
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
def _sent_mbit(state: State, periods: Periods, env: int, slice_index: Index) -> float:
    """In this period so far, with the bits that are not counted off yet."""
    entry, now_s = periods.lists[env, slice_index], state.clocks[env].now_s
    total_mbit = periods.figures[env, figure.SERVED, slice_index]
    for rank in range(min(state.flows[env, slice_index], entry.length)):
        channel = periods.listed[env, entry.first + rank]
        total_mbit += state.rates_mbps[env, channel] * (now_s - periods.since_s[env, channel])
    return total_mbit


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
def _close(sub: ControlEnv, start_s: float) -> None:
    """Bring every figure up to the period's end, and file the reports."""
    rate_model, pools, state, periods, env = sub
    clock, figures = state.clocks[env], periods.figures[env]
    for channel, slice_index in enumerate(periods.holder[env]):
        if state.occupied[env, channel]:
            _count_bits(state, periods, env, channel)
            figure.count_if_late(sub, slice_index, state.slots[env, channel], start_s)
    for slice_index, entry in enumerate(periods.lists[env]):
        _count_time(state, periods, env, slice_index)
        for rank in range(np.int64(state.queues[env, slice_index].waiting)):
            flow = waiting_flow(rate_model, state, env, slice_index, rank)
            figure.count_if_late(sub, slice_index, flow, start_s)
        busy_s, pool = 0.0, pools.pools[pools.claims[slice_index].pool]
        for count in range(1, rate_model.slices[slice_index].max_flows + 1):
            busy_s += min(count, entry.length) * periods.seconds_at[env, slice_index, count]
        column = figures[:, slice_index]
        column[figure.BUSY], column[figure.CHANNELS] = busy_s, entry.length
        column[figure.CHANNEL_USE] = busy_s / clock.dt_s / (pool.end_channel - pool.first_channel)
        for rank in range(entry.first, entry.first + entry.length):
            column[figure.SPECTRUM_HELD] += periods.spectrum[periods.listed[env, rank]]
    figure.file_reports(state, periods, env, 0)
