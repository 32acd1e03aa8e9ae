"""How long a network remembers its start, and whether runs that started apart have met."""

import numpy as np
from scipy.special import stdtrit

from analytic.core.arrays import FloatArray
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network, saturated_rates

_MAX_NOMINAL_WARM_UP_FLOWS = 200_000
# Common traffic shows a difference long after it has ceased to matter.
_NEGLIGIBLE_EXCESS = 0.01


def halves(by_run: FloatArray) -> FloatArray:
    """The runs that started empty, then those that started full."""
    return np.stack([by_run[::2], by_run[1::2]])


def are_apart(
    network: Network, distribution: FloatArray, false_alarms: float, are_paired: bool = False
) -> bool:
    """Whether the runs that started full still cost more: in all, or in any one slice."""
    costs = (distribution * zero_interference(network).cost).sum(axis=-1)
    empty, full = halves(np.c_[costs.sum(axis=1), costs])
    variance, freedom = empty.var(axis=0, ddof=1) + full.var(axis=0, ddof=1), len(costs) - 2
    slack = 1e-9
    if are_paired:
        variance, freedom = (full - empty).var(axis=0, ddof=1), len(full) - 1
        slack += _NEGLIGIBLE_EXCESS * abs(empty.mean(axis=0))
    shares = np.append(false_alarms, np.full(network.num_slices, false_alarms / network.num_slices))
    margin = stdtrit(freedom, 1 - shares) * np.sqrt(variance / len(full)) + slack
    return bool((full.mean(axis=0) - empty.mean(axis=0) > margin).any())


def one_pair_is_apart(network: Network, distribution: FloatArray) -> bool:
    """By much, and by far more than chance has put any pair apart the other way."""
    empty, full = halves((distribution * zero_interference(network).cost).sum(axis=(1, 2)))
    return (full - empty).max() > 3 * max((empty - full).max(), 0) + abs(empty.mean()) / 4


def time_scales_s(network: Network, arrival_rates: FloatArray) -> tuple[float, float]:
    """The longest that a slice takes to forget its start if it does not tip, and to drain.

    The first is ten of its slowest flows, plus the time a random walk takes to cross its buffer.
    """
    loaded, slowest = arrival_rates > 0, saturated_rates(network)
    if not loaded.any():
        return 1.0, 0.0
    crossing_s = 4 * network.max_flows**2 / (arrival_rates + slowest)
    forgetting_s = (10 * network.channel_count / slowest + crossing_s)[loaded].max()
    forgetting_s = min(forgetting_s, _MAX_NOMINAL_WARM_UP_FLOWS / arrival_rates.sum())
    return float(forgetting_s), min((network.max_flows / slowest)[loaded].max(), forgetting_s / 2)
