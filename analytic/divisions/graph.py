"""Who slows whom where a cell's slices may have each other's channels."""

from functools import lru_cache

import numpy as np

from analytic.allocation.graph import ChannelGraph, channel_graph, interference, spread_edges
from analytic.divisions.pools import ResourcePools
from analytic.metrics.zero_interference import zero_interference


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
