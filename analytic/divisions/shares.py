"""Divisions as shares of each cell, whose channels are dealt in a fixed order."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from analytic.allocation.graph import channel_graph
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.divisions.pools import OFF, Division, Pools, ResourcePools, may_have
from analytic.radio.rate_model import RateModel

_SWEEPS, _MOST_STARTS = 4, 24


def divide_by_shares(resources: ResourcePools, weights: FloatArray) -> Division:
    """From weights of 0 or more: each slice's, then each pool's for the part that stays off."""
    lengths = np.empty((len(weights), len(resources.pool_size)), np.int64)
    _apportion_all(resources.pools, np.ascontiguousarray(weights, float), lengths)
    return deal(resources, lengths)


def deal(resources: ResourcePools, lengths: IntArray) -> Division:
    """Lists of these lengths, shape (states, slices), which must be within the limits."""
    division = Division.empty(len(lengths), resources.network.num_channels)
    lengths = np.ascontiguousarray(lengths, np.int64)
    _deal_all(resources.rate_model, resources.pools, dealing_order(resources), lengths, division)
    return division


@lru_cache(maxsize=32)
def dealing_order(resources: ResourcePools) -> IntArray:
    """`Pools.channels`, with each pool's in the order in which they are dealt.

    A cell runs through its band from some channel on, upwards or downwards. The first channels
    are the busiest, so each cell in turn starts where it meets its neighbours least.
    """
    network, graph = resources.network, channel_graph(resources.network)
    coupling = csr_array((graph.coupling, graph.edge_index), (network.num_channels,) * 2)
    coupling = (coupling + coupling.T).tocsr()
    start_mhz = np.concatenate([slice_.channel_starts_mhz for slice_ in network.scenario.slices])
    order, activity = resources.pools.channels.copy(), np.zeros(network.num_channels)
    for pool in list(range(len(resources.cell_names))) * _SWEEPS:
        channels = resources.channels(pool)
        channels, size = channels[np.argsort(start_mhz[channels])], len(channels)
        starts = np.arange(0, size, -(-size // _MOST_STARTS))[:, None]
        tried = np.concatenate([starts + np.arange(size), starts - np.arange(size)]) % size
        by_rank = np.exp(-3 * np.arange(size) / size)
        # Rounded, so that the last bits of a rate cannot decide between mirror images.
        best = tried[((coupling[channels] @ activity)[tried] @ by_rank).round(5).argmin()]
        activity[channels[best]] = by_rank
        order[resources.pools.pools[pool].first_channel :][:size] = channels[best]
    return order


@kernel
def _apportion_all(pools: Pools, weights: FloatArray, lengths: IntArray) -> None:
    """Sainte-Laguë's method, from each slice's minimum up. With no weight at all, slices tie."""
    for row in range(len(weights)):
        for number, pool in enumerate(pools.pools):
            members = pools.members[pool.first_member : pool.end_member]
            spare, off_weight = (
                pool.end_channel - pool.first_channel,
                weights[row, number + len(pools.members)],
            )
            total, off = off_weight, 0
            for slice_index in members:
                lengths[row, slice_index] = pools.claims[slice_index].least
                spare -= lengths[row, slice_index]
                total += weights[row, slice_index]
            for _ in range(spare):
                taker, best = OFF, 0.0
                for slice_index in members:
                    length = lengths[row, slice_index]
                    quotient = (weights[row, slice_index] if total else 1.0) / (length + 0.5)
                    if length < pools.claims[slice_index].most and quotient > best:
                        taker, best = slice_index, quotient
                if taker == OFF or off_weight / (off + 0.5) > best:
                    off += 1
                else:
                    lengths[row, taker] += 1


@kernel
def _deal_all(
    rate_model: RateModel, pools: Pools, order: IntArray, lengths: IntArray, division: Division
) -> None:
    for row in range(len(lengths)):
        _deal(rate_model, pools, order, lengths[row], division.holder[row], division.position[row])


@inlined
def _deal(
    rate_model: RateModel,
    pools: Pools,
    order: IntArray,
    lengths: IntArray,
    holder: IntArray,
    position: IntArray,
) -> None:
    """Deal as cards are dealt: every slice's first channel, then every second one, and so on."""
    for pool in pools.pools:
        members = pools.members[pool.first_member : pool.end_member]
        first, rank, is_dealing = pool.first_channel, 0, True
        while is_dealing:
            is_dealing = False
            for slice_index in members:
                if rank < lengths[slice_index]:
                    is_dealing = True
                    while holder[order[first]] != OFF:
                        first += 1
                    for channel in order[first : pool.end_channel]:
                        if holder[channel] == OFF and may_have(
                            rate_model, pools, slice_index, channel
                        ):
                            holder[channel], position[channel] = slice_index, rank
                            break
            rank += 1
