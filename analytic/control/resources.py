"""Pools of channels, as solvers, searches and graph networks see them."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from analytic.control.divisions import division_count, every_division, own_division, scores_of
from analytic.control.pools import OFF, Division, ResourcePools, service_rates
from analytic.core.arrays import FloatArray, IntArray
from analytic.event.graph import ChannelGraph, channel_graph, interference, spread_edges
from analytic.network.network import Network, channel_width_mhz
from analytic.periodic.resources import Resources
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import count_in_words, whole


class DividedChannels(ResourcePools, Resources):
    decision_type, simpler_policy = Division, "max-weight"

    @property
    def fastest_rates(self) -> FloatArray:
        network = self.network
        busiest = np.minimum(network.max_flows, self.pools.claims["most"])
        return busiest * network.clear_rate_mbps / network.flow_size_mbit

    @property
    def settings(self) -> dict[str, Any]:
        return {"reslice": self.reslice}

    def own_decision(self) -> Division:
        return own_division(self)

    def work_per_flow(self, is_located: bool) -> float:
        rate_model = self.network.rate_model
        neighbours = len(rate_model.overlaps) / len(rate_model.channels)
        return 1 + (rate_model.channels["first_rate"] < 0).any() * neighbours**2 / 16

    def service_rates(self, decision: Division, flows: IntArray) -> FloatArray:
        return service_rates(self, decision, flows)

    def scores(self, decisions: Division) -> FloatArray:
        return scores_of(self, decisions)

    def decision_count(self) -> int:
        return division_count(self)

    def in_words(self, count: int) -> str:
        return f"{count_in_words(count)} divisions"

    def every_decision(self) -> Division:
        return every_division(self)

    def groups(self, decision: Division | None) -> Sequence[IntArray]:
        """The network's own groups stay apart only while no channel is lent."""
        network, lends = self.network, self.reslice
        if decision is not None:
            lends = not (
                (decision.holder == OFF) | (decision.holder == network.slice_of_channel)
            ).all()
        return whole(network) if lends else network.groups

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
        rates = service_rates(self, decision, flows, without_last=True)
        return float(probability @ (rates * (flows <= self.most_served(decision))).sum(axis=1))

    def moves_at_decisions(
        self, table: Division, flows: IntArray
    ) -> Callable[[Division], FloatArray]:
        next_active = table.active(flows)

        def moves(decision: Division) -> FloatArray:
            is_kept = next_active & (table.holder == decision.holder)
            return (decision.active(flows) & ~is_kept).sum(axis=1, dtype=float)

        return moves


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
    with_its_rates = channels + is_foreign * users[slices] * network.num_channels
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
