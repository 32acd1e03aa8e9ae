"""A division of each cell's channels among its slices, and the kernels that make and rate one."""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, Index, IntArray, Records, record_type
from analytic.core.jit import inlined, kernel
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel

OFF = -1

# Its entries in `Pools.members`, `Pools.channels` and `Pools.bids`.
POOL = record_type(
    first_member=np.int32,
    end_member=np.int32,
    first_channel=np.int32,
    end_channel=np.int32,
    first_bid=np.int32,
    end_bid=np.int32,
)
# By slice. `users` is the copy of the rates that has its users, in `with_borrowed_rates`.
CLAIM = record_type(pool=np.int32, least=np.int32, most=np.int32, users=np.int32, lends=np.bool_)
# A slice, a channel that it may have, and the place of that pair's score in an action.
BID = record_type(slice=np.int32, channel=np.int32, column=np.int32)


class Pools(NamedTuple):
    """What kernels read. There is a pool for each cell that has a slice, in file order.

    Attributes:
        members, channels: The slices and the channels, pool by pool.
        bids: Pool by pool, those for a slice's own channels first, which so win ties.
    """

    pools: Records
    claims: Records
    members: IntArray
    channels: IntArray
    bids: Records


class Division(NamedTuple):
    """An ordered list of channels for each slice, for a batch of states.

    Attributes:
        holder: The slice that lists each channel, or -1 if it is off, shape (states, channels).
        position: The channel's place in that list, from 0, shape (states, channels).
    """

    holder: IntArray
    position: IntArray

    @classmethod
    def empty(cls, states: int, channels: int) -> "Division":
        # Quicker than `np.full` and unpacking, which shows in a single environment's step.
        both = np.empty((2, states, channels), np.int16)
        both.fill(OFF)
        return cls(both[0], both[1])

    def rows(self, rows: IntArray | slice | list[int]) -> "Division":
        return Division(self.holder[rows], self.position[rows])

    def active(self, flows: IntArray) -> BoolArray:
        """The channels that transmit, for `flows` of shape (states, slices)."""
        counts = np.take_along_axis(flows, self.holder.clip(0).astype(np.intp), axis=1)
        return (self.holder != OFF) & (self.position < counts)

    def lengths(self, slices: int) -> IntArray:
        """The channels that each slice lists, shape (states, slices)."""
        places = self.holder + 1 + (slices + 1) * np.arange(len(self.holder))[:, None]
        counts = np.bincount(places.ravel(), minlength=len(places) * (slices + 1))
        return counts.reshape(-1, slices + 1)[:, 1:]


@inlined
def rate_channel(rate_model: RateModel, pools: Pools, slice_index: Index, channel: Index) -> int:
    """The channel of `with_borrowed_rates` that has this one's rates for that slice's users."""
    users = pools.claims[slice_index].users
    is_foreign = users != pools.claims[rate_model.channels[channel].slice].users
    return int(np.int64(channel) + (users * len(pools.channels) if is_foreign else 0))


@inlined
def may_have(rate_model: RateModel, pools: Pools, slice_index: Index, channel: Index) -> bool:
    """For a channel of the slice's own pool."""
    return pools.claims[slice_index].lends or rate_model.channels[channel].slice == slice_index


@kernel
def add_rates(
    rate_model: RateModel,
    pools: Pools,
    division: Division,
    flows: IntArray,
    skipped: int,
    active: BoolArray,
    rates: FloatArray,
) -> None:
    for row in range(len(rates)):
        listed, counts = min(row, len(division.holder) - 1), flows[min(row, len(flows) - 1)]
        holder, position, service = division.holder[listed], division.position[listed], rates[row]
        for channel, index in enumerate(holder):
            active[channel] = (index != OFF) & (position[channel] < counts[index])
        for channel, index in enumerate(holder):
            if active[channel] & (position[channel] + skipped < counts[index]):
                rated = rate_channel(rate_model, pools, index, channel)
                rate_mbps = channel_rate_mbps(rate_model, rated, active)
                service[index] += rate_mbps / rate_model.slices[index].flow_size_mbit


@kernel
def grant_bids(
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


@kernel
def apportion(pools: Pools, weights: FloatArray, lengths: IntArray) -> None:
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
def deal(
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
