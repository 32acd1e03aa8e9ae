"""The paper's formula for service rates under random allocation. It is pessimistic."""

import math

import numpy as np

from analytic.arrays import FloatArray
from analytic.errors import MethodError
from analytic.network import Network
from analytic.rates import channel_rates_mbps
from analytic.state_space import StateSpace

MAX_INTERFERERS = 16


def check_formula_applies(network: Network) -> None:
    channels = network.spectrum.channels
    most = (channels["end_overlap"] - channels["first_overlap"]).max()
    if most > MAX_INTERFERERS:
        raise MethodError(
            f"{network.scenario.name}: a channel has {most} interferers, and the paper's formula "
            f'for "random" takes at most {MAX_INTERFERERS}. Use the method "simulation" instead.'
        )


def random_service_rates(space: StateSpace) -> FloatArray:
    """M_s(n), shape (slices, states): harmonic over patterns, arithmetic over channels."""
    network, busy_space = space.network, space.without_waiting()
    rates = np.zeros((len(space.slices), *busy_space.shape))
    busy = np.indices(busy_space.shape, sparse=True)
    for axis, index in enumerate(space.slices):
        for channel in np.flatnonzero(network.slice_of_channel == index):
            rates[axis] += 1 / _mean_inverse_rate(busy_space, int(channel))
        rates[axis] *= busy[axis] / (network.channel_count[index] * network.flow_size_mbit[index])
    return space.with_waiting(rates.reshape(len(space.slices), -1))


def _mean_inverse_rate(busy_space: StateSpace, channel: int) -> FloatArray:
    """By the busy count of each slice; the axis of one that does not overlap has length 1."""
    network = busy_space.network
    others = network.interferers(channel)
    others = others[np.isin(network.slice_of_channel[others], busy_space.slices)]
    active = np.zeros((2 ** len(others), network.num_channels), bool)
    active[:, others] = np.arange(len(active))[:, None] >> np.arange(len(others))[::-1] & 1
    overlapping = [int((network.slice_of_channel[others] == s).sum()) for s in busy_space.slices]
    inverse = 1 / channel_rates_mbps(network.spectrum, np.array([channel]), active)
    inverse = inverse.reshape([2**count for count in overlapping])
    for axis, count in enumerate(overlapping):
        if count:
            channels = int(network.channel_count[busy_space.slices[axis]])
            chances = _pattern_chances(channels, count, busy_space.shape[axis])
            inverse = np.moveaxis(np.tensordot(chances, inverse, (1, axis)), 0, axis)
    return inverse


def _pattern_chances(channels: int, overlapping: int, busy_counts: int) -> FloatArray:
    """For each busy count, the hypergeometric chance of each on-off pattern of some channels."""
    chances = np.zeros((busy_counts, 2**overlapping))
    for busy, pattern in np.ndindex(chances.shape):
        if (elsewhere := busy - pattern.bit_count()) >= 0:
            ways = math.comb(channels - overlapping, elsewhere)
            chances[busy, pattern] = ways / math.comb(channels, busy)
    return chances
