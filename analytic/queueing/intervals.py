"""Confidence intervals from a simulation's runs.

A figure is computed on several *samples* of the runs, along its first axis, and so is whatever is
derived from it. A solved figure has the first alone.

    0                all runs together: the estimate
    LEFT_OUT         all runs but one, for the jackknife
    MISSED           all runs, plus a few episodes that start with the network empty, or full
    EXTREMES         the runs that started empty, or full, if they never met; else all runs, at
                     the best and the worst for what they did not see

The jackknife is blind to what the runs hardly saw, such as rare blocking or a rare congestion
episode. `MISSED` shows how far a figure would move if as many of those had been missed as
chance allows.
"""

import numpy as np
from scipy.special import stdtrit

from analytic.core.arrays import FloatArray
from analytic.network.network import Network, saturated_rates
from analytic.queueing.occupancy import Occupancy
from analytic.queueing.single_queue import stationary_occupancy

LEFT_OUT, MISSED, EXTREMES = slice(1, -4), slice(-4, -2), slice(-2, None)
# A Poisson count with a larger mean than this is 0 less than 2.5% of the time.
MISSED_EPISODES = 3.7
# A margin adds only what exceeds this share of the jackknife's half-width. Smaller effects are
# frequent, and so already in it.
_NEGLIGIBLE_SHARE = 1 / 3
# A congestion episode is local: in a large network it takes in about this many slices.
_SLICES_PER_EPISODE = 4


def resample(
    occupancy: Occupancy, runs: FloatArray, transient: FloatArray | None = None
) -> FloatArray:
    """The samples of a time average, from its value in each run and in `occupancy.transients`."""
    if len(runs) == 1:
        return runs
    weights = np.ones(len(runs)) if occupancy.run_weights is None else occupancy.run_weights
    weights = weights.reshape(-1, *[1] * (runs.ndim - 1))
    runs = runs * weights
    total = runs.sum(axis=0)
    mean = total / weights.sum()
    with_missed = regimes = np.stack([mean, mean])
    if transient is not None and occupancy.transients:
        missed_s = MISSED_EPISODES * occupancy.transients.duration_s
        with_missed = mean + (transient - mean) * missed_s / (missed_s + occupancy.measured_s)
    if occupancy.has_two_regimes:
        regimes = np.stack([runs[half::2].sum(axis=0) / weights[half::2].sum() for half in (0, 1)])
    return np.concatenate(
        [[mean], (total - runs) / (weights.sum() - weights), with_missed, regimes]
    )


def half_width(samples: FloatArray) -> FloatArray:
    """Half the width of the 95% confidence interval. It is infinite if the estimate is."""
    finite = np.isfinite(samples).all(axis=0)
    samples = np.where(finite, samples, 0)
    left_out = samples[LEFT_OUT]
    runs = len(left_out)
    jackknife = stdtrit(runs - 1, 0.975) * np.sqrt((runs - 1) * left_out.var(axis=0))
    margins = (abs(samples[rows] - samples[0]).max(axis=0) for rows in (MISSED, EXTREMES))
    added = sum(np.maximum(margin - _NEGLIGIBLE_SHARE * jackknife, 0) for margin in margins)
    return np.where(finite, jackknife + added, np.inf)


def scale_missed(samples: FloatArray, factor: FloatArray | float) -> FloatArray:
    """The samples, with the effect of missed congestion episodes shrunk."""
    samples = samples.copy()
    if len(samples) > 1:
        with np.errstate(invalid="ignore"):
            samples[MISSED] = samples[0] + factor * (samples[MISSED] - samples[0])
    return samples


def local_share(weights: FloatArray) -> float:
    """How much of a weighted mean over slices one congestion episode takes in."""
    return min(1.0, _SLICES_PER_EPISODE * float(((weights / weights.sum()) ** 2).sum()))


def full_interference(network: Network, arrival_rates: FloatArray) -> FloatArray:
    """Each slice's distribution of flow counts if its neighbours kept every channel on."""
    distribution = np.zeros((network.num_slices, network.max_flows.max() + 1))
    flow_rate = saturated_rates(network) / network.channel_count
    for index, arrival_rate in enumerate(arrival_rates):
        flows = np.arange(network.max_flows[index] + 1)
        service_rate = np.minimum(flows, network.channel_count[index]) * flow_rate[index]
        distribution[index, flows] = stationary_occupancy(arrival_rate, service_rate)
    return distribution
