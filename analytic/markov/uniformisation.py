"""A chain of flow counts over a fixed time, by uniformisation.

Events are taken to come at one constant rate, some of them with no effect. Their number in a
period is then Poisson, and the chain makes that many jumps.
"""

import numpy as np
from scipy.special import pdtr, pdtrc

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inner_vectorised, kernel, vectorised
from analytic.markov.state_space import StateSpace


def jumps_needed(events: float) -> int:
    """More than this, at a mean of `events`, has a probability below 1e-10."""
    return int(events + 7 * events**0.5 + 8)


class UniformisedChain:
    """The chain under fixed service rates, of shape (slices of the space, states).

    Attributes:
        uniformisation_rate: The constant rate of events, per second.
    """

    def __init__(self, space: StateSpace, service: FloatArray, period_s: float) -> None:
        self._strides = space.strides
        up = np.empty_like(service)
        for axis, (size, stride) in enumerate(zip(space.shape, self._strides, strict=True)):
            by_count = up[axis].reshape(-1, size, stride)
            by_count[:], by_count[:, -1] = space.network.arrival_rate[space.slices[axis]], 0
        outflow = (up + service).sum(axis=0)
        self.uniformisation_rate = 1.02 * outflow.max()
        self._jump = (
            1 - outflow / self.uniformisation_rate,
            up / self.uniformisation_rate,
            service / self.uniformisation_rate,
        )
        events = self.uniformisation_rate * period_s
        jumps = np.arange(jumps_needed(events))
        self._at_end = np.diff(pdtr(jumps, events), prepend=0)
        self._on_average = pdtrc(jumps, events) / events

    def values(self, cost: FloatArray, final: FloatArray) -> FloatArray:
        """From each state: the period's mean `cost`, plus the expected `final` at its end."""
        values, spare = np.zeros((2, len(cost)))
        weights = self._on_average, self._at_end
        _horner(self._strides, *self._jump, *weights, cost, final, values, spare)
        return values

    def follow(self, starts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distributions at the period's end, and over it, from each row of `starts`."""
        at_end, on_average = np.zeros((2, *starts.shape))
        weights, scratch = (self._at_end, self._on_average), np.empty((2, starts.shape[1]))
        _follow(self._strides, *self._jump, *weights, starts, at_end, on_average, scratch)
        return at_end, on_average

    def exceeds(self, cost: FloatArray, values: FloatArray, limit: float, jumps: int) -> bool:
        """Whether value iteration from `values` proves the long-run cost to be above `limit`."""
        scratch = np.stack([values * self.uniformisation_rate, values])
        return _exceeds(self._strides, *self._jump, cost, scratch, limit, jumps)


@inner_vectorised
def _expect(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    values: FloatArray,
    out: FloatArray,
) -> None:
    """The expected value after one jump, from each state."""
    for state in range(len(out)):
        out[state] = stay[state] * values[state]
    for axis, stride in enumerate(strides):
        _add_products(out[:-stride], up[axis], values[stride:])
        _add_products(out[stride:], down[axis, stride:], values)


@inner_vectorised
def _add_products(out: FloatArray, left: FloatArray, right: FloatArray) -> None:
    for index in range(len(out)):
        out[index] += left[index] * right[index]


@vectorised
def _horner(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    on_average: FloatArray,
    at_end: FloatArray,
    cost: FloatArray,
    final: FloatArray,
    values: FloatArray,
    spare: FloatArray,
) -> None:
    for jumps in range(len(at_end) - 1, -1, -1):
        _expect(strides, stay, up, down, values, spare)
        for state in range(len(values)):
            added = on_average[jumps] * cost[state] + at_end[jumps] * final[state]
            values[state] = spare[state] + added


@vectorised
def _follow(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    end_weights: FloatArray,
    mean_weights: FloatArray,
    starts: FloatArray,
    at_end: FloatArray,
    on_average: FloatArray,
    scratch: FloatArray,
) -> None:
    for row in range(len(starts)):
        now, later, end, mean = scratch[0], scratch[1], at_end[row], on_average[row]
        for state in range(len(now)):
            now[state] = starts[row, state]
        for jumps in range(len(end_weights)):
            for state in range(len(now)):
                end[state] += end_weights[jumps] * now[state]
                mean[state] += mean_weights[jumps] * now[state]
                later[state] = stay[state] * now[state]
            for axis, stride in enumerate(strides):
                _add_products(later[stride:], up[axis], now)
                _add_products(later[:-stride], down[axis, stride:], now[stride:])
            now, later = later, now


@kernel
def _exceeds(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    cost: FloatArray,
    scratch: FloatArray,
    limit: float,
    jumps: int,
) -> bool:
    values, expected = scratch[0], scratch[1]
    for _ in range(jumps):
        _expect(strides, stay, up, down, values, expected)
        below = 0
        for state in range(len(values)):
            below += cost[state] + expected[state] - values[state] <= limit
            values[state] = cost[state] + expected[state]
        if not below:
            return True
    return False
