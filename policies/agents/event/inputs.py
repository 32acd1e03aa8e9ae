"""How a graph network reads observations and a scenario, and how its logits become scores."""

import numpy as np
import torch

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.event.graph import ChannelGraph
from analytic.event.scores import IDLE_SCORE

FEATURES = 16


class ChannelInputs:
    """Where an observation with `observe_channels` holds the flows, and which channels are on."""

    def __init__(self, network: Network) -> None:
        self.channels, counts = network.num_channels, int(network.max_flows.sum())
        self.on_entries = slice(counts, counts + self.channels)
        self.owner = torch.tensor(network.slice_of_channel)
        self._count_ends = torch.as_tensor(network.max_flows.cumsum() - 1)
        self.first_channel = np.append(0, network.channel_count.cumsum())
        self.first_count = np.append(0, network.max_flows.cumsum())

    def flows(self, observations: torch.Tensor) -> torch.Tensor:
        """Undo the thermometer encoding. Shape (states, slices)."""
        totals = observations[:, : self.on_entries.start].cumsum(1)[:, self._count_ends]
        return totals.diff(dim=1, prepend=torch.zeros_like(totals[:, :1])).round().long()


def as_scores(logits: FloatArray) -> FloatArray:
    """In the same order, and idle below a logit of 0."""
    return IDLE_SCORE + logits / (20 + 2 * np.abs(logits))


def channel_features(network: Network, graph: ChannelGraph) -> FloatArray:
    """By channel and its slice's flow count, shape (channels, max K + 1, `FEATURES`)."""
    flows, owner = np.arange(network.max_flows.max() + 1), network.slice_of_channel[:, None]
    channels, top = network.channel_count[owner], network.max_flows[owner]
    typical_mbps = graph.typical_rate_mbps[:, None]
    flow_rate = typical_mbps / network.flow_size_mbit[owner]
    # What the channel earns per second, in units in which a lightly loaded slice's flow costs 1.
    earning = graph.flow_value[owner, flows] * flow_rate
    is_loaded = network.arrival_rate[owner[:, 0]] > 0
    earning /= np.median(earning[is_loaded, 1]) if is_loaded.any() else 1.0
    load = network.arrival_rate[owner] / (flow_rate * channels)
    rank = np.arange(len(owner))[:, None] - network.rate_model.slices["first_channel"][owner]
    source, target = graph.edge_index
    features = [
        np.log1p(earning),
        np.minimum(earning, 4) / 2 * np.minimum(flows / channels, 1),
        flows > 0,
        flows >= channels,
        flows >= top,
        flows / top,
        np.clip(flows - channels, 0, 3) / 3,
        1 / channels,
        channels / top,
        (2 * rank + 1) / channels - 1,
        np.tanh(load),
        typical_mbps / network.clear_rate_mbps[owner],
        np.tanh(np.log(flow_rate / np.median(flow_rate)) / 2),
        np.tanh(np.bincount(target, graph.coupling, len(owner)))[:, None],
        np.tanh(np.bincount(source, graph.coupling, len(owner)))[:, None],
        np.minimum(flows / channels, 1),
    ]
    return np.stack(np.broadcast_arrays(*features), axis=-1)
