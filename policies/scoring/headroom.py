"""Each cell's busy hour and distance from a limit on violations, with no simulation of its own."""

import math
from collections.abc import Mapping

import numpy as np

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.network.network import carriers
from analytic.network.radio.rate_kernels import mean_rate_mbps
from analytic.network.radio.rate_tables import slice_homes, slice_radios
from analytic.queueing.kpis import tenant_members
from analytic.queueing.measurements import delay_limits
from policies.scoring.scores import Score
from ranslice_gym.sim.options import Options
from ranslice_gym.traffic.schedule import Schedule, mean_arrival_rates

# How far a cell's curve is continued past the scored multiples, as a power of the load.
_REACH, _TIMES_SAMPLED = 1.5, 50_000


def cell_headroom(
    network: Network, options: Options, scores: Mapping[float, Score], limit: float
) -> dict[str, dict[str, float | None]]:
    """As `Capacity.cells` has it, from the scores at several multiples."""
    multiples, first = np.array(sorted(scores)), next(iter(scores.values()))
    key = "violations" if first.sla_violations else "tenant_mean_blocking"
    values, spreads = (
        np.array([[getattr(f.cells[n], key) or 0 if f else 0 for n in first.cells] for f in each])
        for each in zip(*((scores[m], scores[m].half_width) for m in multiples), strict=True)
    )
    slope = np.polyfit(np.log(multiples), np.log(values.mean(axis=1) + limit / 50), 1)[0]
    ends = np.log([multiples[0] / _REACH, *multiples, multiples[-1] * _REACH])

    def crossing(column: int, side: int) -> float:
        """Of the curve plus so many half-widths, whose power is taken as half or twice as high."""
        heights = np.log((values + side * spreads)[:, column].clip(limit / 1e3))
        down, up = np.clip(slope, 1, 6) * 2.0 ** np.array([-side, side]) * math.log(_REACH)
        heights = np.maximum.accumulate([heights[0] - down, *heights, heights[-1] + up])
        beyond = {1: (-np.inf, None), 0: (np.nan, np.nan), -1: (None, np.inf)}[side]
        return math.exp(np.interp(math.log(limit), heights, ends, *beyond))

    cells, numbers = {}, {cell.name: n for n, cell in enumerate(network.scenario.cells)}
    by_hour_mbps = _offered_by_hour_mbps(network, options.traffic.cycle(network))
    for column, name in enumerate(first.cells):
        mbps = by_hour_mbps[carriers(network)[0] == numbers[name]].sum(axis=0)
        busy_hour = int(mbps.argmax()) if mbps.min() < 0.999 * mbps.max() else None
        cells[name] = {"busy_hour": busy_hour, "busy_mbps": float(mbps.max())}
        cells[name] |= {k: crossing(column, s) for k, s in (("multiple", 0), ("low", 1), ("high", -1))}
    return cells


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


def late_alone(network: Network, options: Options) -> dict[str, float]:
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
