"""Confidence intervals from a simulation's runs, and the estimators that narrow them.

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

With Poisson arrivals and exponential sizes, lambda pi(n) = E[M | n + 1] pi(n + 1) under any policy
that does not know the sizes. Solving that leaves out the noise of the slice's own traffic.
Control variates take out more, and stand in where that balance does not hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtrit

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.network import Network, saturated_rates
from analytic.queueing.occupancy import Occupancy, Service
from analytic.queueing.single_queue import stationary_occupancy, zero_interference

LEFT_OUT, MISSED, EXTREMES = slice(1, -4), slice(-4, -2), slice(-2, None)
# A Poisson count with a larger mean than this is 0 less than 2.5% of the time.
MISSED_EPISODES = 3.7
# A margin adds only what exceeds this share of the jackknife's half-width. Smaller effects are
# frequent, and so already in it.
_NEGLIGIBLE_SHARE = 1 / 3
# The flows in a cluster of late or blocked ones, where too few were seen to tell.
_LEAST_CLUSTER = 2
# A congestion episode is local: in a large network it takes in about this many slices.
_SLICES_PER_EPISODE = 4
# In mean flow times: the weight of the lower counts' rate in a count's own, and in the rate that it
# passes on. More would bias a large network, whose slices each see little.
_PRIOR, _PASSED_PRIOR, _PASSED_PRIOR_IF_ERRATIC = 0.1, 0.5, 5.0
# For a bound, a seldom seen count's rate moves this share of the way to an extreme. Neighbours
# follow a slice's count only gradually.
_DRIFT_PER_COUNT = 0.25
# The log of the most that a correction changes the odds of a full slice against an empty one.
_MOST_TILT = 3.0
# With fewer, a slice may be starved, which only its time averages show.
_FEWEST_COMPLETIONS = 10
# Of the rates. With no interference it is the only error that is left.
_ROUNDING = 1e-5
# A missed episode lasts a flow's time, and among few slices longer: twice that among this many.
_FEW_SLICES = 2
# Of a count's own time. A few short visits easily miss the interference that fills a slice.
_MOST_ADDED_MULTIPLE = 10
# The cost is far from linear in the volume. Half the slope keeps three quarters of the gain, and
# leaves errors that are less skewed, so that intervals still hold.
_VOLUME_SHARE = 0.5
# In standard errors. Further from 0, a control's runs are too unlike its mean to extrapolate from.
_MOST_OFFSET = 5
# Each fitted slope adds noise of its own, the more the fewer runs there are.
_FEWEST_RUNS_PER_CONTROL = 6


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
    left_out = (total - runs) / (weights.sum() - weights)
    return np.concatenate([[mean], left_out, with_missed, regimes])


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


def with_missed_clusters(samples: FloatArray, one_flow: float) -> FloatArray:
    """For a share of flows that come in clusters, of which the runs may have seen too few.

    The variance of such a count over its mean is the size of a cluster. `one_flow` is what one flow
    adds to the share.
    """
    samples, left_out = samples.copy(), samples[LEFT_OUT]
    cluster = (len(left_out) - 1) * left_out.var() / max(samples[0], one_flow)
    missed = samples[0] + MISSED_EPISODES * max(cluster, _LEAST_CLUSTER * one_flow)
    samples[MISSED.start] = max(samples[MISSED.start], missed)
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


class Queues(NamedTuple):
    """By slice. `servers` is the count up to which more flows get more service."""

    arrival_rate: FloatArray
    max_flows: IntArray
    servers: IntArray


def balanced_distribution(
    queues: Queues,
    seconds: FloatArray,
    completions: FloatArray,
    is_steady: bool = False,
    extreme_rate: FloatArray | None = None,
) -> FloatArray:
    """A count that was seldom seen is served, for each flow, as fast as the counts below it.

    Args:
        seconds, completions: The time at each count, and the completions that its service was
            worth. Shape (samples, slices, max K + 1).
        is_steady: Service never stops or crawls, so a few visits tell a count's rate.
        extreme_rate: For a bound, a server's rate that such counts drift towards. Shape
            (samples, slices).
    """
    counts = np.arange(seconds.shape[-1])
    busy = np.minimum(counts, queues.servers[:, None])
    busy_s, log_weights = seconds * busy, np.zeros(seconds.shape)
    passed = (completions.sum(axis=-1) + 1e-12) / (busy_s.sum(axis=-1) + 1e-12)
    prior_s = _PRIOR / passed
    passed_s = (_PASSED_PRIOR if is_steady else _PASSED_PRIOR_IF_ERRATIC) / passed
    for count in counts[1:]:
        done, spent_s = completions[..., count].clip(0), busy_s[..., count]
        if extreme_rate is not None:
            passed = passed * (extreme_rate / passed) ** _DRIFT_PER_COUNT
        rate = (done + prior_s * passed) / (spent_s + prior_s)
        passed = ((done + passed_s * passed) / (spent_s + passed_s)).clip(1e-100)
        # One short visit with no service would else make the count all but a trap.
        rate = np.maximum(rate, passed / 2)
        step = np.log(queues.arrival_rate / (rate * busy[:, count]))
        log_weights[..., count] = log_weights[..., count - 1] + step
    return softmax(np.where(counts <= queues.max_flows[:, None], log_weights, -np.inf), axis=-1)


def without_bias(distribution: FloatArray, max_flows: IntArray) -> FloatArray:
    """Tilt each slice's samples, so that its mean count loses the bias that the jackknife finds.

    The balance is not linear in the measured rates. Its bias is small beside one slice's noise, but
    in a mean over many slices only the noise shrinks. `EXTREMES` are left as they are, so that a
    large correction widens the interval.
    """
    counts = np.arange(distribution.shape[-1])
    means = distribution @ counts
    bias = (len(means[LEFT_OUT]) - 1) * (means[LEFT_OUT].mean(axis=0) - means[0])
    variance = (distribution[0] * (counts - means[0, :, None]) ** 2).sum(axis=1)
    tilt = (-bias * max_flows / variance.clip(1e-100)).clip(-_MOST_TILT, _MOST_TILT)
    tilted = distribution * np.exp(tilt[:, None] * (counts / max_flows[:, None]).clip(max=1))
    tilted[EXTREMES] = distribution[EXTREMES]
    return tilted / tilted.sum(axis=-1, keepdims=True)


class Regression:
    """Fits the slopes of any figure on some control variates, over the runs.

    Each jackknife sample fits its own without the run that it leaves out. So the interval
    includes the slopes' error.

    Args:
        controls: The most useful first. Each has the samples of a figure whose mean is 0, and the
            share of its fitted slope to use.
    """

    def __init__(self, controls: Sequence[tuple[FloatArray, float]] = ()) -> None:
        self._weights: FloatArray | None = None
        usable = [(samples, share) for samples, share in controls if _is_centred(samples)]
        runs = len(usable[0][0][LEFT_OUT]) if usable else 0
        if usable := usable[: runs // _FEWEST_RUNS_PER_CONTROL]:
            self._weights = np.zeros((runs + 1, runs))
            values, shares = map(np.transpose, zip(*usable, strict=True))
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


def _is_centred(control: FloatArray) -> bool:
    """Whether these samples vary, and could have come from a figure whose mean is 0."""
    left_out = control[LEFT_OUT]
    error = np.sqrt((len(left_out) - 1) * left_out.var())
    return bool(error > 1e-12 and abs(control[0]) <= _MOST_OFFSET * error)


class Counts(NamedTuple):
    """Samples as `intervals` lays them out.

    Attributes:
        distribution: The best estimate, shape (samples, slices, max K + 1).
        observed: The shares of time, of the same shape.
        is_balanced: The slices whose estimate comes from the balance of arrivals and service.
        corrected: Takes the same noise out of the samples of another time average.
        blocking_margin: What the samples of blocking add to the time at the limit, for its bounds.
    """

    distribution: FloatArray
    observed: FloatArray
    is_balanced: BoolArray
    corrected: Regression
    blocking_margin: FloatArray

    def change_in(self, by_count: FloatArray) -> FloatArray:
        """How far the best estimate moves the time average of a function of the count."""
        return ((self.distribution - self.observed) * by_count).sum(axis=-1)


def sampled_counts(network: Network, occupancy: Occupancy) -> Counts:
    """The balance's difference from the time averages is one control, the offered volume another.

    The second is for the slices in which the balance does not hold.
    """
    transients, service = occupancy.transients, occupancy.service
    observed = resample(occupancy, occupancy.distribution, transients and transients.distribution)
    is_balanced = np.zeros(network.num_slices, bool)
    counts = Counts(observed, observed, is_balanced, Regression(), np.zeros(observed.shape[:2]))
    if service is None or occupancy.offered_mbps is None or occupancy.has_two_regimes:
        return counts
    cost, controls = zero_interference(network).cost, []
    balanced = _balanced(network, occupancy, service, counts)
    if _is_centred(difference := balanced.change_in(cost).sum(axis=1)):
        counts, controls = balanced, [(difference, 1.0)]
    unbalanced_costs = np.where(counts.is_balanced, 0, (observed * cost).sum(axis=-1))
    controls.append((_excess_volume(network, occupancy, unbalanced_costs), _VOLUME_SHARE))
    corrected = Regression(controls)
    distribution = corrected(counts.distribution)
    distribution = distribution / distribution.sum(axis=-1, keepdims=True)
    return counts._replace(distribution=distribution, corrected=corrected)


def _excess_volume(network: Network, occupancy: Occupancy, costs: FloatArray) -> FloatArray:
    """The samples of the volume offered above its mean, with slices weighed by their costs.

    A run takes its weights from the other runs. Its own costs rise with its volume, which would
    lift this mean above 0 and so lower the score, the more the fewer flows each slice has.
    """
    expected_mbps = occupancy.offered(network) * network.flow_size_mbit
    assert occupancy.offered_mbps is not None
    loaded = expected_mbps > 0
    excess = occupancy.offered_mbps[:, loaded] / expected_mbps[loaded] - 1
    by_run = (excess * costs[LEFT_OUT, loaded].clip(0)).sum(axis=1)
    return resample(occupancy, by_run)


def _balanced(network: Network, occupancy: Occupancy, service: Service, plain: Counts) -> Counts:
    assert occupancy.completions is not None
    transient = occupancy.transients and occupancy.transients.completions
    completions = resample(occupancy, occupancy.completions, transient) * occupancy.measured_s
    kept = np.array(service.is_balanced) & (completions[0].sum(axis=1) >= _FEWEST_COMPLETIONS)
    servers = np.ones_like(network.channel_count) if service.is_shared else network.channel_count
    queues = Queues(network.arrival_rate[kept], network.max_flows[kept], servers[kept])
    seconds, completions = plain.observed[:, kept] * occupancy.measured_s, completions[:, kept]
    completions[EXTREMES] *= 1 + _ROUNDING * np.array([1, -1])[:, None, None]
    distribution, margin = plain.observed.copy(), plain.blocking_margin.copy()
    if service.is_bounded:
        fastest = network.clear_rate_mbps / network.flow_size_mbit
        rates = np.stack([fastest, saturated_rates(network) / servers])[:, kept]
        bounded = _bounded(queues, seconds, completions, rates)
        distribution[:, kept], margin[EXTREMES, kept] = bounded
    else:
        distribution[:, kept] = balanced_distribution(queues, seconds, completions)
        # A policy can hold a slice back at any time, so only counting bounds how often it fills.
        time_full = plain.observed[:, kept, queues.max_flows]
        margin[MISSED, kept] = (time_full[MISSED] - time_full[0]).clip(0)
    distribution[:, kept] = without_bias(distribution[:, kept], queues.max_flows)
    return plain._replace(distribution=distribution, is_balanced=kept, blocking_margin=margin)


def _bounded(
    queues: Queues, seconds: FloatArray, completions: FloatArray, rates: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The distributions, and the `blocking_margin` of `EXTREMES`.

    Where interference is nearly always off or on, the noise that is left is rare too, and the
    jackknife misses it. So some time is added at either of a server's `rates`: that with no
    interference, and that with all.
    """
    busy = np.minimum(np.arange(seconds.shape[-1]), queues.servers[:, None])
    flow_times, extreme = seconds[0] * busy * rates[1, :, None], busy * rates[..., None]
    missed_flows = MISSED_EPISODES * (1 + _FEW_SLICES / max(len(busy), 1))
    missed_s = seconds[0] * missed_flows / flow_times.sum(axis=1, keepdims=True)
    seconds[MISSED] += missed_s
    completions[MISSED] += missed_s * extreme
    bounded = balanced_distribution(queues, seconds, completions, is_steady=True)
    tallies = seconds[EXTREMES], completions[EXTREMES]
    bounded[EXTREMES] = balanced_distribution(queues, *tallies, is_steady=True, extreme_rate=rates)
    # Blocking is a product over all counts, so each count's own chance of such time adds up.
    added_s = seconds[0] / (flow_times / MISSED_EPISODES + 1 / _MOST_ADDED_MULTIPLE)
    tallies = tallies[0] + added_s, tallies[1] + added_s * extreme
    widest = balanced_distribution(queues, *tallies, is_steady=True, extreme_rate=rates)
    return bounded, (widest - bounded[EXTREMES])[:, np.arange(len(busy)), queues.max_flows]
