"""A graph neural network in which channels agree, over rounds of messages, on who transmits where.

It sees which channels are on now. That tells like channels apart, and lets a good allocation
persist from event to event. No weight depends on the scenario.
"""

from itertools import cycle
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import nn

from analytic import Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.event.graph import ChannelGraph, channel_graph
from policies.agents.event.inputs import FEATURES, ChannelInputs, channel_features

# Added to the logit of a channel that is on. Without it, agents settle on rotating the channels.
_INERTIA = 1.5
# An edge is kept if it is among this many strongest of either end. Where interference comes from
# many weak sources, so are as many more as make up this share of it.
_EDGES_PER_CHANNEL, _KEPT_COUPLING = 12, 0.85


class MessageInputs(ChannelInputs):
    """All that the neural network reads of a scenario."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        graph, owner = channel_graph(network), network.slice_of_channel
        features = channel_features(network, graph)
        self.features = torch.as_tensor(features, dtype=torch.float32).flatten(0, 1)
        self.first_row = torch.arange(len(owner))[:, None] * features.shape[1]
        source, target, coupling = _strongest_edges(graph)
        channels, slices, nodes = self.channels, network.num_slices, np.arange(self.channels)
        self.heard = _Sparse(target, source, 2 * coupling, (channels, channels))
        self.slowed = _Sparse(source, target, 2 * coupling, (channels, channels))
        shares = 1 / network.channel_count[owner]
        self.slice_mean = _Sparse(owner, nodes, shares, (slices, channels))
        self.to_channels = _Sparse(nodes, owner, np.ones(channels), (channels, slices))


class MessagePassingActor(nn.Module):
    """From observations with `observe_channels` to a logit per channel."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES + 4, width)
        self.rounds = nn.ModuleList(_Round(width) for _ in range(depth))
        self.head = nn.Linear(width, 1)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias.zero_()

    def forward(self, observations: torch.Tensor, inputs: MessageInputs) -> torch.Tensor:
        rows = (inputs.first_row + inputs.flows(observations).T[inputs.owner]).flatten()
        fixed = inputs.features.index_select(0, rows)
        is_on = observations[:, inputs.on_entries].T.reshape(-1, 1)
        # The last feature is the share of its channels that the slice needs.
        lacking = fixed[:, -1:] - inputs.to_channels(inputs.slice_mean(is_on))
        heard, slowed = inputs.heard(is_on), inputs.slowed(is_on * fixed[:, :1])
        nodes = self.embed(torch.cat([fixed, 2 * is_on - 1, 2 * lacking, heard, slowed], dim=1))
        for round_, edges in zip(self.rounds, cycle([inputs.heard, inputs.slowed])):
            nodes = round_(nodes, edges, inputs)
        return (self.head(nodes) + _INERTIA * is_on).view(inputs.channels, -1).T


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.own, self.siblings = nn.Linear(width, width, bias=False), nn.Linear(width, width)
        self.neighbours = nn.Linear(width, width, bias=False)
        self.update = nn.Linear(width, width, bias=False)
        with torch.no_grad():
            self.update.weight *= 0.5

    def forward(self, nodes: torch.Tensor, edges: "_Sparse", inputs: MessageInputs) -> torch.Tensor:
        """`nodes` has a row for each channel and state, by channel."""
        mixed = inputs.to_channels(self.siblings(inputs.slice_mean(nodes)))
        mixed = torch.addmm(mixed, nodes, self.own.weight.T)
        mixed.addmm_(edges(nodes), self.neighbours.weight.T)
        return torch.addmm(nodes, mixed.relu_(), self.update.weight.T)


class _Sparse:
    """A fixed matrix, applied to each state's rows. `embedding_bag` is torch's fastest product."""

    def __init__(
        self, rows: IntArray, columns: IntArray, values: FloatArray, shape: tuple[int, int]
    ) -> None:
        matrix = csr_array((values.astype(np.float32), (rows, columns)), shape=shape)
        self._forms = [
            (form.shape[1], [*map(torch.as_tensor, (form.indices, form.indptr, form.data))])
            for form in (matrix, matrix.T.tocsr())
        ]

    def __call__(self, nodes: torch.Tensor) -> torch.Tensor:
        return _Product.apply(nodes, self) if nodes.requires_grad else self.times(nodes)

    def times(self, nodes: torch.Tensor, transposed: bool = False) -> torch.Tensor:
        count, (columns, starts, values) = self._forms[transposed]
        return nn.functional.embedding_bag(
            columns,
            nodes.reshape(count, -1),
            starts,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        ).view(-1, nodes.shape[1])


class _Product(torch.autograd.Function):
    """Torch's own backward pass would sort the entries anew each time."""

    @staticmethod
    def forward(context: Any, nodes: torch.Tensor, matrix: _Sparse) -> torch.Tensor:
        context.matrix = matrix
        return matrix.times(nodes.detach())

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return context.matrix.times(gradient, transposed=True), None


def _strongest_edges(graph: ChannelGraph) -> tuple[IntArray, IntArray, FloatArray]:
    kept = np.zeros(len(graph.coupling), bool)
    for end in graph.edge_index:
        order = np.lexsort((-graph.coupling, end))
        first, so_far = np.searchsorted(end[order], end[order]), graph.coupling[order].cumsum()
        stronger = np.append(0, so_far)[:-1] - np.append(0, so_far)[first]
        is_needed = stronger < _KEPT_COUPLING * np.bincount(end, graph.coupling)[end[order]]
        kept[order[is_needed | (np.arange(len(order)) - first < _EDGES_PER_CHANNEL)]] = True
    return graph.edge_index[0, kept], graph.edge_index[1, kept], graph.coupling[kept]
