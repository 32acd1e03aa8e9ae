"""Pools of channels, as solvers, searches and graph networks see them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np

from analytic.control.divisions import OFF, Division, ResourcePools, own_division, scores_of
from analytic.core.arrays import FloatArray, IntArray
from analytic.event.graph import ChannelGraph, channel_graph, interference, spread_edges
from analytic.network.network import Network, channel_width_mhz
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import count_in_words


class DividedChannels(ResourcePools):
    decision_type, simpler_policy = Division, "max-weight"

    def own_decision(self) -> Division:
        return own_division(self)

    def work_per_flow(self, is_located: bool) -> float:
        rate_model = self.network.rate_model
        if (rate_model.channels["first_rate"] >= 0).all():
            return 1.0
        return 1 + (len(rate_model.overlaps) / len(rate_model.channels)) ** 2 / 16

    def scores(self, decisions: Division) -> FloatArray:
        return scores_of(self, decisions)

    @cached_property
    def decision_count(self) -> int:
        return math.prod(map(self._pool_count, range(len(self.cell_names))))

    def in_words(self, count: int) -> str:
        return f"{count_in_words(count)} divisions"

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


@lru_cache(maxsize=32)
def resource_pools(network: Network, reslice: bool) -> DividedChannels:
    """Raises `InputError` for limits that no division can meet."""
    return DividedChannels(network, reslice)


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
    return ChannelGraph(
        np.hstack([edges, rivals]),
        np.append(coupling, np.ones(rivals.shape[1])),
        typical_mbps[with_its_rates],
        slices,
        zero_interference(network).flow_value.copy(),
        None,
    )
