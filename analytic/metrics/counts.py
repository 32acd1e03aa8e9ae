"""The samples of each slice's distribution of flow counts, with what noise can be taken out."""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.metrics.balance import balanced_distribution, without_bias
from analytic.metrics.control_variates import Control, Regression, is_centred
from analytic.metrics.intervals import EXTREMES, LEFT_OUT, MISSED, MISSED_EPISODES, resample
from analytic.metrics.occupancy import Occupancy, Service
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network, saturated_rates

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
