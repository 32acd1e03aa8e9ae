"""The KPIs, each declared once as a field of `Kpis`. Tables, JSON, CSV and plots read `KPIS`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network.network import Network, carriers
from analytic.queueing.intervals import half_width, local_share, scale_missed
from analytic.queueing.measurements import Measurements, long_run_measurements
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.single_queue import zero_interference

MEANS, TAIL = "By tenant", "Percentiles of the delay"
RADIO = "User throughput and PRB utilisation"


class Kpi(NamedTuple):
    """How a KPI is found and shown.

    Attributes:
        estimator: Gives its samples, or None if the method cannot. NaN means that it has no value.
        digits: Significant figures in a table.
        table: The title of the terminal's table by tenant that has it, if any.
        is_headline: Plots and summaries show it too.
    """

    label: str
    unit: str
    estimator: Callable[[Any], FloatArray | None]
    digits: int = 5
    table: str | None = MEANS
    is_headline: bool = False

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def required(self) -> Any:
        return field(metadata={"kpi": self})

    def optional(self) -> Any:
        return field(default=None, metadata={"kpi": self})


def declared(kpis: type) -> dict[str, Kpi]:
    return {each.name: each.metadata["kpi"] for each in fields(kpis)}


def _waiting_by_slice_s(measured: Measurements) -> FloatArray:
    """A difference that is within rounding counts as none."""
    waiting = measured.flows - measured.serving
    return measured.time_spent_s(np.where(waiting > 1e-12 * measured.serving, waiting, 0))


def _service_by_slice_s(measured: Measurements) -> FloatArray:
    """A slice that never holds a flow has the time of a lone one."""
    lone_flow_s = measured.network.flow_size_mbit[measured.members] / measured.lone_rate_mbps
    sending_s = np.where(measured.flows > 0, measured.time_spent_s(measured.serving), lone_flow_s)
    return sending_s + measured.latency_s


def _delay_s(measured: Measurements) -> FloatArray:
    by_slice_s = _waiting_by_slice_s(measured) + _service_by_slice_s(measured)
    return measured.mean(measured.as_possible(by_slice_s))


def _waiting_s(measured: Measurements) -> FloatArray:
    return measured.mean(_waiting_by_slice_s(measured))


def _service_s(measured: Measurements) -> FloatArray:
    return measured.mean(measured.as_possible(_service_by_slice_s(measured)))


def _delay_quantile_s(share: float, measured: Measurements) -> FloatArray | None:
    """Where no flow ended it has no value, unless flows are stuck there."""
    if measured.quantiles is None:
        return None
    quantile_s = measured.quantiles.delay_s(share)
    if not np.isnan(quantile_s).any():
        return quantile_s
    instead_s = np.where(np.isinf(_delay_s(measured)), np.inf, quantile_s[0])
    return np.where(np.isnan(quantile_s), instead_s, quantile_s)


def _percentile(level: int) -> Kpi:
    return Kpi(f"delay p{level}", "s", partial(_delay_quantile_s, level / 100), table=TAIL)


def _user_throughput(level: int) -> Kpi:
    def estimator(measured: Measurements) -> FloatArray | None:
        return measured.quantiles.throughput_mbps(level / 100) if measured.quantiles else None

    return Kpi(f"user p{level}", "Mbit/s", estimator, digits=3, table=RADIO)


def _share_of_carriers(measured: Measurements, by_slice_mhz: FloatArray) -> FloatArray:
    cells, carrier_mhz = carriers(measured.network)
    return measured.total(by_slice_mhz) / carrier_mhz[np.unique(cells[measured.members])].sum()


def _prb_utilisation(measured: Measurements) -> FloatArray:
    """A replay counts over the span of its arrivals, which its flows can outlast."""
    return _share_of_carriers(measured, measured.used_mhz).clip(0, 1)


def _spectrum(measured: Measurements) -> FloatArray | None:
    """Rounded, so that a share that never changes has a half-width of 0."""
    if measured.held_mhz is None:
        return None
    return _share_of_carriers(measured, measured.held_mhz).round(10)


def _late(measured: Measurements) -> FloatArray | None:
    """Over the slices that have a limit, weighed as in the violations, which it is part of."""
    if measured.late is None:
        return None
    if not (limited := ~np.isnan(measured.late[0])).any():
        return measured.late[:, 0]
    weights = (measured.offered * (1 - measured.if_tipping(measured.blocking)))[:, limited] + 1e-300
    late = np.average(measured.if_tipping(measured.late)[:, limited], axis=1, weights=weights)
    return measured.counted(late, weights[0].sum())


def _loaded_tenants(measured: Measurements) -> list[list[int]]:
    """The places of each tenant's slices, for the tenants that have traffic."""
    tenants = _grouped(measured.network, measured.members.tolist(), "tenant").values()
    return [members for members in tenants if measured.offered[members].any()]


