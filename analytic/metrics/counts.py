"""The samples of each slice's distribution of flow counts, with what noise can be taken out."""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.metrics.balance import balanced_distribution
from analytic.metrics.control_variates import Control, Regression, is_centred
from analytic.metrics.intervals import EXTREMES, MISSED, MISSED_EPISODES, resample
from analytic.metrics.occupancy import Occupancy, Service
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network, saturated_rates

# With fewer, a slice may be starved, which only its time averages show.
_FEWEST_COMPLETIONS = 10
# The cost is far from linear in the volume. Half the slope keeps three quarters of the gain, and
# leaves errors that are less skewed, so that intervals still hold.
_VOLUME_SHARE = 0.5


class Counts(NamedTuple):
    """Samples as `intervals` lays them out.

    Attributes:
        distribution: The best estimate, shape (samples, slices, max K + 1).
        observed: The shares of time, of the same shape.
        is_balanced: The slices whose estimate comes from the balance of arrivals and service.
        corrected: Takes the same noise out of the samples of another time average.
    """

    distribution: FloatArray
    observed: FloatArray
    is_balanced: BoolArray
    corrected: Regression

    def change_in(self, by_count: FloatArray) -> FloatArray:
        """How far the best estimate moves the time average of a function of the count."""
        return ((self.distribution - self.observed) * by_count).sum(axis=-1)


def sampled_counts(network: Network, occupancy: Occupancy) -> Counts:
    """The balance's difference from the time averages is one control, the offered volume another.

    The second is for the slices in which the balance does not hold.
    """
    transients, service = occupancy.transients, occupancy.service
    observed = resample(occupancy, occupancy.distribution, transients and transients.distribution)
    found = Counts(observed, observed, np.zeros(network.num_slices, bool), Regression([]))
    if service is None or occupancy.offered_mbps is None or occupancy.has_two_regimes:
        return found
    cost, controls = zero_interference(network).cost, []
    balanced = _balanced(network, occupancy, service, found)
    if is_centred(difference := balanced.change_in(cost).sum(axis=1)):
        found, controls = balanced, [Control(difference)]
    expected_mbps = occupancy.offered(network) * network.flow_size_mbit
    others = ~found.is_balanced & (expected_mbps > 0)
    excess = resample(occupancy, occupancy.offered_mbps, None)[:, others] / expected_mbps[others]
    weights = (observed[0] * cost).sum(axis=1)[others].clip(0)
    controls.append(Control((excess - 1) @ weights, _VOLUME_SHARE))
    corrected = Regression(controls)
    distribution = corrected(found.distribution)
    distribution = distribution / distribution.sum(axis=-1, keepdims=True)
    return found._replace(distribution=distribution, corrected=corrected)


def _balanced(network: Network, occupancy: Occupancy, service: Service, plain: Counts) -> Counts:
    """In `EXTREMES`, the counts that were seldom seen drift to no interference, and to full."""
    assert occupancy.completions is not None
    transient = occupancy.transients and occupancy.transients.completions
    completions = resample(occupancy, occupancy.completions, transient) * occupancy.measured_s
    own = np.array(service.is_balanced) & (completions[0].sum(axis=1) >= _FEWEST_COMPLETIONS)
    servers = np.ones_like(network.channel_count) if service.is_shared else network.channel_count
    queues = network.arrival_rate[own], network.max_flows[own], servers[own]
    seconds, completions = plain.observed[:, own] * occupancy.measured_s, completions[:, own]
    fastest = network.clear_rate_mbps / network.flow_size_mbit
    rates = np.stack([fastest, saturated_rates(network) / servers])[:, own]
    if service.is_bounded:
        # Where interference is nearly always off or on, the noise that is left is rare too. So
        # each missed episode also has a flow's time with none, or with all.
        busy = np.minimum(np.arange(seconds.shape[-1]), servers[own, None])
        flow_times = (seconds[0] * busy).sum(axis=1) * rates[1]
        missed_s = seconds[0] * (MISSED_EPISODES / flow_times)[:, None]
        seconds[MISSED] += missed_s
        completions[MISSED] += missed_s * busy * rates[..., None]
    distribution = plain.observed.copy()
    distribution[:, own] = balanced_distribution(*queues, seconds, completions, service.is_bounded)
    if service.is_bounded:
        distribution[EXTREMES, own] = balanced_distribution(
            *queues, seconds[EXTREMES], completions[EXTREMES], is_steady=True, extreme_rate=rates
        )
    else:
        # A policy can hold a slice back at any time, so only counting bounds how often it fills.
        full = np.flatnonzero(own), network.max_flows[own]
        missed = plain.observed[MISSED.stop - 1][full] - plain.observed[0][full]
        distribution[MISSED.stop - 1][full] += missed.clip(0)
    return plain._replace(distribution=distribution, is_balanced=own)
