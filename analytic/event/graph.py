"""A network as a graph of channels, and each one's credit: what it adds to the service rates."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.intrinsics import derive, uniform
from analytic.core.jit import kernel
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rate_mbps, flipped_rates_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.single_queue import zero_interference

# Typical figures are means over this many random patterns, with this share of the channels on.
PATTERNS, ACTIVITY = 64, 0.4


class Credit(NamedTuple):
    """What each channel adds to the reward per second, as `ChannelGraph.credit` returns it.

    Each array has shape (states, channels), and covers a channel whether it is on or not. All are 0
    in a slice with no flow.

    Attributes:
        service_rate: The flows per second that the channel serves while it is on.
        gain: That rate times its slice's weight.
        harm: The weighted service that its interference takes from overlapping active channels.
    """

    service_rate: FloatArray
    gain: FloatArray
    harm: FloatArray


def channel_credit(
    rate_model: RateModel, flows: IntArray, active: BoolArray, weights: FloatArray
) -> Credit:
    """`flows` and `weights` have shape (states, slices), and `active` (states, channels)."""
    credit = Credit(*np.zeros((3, *active.shape)))
    wanted = (flows > 0).take(rate_model.channels["slice"], axis=1)
    per_mbps = np.ascontiguousarray(weights / rate_model.slices["flow_size_mbit"])
    _fill_credit(rate_model, active, wanted, per_mbps, credit, np.empty(active.shape[1]))
    return credit


@kernel
def _fill_credit(
    rate_model: RateModel,
    active: BoolArray,
    wanted: BoolArray,
    per_mbps: FloatArray,
    credit: Credit,
    flipped_mbps: FloatArray,
) -> None:
    for state in range(len(active)):
        on, asked = active[state], wanted[state]
        for channel, entry in enumerate(rate_model.channels):
            if not asked[channel]:
                continue
            weight = per_mbps[state, entry.slice]
            rate_mbps = channel_rate_mbps(rate_model, channel, on)
            size_mbit = rate_model.slices[entry.slice].flow_size_mbit
            credit.service_rate[state, channel] = rate_mbps / size_mbit
            credit.gain[state, channel] = weight * rate_mbps
            if on[channel]:
                flipped_rates_mbps(rate_model, channel, on, asked, flipped_mbps)
                for index in range(entry.end_overlap - entry.first_overlap):
                    other = rate_model.overlaps[entry.first_overlap + index].channel
                    if asked[other]:
                        credit.harm[state, other] += weight * abs(flipped_mbps[index] - rate_mbps)


@dataclass(frozen=True, eq=False)
class ChannelGraph:
    """Who slows whom, in the form that graph libraries take. An environment's `graph` gives one.

    A node is a channel that a slice may use. In the event task, those are the slices' own. With
    `reslice`, each slice has a node for every channel of its cell, in the order of an action's
    scores. In the quota task each slice has one node, the whole carrier. Edges join nodes that
    interfere across cells, and those of one cell that compete for the same spectrum.

    Typical figures are means over random patterns in which 40% of the channels transmit.

    Attributes:
        edge_index: The interfering channel and the one that it slows, shape (2, edges).
        coupling: The typical share of the slowed channel's rate that is lost, shape (edges,).
        typical_rate_mbps: Each channel's typical rate in Mbit/s, shape (channels,).
        slice_of_channel: The slice that uses each channel, shape (channels,).
        flow_value: The isolation cost that ending a flow saves at zero interference, by slice and
            flow count, shape (slices, largest `max_flows` + 1). These are the weights of the reward
            "isolation".

    Example:
        >>> from ranslice_gym import RanSliceEnv
        >>> graph = RanSliceEnv("paper-single").graph
        >>> graph.edge_index.shape == (2, len(graph.coupling))
        True
    """

    edge_index: IntArray
    coupling: FloatArray
    typical_rate_mbps: FloatArray
    slice_of_channel: IntArray
    flow_value: FloatArray
    _rate_model: RateModel | None = field(default=None, repr=False)

    def credit(
        self, flows: IntArray, active: BoolArray, flow_value: FloatArray | None = None
    ) -> Credit:
        """What each channel would add to the reward per second, with the others as they are.

        `gain - harm` is exact, but for what a channel takes from cells beyond its neighbours.

        Args:
            flows: Flows in each slice, shape (states, slices).
            active: The channels that transmit, shape (states, channels).
            flow_value: Weights to use instead of this graph's, such as a critic's.

        Returns:
            `service_rate`, `gain` and `harm`, each of shape (states, channels).

        Raises:
            InputError: If a shape or a flow count does not fit the network, or if slices share
                spectrum, as with `reslice` or quotas.
        """
        if self._rate_model is None:
            raise InputError("Credit needs slices that keep their own channels, and these share.")
        flows, active = np.asarray(flows, np.int64), np.ascontiguousarray(active, bool)
        values = self.flow_value if flow_value is None else np.asarray(flow_value, float)
        states, slices = len(flows), len(self.flow_value)
        for name, array, shape in (
            ("flows", flows, (states, slices)),
            ("active", active, (states, len(self.slice_of_channel))),
            ("flow_value", values, self.flow_value.shape),
        ):
            if array.shape != shape:
                raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
        if ((flows < 0) | (flows > self._rate_model.slices["max_flows"])).any():
            raise InputError("flows must be from 0 to each slice's max_flows.")
        if (active & (flows == 0).take(self.slice_of_channel, axis=1)).any():
            raise InputError("active has a channel on in a slice with no flow.")
        return channel_credit(self._rate_model, flows, active, values[np.arange(slices), flows])


@lru_cache(maxsize=16)
def channel_graph(network: Network) -> ChannelGraph:
    slices = network.slice_of_channel.copy()
    flow_value = zero_interference(network).flow_value.copy()
    return ChannelGraph(*interference(network.rate_model), slices, flow_value, network.rate_model)


def interference(rate_model: RateModel) -> tuple[IntArray, FloatArray, FloatArray]:
    """A graph's `edge_index`, `coupling` and `typical_rate_mbps`."""
    channels = len(rate_model.channels)
    with_mbps, without_mbps = np.zeros((2, len(rate_model.overlaps)))
    typical_mbps = np.zeros(channels)
    scratch = np.empty(channels, bool), np.ones(channels, bool), np.empty(channels)
    _add_rates(rate_model, with_mbps, without_mbps, typical_mbps, *scratch)
    counts = rate_model.channels["end_overlap"] - rate_model.channels["first_overlap"]
    edges = np.array([rate_model.overlaps["channel"], np.arange(channels).repeat(counts)], np.int64)
    return edges, 1 - with_mbps / without_mbps, typical_mbps / PATTERNS


