"""The ways to state a division: as scores, or as shares of each cell."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from analytic.control.pools import OFF, Division, Pools, ResourcePools, may_have
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.event.graph import channel_graph
from analytic.network.radio.rate_model import RateModel

# For the order of dealing: the turns that each cell gets, and the starts that it tries in each.
_SWEEPS, _MOST_STARTS = 4, 24


def divide_by_scores(resources: ResourcePools, scores: FloatArray) -> Division:
    """From float32 scores of shape (states, bids)."""
    division = Division.empty(len(scores), resources.network.num_channels)
    scratch = np.empty(len(resources.bids), np.int32), np.empty(len(resources.pool_size), np.int32)
    _divide(resources.pools, scores, division, *scratch)
    return division


def scores_of(resources: ResourcePools, division: Division) -> FloatArray:
    """Scores strictly between -1 and 1 that give back a division within the limits."""
    slices, channels = resources.bids["slice"], resources.bids["channel"]
    listed = 0.9 - 0.9 * division.position[:, channels] / resources.pool_size[slices]
    scores = np.where(division.holder[:, channels] == slices, listed, -0.9)
    return np.ascontiguousarray(scores, np.float32)


def own_division(resources: ResourcePools) -> Division:
    """The scenario's division in the order listed, as far as the limits allow."""
    return divide_by_scores(resources, np.zeros((1, len(resources.bids)), np.float32))


def own_channel_scores(resources: ResourcePools, first: FloatArray) -> FloatArray:
    """Scores by which each slice lists all its own channels, by `first` (states, channels)."""
    owner = resources.network.slice_of_channel
    order = np.lexsort((-first, np.broadcast_to(owner, first.shape)))
    position = np.argsort(order) - resources.network.rate_model.slices["first_channel"][owner]
    return scores_of(resources, Division(np.broadcast_to(owner, first.shape), position))


@kernel
def _divide(
    pools: Pools, all_scores: FloatArray, division: Division, order: IntArray, lengths: IntArray
) -> None:
    """Grant bids from the highest score down, and keep back what the minimums still need.

    Args:
        order, lengths: Scratch space by bid and by slice.
    """
    for row in range(len(all_scores)):
        scores, holder, position = all_scores[row], division.holder[row], division.position[row]
        for pool in pools.pools:
            spare = pool.end_channel - pool.first_channel
            for slice_index in pools.members[pool.first_member : pool.end_member]:
                lengths[slice_index] = 0
                spare -= pools.claims[slice_index].least
            for channel in pools.channels[pool.first_channel : pool.end_channel]:
                holder[channel] = position[channel] = OFF
            ranked = order[pool.first_bid : pool.end_bid]
            _rank(pools, scores, pool.first_bid, ranked)
            for index in ranked:
                bid = pools.bids[index]
                claim, length = pools.claims[bid.slice], lengths[bid.slice]
                is_extra = length >= claim.least
                is_wanted = (spare > 0) & (length < claim.most) & (scores[bid.column] >= 0)
                if (holder[bid.channel] == OFF) & (is_wanted | (not is_extra)):
                    holder[bid.channel], position[bid.channel] = bid.slice, length
                    lengths[bid.slice] += 1
                    spare -= is_extra


@inlined
def _rank(pools: Pools, scores: FloatArray, first: int, ranked: IntArray) -> None:
    """Shell's sort, since a kernel cannot allocate. The earlier bid wins a tie."""
    for rank in range(len(ranked)):
        ranked[rank] = first + rank
    gap = len(ranked)
    while gap > 1:
        gap = gap // 3 if gap > 16 else 1
        for start in range(gap, len(ranked)):
            index, rank = ranked[start], start
            score = scores[pools.bids[index].column]
            while rank >= gap:
                other = ranked[rank - gap]
                other_score = scores[pools.bids[other].column]
                if other_score > score or (other_score == score and other < index):
                    break
                ranked[rank] = other
                rank -= gap
            ranked[rank] = index


def divide_by_shares(resources: ResourcePools, weights: FloatArray) -> Division:
    """From weights of 0 or more: each slice's, then each pool's for the part that stays off."""
    lengths = np.empty((len(weights), len(resources.pool_size)), np.int64)
    _apportion(resources.pools, np.ascontiguousarray(weights, float), lengths)
    return deal(resources, lengths)


def deal(resources: ResourcePools, lengths: IntArray) -> Division:
    """Lists of these lengths, shape (states, slices), which must be within the limits."""
    division = Division.empty(len(lengths), resources.network.num_channels)
    lengths = np.ascontiguousarray(lengths, np.int64)
    _deal(resources.rate_model, resources.pools, _dealing_order(resources), lengths, division)
    return division


@lru_cache(maxsize=32)
def _dealing_order(resources: ResourcePools) -> IntArray:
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
def _apportion(pools: Pools, weights: FloatArray, lengths: IntArray) -> None:
    """Sainte-Laguë's method, from each slice's minimum up. With no weight at all, slices tie."""
    for row in range(len(weights)):
        for number, pool in enumerate(pools.pools):
            members = pools.members[pool.first_member : pool.end_member]
            spare = pool.end_channel - pool.first_channel
            off_weight = weights[row, number + len(pools.members)]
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
def _deal(
    rate_model: RateModel, pools: Pools, order: IntArray, lengths: IntArray, division: Division
) -> None:
    """Deal as cards are dealt: every slice's first channel, then every second one, and so on."""
    for row in range(len(lengths)):
        holder, position = division.holder[row], division.position[row]
        for pool in pools.pools:
            first, rank, is_dealing = pool.first_channel, 0, True
            while is_dealing:
                is_dealing = False
                for index in pools.members[pool.first_member : pool.end_member]:
                    if rank >= lengths[row, index]:
                        continue
                    is_dealing = True
                    while holder[order[first]] != OFF:
                        first += 1
                    for channel in order[first : pool.end_channel]:
                        if holder[channel] == OFF and may_have(rate_model, pools, index, channel):
                            holder[channel], position[channel] = index, rank
                            break
                rank += 1
