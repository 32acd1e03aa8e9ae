"""A distribution over each slice's allowed sets of channels, whose logits are sums over the set.

A set is drawn channel by channel, so a slice may have any number of them. Within, the first axis of
an array is a channel's rank in its slice, and the last two are the states and the slices.
"""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray

# Bounds a logit's distance from its slice's mean, so that products of weights stay finite.
_MAX_LOGIT, _MAX_LOG_PRODUCT = 30.0, 600.0
_COMPLEX_STEP = 1e-10


class ChannelSets:
    """A set has a channel per flow, up to all of them. With `idle` it may have fewer."""

    def __init__(self, channel_count: IntArray, idle: bool) -> None:
        self._counts, self._idle = channel_count, idle
        has_rank = np.arange(channel_count.max()) < channel_count[:, None]
        self._owner, self._rank = np.nonzero(has_rank)

    def sample(
        self, logits: FloatArray, flows: IntArray, generator: np.random.Generator
    ) -> BoolArray:
        """`logits` has shape (states, channels), and `flows` (states, slices)."""
        draws, left = self._by_rank(generator.random(logits.shape)), np.minimum(flows, self._counts)
        chosen, mass = np.empty(draws.shape, bool), self._masses(self._weights(logits), left.max())
        for rank in range(len(draws)):
            here, onward = (np.take_along_axis(m, left[None], 0)[0] for m in mass[rank : rank + 2])
            chosen[rank] = draws[rank] >= onward / here
            left -= chosen[rank]
        return np.ascontiguousarray(chosen[self._rank, :, self._owner].T)

    def gradient(self, logits: FloatArray, flows: IntArray, payoffs: FloatArray) -> FloatArray:
        """Of the expected sum of the chosen channels' payoffs, by the logits.

        That is also the derivative of each channel's chance as the logits move along the payoffs,
        which a step in the imaginary direction gives without rounding.
        """
        weights = self._weights(logits) * (1 + 1j * _COMPLEX_STEP * self._by_rank(payoffs))
        most, slopes = np.minimum(flows, self._counts), np.empty(weights.shape, np.float32)
        mass = self._masses(weights, most.max())
        total = np.take_along_axis(mass[0], most[None], 0)
        # The weight of the choices so far, over that of all sets, by how many they leave to take.
        ways = np.equal.outer(range(most.max() + 1), most) / total
        for rank, weight in enumerate(weights):
            taking = weight * ways[1:]
            slopes[rank] = (taking * mass[rank + 1, :-1]).imag.sum(axis=0) / _COMPLEX_STEP
            ways[:-1] += taking
        return slopes[self._rank, :, self._owner].T

    def _by_rank(self, values: FloatArray) -> FloatArray:
        padded = np.zeros((self._counts.max(), len(values), len(self._counts)))
        padded[self._rank, :, self._owner] = values.T
        return padded

    def _weights(self, logits: FloatArray) -> FloatArray:
        centres = 0 if self._idle else (self._by_rank(logits).sum(0) / self._counts)[:, self._owner]
        bounds = np.minimum(_MAX_LOGIT, _MAX_LOG_PRODUCT / self._counts - 0.7)[self._owner]
        return self._by_rank(np.exp((logits - centres).clip(-bounds, bounds)))

    def _masses(self, weights: np.ndarray, most: int) -> np.ndarray:
        """The weight of all sets from each rank on, by their size, or with `idle` its limit."""
        mass = np.zeros((len(weights) + 1, most + 1, *weights.shape[1:]), weights.dtype)
        mass[-1], mass[:, 0] = self._idle, 1
        for rank in reversed(range(len(weights))):
            mass[rank, 1:] = mass[rank + 1, 1:] + weights[rank] * mass[rank + 1, :-1]
        return mass