def _blocking(measured: Measurements) -> FloatArray:
    if not np.any(measured.counts_blocked):
        return measured.mean(measured.blocking)
    blocking = np.average(measured.if_tipping(measured.blocking), axis=1, weights=measured.weights)
    return measured.counted(blocking, measured.offered.sum())


def _tenant_mean(label: str, unit: str, estimator: Callable[..., FloatArray], digits: int) -> Kpi:
    def over_tenants(measured: Measurements) -> FloatArray:
        if len(tenants := _loaded_tenants(measured)) < 2:
            return estimator(measured)
        return np.mean([estimator(measured.of(members)) for members in tenants], axis=0)

    return Kpi(f"tenants' mean {label}", unit, over_tenants, digits, table=None)


def violation_samples(measured: Measurements) -> FloatArray | None:
    """The share of flows that were blocked or late, with the tenants that have traffic alike."""
    if measured.late is None:
        return None
    violated = measured.blocking + (1 - measured.blocking) * np.nan_to_num(measured.late)
    if not (tenants := _loaded_tenants(measured)):
        return np.zeros(len(violated))
    samples, offered = measured.if_tipping(violated), measured.offered
    shares = [np.average(samples[:, each], axis=1, weights=offered[each]) for each in tenants]
    fewest = min(offered[members].sum() for members in tenants)
    return measured.counted(np.mean(shares, axis=0), fewest * len(tenants))


