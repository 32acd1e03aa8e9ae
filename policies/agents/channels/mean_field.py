"""The weights of a graph network whose rounds have the form of mean-field inference.

Each channel has a chance of being on. From its neighbours' chances it predicts what it would gain,
and what harm it would do them. Rounds of such messages are in `compiled_field`. Here are the small
neural networks that set their coefficients, once for each scenario. No weight depends on it.
"""

import numpy as np
import torch
from torch import nn

from analytic.allocation.graph import ChannelGraph, channel_graph
from analytic.core.arrays import FloatArray
from analytic.network import Network
from policies.agents.channels.edge_blocks import PARTS, EdgeBlocks
from policies.agents.channels.edges import Edges, edges_of
from policies.agents.channels.inputs import FEATURES, ChannelInputs, channel_features

SCHEDULE_SIZE = 9
_NODE_FEATURES, _EDGE_FEATURES, _LOAD_FEATURES, _CONTEXT = 5, 4, 2, 3
# An edge takes less than 98% of a part of a rate, which keeps products of them away from 0.
_MOST_LOG_LOSS = 4.0
# With fewer channels than this, a network gets more rounds in the same time, up to that factor.
_CHANNELS_FOR_LEAST_ROUNDS, _MOST_ROUNDS_FACTOR = 100, 5


class FieldInputs(ChannelInputs):
    """All that the neural networks read of a scenario.

    Attributes:
        credited: How many edges, from the first on, count in the credit's harm.
        clear_rate, typical_rate: The flows per second that each channel serves.
        context: What the schedule may depend on.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        graph, edges = channel_graph(network), edges_of(network)
        self.flow_value, self.credited = graph.flow_value, len(graph.coupling)
        self.source, self.target = torch.as_tensor(edges.source), torch.as_tensor(edges.target)
        self.blocks = EdgeBlocks(edges.source, edges.target, self.channels)
        size_mbit = network.flow_size_mbit[network.slice_of_channel]
        self.clear_rate = edges.rates_mbps[0] / size_mbit
        self.typical_rate = graph.typical_rate_mbps / size_mbit
        factor = _CHANNELS_FOR_LEAST_ROUNDS / self.channels
        self.rounds_factor = min(max(factor, 1), _MOST_ROUNDS_FACTOR)
        nodes, losses = _node_features(edges), edges.losses.T
        by_edge = np.c_[np.log(losses) / 3 + 1, np.minimum(losses * (1, 3), 3), nodes[edges.target]]
        context = np.log(self.rounds_factor) - 0.3, _crowding(graph) - 2, min(nodes[:, 0].mean(), 2)
        self.log_losses, self.nodes, self.edges, self.slices, self.context = (
            torch.tensor(own, dtype=torch.float32)
            for own in (np.log(losses), nodes, by_edge, self._by_slice(network, nodes), context)
        )

    def _by_slice(self, network: Network, nodes: FloatArray) -> FloatArray:
        """Its channels' mean features by flow count, with the load of the slices around them."""
        graph, channels = channel_graph(network), network.channel_count
        load = (network.arrival_rate / channels)[network.slice_of_channel] / self.typical_rate
        around = [
            np.bincount(own, graph.coupling * np.minimum(load, 2)[other], self.channels)
            for own, other in (graph.edge_index[::-1], graph.edge_index)
        ]
        by_count = channel_features(network, graph)
        fixed = np.c_[nodes, np.tanh(around).T][:, None].repeat(by_count.shape[1], axis=1)
        sums = np.add.reduceat(np.dstack([by_count, fixed]), self.first_channel[:-1])
        return sums / channels[:, None, None]


