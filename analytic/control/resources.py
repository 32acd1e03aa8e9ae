"""Pools of channels, as environments, solvers and graph networks see them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np
from scipy.sparse import csr_array

from analytic.control import divisions
from analytic.control.divisions import OFF, Division
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.event.graph import ChannelGraph, channel_graph, interference, spread_edges
from analytic.network.network import Network, channel_width_mhz
from analytic.network.radio.builder import with_borrowed_rates
from analytic.periodic.resources import Resources
from analytic.queueing.single_queue import zero_interference

_MAX_BIDS = 1_000_000
# For the order of dealing: the turns that each cell gets, and the starts that it tries in each.
_SWEEPS, _MOST_STARTS = 4, 24


class ResourcePools(Resources[Division]):
    """A network's cells as pools of channels. Get one from `resource_pools`.

    With `reslice`, a cell's slices may borrow channels. Impossible limits raise `InputError`.

    Attributes:
        rate_model: With the rates of borrowed channels, where they differ from the owner's.
        pool_size: The channels in each slice's pool, shape (slices,).
        bids: `Pools.bids` in the order of an action's scores.
    """

    decision_type, decisions_in_words, simpler_policy = Division, "divisions", "max-weight"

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
        claims = np.zeros(len(slices), divisions.CLAIM)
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
        sharing_group = pool if reslice else np.arange(len(slices))
        self.bids = bids = np.zeros(reach.sum(), divisions.BID)
        bids["slice"], bids["channel"] = np.nonzero(sharing_group[:, None] == sharing_group[owner])
        bids["column"] = np.arange(len(bids))
        is_lent = owner[bids["channel"]] != bids["slice"]
        pools = np.zeros(len(self.cell_names), divisions.POOL)
        homes_of = {"member": pool, "channel": pool[owner], "bid": pool.repeat(reach)}
        for kind, homes in homes_of.items():
            pools[f"end_{kind}"] = np.bincount(homes).cumsum()
            pools[f"first_{kind}"] = pools[f"end_{kind}"] - np.bincount(homes)
        members, channels = np.argsort(pool, kind="stable"), np.argsort(pool[owner], kind="stable")
        own_first = bids[np.lexsort((is_lent, pool[bids["slice"]]))]
        self.pools = divisions.Pools(pools, claims, members, channels, own_first)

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
        divisions.add_rates(self.rate_model, self.pools, decision, flows, skipped, active, rates)
        return rates

    def divide_by_scores(self, scores: FloatArray) -> Division:
        """From float32 scores of shape (states, bids)."""
        division = Division.empty(len(scores), self.network.num_channels)
        scratch = np.empty(len(self.bids), np.int32), np.empty(len(self.pool_size), np.int32)
        divisions.grant_bids(self.pools, scores, division, *scratch)
        return division

    def scores(self, decisions: Division) -> FloatArray:
        """Scores strictly between -1 and 1 that give back a division within the limits."""
        slices, channels = self.bids["slice"], self.bids["channel"]
        listed = 0.9 - 0.9 * decisions.position[:, channels] / self.pool_size[slices]
        scores = np.where(decisions.holder[:, channels] == slices, listed, -0.9)
        return np.ascontiguousarray(scores, np.float32)

    def own_decision(self) -> Division:
        """The scenario's division in the order listed, as far as the limits allow."""
        return self.divide_by_scores(np.zeros((1, len(self.bids)), np.float32))

    def own_channel_scores(self, first: FloatArray) -> FloatArray:
        """Scores by which each slice lists all its own channels, by `first` (states, channels)."""
        owner = self.network.slice_of_channel
        order = np.lexsort((-first, np.broadcast_to(owner, first.shape)))
        position = np.argsort(order) - self.network.rate_model.slices["first_channel"][owner]
        return self.scores(Division(np.broadcast_to(owner, first.shape), position))

    def divide_by_shares(self, weights: FloatArray) -> Division:
        """From weights of 0 or more: each slice's, then each pool's for the part that stays off."""
        lengths = np.empty((len(weights), len(self.pool_size)), np.int64)
        divisions.apportion(self.pools, np.ascontiguousarray(weights, float), lengths)
        return self.deal(lengths)

    def deal(self, lengths: IntArray) -> Division:
        """Lists of these lengths, shape (states, slices), which must be within the limits."""
        division = Division.empty(len(lengths), self.network.num_channels)
        lengths = np.ascontiguousarray(lengths, np.int64)
        divisions.deal(self.rate_model, self.pools, self.dealing_order, lengths, division)
        return division

    @cached_property
    def dealing_order(self) -> IntArray:
        """`Pools.channels`, with each pool's in the order in which they are dealt.

        A cell runs through its band from some channel on, upwards or downwards. The first channels
        are the busiest, so each cell in turn starts where it meets its neighbours least.
        """
        network, graph = self.network, channel_graph(self.network)
        coupling = csr_array((graph.coupling, graph.edge_index), (network.num_channels,) * 2)
        coupling = (coupling + coupling.T).tocsr()
        start_mhz = np.concatenate([each.channel_starts_mhz for each in network.scenario.slices])
        order, activity = self.pools.channels.copy(), np.zeros(network.num_channels)
        for pool in list(range(len(self.cell_names))) * _SWEEPS:
            channels = self.channels(pool)
            channels, size = channels[np.argsort(start_mhz[channels])], len(channels)
            starts = np.arange(0, size, -(-size // _MOST_STARTS))[:, None]
            tried = np.concatenate([starts + np.arange(size), starts - np.arange(size)]) % size
            by_rank = np.exp(-3 * np.arange(size) / size)
            # Rounded, so that the last bits of a rate cannot decide between mirror images.
            best = tried[((coupling[channels] @ activity)[tried] @ by_rank).round(5).argmin()]
            activity[channels[best]] = by_rank
            order[self.pools.pools[pool].first_channel :][:size] = channels[best]
        return order

    def work_per_flow(self, is_located: bool) -> float:
        rate_model = self.network.rate_model
        if (rate_model.channels["first_rate"] >= 0).all():
            return 1.0
        return 1 + (len(rate_model.overlaps) / len(rate_model.channels)) ** 2 / 16

    @cached_property
    def decision_count(self) -> int:
        return math.prod(map(self._pool_count, range(len(self.cell_names))))

    @cached_property
    def every_decision(self) -> Division:
        """Those with more channels on come first, and so win ties."""
        whole = Division.empty(1, self.network.num_channels)
        for pool in range(len(self.cell_names)):
            members, channels = self.members(pool).tolist(), self.channels(pool).tolist()
            options = sorted(self._lists(members, channels), key=lambda way: -sum(map(len, way)))
            part = Division.empty(len(options), self.network.num_channels)
            for row, lists in enumerate(options):
                for index, listed in zip(members, lists, strict=True):
                    part.holder[row, list(listed)] = index
                    part.position[row, list(listed)] = range(len(listed))
            pairs = zip(whole, part, strict=True)
            whole = Division(*(np.maximum(a[:, None], b).reshape(-1, b.shape[1]) for a, b in pairs))
        return whole

    def groups(self, decision: Division | None) -> Sequence[IntArray]:
        """The network's own groups stay apart only while no channel is lent."""
        network, lends = self.network, self.reslice
        if decision is not None:
            lends = ((decision.holder != OFF) & (decision.holder != network.slice_of_channel)).any()
        return [np.arange(network.num_slices)] if lends else network.groups

    def most_served(self, decision: Division) -> IntArray:
        return decision.lengths(self.network.num_slices)[0]

    def extra_width(
        self, decision: Division, flows: IntArray, probability: FloatArray
    ) -> FloatArray:
        network, listed = self.network, decision.holder[0] != OFF
        widths_mhz, holder = channel_width_mhz(network), decision.holder[0, listed]
        extra = widths_mhz[network.slice_of_channel[listed]] / widths_mhz[holder] - 1
        if extra.any():
            extra *= (probability @ decision.active(flows))[listed]
        return np.bincount(holder, extra, network.num_slices).astype(float)

    def held(self, decision: Division) -> FloatArray:
        network, listed = self.network, decision.holder[0] != OFF
        widths_mhz = channel_width_mhz(network)
        listed_mhz = widths_mhz[network.slice_of_channel[listed]]
        return np.bincount(decision.holder[0, listed], listed_mhz, network.num_slices) / widths_mhz

    def moves_per_second(
        self, decision: Division, flows: IntArray, probability: FloatArray
    ) -> float:
        """When a flow ends and none waits, the last one in the list moves up to its channel."""
        rates = self.service_rates(decision, flows, skipped=1)
        return float(probability @ (rates * (flows <= self.most_served(decision))).sum(axis=1))

    def moves_at_decisions(
        self, table: Division, flows: IntArray
    ) -> Callable[[Division], FloatArray]:
        next_active = table.active(flows)

        def moves(decision: Division) -> FloatArray:
            is_kept = next_active & (table.holder == decision.holder)
            return (decision.active(flows) & ~is_kept).sum(axis=1, dtype=float)

        return moves

    def _lengths(self, index: int) -> range:
        """A list is never used beyond the slice's buffer, nor at all without traffic."""
        claim, network = self.pools.claims[index], self.network
        usable = network.max_flows[index] if network.arrival_rate[index] > 0 else 0
        return range(claim.least, max(claim.least, min(claim.most, usable)) + 1)

    def _lists(self, members: list[int], vacant: list[int]) -> Iterator[list[tuple[int, ...]]]:
        """Every way to give each of these slices a list of the vacant channels."""
        if not members:
            yield []
            return
        owner, (first, *others) = self.network.slice_of_channel, members
        allowed = [channel for channel in vacant if self.reslice or owner[channel] == first]
        spare = len(vacant) - self.pools.claims["least"][others].sum()
        for length in self._lengths(first):
            if length > spare:
                return
            for listed in permutations(allowed, length):
                for rest in self._lists(others, [c for c in vacant if c not in listed]):
                    yield [listed, *rest]

    def _pool_count(self, pool: int) -> int:
        members, size = self.members(pool).tolist(), len(self.channels(pool))
        if not self.reslice:
            owned = self.network.channel_count.tolist()
            return math.prod(sum(math.perm(owned[s], n) for n in self._lengths(s)) for s in members)
        # The ways for the lengths to add up to each total. Each lines up that many of the channels.
        ways = np.ones(1, object)
        for lengths in map(self._lengths, members):
            ways = np.convolve(ways, np.array([0] * lengths.start + [1] * len(lengths), object))
            ways = ways[: size + 1]
        return sum(int(count) * math.perm(size, total) for total, count in enumerate(ways))


resource_pools = lru_cache(maxsize=32)(ResourcePools)


@lru_cache(maxsize=16)
def division_graph(resources: ResourcePools) -> ChannelGraph:
    """A node for each bid. One that takes a channel leaves nothing of it to the cell's others."""
    network = resources.network
    if not resources.reslice:
        return channel_graph(network)
    slices, channels = (resources.bids[key].astype(np.int64) for key in ("slice", "channel"))
    users = resources.pools.claims["users"].astype(np.int64)
    is_foreign = users[slices] != users[network.slice_of_channel[channels]]
    with_its_rates = channels + np.where(is_foreign, users[slices] * network.num_channels, 0)
    edges, coupling, typical_mbps = interference(resources.rate_model)
    edges, coupling = spread_edges(edges, coupling, channels, with_its_rates)
    itself = np.tile(np.arange(network.num_channels), (2, 1))
    rivals = spread_edges(itself, np.ones(network.num_channels), channels, channels)[0]
    rivals = rivals[:, rivals[0] != rivals[1]]
    edges, coupling = np.hstack([edges, rivals]), np.append(coupling, np.ones(rivals.shape[1]))
    flow_value = zero_interference(network).flow_value.copy()
    return ChannelGraph(edges, coupling, typical_mbps[with_its_rates], slices, flow_value)
