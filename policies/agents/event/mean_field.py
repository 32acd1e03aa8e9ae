"""A graph network whose rounds have the form of mean-field inference, and the edges that it reads.

Each channel has a chance of being on. From its neighbours' chances it predicts what it would gain,
and what harm it would do them. `mean_field_rounds` passes such messages. Here are the small
neural networks that set their coefficients, once for each scenario. No weight depends on it.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import nn

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.core.lanes import LANES, aligned_zeros
from analytic.event.graph import ChannelGraph, channel_graph
from analytic.network.radio.rate_kernels import channel_rate_mbps, flipped_rates_mbps
from analytic.network.radio.rate_model import RateModel
from policies.agents.event.inputs import FEATURES, ChannelInputs, channel_features

# In a crowded centre, even a cell of the background takes much from a quiet channel. So the
# strongest of those get edges too, up to so many, while each takes that share when it is alone.
_MOST_FAR_EDGES, _LEAST_FAR_LOSS = 80, 0.03
# The terms of a channel's rate. One vector of lanes holds those of `_TARGETS` channels.
PARTS = 4
_TARGETS = LANES // PARTS
SCHEDULE_SIZE = 9
_NODE_FEATURES, _EDGE_FEATURES, _LOAD_FEATURES, _CONTEXT = 5, 4, 2, 3
# An edge takes less than 98% of a part of a rate, which keeps products of them away from 0.
_MOST_LOG_LOSS = 4.0
# With fewer channels than this, a network gets more rounds in the same time, up to that factor.
_CHANNELS_FOR_LEAST_ROUNDS, _MOST_ROUNDS_FACTOR = 100, 5


class Edges(NamedTuple):
    """The edges of the `ChannelGraph` come first. Arrays of two rows have the quiet extreme first.

    Attributes:
        losses: The log of the factor by which the source slows the target, shape (2, edges).
        rates_mbps: Shape (2, channels).
    """

    source: IntArray
    target: IntArray
    losses: FloatArray
    rates_mbps: FloatArray


def edges_of(network: Network) -> Edges:
    rate_model, everyone = network.rate_model, np.ones(network.num_channels, bool)
    extremes, flipped_mbps = np.stack([~everyone, everyone]), np.empty(len(everyone))
    rates_mbps, near = np.empty(extremes.shape), np.empty((2, len(rate_model.overlaps)))
    for row, active in enumerate(extremes):
        _fill_near(rate_model, active, everyone, rates_mbps[row], near[row], flipped_mbps)
    ends, losses = [channel_graph(network).edge_index], [near]
    for channel, entry in enumerate(rate_model.channels if len(rate_model.background) else ()):
        far = rate_model.background[entry["first_background"] : entry["end_background"]]
        shares = rate_model.points[rate_model.slices["first_background_share"][entry["slice"]] :]
        # The list is of a whole band. Its own cell and its neighbours have no share.
        strengths = far["overlap"] * shares[far["cell"]]
        order = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths)]
        sources = far["channel"][order[:_MOST_FAR_EDGES]].astype(np.int64)
        far_losses = np.empty((2, len(sources)))
        count = _fill_far(rate_model, channel, sources, extremes, rates_mbps, far_losses)
        ends.append(np.stack([sources[:count], np.full(count, channel)]))
        losses.append(far_losses[:, :count])
    source, target = np.hstack(ends)
    return Edges(source, target, np.hstack(losses) + 1e-6, rates_mbps)


@kernel
def _fill_near(
    rate_model: RateModel,
    active: BoolArray,
    everyone: BoolArray,
    rates_mbps: FloatArray,
    losses: FloatArray,
    flipped_mbps: FloatArray,
) -> None:
    for channel, entry in enumerate(rate_model.channels):
        rates_mbps[channel] = channel_rate_mbps(rate_model, channel, active)
        flipped_rates_mbps(rate_model, channel, active, everyone, flipped_mbps)
        for index in range(entry.first_overlap, entry.end_overlap):
            ratio = flipped_mbps[index - entry.first_overlap] / rates_mbps[channel]
            losses[index] = abs(np.log(ratio))


@kernel
def _fill_far(
    rate_model: RateModel,
    channel: int,
    sources: IntArray,
    extremes: BoolArray,
    rates_mbps: FloatArray,
    losses: FloatArray,
) -> int:
    """Returns how many of the sources, which are sorted by strength, are worth an edge."""
    for count, source in enumerate(sources):
        for row in range(2):
            extremes[row, source] = not extremes[row, source]
            flipped_mbps = channel_rate_mbps(rate_model, channel, extremes[row])
            extremes[row, source] = not extremes[row, source]
            losses[row, count] = abs(np.log(flipped_mbps / rates_mbps[row, channel]))
        if losses[0, count] < _LEAST_FAR_LOSS:
            return count
    return len(sources)


class EdgeBlocks:
    """Channels are put in an order in which neighbours stand together, so few lanes are wasted.

    Attributes:
        places: Where each channel's numbers begin in an array by channel.
        first_block: By source, with the end of the last.
        targets: Where each block's targets begin in an array by channel.
    """

    def __init__(self, source: IntArray, target: IntArray, channels: int) -> None:
        links = csr_array((np.ones(len(source)), (source, target)), shape=(channels, channels))
        self._ranks = np.argsort(reverse_cuthill_mckee(links))
        self._groups = groups = -(-channels // _TARGETS)
        keys = source * groups + self._ranks[target] // _TARGETS
        blocks, block_of_edge = np.unique(keys, return_inverse=True)
        self._edge_rows = block_of_edge * _TARGETS + self._ranks[target] % _TARGETS
        self.places = (self._ranks * PARTS).astype(np.uint32)
        self.first_block = np.searchsorted(blocks // groups, np.arange(channels + 1))
        self.targets = (blocks % groups * LANES).astype(np.uint32)

    def by_channel(self, values: FloatArray) -> FloatArray:
        return _spread(values, self._ranks, self._groups)

    def by_block(self, values: FloatArray) -> FloatArray:
        return _spread(values, self._edge_rows, len(self.targets))


def _spread(values: FloatArray, rows: IntArray, blocks: int) -> FloatArray:
    spread = aligned_zeros((blocks * _TARGETS, PARTS))
    spread[rows] = values
    return spread.ravel()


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
            torch.tensor(array, dtype=torch.float32)
            for array in (np.log(losses), nodes, by_edge, self._by_slice(network, nodes), context)
        )

    def _by_slice(self, network: Network, nodes: FloatArray) -> FloatArray:
        """Its channels' mean features by flow count, with the load of the slices around them."""
        graph, channels = channel_graph(network), network.channel_count
        load = (network.arrival_rate / channels)[network.slice_of_channel] / self.typical_rate
        around = [
            np.bincount(end, graph.coupling * np.minimum(load, 2)[other], self.channels)
            for end, other in (graph.edge_index[::-1], graph.edge_index)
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
    target, channels = graph.edge_index[1], len(graph.slice_of_channel)
    totals, squares = (np.bincount(target, graph.coupling**power, channels) for power in (1, 2))
    return np.log1p(totals**2 / (squares + 1e-12)).mean()


class MeanFieldActor(nn.Module):
    """A channel's rate is a sum of `PARTS` parts, and each neighbour takes a share of each part.

    Such a sum can bend as a rate does with interference, and its mean over chances is a product.
    """

    # What it is worth that a channel stays on, as a share of its typical service.
    staying_worth: torch.Tensor

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.depth = depth
        self.edge = _layers(_EDGE_FEATURES + _NODE_FEATURES, width, PARTS)
        self.node = _layers(_NODE_FEATURES, width, PARTS)
        self.value = _layers(FEATURES + _NODE_FEATURES + _LOAD_FEATURES, width, 1)
        self.schedule = nn.Parameter(torch.zeros(SCHEDULE_SIZE, 1 + _CONTEXT))
        self.register_buffer("staying_worth", torch.zeros(()))

    def losses(self, inputs: FieldInputs) -> torch.Tensor:
        """The share of each part that an edge takes, shape (edges, `PARTS`)."""
        # The parts start apart: from one that suits a busy network to one that suits a quiet one.
        quiet = torch.linspace(0, 1, PARTS)
        start = inputs.log_losses @ torch.stack([quiet, 1 - quiet]) + 1.2 * quiet - 0.5
        logits = self.edge(inputs.edges) + start - np.log(_MOST_LOG_LOSS)
        return -torch.expm1(-_MOST_LOG_LOSS * torch.sigmoid(logits))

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

        `earning` is what a channel earns per second with no interference.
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
