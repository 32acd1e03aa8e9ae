"""Raise the weighted sum of service rates slice by slice: afresh, or around an event."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, inner, kernel
from analytic.event.graph import channel_graph
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import (
    new_rows,
    running_rate_mbps,
    start_row,
    trial_rate_mbps,
    update_row,
)
from analytic.network.radio.rate_model import RateModel

_MAX_ROUNDS = 20
# After a channel is switched, the slices of this many of its closest channels may move, if they
# and it slow each other by at least that share. An event sets off at most so many moves.
# With half as many channels it is faster, but falls behind "max-weight" on hexagons.
_CLOSEST, _LEAST_COUPLING, _MOST_MOVES = 12, 0.003, 40
# A move must gain this share of the best channel's worth, or rounding could make it circle.
_LEAST_GAIN = 1e-6


class _Search(NamedTuple):
    """The search in one state. `weights` are per Mbit/s by slice, and `gains` is scratch space.

    `rates_mbps` and `rows` follow the `active` channels, as `new_rows` describes.
    """

    weights: FloatArray
    idle: bool
    least_gain: float
    active: BoolArray
    rates_mbps: FloatArray
    rows: FloatArray
    gains: FloatArray


def improve_locally(
    rate_model: RateModel,
    slices: IntArray,
    flows: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
) -> None:
    """Improve the channels of one interacting group in `active`, until no slice alone can.

    `flows` and `weights` have shape (states, all slices).
    """
    per_mbps = weights / rate_model.slices["flow_size_mbit"]
    rows, (rates_mbps, gains) = new_rows(rate_model), np.empty((2, active.shape[1]))
    _improve(rate_model, slices, flows, per_mbps, idle, active, rates_mbps, rows, gains)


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
        search = _Search(weights, idle, _LEAST_GAIN * scale, on, rates_mbps, rows, gains)
        settled = 0
        for turn in range(_MAX_ROUNDS * len(slices)):
            index = slices[turn % len(slices)]
            dropped, added = _move(rate_model, search, index, flows[state, index])
            settled = 0 if max(dropped, added) >= 0 else settled + 1
            if settled == len(slices):
                break


@inner
def _move(rate_model: RateModel, search: _Search, index: int, flows: int) -> tuple[int, int]:
    """Trade the slice's least useful channel for its most useful vacant one, if that gains.

    Under idling it may also drop or add a channel alone. Returns the two channels, each -1 if
    there is none.
    """
    slice_, active, gains = rate_model.slices[index], search.active, search.gains
    idle, least_gain = search.idle, search.least_gain
    if flows == 0 or (flows >= slice_.end_channel - slice_.first_channel and not idle):
        return -1, -1
    drop = add = -1
    busy = 0
    for channel in range(slice_.first_channel, slice_.end_channel):
        if active[channel]:
            gains[channel] = _flip(rate_model, search, channel, False)
            busy += 1
            drop = channel if drop < 0 or gains[channel] > gains[drop] else drop
    # A new channel only harms its neighbours, unless a link curve dips. So most trials end early.
    is_pruned = drop >= 0 and not (idle or len(rate_model.curve))
    floor = -gains[drop] if is_pruned else -np.inf
    for channel in range(slice_.first_channel, slice_.end_channel):
        if not active[channel]:
            gains[channel] = _flip(rate_model, search, channel, False, floor)
            add = channel if add < 0 or gains[channel] > gains[add] else add
    if idle:
        for channel in (drop, add if busy < flows else -1):
            if channel >= 0 and gains[channel] > least_gain:
                _flip(rate_model, search, channel, True)
                return (channel, -1) if channel == drop else (-1, channel)
    if drop < 0 or add < 0 or gains[drop] + gains[add] <= least_gain:
        return -1, -1
    # The two gains add up only if no wide channel overlaps both, so the trade is checked.
    if _flip(rate_model, search, drop, True) + _flip(rate_model, search, add, True) > least_gain:
        return drop, add
    for channel in (add, drop):
        _flip(rate_model, search, channel, True)
    return -1, -1


@inner
def _flip(
    rate_model: RateModel, search: _Search, channel: int, keep: bool, floor: float = -np.inf
) -> float:
    """What switching the channel over gains. Unless `keep`, it is switched back.

    It stops adding up once the sum is below `floor`.
    """
    entry, weights = rate_model.channels[channel], search.weights
    active, rates_mbps, rows = search.active, search.rates_mbps, search.rows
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


class Running(NamedTuple):
    """What the search keeps of each state from one event to the next.

    Attributes:
        active, rates_mbps, rows: As in `_Search`, for its last answer, which was for `flows`.
        queue: Scratch space for all states: its length, and then the slices that may yet move.
    """

    active: BoolArray
    rates_mbps: FloatArray
    rows: FloatArray
    flows: IntArray
    closest_slices: IntArray
    weights: FloatArray
    gains: FloatArray
    queue: IntArray


def new_running(network: Network, states: int) -> Running:
    by_channel, rows = (states, network.num_channels), new_rows(network.rate_model)
    return Running(
        active=np.zeros(by_channel, bool),
        rates_mbps=np.zeros(by_channel),
        rows=np.zeros((states, *rows.shape), rows.dtype),
        flows=np.zeros((states, network.num_slices), np.int64),
        closest_slices=_closest_slices(network),
        weights=np.empty(network.num_slices),
        gains=np.empty(network.num_channels),
        queue=np.empty(network.num_slices + 1, np.int64),
    )


@lru_cache(maxsize=16)
def _closest_slices(network: Network) -> IntArray:
    """By channel, closest first. -1 stands for none."""
    graph = channel_graph(network)
    mutual = graph.coupling + graph.coupling[network.rate_model.overlaps["mirror"]]
    closest = np.full((network.num_channels, _CLOSEST), -1)
    for channel, entry in enumerate(network.rate_model.channels):
        edges = np.arange(entry.first_overlap, entry.end_overlap)
        edges = edges[np.argsort(-mutual[edges], kind="stable")[:_CLOSEST]]
        edges = edges[mutual[edges] >= _LEAST_COUPLING]
        closest[channel, : len(edges)] = network.slice_of_channel[graph.edge_index[0, edges]]
    return closest


@kernel
def repair(
    rate_model: RateModel,
    flows: IntArray,
    occupied: BoolArray,
    flow_value: FloatArray,
    idle: bool,
    running: Running,
    refreshes: bool,
) -> None:
    """Bring `running.active` to these states' allocations, from the channels that are occupied.

    Args:
        flow_value: The weight of a slice's service rate, by its flow count.
        refreshes: Find all rates afresh, as is needed at first and after many updates.
    """
    closest, weights, queue = running.closest_slices, running.weights, running.queue
    for state in range(len(flows)):
        on, rates_mbps, rows = running.active[state], running.rates_mbps[state], running.rows[state]
        least, queue[0] = 0.0, 0
        for index, slice_ in enumerate(rate_model.slices):
            weights[index] = flow_value[index, flows[state, index]] / slice_.flow_size_mbit
            least = max(least, _LEAST_GAIN * weights[index] * slice_.clear_rate_mbps)
        search = _Search(weights, idle, least, on, rates_mbps, rows, running.gains)
        if refreshes:
            for channel in range(len(on)):
                start_row(rate_model, channel, on, rows)
                rates_mbps[channel] = running_rate_mbps(rate_model, channel, on, rows)
        for channel in range(len(on)):
            if on[channel] != occupied[state, channel]:
                _flip(rate_model, search, channel, True)
                _enqueue_around(closest, channel, queue)
        for index in range(len(weights)):
            count, added = flows[state, index], 0
            if count != running.flows[state, index]:
                running.flows[state, index] = count
                _enqueue(index, queue)
                # Its weight has changed, and with that the harm that its neighbours do.
                slice_ = rate_model.slices[index]
                for channel in range(slice_.first_channel, slice_.end_channel):
                    if on[channel]:
                        _enqueue_around(closest, channel, queue)
            while added >= 0:
                added = _fill(rate_model, search, index, count)
                _enqueue_around(closest, added, queue)
        moves = 0
        while queue[0] and moves < _MOST_MOVES:
            index, queue[0] = queue[queue[0]], queue[0] - 1
            dropped, added = _move(rate_model, search, index, flows[state, index])
            if max(dropped, added) >= 0:
                moves += 1
                _enqueue(index, queue)
                _enqueue_around(closest, dropped, queue)
                _enqueue_around(closest, added, queue)


@inner
def _fill(rate_model: RateModel, search: _Search, index: int, flows: int) -> int:
    """Give a waiting flow the slice's most useful vacant channel. Returns that one, or -1."""
    first, end = rate_model.slices[index].first_channel, rate_model.slices[index].end_channel
    best, most = -1, search.least_gain if search.idle else -np.inf
    if search.active[first:end].sum() >= min(flows, end - first):
        return best
    for channel in range(first, end):
        if not search.active[channel]:
            gain = _flip(rate_model, search, channel, False)
            best, most = (channel, gain) if gain > most else (best, most)
    if best >= 0:
        _flip(rate_model, search, best, True)
    return best


@inlined
def _enqueue_around(closest: IntArray, channel: int, queue: IntArray) -> None:
    if channel >= 0:
        for index in closest[channel]:
            _enqueue(index, queue)


@inlined
def _enqueue(index: int, queue: IntArray) -> None:
    for place in range(1, queue[0] + 1):
        if queue[place] == index:
            return
    if index >= 0:
        queue[0] += 1
        queue[queue[0]] = index