@dataclass(frozen=True)
class Kpis:
    """The key performance indicators (KPIs) of a slice, a cell, a tenant or the whole network.

    A flow is one download. Over several slices, the means are weighted by the offered traffic and
    the throughputs are added.

    Attributes:
        delay_s: Mean seconds from an admitted flow's arrival to its end; infinite if none ends.
        waiting_s: The seconds of that delay spent without a channel.
        service_s: The seconds spent on a channel.
        blocking: Share of arrivals that find their slice full, from 0 to 1.
        throughput_mbps: Downlink Mbit/s of the admitted flows.
        delay_p50_s: The median delay of the flows that ended, in seconds. Only a simulation has the
            percentiles.
        delay_p95_s: The 95th percentile of that delay, in seconds.
        delay_p99_s: The 99th percentile, in seconds.
        late: Share of admitted flows that take longer than their provider's `max_delay_s` and
            `min_throughput_mbps` allow. Only a simulation has it, and only with such a limit.
        user_throughput_p5_mbps: A flow's size over its delay, in Mbit/s, at the 5th percentile of
            the flows that ended. Only a simulation has the percentiles.
        user_throughput_p50_mbps: The median of that throughput, in Mbit/s.
        user_throughput_p95_mbps: Its 95th percentile, in Mbit/s.
        prb_utilisation: The mean share of their cells' carriers on which these slices transmit,
            from 0 to 1. It is the share of physical resource blocks (PRBs) in use.
        spectrum: In a periodic task, the mean share of those carriers that they hold, used or not:
            their channels, or the sum of their maximum ratios, which can exceed 1.
        violations: The share of flows that are blocked or late, with tenants weighed equally. It
            is there when `late` is.
        tenant_mean_delay_s: The mean of the tenants' delays, each tenant weighed equally. A tenant
            with many tiny flows rules `delay_s`, but not this.
        tenant_mean_blocking: The mean of the tenants' blocking, likewise.
    """

    delay_s: float = Kpi("delay", "s", _delay_s, is_headline=True).required()
    waiting_s: float = Kpi("waiting", "s", _waiting_s).required()
    service_s: float = Kpi("service", "s", _service_s).required()
    blocking: float = Kpi("blocking", "", _blocking, digits=3, is_headline=True).required()
    throughput_mbps: float = Kpi(
        "throughput", "Mbit/s", lambda part: part.total(part.throughput_mbps), is_headline=True
    ).required()
    delay_p50_s: float | None = _percentile(50).optional()
    delay_p95_s: float | None = _percentile(95).optional()
    delay_p99_s: float | None = _percentile(99).optional()
    late: float | None = Kpi("late", "", _late, digits=3, table=TAIL).optional()
    user_throughput_p5_mbps: float | None = _user_throughput(5).optional()
    user_throughput_p50_mbps: float | None = _user_throughput(50).optional()
    user_throughput_p95_mbps: float | None = _user_throughput(95).optional()
    prb_utilisation: float | None = Kpi("PRB use", "", _prb_utilisation, 3, RADIO).optional()
    spectrum: float | None = Kpi("spectrum held", "", _spectrum, 3, RADIO).optional()
    violations: float | None = Kpi("late or blocked", "", violation_samples, 3, TAIL).optional()
    tenant_mean_delay_s: float | None = _tenant_mean("delay", "s", _delay_s, 5).optional()
    tenant_mean_blocking: float | None = _tenant_mean("blocking", "", _blocking, 3).optional()


KPIS = declared(Kpis)
_OPTIONAL = {each.name for each in fields(Kpis) if each.default is None}
# Those that need no simulation.
SOLVED_KPIS = KPIS.keys() - _OPTIONAL | {"prb_utilisation", "spectrum"}
SOLVED_KPIS |= {"tenant_mean_delay_s", "tenant_mean_blocking"}
HEADLINE_KPIS = {name: kpi for name, kpi in KPIS.items() if kpi.is_headline}


@dataclass(frozen=True)
class Figures:
    """The performance at one load: the isolation cost, and the key performance indicators (KPIs).

    Attributes:
        isolation_cost: What inter-cell interference costs, as a mean over the slices. It is 1 at
            zero interference, and lower is better. While blocking is rare, it is close to the delay
            over the delay at zero interference.
        network: The KPIs of the whole radio network.
        tenants: Each tenant's KPIs, by its name "provider/mvno". A tenant is a service provider's
            traffic through one mobile virtual network operator (MVNO).
        slices: Each slice's KPIs, by its name.
        cells: The KPIs of each cell that has a slice, by its name.
    """

    isolation_cost: float
    network: Kpis
    tenants: dict[str, Kpis]
    slices: dict[str, Kpis]
    cells: dict[str, Kpis] = field(default_factory=dict, kw_only=True)


class KpiSamples(NamedTuple):
    """The KPIs of each sample of the runs, as `intervals` lays them out. The estimate is first.

    Attributes:
        isolation_cost: Shape (samples,).
        network, tenants, slices, cells: Shape (samples, members, KPIs), in the order of `names`.
        names: The KPIs that the method gives.
        events_per_s: Arrivals and completions, shape (samples,).
        sla_violations: The tenants' mean share of blocked or late flows, if there is an SLA.
    """

    isolation_cost: FloatArray
    network: FloatArray
    tenants: FloatArray
    slices: FloatArray
    cells: FloatArray
    names: list[str]
    events_per_s: FloatArray
    sla_violations: FloatArray | None


