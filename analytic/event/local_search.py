"""Raise the weighted sum of service rates slice by slice: afresh, or around an event."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, inner, kernel
from analytic.event.graph import channel_graph
from analytic.network.network import Network
from analytic.network.radio.rate_model import RateModel
from analytic.network.radio.switching_kernels import (
    new_rows,
    running_rate_mbps,
    start_row,
    trial_rate_mbps,
    update_row,
)

_MAX_ROUNDS = 20


def improve_locally(
    rate_model: RateModel,
    slices: IntArray,
    flows: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
) -> None:
    """Improve the channels of one interacting group in `active`, until no slice alone can.

    Args:
        flows, weights: Shape (states, all slices).
    """
    per_mbps = weights / rate_model.slices["flow_size_mbit"]
    rates_mbps, gains = np.empty((2, active.shape[1]))
    _improve(
        rate_model, slices, flows, per_mbps, idle, active, rates_mbps, new_rows(rate_model), gains
    )


@kernel
def _improve(
    rate_model: RateModel,
    slices: IntArray,
    flows: IntArray,
    per_mbps: FloatArray,
    idle: bool,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
    gains: FloatArray,
) -> None:
    for state in range(len(flows)):
        on, weights, scale = active[state], per_mbps[state], 0.0
        for index in slices:
            slice_ = rate_model.slices[index]
            if flows[state, index]:
                scale = max(scale, weights[index] * slice_.clear_rate_mbps)
                for channel in range(slice_.first_channel, slice_.end_channel):
                    start_row(rate_model, channel, on, rows)
                    rates_mbps[channel] = running_rate_mbps(rate_model, channel, on, rows)
        settled = 0
        for turn in range(_MAX_ROUNDS * len(slices)):
            index = slices[turn % len(slices)]
            count, least = flows[state, index], 1e-6 * scale
            dropped, added = move(
                rate_model, index, count, weights, idle, least, on, rates_mbps, rows, gains
            )
            settled = 0 if max(dropped, added) >= 0 else settled + 1
            if settled == len(slices):
                break


@inner
def move(
    rate_model: RateModel,
    slice_index: int,
    flows: int,
    weights: FloatArray,
    idle: bool,
    least_gain: float,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
    gains: FloatArray,
) -> tuple[int, int]:
    """Trade the slice's least useful channel for its most useful vacant one, if that gains.

    Under idling it may also drop or add a channel alone. Returns the two channels, each -1 if
    there is none.
    """
    slice_ = rate_model.slices[slice_index]
    if flows == 0 or (flows >= slice_.end_channel - slice_.first_channel and not idle):
        return -1, -1
    drop = add = -1
    busy = 0
    for channel in range(slice_.first_channel, slice_.end_channel):
        if active[channel]:
            gains[channel] = flip(rate_model, channel, weights, active, rates_mbps, rows, False)
            busy += 1
            drop = channel if drop < 0 or gains[channel] > gains[drop] else drop
    # A new channel only harms its neighbours, unless a link curve dips. So most trials end early.
    is_pruned = drop >= 0 and not (idle or len(rate_model.curve))
    floor = -gains[drop] if is_pruned else -np.inf
    for channel in range(slice_.first_channel, slice_.end_channel):
        if not active[channel]:
            trial = rate_model, channel, weights, active, rates_mbps, rows
            gains[channel] = flip(*trial, False, floor)
            add = channel if add < 0 or gains[channel] > gains[add] else add
    if idle:
        for channel in (drop, add if busy < flows else -1):
            if channel >= 0 and gains[channel] > least_gain:
                flip(rate_model, channel, weights, active, rates_mbps, rows, True)
                return (channel, -1) if channel == drop else (-1, channel)
    if drop < 0 or add < 0 or gains[drop] + gains[add] <= least_gain:
        return -1, -1
    # The two gains add up only if no wide channel overlaps both, so the trade is checked.
    gain = 0.0
    for channel in (drop, add):
        gain += flip(rate_model, channel, weights, active, rates_mbps, rows, True)
    if gain <= least_gain:
        for channel in (add, drop):
            flip(rate_model, channel, weights, active, rates_mbps, rows, True)
    return (drop, add) if gain > least_gain else (-1, -1)


@inner
def flip(
    rate_model: RateModel,
    channel: int,
    weights: FloatArray,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
    keep: bool,
    floor: float = -np.inf,
) -> float:
    """What switching the channel over gains. Unless `keep`, it is switched back.

    It stops adding up once the sum is below `floor`.
    """
    entry = rate_model.channels[channel]
    active[channel] = not active[channel]
    if active[channel]:
        rates_mbps[channel] = running_rate_mbps(rate_model, channel, active, rows)
    gain = weights[entry.slice] * rates_mbps[channel] * (1 if active[channel] else -1)
    for overlap in rate_model.overlaps[entry.first_overlap : entry.end_overlap]:
        if gain < floor:
            break
        other = overlap.channel
        if active[other]:
            rate_mbps = trial_rate_mbps(rate_model, overlap, active, rows)
            gain += weights[rate_model.channels[other].slice] * (rate_mbps - rates_mbps[other])
            if keep:
                rates_mbps[other] = rate_mbps
        if keep:
            update_row(rate_model, overlap, active, rows)
    if not keep:
        active[channel] = not active[channel]
    return gain


# After a channel is switched, the slices of this many of its closest channels may move, if they
# and it slow each other by at least that share. An event sets off at most so many moves.
# With half as many channels it is faster, but falls behind "max-weight" on hexagons.
_CLOSEST, _LEAST_COUPLING, _MOST_MOVES = 12, 0.003, 40


class Running(NamedTuple):
    """What the search keeps of each state from one event to the next.

    Attributes:
        active: Its last answer.
        rates_mbps, rows: As in the local search, for that answer.
        flows: The flow counts that it was for.
    """

    active: BoolArray
    rates_mbps: FloatArray
    rows: FloatArray
    flows: IntArray


def new_running(network: Network, states: int) -> Running:
    by_channel, rows = (states, network.num_channels), new_rows(network.rate_model)
    return Running(
        np.zeros(by_channel, bool),
        np.zeros(by_channel),
        np.zeros((states, *rows.shape), rows.dtype),
        np.zeros((states, network.num_slices), np.int64),
    )


def repair(
    network: Network,
    flows: IntArray,
    occupied: BoolArray,
    flow_value: FloatArray,
    idle: bool,
    running: Running,
    refreshes: bool,
) -> BoolArray:
    """The allocations for these states, which start from the channels that are occupied.

    Args:
        flow_value: The weight of a slice's service rate, by its flow count.
        refreshes: Find all rates afresh, as is needed at first and after many updates.
    """
    scratch = np.empty(network.num_slices), np.empty(network.num_channels)
    queue = np.empty(network.num_slices + 1, np.int64)
    state = flows, occupied, flow_value, idle, running, refreshes
    _repair(network.rate_model, _closest_slices(network), *state, *scratch, queue)
    return running.active


@lru_cache(maxsize=16)
def _closest_slices(network: Network) -> IntArray:
    """By channel, closest first. -1 stands for none."""
    graph = channel_graph(network)
    mutual = graph.coupling + graph.coupling[network.rate_model.overlaps["mirror"]]
    closest = np.full((network.num_channels, _CLOSEST), -1)
    for channel, entry in enumerate(network.rate_model.channels):
        own = np.arange(entry.first_overlap, entry.end_overlap)
        own = own[np.argsort(-mutual[own], kind="stable")[:_CLOSEST]]
        own = own[mutual[own] >= _LEAST_COUPLING]
        closest[channel, : len(own)] = network.slice_of_channel[graph.edge_index[0, own]]
    return closest


@kernel
def _repair(
    rate_model: RateModel,
    closest: IntArray,
    flows: IntArray,
    occupied: BoolArray,
    flow_value: FloatArray,
    idle: bool,
    running: Running,
    refreshes: bool,
    weights: FloatArray,
    gains: FloatArray,
    queue: IntArray,
) -> None:
    """`queue` begins with its length, and then lists the slices that may yet move."""
    for state in range(len(flows)):
        on, rates_mbps, rows = running.active[state], running.rates_mbps[state], running.rows[state]
        least, queue[0] = 0.0, 0
        for index, slice_ in enumerate(rate_model.slices):
            weights[index] = flow_value[index, flows[state, index]] / slice_.flow_size_mbit
            least = max(least, 1e-6 * weights[index] * slice_.clear_rate_mbps)
        for channel in range(len(on) * refreshes):
            start_row(rate_model, channel, on, rows)
            rates_mbps[channel] = running_rate_mbps(rate_model, channel, on, rows)
        for channel in range(len(on)):
            if on[channel] != occupied[state, channel]:
                flip(rate_model, channel, weights, on, rates_mbps, rows, True)
                _enqueue_around(closest, channel, queue)
        for index in range(len(weights)):
            count, added = flows[state, index], 0
            if count != running.flows[state, index]:
                running.flows[state, index] = count
                _enqueue(index, queue)
                # Its weight has changed, and with that the harm that its neighbours do.
                slice_ = rate_model.slices[index]
                for channel in range(slice_.first_channel, slice_.end_channel):
                    _enqueue_around(closest, channel if on[channel] else -1, queue)
            while added >= 0:
                added = _fill(rate_model, index, count, weights, idle, least, on, rates_mbps, rows)
                _enqueue_around(closest, added, queue)
        moves = 0
        while queue[0] and moves < _MOST_MOVES:
            index, queue[0] = queue[queue[0]], queue[0] - 1
            count = flows[state, index]
            dropped, added = move(
                rate_model, index, count, weights, idle, least, on, rates_mbps, rows, gains
            )
            moves += max(dropped, added) >= 0
            _enqueue(index if max(dropped, added) >= 0 else -1, queue)
            _enqueue_around(closest, dropped, queue)
            _enqueue_around(closest, added, queue)


@inner
def _fill(
    rate_model: RateModel,
    index: int,
    flows: int,
    weights: FloatArray,
    idle: bool,
    least_gain: float,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
) -> int:
    """Give a waiting flow the slice's most useful vacant channel. Returns that one, or -1."""
    first, end = rate_model.slices[index].first_channel, rate_model.slices[index].end_channel
    best, most = -1, least_gain if idle else -np.inf
    if active[first:end].sum() >= min(flows, end - first):
        return best
    for channel in range(first, end):
        if not active[channel]:
            gain = flip(rate_model, channel, weights, active, rates_mbps, rows, False)
            best, most = (channel, gain) if gain > most else (best, most)
    if best >= 0:
        flip(rate_model, best, weights, active, rates_mbps, rows, True)
    return best


@inlined
def _enqueue_around(closest: IntArray, channel: int, queue: IntArray) -> None:
    for rank in range(closest.shape[1] * (channel >= 0)):
        _enqueue(closest[channel, rank], queue)


@inlined
def _enqueue(index: int, queue: IntArray) -> None:
    for place in range(1, queue[0] + 1):
        if queue[place] == index:
            return
    if index >= 0:
        queue[0] += 1
        queue[queue[0]] = index
