"""How much each channel slows another, at the two extremes: alone, and with every channel on."""

from typing import NamedTuple

import numpy as np

from analytic.allocation.graph import channel_graph
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.network import Network
from analytic.radio.flip_kernels import flipped_rates_mbps
from analytic.radio.rate_kernels import channel_rate_mbps
from analytic.radio.rate_model import RateModel

# In a crowded centre, even a cell of the background takes much from a quiet channel. So the
# strongest of those get edges too, up to so many, while each takes that share when it is alone.
_MOST_FAR_EDGES, _LEAST_FAR_LOSS = 80, 0.03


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
        found = np.empty((2, len(sources)))
        count = _fill_far(rate_model, channel, sources, extremes, rates_mbps, found)
        ends.append(np.stack([sources[:count], np.full(count, channel)]))
        losses.append(found[:, :count])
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
