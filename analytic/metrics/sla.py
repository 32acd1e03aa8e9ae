"""When a flow is late, and the shares of late and blocked flows among those simulated."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network import Network


class DelayLimits(NamedTuple):
    """By slice. A flow may take `fixed_s`, infinite with no SLA, and more for each Mbit."""

    fixed_s: FloatArray
    s_per_mbit: FloatArray

    def of(self, slice_index: int, size_mbit: float) -> float:
        return float(self.fixed_s[slice_index] + size_mbit * self.s_per_mbit[slice_index])


@lru_cache(maxsize=64)
def delay_limits(network: Network) -> DelayLimits:
    due_mbps = {p.name: p.min_throughput_mbps or np.inf for p in network.scenario.providers}
    s_per_mbit = 1 / np.array([due_mbps[slice_.provider] for slice_ in network.scenario.slices])
    has_only_a_rate = np.isinf(network.max_delay_s) & (s_per_mbit > 0)
    return DelayLimits(np.where(has_only_a_rate, 0.0, network.max_delay_s), s_per_mbit)


def usual_limit_s(network: Network) -> FloatArray:
    """When a flow of the mean size is late, by slice. It is infinite with no SLA."""
    limits = delay_limits(network)
    return limits.fixed_s + network.flow_size_mbit * limits.s_per_mbit


def has_sla(network: Network) -> bool:
    return bool(np.isfinite(delay_limits(network).fixed_s).any())


def late_share(network: Network, late: FloatArray, admitted: FloatArray) -> FloatArray:
    """Of each slice's admitted flows. It is NaN with no limit."""
    share = np.divide(late, admitted, np.zeros(admitted.shape), where=admitted > 0)
    return np.where(np.isfinite(usual_limit_s(network)), share.clip(max=1), np.nan)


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
