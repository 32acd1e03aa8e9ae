"""The graph neural network of PPO and A2C, which passes messages between channels that overlap.

Each channel is a node. A layer mixes a node with the channels that overlap it, weighted by the harm
they do, and with the mean of its own slice. No weight depends on the size of the network.
"""

import numpy as np
import torch
from torch import nn

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.core.intrinsics import draw
from analytic.network.radio.rate_kernels import channel_rates_mbps
from policies.agents.event.inputs import ChannelInputs

_COUNT_LEVELS = 5
_STATE_FEATURES = 7 + _COUNT_LEVELS
_PLACE_FEATURES = 18
# Fixed random numbers for each channel, which tell apart those that are otherwise alike.
_TAGS = 2
# Above this many channels, sparse products are the faster.
_MOST_DENSE_CHANNELS = 400


class OverlapActor(nn.Module):
    """From observations (states, size) to a score per channel. Call `bind` first."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.embed_place = nn.Linear(_PLACE_FEATURES, width)
        self.embed_state = nn.Linear(_STATE_FEATURES, width, bias=False)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(depth))
        self.head = nn.Linear(width, 1)
        with torch.no_grad():
            self.head.weight *= 0.05
            self.head.bias.zero_()

    def bind(self, network: Network) -> None:
        """Read the graph of the network whose observations will follow."""
        owner = network.slice_of_channel
        harm = _harm(network)
        self._inputs = ChannelInputs(network)
        self._overlaps = _matrix(harm)
        self._own_slice = _matrix((owner[:, None] == owner) / network.channel_count[owner])
        self._places = _tensor(_place_features(network, harm))
        self._count_features = _tensor(_count_features(network))
        self._first_row = torch.arange(len(owner))[:, None] * (int(network.max_flows.max()) + 1)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        owner, counted = self._inputs.owner, self._inputs.on_entries.start
        rows = self._first_row + self._inputs.flows(observations).T[owner]
        # A node's first value depends on its slice's count alone, so it is looked up.
        weights = self.embed_state.weight
        by_count = self._count_features @ weights[:, :-1].T
        by_count = by_count + self.embed_place(self._places)[:, None]
        nodes = nn.functional.embedding(rows, by_count.flatten(0, 1))
        if observations.shape[1] > counted:
            nodes = nodes + (4 * observations[:, counted:].T[owner, :, None] - 1) * weights[:, -1]
        nodes = nodes.relu()
        for layer in self.layers:
            nodes = layer(nodes, self._overlaps, self._own_slice)
        return self.head(nodes)[..., 0].T


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, width)
        self.overlapping = nn.Linear(width, width, bias=False)
        self.siblings = nn.Linear(width, width, bias=False)

    def forward(
        self, nodes: torch.Tensor, overlaps: torch.Tensor, own_slice: torch.Tensor
    ) -> torch.Tensor:
        """`nodes` has shape (channels, states, width), so a graph step is one product."""
        by_channel, width = nodes.flatten(1), nodes.shape[-1]
        mixed = self.own(nodes.view(-1, width))
        mixed.addmm_((overlaps @ by_channel).view(-1, width), self.overlapping.weight.T)
        mixed.addmm_((own_slice @ by_channel).view(-1, width), self.siblings.weight.T)
        return nodes + mixed.relu_().view_as(nodes)


def _tensor(array: FloatArray) -> torch.Tensor:
    return torch.as_tensor(array, dtype=torch.float32)


def _matrix(array: FloatArray) -> torch.Tensor:
    return _tensor(array) if len(array) <= _MOST_DENSE_CHANNELS else _tensor(array).to_sparse()


def _harm(network: Network) -> FloatArray:
    """The share of the row's rate that the column's channel takes away, squared and scaled.

    Squaring leaves the adjacent cells to dominate, so a row sums to about 1 in a grid of any size.
    """
    channels = np.arange(network.num_channels)
    one_on = np.eye(len(channels), dtype=bool)
    rates_mbps = channel_rates_mbps(network.rate_model, channels, one_on).T
    harm = (1 - rates_mbps / network.clear_rate_mbps[network.slice_of_channel, None]) ** 2
    return harm / max(harm.sum(axis=1).max(), 1e-9)


def _ranks(network: Network) -> FloatArray:
    first = network.rate_model.slices["first_channel"][network.slice_of_channel]
    return np.arange(network.num_channels, dtype=float) - first


def _count_features(network: Network) -> FloatArray:
    """By channel and its slice's flow count."""
    flows, owner = np.arange(network.max_flows.max() + 1), network.slice_of_channel[:, None]
    channels, top = network.channel_count[owner], network.max_flows[owner]
    features = [
        np.minimum(flows / channels, 1),
        flows / top,
        flows > _ranks(network)[:, None],
        flows >= channels,
        flows >= top,
        np.clip(flows - channels, 0, 3) / 3,
        *(flows > level for level in range(_COUNT_LEVELS)),
    ]
    return np.stack(np.broadcast_arrays(*features), axis=-1)


def _place_features(network: Network, harm: FloatArray) -> FloatArray:
    """What tells channels apart. Without it, cells in the same state would all choose alike."""
    scenario, owner = network.scenario, network.slice_of_channel
    spacing_m = np.sqrt(3) * scenario.radio.cell_radius_m
    # On a hexagonal grid this turns by a third from each cell to the next: a three-colouring.
    east_m = {cell.name: cell.x_m for cell in scenario.cells}
    colour = 2 / 3 * np.array([east_m[s.cell] for s in scenario.slices])[owner] / spacing_m
    by_slice = [np.add(s.channel_starts_mhz, s.channel_width_mhz / 2) for s in scenario.slices]
    centres_mhz = np.concatenate(by_slice)
    band = centres_mhz / (centres_mhz.max() + centres_mhz.min())
    turns = 2 * np.pi * np.array([colour, band, 2 * band, colour + band, colour - band])
    flow_rate = np.log(network.clear_rate_mbps / network.flow_size_mbit)
    tags = [[draw(np.uint64(tag), c) - 0.5 for c in range(len(owner))] for tag in range(_TAGS)]
    features = [
        (2 * _ranks(network) + 1) / network.channel_count[owner] - 1,
        1 / network.channel_count[owner],
        network.channel_count[owner] / network.max_flows[owner],
        2 * harm.sum(axis=1) - 1,
        np.tanh((flow_rate - flow_rate.mean())[owner]),
        np.tanh(network.traffic_share[owner] / network.traffic_share.mean() - 1),
        *np.cos(turns),
        *np.sin(turns),
        *tags,
    ]
    return np.array(features).T