def _node_features(edges: Edges) -> FloatArray:
    """How much all its neighbours slow a channel, and how unevenly. Usual values are near 0."""
    (alone, among), (quiet_mbps, busy_mbps) = edges.losses, edges.rates_mbps

    def summed(values: FloatArray) -> FloatArray:
        return np.bincount(edges.target, values, len(quiet_mbps)).astype(float)

    totals = np.log(quiet_mbps / busy_mbps) - 1, np.log1p(summed(alone)) - 1, summed(among) - 0.5
    spreads = summed(alone**2) ** 0.5 - 1, 3 * summed(among**2) ** 0.5 - 1
    return np.stack([*totals, *spreads], axis=1).clip(max=4)


def _crowding(graph: ChannelGraph) -> float:
    """The mean log of the number of neighbours that matter to a channel."""
    totals, squares = (
        np.bincount(graph.edge_index[1], graph.coupling**power, len(graph.slice_of_channel))
        for power in (1, 2)
    )
    return np.log1p(totals**2 / (squares + 1e-12)).mean()


class MeanFieldActor(nn.Module):
    """A channel's rate is a sum of `PARTS` parts, and each neighbour takes a share of each part.

    Such a sum can bend as a rate does with interference, and its mean over chances is a product.

    Attributes:
        staying_worth: What it is worth that a channel stays on, as a share of its typical service.
    """

    staying_worth: torch.Tensor

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.depth = depth
        self.edge = _layers(_EDGE_FEATURES + _NODE_FEATURES, width, PARTS)
        self.node = _layers(_NODE_FEATURES, width, PARTS)
        self.value = _layers(FEATURES + _NODE_FEATURES + _LOAD_FEATURES, width, 1)
        self.schedule = nn.Parameter(torch.zeros(SCHEDULE_SIZE, 1 + _CONTEXT))
        self.register_buffer("staying_worth", torch.zeros(()))

    def bind(self, network: Network) -> None:
        self.inputs = FieldInputs(network)

    def losses(self, inputs: FieldInputs) -> torch.Tensor:
        """The share of each part that an edge takes, shape (edges, `PARTS`)."""
        # The parts start apart: from one that suits a busy network to one that suits a quiet one.
        quiet = torch.linspace(0, 1, PARTS)
        start = inputs.log_losses @ torch.stack([quiet, 1 - quiet]) + 1.2 * quiet - 0.5
        logs = _MOST_LOG_LOSS * torch.sigmoid(
            self.edge(inputs.edges) + start - np.log(_MOST_LOG_LOSS)
        )
        return -torch.expm1(-logs)

    def parts(self, inputs: FieldInputs) -> torch.Tensor:
        """Of each channel's clear rate, shape (channels, `PARTS`)."""
        return self.node(inputs.nodes).softmax(dim=1)

    def log_value_ratios(self, inputs: FieldInputs) -> torch.Tensor:
        """Of its own flow values to the reward's, by slice and flow count."""
        return self.value(inputs.slices).squeeze(2)

    def schedule_for(self, inputs: FieldInputs) -> torch.Tensor:
        # Halved, so that the context moves the schedule no faster than the constant does.
        return self.schedule[:, 0] + self.schedule[:, 1:] @ inputs.context / 2

    def forward(
        self, inputs: FieldInputs, earning: torch.Tensor, chances: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Gains and harms, as the credit counts them. All have shape (channels, states).

        Args:
            earning: What a channel earns per second with no interference.
        """
        losses, zeros = self.losses(inputs)[:, None], torch.zeros(*chances.shape, PARTS)
        left = 1 - losses * chances.index_select(0, inputs.source)[..., None]
        gains = zeros.index_add(0, inputs.target, left.log()).exp()
        gains = gains * self.parts(inputs)[:, None] * earning[..., None]
        harms = (gains * chances[..., None]).index_select(0, inputs.target) * (losses / left)
        credited = slice(inputs.credited)
        return gains.sum(2), zeros.index_add(0, inputs.source[credited], harms[credited]).sum(2)


def _layers(inputs: int, width: int, outputs: int) -> nn.Module:
    last = nn.Linear(width, outputs)
    with torch.no_grad():
        last.weight *= 0.1
        last.bias.zero_()
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), last)
