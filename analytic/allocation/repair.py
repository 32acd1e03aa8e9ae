"""Mend an allocation after an event, by the local search's moves around what changed."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.allocation.graph import channel_graph
from analytic.allocation.local_search import flip, move
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, inner, kernel
from analytic.network import Network
from analytic.radio.rate_model import RateModel
from analytic.radio.running_rates import new_rows, running_rate_mbps, start_row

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
