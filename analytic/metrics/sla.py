"""Shares of late and blocked flows, from the counts of simulated flows."""

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network import Network


def has_sla(network: Network) -> bool:
    return bool(np.isfinite(network.max_delay_s).any())


def late_share(network: Network, late: FloatArray, admitted: FloatArray) -> FloatArray:
    """Of each slice's admitted flows. It is NaN with no limit."""
    share = np.divide(late, admitted, np.zeros(admitted.shape), where=admitted > 0)
    return np.where(np.isfinite(network.max_delay_s), share.clip(max=1), np.nan)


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
