"""Divisions as scores: one for each slice and each channel that it may have."""

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.divisions.pools import OFF, Division, Pools, ResourcePools


def divide_by_scores(resources: ResourcePools, scores: FloatArray) -> Division:
    """From float32 scores of shape (states, bids)."""
    division = Division.empty(len(scores), resources.network.num_channels)
    scratch = np.empty(len(resources.bids), np.int32), np.empty(len(resources.pool_size), np.int32)
    _divide_all(resources.pools, scores, division, *scratch)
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


@inlined
def divide(
    pools: Pools,
    scores: FloatArray,
    holder: IntArray,
    position: IntArray,
    order: IntArray,
    lengths: IntArray,
) -> None:
    """Grant bids from the highest score down, and keep back what the minimums still need.

    Args:
        order, lengths: Scratch space by bid and by slice. `lengths` ends as those of the lists.
    """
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


@kernel
def _divide_all(
    pools: Pools, scores: FloatArray, division: Division, order: IntArray, lengths: IntArray
) -> None:
    for row in range(len(scores)):
        divide(pools, scores[row], division.holder[row], division.position[row], order, lengths)
