"""Each cell's pool of channels, and the ways to divide it among slices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from analytic.core.arrays import BoolArray, FloatArray, Index, IntArray, Records, record_type
from analytic.core.errors import InputError
from analytic.core.jit import inlined, kernel
from analytic.event.graph import channel_graph
from analytic.network.network import Network
from analytic.network.radio.builder import with_borrowed_rates
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.periodic.resources import Resources

OFF = -1
_MAX_BIDS = 1_000_000
# For the order of dealing: the turns that each cell gets, and the starts that it tries in each.
_SWEEPS, _MOST_STARTS = 4, 24

# Its entries in `Pools.members`, `Pools.channels` and `Pools.bids`.
_POOL = record_type(
    first_member=np.int32,
    end_member=np.int32,
    first_channel=np.int32,
    end_channel=np.int32,
    first_bid=np.int32,
    end_bid=np.int32,
)
# By slice. `users` is the copy of the rates that has its users, in `with_borrowed_rates`.
_CLAIM = record_type(pool=np.int32, least=np.int32, most=np.int32, users=np.int32, lends=np.bool_)
# A slice, a channel that it may have, and the place of that pair's score in an action.
_BID = record_type(slice=np.int32, channel=np.int32, column=np.int32)


class Pools(NamedTuple):
    """What kernels read. There is a pool for each cell that has a slice, in file order.

    Attributes:
        members: The slices, pool by pool.
        channels: The channels, pool by pool.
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


class ResourcePools(Resources[Division]):
    """A network's cells as pools of channels. Get one from `resource_pools`.

    Attributes:
        reslice: Whether a slice may have channels of its cell's other slices.
        rate_model: With the rates of borrowed channels, where they differ from the owner's.
        pool_size: The channels in each slice's pool, shape (slices,).
        bids: `Pools.bids` in the order of an action's scores.
    """

    def __init__(self, network: Network, reslice: bool) -> None:
        super().__init__(network)
        self.reslice, slices, owner = reslice, network.scenario.slices, network.slice_of_channel
        pool = self.pool_of_slice
        self.pool_size = np.bincount(pool[owner])[pool]
        reach = self.pool_size if reslice else network.channel_count
        if reach.sum() > _MAX_BIDS:
            raise InputError(
                f"{network.scenario.name}: with reslice, its slices and channels make "
                f"{reach.sum():,} pairs, and the limit is {_MAX_BIDS:,}. Use fewer slices per cell."
            )
        claims = np.zeros(len(slices), _CLAIM)
        claims["pool"], claims["lends"] = pool, reslice
        claims["least"] = [1 if s.min_channels is None else s.min_channels for s in slices]
        claims["most"] = np.minimum([s.max_channels or len(owner) for s in slices], reach)
        if (is_short := claims["least"] > reach).any():
            index = is_short.argmax()
            raise InputError(
                f'slice "{slices[index].name}", min_channels: it needs {claims["least"][index]} '
                f"channels and owns {reach[index]}. Lower the limit, or allow reslice."
            )
        self.settings, busiest = {"reslice": reslice}, np.minimum(network.max_flows, claims["most"])
        self.fastest_rates = busiest * network.clear_rate_mbps / network.flow_size_mbit
        self.rate_model, claims["users"] = with_borrowed_rates(network.scenario, reslice)
        allowed = [
            np.flatnonzero(pool[owner] == pool[index] if reslice else owner == index)
            for index in range(len(slices))
        ]
        self.bids = bids = np.zeros(reach.sum(), _BID)
        bids["slice"], bids["channel"] = np.arange(len(slices)).repeat(reach), np.hstack(allowed)
        bids["column"] = np.arange(len(bids))
        is_lent = owner[bids["channel"]] != bids["slice"]
        pools = np.zeros(len(self.cell_names), _POOL)
        homes_of = {"member": pool, "channel": pool[owner], "bid": pool.repeat(reach)}
        for kind, homes in homes_of.items():
            pools[f"end_{kind}"] = np.bincount(homes).cumsum()
            pools[f"first_{kind}"] = pools[f"end_{kind}"] - np.bincount(homes)
        self.pools = Pools(
            pools,
            claims,
            np.argsort(pool, kind="stable"),
            np.argsort(pool[owner], kind="stable"),
            bids[np.lexsort((is_lent, pool[bids["slice"]]))],
        )

    def members(self, pool: int) -> IntArray:
        entry = self.pools.pools[pool]
        return self.pools.members[entry.first_member : entry.end_member]

    def channels(self, pool: int) -> IntArray:
        entry = self.pools.pools[pool]
        return self.pools.channels[entry.first_channel : entry.end_channel]

    def service_rates(self, decision: Division, flows: IntArray, skipped: int = 0) -> FloatArray:
        """Either `decision` or `flows` may have one row, which then holds for all.

        Args:
            skipped: Leave out what this many of each slice's last flows complete.
        """
        rates = np.zeros((max(len(flows), len(decision.holder)), flows.shape[1]))
        active = np.empty(self.network.num_channels, bool)
        _add_rates(self.rate_model, self.pools, decision, flows, skipped, active, rates)
        return rates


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
def _add_rates(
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
    _deal(resources.rate_model, resources.pools, dealing_order(resources), lengths, division)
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
