"""A distribution over each slice's allowed sets of channels, whose logits are sums over the set.

Its sums over all sets are taken channel by channel, so a slice may have any number of them.
"""

import math

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inner, kernel

# Bounds a logit's distance from its slice's mean, so that products of weights stay finite.
_MAX_LOGIT, _MAX_LOG_PRODUCT = 30.0, 600.0


class ChannelSets:
    """A set has a channel per flow, up to all of them. With `idle` it may have fewer."""

    def __init__(self, channel_count: IntArray, idle: bool) -> None:
        self._ends, self._idle = np.append(0, np.cumsum(channel_count)), idle
        self._scratch = np.empty((5, int(channel_count.max()) + 2, int(channel_count.max()) + 2))

    def sample(
        self, logits: FloatArray, flows: IntArray, generator: np.random.Generator
    ) -> BoolArray:
        """`logits` has shape (states, channels), and `flows` (states, slices)."""
        chosen, draws = np.empty(logits.shape, bool), generator.random(logits.shape)
        _sample(self._ends, self._idle, logits, flows, draws, self._scratch, chosen)
        return chosen

    def gradient(self, logits: FloatArray, flows: IntArray, payoffs: FloatArray) -> FloatArray:
        """Of the expected sum of the chosen channels' payoffs, by the logits."""
        gradient = np.zeros(logits.shape, np.float32)
        _gradient(self._ends, self._idle, logits, flows, payoffs, self._scratch, gradient)
        return gradient


@inner
def _fill_tails(
    logits: FloatArray, payoffs: FloatArray, most: int, idle: bool, scratch: FloatArray
) -> None:
    """For the channels from i on, with k still to take: the sets' weight, and that times payoff."""
    count, weights, mass, paid = len(logits), scratch[0, 0], scratch[1], scratch[2]
    centre, bound = 0.0, min(_MAX_LOGIT, _MAX_LOG_PRODUCT / count - 0.7)
    if not idle:
        for channel in range(count):
            centre += logits[channel] / count
    for left in range(most + 1):
        mass[count, left], paid[count, left] = 1.0 if idle or left == 0 else 0.0, 0.0
    for channel in range(count - 1, -1, -1):
        weight = weights[channel] = math.exp(min(max(logits[channel] - centre, -bound), bound))
        mass[channel, 0], paid[channel, 0] = 1.0, 0.0
        for left in range(1, most + 1):
            rest, rest_paid = mass[channel + 1, left - 1], paid[channel + 1, left - 1]
            mass[channel, left] = mass[channel + 1, left] + weight * rest
            paid[channel, left] = paid[channel + 1, left] + weight * (
                rest_paid + payoffs[channel] * rest
            )


@kernel
def _sample(
    ends: IntArray,
    idle: bool,
    logits: FloatArray,
    flows: IntArray,
    draws: FloatArray,
    scratch: FloatArray,
    chosen: BoolArray,
) -> None:
    mass = scratch[1]
    for state in range(len(logits)):
        for index in range(len(ends) - 1):
            first, end = ends[index], ends[index + 1]
            left = min(flows[state, index], end - first)
            _fill_tails(logits[state, first:end], draws[state, first:end], left, idle, scratch)
            for channel in range(end - first):
                skipped = mass[channel + 1, left] / mass[channel, left]
                chosen[state, first + channel] = draws[state, first + channel] >= skipped
                left -= chosen[state, first + channel]


@kernel
def _gradient(
    ends: IntArray,
    idle: bool,
    logits: FloatArray,
    flows: IntArray,
    payoffs: FloatArray,
    scratch: FloatArray,
    gradient: FloatArray,
) -> None:
    """It is the covariance of taking a channel with the set's payoff."""
    weights, mass, paid = scratch[0, 0], scratch[1], scratch[2]
    head_mass, head_paid = scratch[3, 0], scratch[4, 0]
    for state in range(len(logits)):
        for index in range(len(ends) - 1):
            first, end = ends[index], ends[index + 1]
            most, payoff = min(flows[state, index], end - first), payoffs[state, first:end]
            if most == 0 or (most == end - first and not idle):
                continue
            _fill_tails(logits[state, first:end], payoff, most, idle, scratch)
            mean = paid[0, most] / mass[0, most]
            for taken in range(most):
                head_mass[taken], head_paid[taken] = 1.0 if taken == 0 else 0.0, 0.0
            for channel in range(end - first):
                total = 0.0
                for taken in range(most):
                    rest = mass[channel + 1, most - taken - 1]
                    total += (head_paid[taken] + (payoff[channel] - mean) * head_mass[taken]) * rest
                    total += head_mass[taken] * paid[channel + 1, most - taken - 1]
                gradient[state, first + channel] = weights[channel] * total / mass[0, most]
                for taken in range(most - 1, 0, -1):
                    before, before_paid = head_mass[taken - 1], head_paid[taken - 1]
                    head_paid[taken] += weights[channel] * (before_paid + payoff[channel] * before)
                    head_mass[taken] += weights[channel] * before