def tenant_members(network: Network) -> dict[str, list[int]]:
    """The slices of each tenant, by its name "provider/mvno"."""
    return _grouped(network, range(network.num_slices), "tenant")


def _cell_members(network: Network) -> dict[str, list[int]]:
    """In the scenario's order."""
    members, cells = _grouped(network, range(network.num_slices), "cell"), network.scenario.cells
    return {cell.name: members[cell.name] for cell in cells if cell.name in members}


def _grouped(network: Network, slices: Iterable[int], key: str) -> dict[str, list[int]]:
    """The places among these slices, by the value of a key."""
    members: dict[str, list[int]] = {}
    for place, index in enumerate(slices):
        members.setdefault(getattr(network.scenario.slices[index], key), []).append(place)
    return dict(sorted(members.items()))


def zero_interference_occupancy(network: Network) -> Occupancy:
    alone = SolvedGroup(np.arange(network.num_slices), list(zero_interference(network).occupancy))
    return solved_occupancy("zero-interference", network, [alone])


def kpi_samples(network: Network, occupancy: Occupancy) -> KpiSamples:
    return estimated(long_run_measurements(network, occupancy))


def estimated(measured: Measurements) -> KpiSamples:
    """Apply every estimator to the network, and to each tenant, slice and cell."""
    everyone = measured.members.tolist()
    whole = {name: kpi.estimator(measured) for name, kpi in KPIS.items()}
    given = [name for name in KPIS if whole[name] is not None]

    # A cell or a tenant often has just one slice, or all.
    @cache
    def of_slices(*members: int) -> list[FloatArray | None]:
        if list(members) == everyone:
            return [whole[name] for name in given]
        part = measured.of(list(members))
        return [KPIS[name].estimator(part) for name in given]

    def of_groups(groups: Iterable[list[int]]) -> FloatArray:
        return np.array([of_slices(*members) for members in groups]).transpose(2, 0, 1)

    return KpiSamples(
        isolation_cost=cost_samples(measured),
        network=of_groups([everyone]),
        tenants=of_groups(tenant_members(measured.network).values()),
        slices=of_groups([index] for index in everyone),
        cells=of_groups(_cell_members(measured.network).values()),
        names=given,
        events_per_s=measured.offered.sum() + measured.admitted.sum(axis=1),
        sla_violations=whole["violations"],
    )


def cost_samples(measured: Measurements) -> FloatArray:
    """A slice that never holds a flow counts as isolated."""
    count = len(measured.members)
    costs = measured.as_possible(np.where(measured.flows > 0, measured.cost, 1 / count))
    return scale_missed(costs.sum(axis=1), local_share(np.ones(count)))


def figures(network: Network, samples: KpiSamples) -> tuple[Figures, Figures | None]:
    """The estimates and, if simulated, the half-widths of their 95% confidence intervals."""
    estimates = _figures(network, samples, lambda values: values[0])
    if len(samples.isolation_cost) == 1:
        return estimates, None
    return estimates, _figures(
        network, samples, lambda values: np.where(np.isnan(values[0]), np.nan, half_width(values))
    )


def _figures(
    network: Network, samples: KpiSamples, statistic: Callable[[FloatArray], FloatArray]
) -> Figures:
    def as_kpis(row: list[float]) -> Kpis:
        values = dict(zip(samples.names, row, strict=True))
        absent = {name for name in values.keys() & _OPTIONAL if math.isnan(values[name])}
        return Kpis(**{name: values[name] for name in values.keys() - absent})

    def by_name(names: Iterable[str], values: FloatArray) -> dict[str, Kpis]:
        return dict(zip(names, map(as_kpis, statistic(values).tolist()), strict=True))

    return Figures(
        float(statistic(samples.isolation_cost)),
        as_kpis(statistic(samples.network)[0].tolist()),
        by_name(tenant_members(network), samples.tenants),
        by_name((slice_.name for slice_ in network.scenario.slices), samples.slices),
        cells=by_name(_cell_members(network), samples.cells),
    )
