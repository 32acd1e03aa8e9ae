"""Shares of late and blocked flows, from the counts of simulated flows."""

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.metrics.intervals import MISSED_EPISODES, MISSED, resample
from analytic.metrics.occupancy import ARRIVED, BLOCKED, LATE, Occupancy
from analytic.network import Network


def has_sla(network: Network) -> bool:
    return bool(np.isfinite(network.max_delay_s).any())


def counted_samples(network: Network, occupancy: Occupancy) -> FloatArray:
    """Flows per second that arrived, were blocked and were late, shape (samples, slices, 3).

    In the samples for missed congestion episodes, a few buffers' worth more are blocked and late.
    """
    assert occupancy.flow_counts is not None
    runs = len(occupancy.flow_counts)
    rates = resample(occupancy, occupancy.flow_counts * runs / occupancy.measured_s, None)
    missed = MISSED_EPISODES * network.max_flows / occupancy.measured_s / network.num_slices**0.5
    rates[MISSED.start, :, BLOCKED:] += (missed * (network.arrival_rate > 0))[:, None]
    rates[MISSED.start, :, ARRIVED] += 2 * missed * (network.arrival_rate > 0)
    return rates


def late_share(network: Network, counted: FloatArray, is_stalled: FloatArray) -> FloatArray:
    """Of each slice's admitted flows. It is NaN with no limit, and 1 where no flow ever ends."""
    admitted = counted[..., ARRIVED] - counted[..., BLOCKED]
    share = np.divide(counted[..., LATE], admitted, np.zeros(admitted.shape), where=admitted > 0)
    return np.where(
        np.isfinite(network.max_delay_s), np.where(is_stalled, 1, share.clip(max=1)), np.nan
    )


def pooled_late(late: FloatArray, admitted: FloatArray) -> FloatArray:
    """Over the slices that have a limit, which are the second axis."""
    limited = ~np.isnan(late[0])
    if not limited.any():
        return np.full(len(late), np.nan)
    return np.average(late[:, limited], axis=1, weights=admitted[:, limited] + 1e-300)


def violation_share(
    tenants: list[list[int]], offered: FloatArray, blocking: FloatArray, late: FloatArray
) -> FloatArray:
    """The share of flows that were blocked or late, with the tenants that have traffic alike."""
    violated = blocking + (1 - blocking) * np.nan_to_num(late)
    shares = [
        np.average(violated[:, members], axis=1, weights=offered[members])
        for members in tenants
        if offered[members].any()
    ]
    return np.mean(shares, axis=0) if shares else np.zeros(len(late))
