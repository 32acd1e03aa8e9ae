"""The samples of each slice's distribution of flow counts, with what noise can be taken out.

With Poisson arrivals and exponential sizes, lambda pi(n) = E[M | n + 1] pi(n + 1) under any policy
that does not know the sizes. Solving that leaves out the noise of the slice's own traffic.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.network import Network, saturated_rates
from analytic.queueing.intervals import (
    EXTREMES,
    LEFT_OUT,
    MISSED,
    MISSED_EPISODES,
    Control,
    Regression,
    is_centred,
    resample,
)
from analytic.queueing.occupancy import Occupancy, Service
from analytic.queueing.single_queue import zero_interference

# In mean flow times: the weight of the lower counts' rate in a count's own, and in the rate that it
# passes on. More would bias a large network, whose slices each see little.
_OWN_PRIOR, _PASSED_PRIOR, _PASSED_PRIOR_IF_ERRATIC = 0.1, 0.5, 5.0
_DRIFT_PER_COUNT = 0.25
# The log of the most that a correction changes the odds of a full slice against an empty one.
_MOST_TILT = 3.0


def balanced_distribution(
    arrival_rate: FloatArray,
    max_flows: IntArray,
    servers: IntArray,
    seconds: FloatArray,
    completions: FloatArray,
    is_steady: bool = False,
    extreme_rate: FloatArray | None = None,
) -> FloatArray:
    """A count that was seldom seen is served, for each flow, as fast as the counts below it.

    Args:
        servers: By slice, the count up to which more flows get more service.
        seconds, completions: The time at each count, and the completions that its service was
            worth. Shape (samples, slices, max K + 1).
        is_steady: Service never stops or crawls, so a few visits tell a count's rate.
        extreme_rate: For a bound, a server's rate that such counts drift towards. Shape
            (samples, slices).
    """
    counts = np.arange(seconds.shape[-1])
    busy = np.minimum(counts, servers[:, None])
    busy_s, log_weights = seconds * busy, np.zeros(seconds.shape)
    passed = (completions.sum(axis=-1) + 1e-12) / (busy_s.sum(axis=-1) + 1e-12)
    own_s = _OWN_PRIOR / passed
    passed_s = (_PASSED_PRIOR if is_steady else _PASSED_PRIOR_IF_ERRATIC) / passed
    for count in counts[1:]:
        done, spent_s = completions[..., count].clip(0), busy_s[..., count]
        if extreme_rate is not None:
            passed = passed * (extreme_rate / passed) ** _DRIFT_PER_COUNT
        rate = (done + own_s * passed) / (spent_s + own_s)
        passed = ((done + passed_s * passed) / (spent_s + passed_s)).clip(1e-100)
        # One short visit with no service would else make the count all but a trap.
        rate = np.maximum(rate, passed / 2)
        step = np.log(arrival_rate / (rate * busy[:, count]))
        log_weights[..., count] = log_weights[..., count - 1] + step
    return softmax(np.where(counts <= max_flows[:, None], log_weights, -np.inf), axis=-1)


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


class Queues(NamedTuple):
    """As `balanced_distribution` takes them."""

    arrival_rate: FloatArray
    max_flows: IntArray
    servers: IntArray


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
    none = np.zeros(network.num_slices, bool), Regression([]), np.zeros(observed.shape[:2])
    found = Counts(observed, observed, *none)
    if service is None or occupancy.offered_mbps is None or occupancy.has_two_regimes:
        return found
    cost, controls = zero_interference(network).cost, []
    balanced = _balanced(network, occupancy, service, found)
    if is_centred(difference := balanced.change_in(cost).sum(axis=1)):
        found, controls = balanced, [Control(difference)]
    excess = _excess_volume(network, occupancy, (observed * cost).sum(axis=-1) * ~found.is_balanced)
    controls.append(Control(excess, _VOLUME_SHARE))
    corrected = Regression(controls)
    distribution = corrected(found.distribution)
    distribution = distribution / distribution.sum(axis=-1, keepdims=True)
    return found._replace(distribution=distribution, corrected=corrected)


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
    return resample(occupancy, by_run, None)


def _balanced(network: Network, occupancy: Occupancy, service: Service, plain: Counts) -> Counts:
    assert occupancy.completions is not None
    transient = occupancy.transients and occupancy.transients.completions
    completions = resample(occupancy, occupancy.completions, transient) * occupancy.measured_s
    own = np.array(service.is_balanced) & (completions[0].sum(axis=1) >= _FEWEST_COMPLETIONS)
    servers = np.ones_like(network.channel_count) if service.is_shared else network.channel_count
    queues = Queues(network.arrival_rate[own], network.max_flows[own], servers[own])
    seconds, completions = plain.observed[:, own] * occupancy.measured_s, completions[:, own]
    completions[EXTREMES] *= 1 + _ROUNDING * np.array([1, -1])[:, None, None]
    distribution, margin = plain.observed.copy(), plain.blocking_margin.copy()
    if service.is_bounded:
        fastest = network.clear_rate_mbps / network.flow_size_mbit
        rates = np.stack([fastest, saturated_rates(network) / servers])[:, own]
        distribution[:, own], margin[EXTREMES, own] = _bounded(queues, seconds, completions, rates)
    else:
        distribution[:, own] = balanced_distribution(*queues, seconds, completions)
        # A policy can hold a slice back at any time, so only counting bounds how often it fills.
        time_full = plain.observed[:, own, queues.max_flows]
        margin[MISSED, own] = (time_full[MISSED] - time_full[0]).clip(0)
    distribution[:, own] = without_bias(distribution[:, own], queues.max_flows)
    return plain._replace(distribution=distribution, is_balanced=own, blocking_margin=margin)


def _bounded(
    queues: Queues, seconds: FloatArray, completions: FloatArray, rates: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The distributions, and the `blocking_margin` of `EXTREMES`.

    Where interference is nearly always off or on, the noise that is left is rare too, and the
    jackknife misses it. So some time is added at either extreme.

    Args:
        rates: A server's, with no interference and with all.
    """
    busy = np.minimum(np.arange(seconds.shape[-1]), queues.servers[:, None])
    flow_times, extreme = seconds[0] * busy * rates[1, :, None], busy * rates[..., None]
    missed_flows = MISSED_EPISODES * (1 + _FEW_SLICES / max(len(busy), 1))
    missed_s = seconds[0] * missed_flows / flow_times.sum(axis=1, keepdims=True)
    seconds[MISSED] += missed_s
    completions[MISSED] += missed_s * extreme
    found = balanced_distribution(*queues, seconds, completions, is_steady=True)
    tallies = seconds[EXTREMES], completions[EXTREMES]
    found[EXTREMES] = balanced_distribution(*queues, *tallies, is_steady=True, extreme_rate=rates)
    # Blocking is a product over all counts, so each count's own chance of such time adds up.
    added_s = seconds[0] / (flow_times / MISSED_EPISODES + 1 / _MOST_ADDED_MULTIPLE)
    tallies = tallies[0] + added_s, tallies[1] + added_s * extreme
    widest = balanced_distribution(*queues, *tallies, is_steady=True, extreme_rate=rates)
    return found, (widest - found[EXTREMES])[:, np.arange(len(busy)), queues.max_flows]
