"""Take out of a simulation's figures the noise that they share with one whose mean is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.metrics.intervals import LEFT_OUT, MISSED

# In standard errors. Further from 0, a control's runs are too unlike its mean to extrapolate from.
_MOST_OFFSET = 5
_FEWEST_RUNS_PER_CONTROL = 6


def is_centred(control: FloatArray) -> bool:
    """Whether these samples vary, and could have come from a figure whose mean is 0."""
    left_out = control[LEFT_OUT]
    error = np.sqrt((len(left_out) - 1) * left_out.var())
    return bool(error > 1e-12 and abs(control[0]) <= _MOST_OFFSET * error)


class Control(NamedTuple):
    """The samples of a figure whose mean is 0, and the share of its fitted slope to use."""

    samples: FloatArray
    share: float = 1.0


class Regression:
    """Fits the slopes of any figure on the controls, over the runs.

    Each jackknife sample fits its own without the run that it leaves out. So the interval
    includes the slopes' error.

    Args:
        controls: The most useful first.
    """

    def __init__(self, controls: Sequence[Control]) -> None:
        usable = [own for own in controls if is_centred(own.samples)]
        runs = len(usable[0].samples[LEFT_OUT]) if usable else 0
        usable = usable[: runs // _FEWEST_RUNS_PER_CONTROL]
        self._weights = np.zeros((runs + 1, runs)) if usable else None
        if self._weights is not None:
            values, shares = (np.transpose(each) for each in zip(*usable, strict=True))
            for sample, weights in enumerate(self._weights):
                kept = np.flatnonzero(np.arange(1, runs + 1) != sample)
                spread = values[kept + 1] - values[kept + 1].mean(axis=0)
                weights[kept] = -(shares * values[sample]) @ np.linalg.pinv(spread, 1e-9)

    def __call__(self, samples: FloatArray) -> FloatArray:
        """The corrected samples of figures that cannot be negative."""
        if self._weights is None:
            return samples
        change = np.tensordot(self._weights, samples[LEFT_OUT] - samples[0], 1)
        change = np.concatenate([change, change[:1].repeat(-MISSED.start, axis=0)])
        # A rare figure's fit can overshoot, so a fall by over a half tapers off.
        excess = np.divide(2 * change, samples, out=np.zeros_like(change), where=samples > 1e-200)
        tapered = samples / 2 * np.exp(np.minimum(excess + 1, 0))
        return np.where(2 * change >= -samples, samples + change, tapered)