def spread_edges(
    edges: IntArray, coupling: FloatArray, as_source: IntArray, as_target: IntArray
) -> tuple[IntArray, FloatArray]:
    """Each edge, between all the nodes whose `as_source` and `as_target` name its ends."""
    size = max(edges.max(initial=0), as_source.max(), as_target.max()) + 1
    numbers = sparse.csr_array((np.arange(len(coupling)) + 1, tuple(edges)), (size, size))
    spread = numbers[as_source][:, as_target].tocoo()
    return np.array([spread.row, spread.col], np.int64), coupling[spread.data - 1]


@kernel
def _add_rates(
    rate_model: RateModel,
    with_mbps: FloatArray,
    without_mbps: FloatArray,
    typical_mbps: FloatArray,
    active: BoolArray,
    everyone: BoolArray,
    flipped_mbps: FloatArray,
) -> None:
    for pattern in range(PATTERNS):
        for channel in range(len(active)):
            active[channel] = uniform(derive(np.uint64(0), pattern), channel) < ACTIVITY
        for channel, entry in enumerate(rate_model.channels):
            rate_mbps = channel_rate_mbps(rate_model, channel, active)
            typical_mbps[channel] += rate_mbps
            flipped_rates_mbps(rate_model, channel, active, everyone, flipped_mbps)
            for index in range(entry.first_overlap, entry.end_overlap):
                other_mbps = flipped_mbps[index - entry.first_overlap]
                with_mbps[index] += min(rate_mbps, other_mbps)
                without_mbps[index] += max(rate_mbps, other_mbps)
