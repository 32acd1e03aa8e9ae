"""Scores over tasks and seeds, as in Agarwal et al. (2021). A matrix has a row for each task."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from analytic.core.arrays import FloatArray

_RESAMPLES, _PARTS = 10_000, 100


@dataclass(frozen=True)
class Summary:
    """A figure over training seeds, with its 95% confidence interval.

    Attributes:
        value: The figure.
        low: The lower end of the interval, or None with a single seed. It is minus infinity if
            other seeds could well give too many failed runs for a figure.
        high: Its upper end, or None.
    """

    value: float
    low: float | None
    high: float | None


def interquartile_mean(scores: FloatArray) -> FloatArray:
    """Over the last two axes."""
    ordered = np.sort(scores.reshape(*scores.shape[:-2], -1))
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def improvement(ours: FloatArray, theirs: FloatArray) -> FloatArray:
    """The chance that one of our seeds beats one of theirs on a random task. A tie counts half."""
    ours, theirs = ours[..., :, None], theirs[..., None, :]
    return ((ours > theirs) + (ours == theirs) / 2).mean(axis=(-3, -2, -1))


def bootstrap(statistic: Callable[..., FloatArray], *matrices: FloatArray) -> FloatArray:
    """The 2.5th and 97.5th percentiles, when each task's seeds are drawn again."""
    generator, found = np.random.default_rng(0), []
    # In parts, since a comparison's memory grows with the square of the seeds.
    for _ in range(_PARTS):
        drawn = [
            own[
                np.arange(len(own))[:, None],
                generator.integers(own.shape[1], size=(_RESAMPLES // _PARTS, *own.shape)),
            ]
            for own in matrices
        ]
        found.append(statistic(*drawn))
    # A failure is minus infinity, from which nothing can be interpolated.
    return np.percentile(np.concatenate(found), [2.5, 97.5], axis=0, method="nearest")


def overall(scores: FloatArray) -> Summary:
    """A bootstrap of a few seeds is too narrow, so it is widened as Student's t widens a normal."""
    from scipy import stats

    value, seeds = float(interquartile_mean(scores)), scores.shape[1]
    if seeds == 1:
        return Summary(value, None, None)
    ordered, cut = np.sort(scores, axis=None), scores.size // 4
    # Only the tasks that reach into the middle half add noise (Satterthwaite).
    variances = scores.clip(ordered[cut], ordered[-1 - cut]).var(axis=1)
    tasks = variances.sum() ** 2 / (variances**2).sum() if variances.any() else 1
    factor = stats.t.ppf(0.975, tasks * (seeds - 1)) / stats.norm.ppf(0.975)
    reach = bootstrap(interquartile_mean, scores) - value
    low, high = value + factor * (seeds / (seeds - 1)) ** 0.5 * reach
    return Summary(value, float(min(low, value)), float(max(high, value)))


def chance_of_improvement(ours: FloatArray, theirs: FloatArray) -> Summary:
    value = float(improvement(ours, theirs))
    if 1 in (ours.shape[1], theirs.shape[1]):
        return Summary(value, None, None)
    return Summary(value, *bootstrap(improvement, ours, theirs).tolist())


def shares_above(scores: FloatArray, thresholds: FloatArray) -> FloatArray:
    """The performance profile: for each threshold, the share of all runs that score more."""
    return (scores[..., None] > thresholds).mean(axis=(-3, -2))
