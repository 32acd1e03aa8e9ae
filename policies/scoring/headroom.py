"""Each cell's busy hour and distance from a limit on violations, with no simulation of its own."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.network.radio.rate_kernels import mean_rate_mbps
from analytic.network.radio.rate_tables import slice_homes, slice_radios
from analytic.queueing.kpis import tenant_members
from analytic.queueing.measurements import delay_limits, has_sla
from policies.scoring.scores import Capacity, Score
from policies.toolkit.base import Candidate
from ranslice_gym.sim.options import Options
from ranslice_gym.traffic.schedule import Schedule, mean_arrival_rates

# How far a cell's curve is continued past the scored multiples, as a power of the load.
_REACH, _TIMES_SAMPLED = math.log(1.5), 50_000
# The half-widths that are added to it, and the answer if it crosses below or above that reach.
_ENDS = {"multiple": (0, np.nan, np.nan), "low": (1, -np.inf, None), "high": (-1, None, np.inf)}


def with_headroom(
    result: Capacity, candidate: Candidate, scores: Mapping[float, Score]
) -> Capacity:
    """Add its `cells` and `late_alone`, from the scores at its multiples."""
    (_, network, options), limit, x = candidate, result.max_violations, np.log(result.multiples)
    points = [scores[multiple] for multiple in result.multiples]
    key = "violations" if has_sla(network) else "tenant_mean_blocking"
    by_hour_mbps, cells = _offered_by_hour_mbps(network, options.traffic.cycle(network)), {}
    heights = np.log([point.value + limit / 50 for point in result.violations])
    rise = np.clip(np.ptp(heights) / (np.ptp(x) + 1e-9), 1, 6) * _REACH
    reached = [x[0] - _REACH, *x, x[-1] + _REACH]
    for name in points[0].cells:
        mbps = by_hour_mbps[[slice_.cell == name for slice_ in network.scenario.slices]].sum(axis=0)
        values = np.array([getattr(point.cells[name], key) or 0 for point in points])
        spreads = [getattr(p.half_width and p.half_width.cells[name], key, 0) or 0 for p in points]
        cell = cells[name] = {
            "busy_hour": int(mbps.argmax()) if mbps.min() < 0.999 * mbps.max() else None,
            "busy_mbps": float(mbps.max()),
            "violations": float(np.interp(result.multiple, result.multiples, values)),
        }
        # The interval's ends also take the power as twice and as half as high.
        for end, (side, *beyond) in _ENDS.items():
            y = np.log((values + side * np.array(spreads)).clip(limit / 1e3))
            y = np.maximum.accumulate([y[0] - rise / 2**side, *y, y[-1] + rise * 2**side])
            root = math.exp(np.interp(math.log(limit), y, reached, *beyond))
            cell[end] = None if math.isnan(root) else root
    late = _late_alone(network, options) if has_sla(network) else None
    return replace(result, cells=cells, late_alone=late)


def _offered_by_hour_mbps(network: Network, cycle: Schedule | None) -> FloatArray:
    """Means over the days, shape (slices, 24). A load that has no days has one column."""
    if not (cycle and cycle.day_s):
        rates = mean_arrival_rates(cycle, network.arrival_rate, 1.0)
        return (rates * network.flow_size_mbit)[:, None]
    time_s = (np.arange(_TIMES_SAMPLED) + 0.5) * cycle.cycle_s / _TIMES_SAMPLED
    hours, lengths_s = np.transpose(cycle.stretches)
    midnights_s = lengths_s.cumsum() - lengths_s - hours * cycle.day_s / 24
    since_s = time_s - midnights_s[lengths_s.cumsum()[:-1].searchsorted(time_s)]
    hour, factors = (24 * since_s / cycle.day_s).astype(int) % 24, np.ones((len(cycle.entries), 24))
    for row, steps in zip(factors, cycle.entries, strict=True):
        if len(steps):
            values = steps["value"][steps["time_s"].searchsorted(time_s) - 1]
            row[:] = np.bincount(hour, values, 24) / np.bincount(hour, minlength=24).clip(1)
    return factors * (network.arrival_rate * network.flow_size_mbit)[:, None]


def _late_alone(network: Network, options: Options) -> dict[str, float]:
    """By tenant, the share of flows that are late even with the network to themselves."""
    from scipy import stats

    scenario, task, model = network.scenario, options.task, options.flow_model
    limits, lone_mbps, late = delay_limits(network), task.lone_rate_mbps(network), []
    slack_s, radios = limits.fixed_s - task.latency_s(network), slice_radios(scenario)
    for index, (provider, _) in enumerate(slice_homes(scenario)):
        entry, shape = network.rate_model.slices[index], model.kernel_form(provider)[1]
        users = network.rate_model.locations[entry.first_location : entry.end_location]
        weights = np.diff(users["cumulative"], prepend=0)
        inverse_sinr = entry.noise_to_signal * users["relative_loss"][:, None]
        slowness = 1 / mean_rate_mbps(radios[index], 1, inverse_sinr, np.ones(1))
        slowness = slowness / (slowness @ weights) if model.fidelity == "flow" else slowness**0
        lost_s = entry.flow_size_mbit * (slowness / lone_mbps[index] - limits.s_per_mbit[index])
        sizes = model.of(provider).flow_sizes
        named = {"exponential": stats.expon, "fixed": stats.uniform(1, 1e-9)}
        named |= {"lognormal": stats.lognorm(shape), "pareto": stats.pareto(shape)}
        sizes = named.get(sizes, sizes)
        smaller = sizes.cdf(sizes.mean() * slack_s[index] / np.where(lost_s, lost_s, -1e-12))
        late.append(np.where(lost_s > 0, 1 - smaller, smaller) @ weights)
    return {
        name: float(np.average(np.take(late, members), weights=network.arrival_rate[members]))
        for name, members in tenant_members(network).items()
        if network.arrival_rate[members].any()
    }
