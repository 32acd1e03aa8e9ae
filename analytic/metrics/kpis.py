"""Delay, blocking, throughput and the isolation cost, from any method's occupancy."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.metrics.intervals import (
    MISSED,
    half_width,
    local_share,
    possible_share,
    resample,
    scale_missed,
)
from analytic.metrics.occupancy import (
    ARRIVED,
    BLOCKED,
    DELAY_BINS_PER_DECADE,
    DELAY_EDGES_S,
    Occupancy,
    SolvedGroup,
    solved_occupancy,
)
from analytic.metrics.sla import counted_samples, has_sla, late_share, pooled_late, violation_share
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network


@dataclass(frozen=True)
class Kpis:
    """The key performance indicators (KPIs) of a slice, a tenant or the whole radio network.

    A flow is one download. Over several slices, the means are weighted by the offered traffic and
    the throughputs are added.

    Attributes:
        delay_s: Mean seconds from an admitted flow's arrival to its end; infinite if none is
            served.
        waiting_s: The seconds of that delay spent without a channel.
        service_s: The seconds spent on a channel.
        blocking: Share of arrivals that find their slice full, from 0 to 1.
        throughput_mbps: Downlink Mbit/s of the admitted flows.
        delay_p50_s: The median delay of the flows that ended, in seconds. Only a simulation has the
            percentiles.
        delay_p95_s: The 95th percentile of that delay, in seconds.
        delay_p99_s: The 99th percentile, in seconds.
        late: Share of admitted flows that take longer than their provider's `max_delay_s`. Only a
            simulation has it, and only where there is such a limit.
    """

    delay_s: float
    waiting_s: float
    service_s: float
    blocking: float
    throughput_mbps: float
    delay_p50_s: float | None = None
    delay_p95_s: float | None = None
    delay_p99_s: float | None = None
    late: float | None = None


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
    """

    isolation_cost: float
    network: Kpis
    tenants: dict[str, Kpis]
    slices: dict[str, Kpis]


class KpiSamples(NamedTuple):
    """The KPIs of each sample of the runs, as `intervals` lays them out. The estimate is first.

    Attributes:
        isolation_cost: Shape (samples,).
        network, tenants, slices: Shape (samples, members, KPIs), in the order of the `Kpis` fields.
        events_per_s: Arrivals and completions, shape (samples,).
        sla_violations: The tenants' mean share of blocked or late flows, if there is an SLA.
    """

    isolation_cost: FloatArray
    network: FloatArray
    tenants: FloatArray
    slices: FloatArray
    events_per_s: FloatArray | None = None
    sla_violations: FloatArray | None = None


DELAY, SERVICE, BLOCKING, THROUGHPUT = 0, 2, 3, 4


def tenant_members(network: Network) -> dict[str, list[int]]:
    """The slices of each tenant, by its name "provider/mvno"."""
    members: dict[str, list[int]] = {}
    for index, slice_ in enumerate(network.scenario.slices):
        members.setdefault(slice_.tenant, []).append(index)
    return dict(sorted(members.items()))


def zero_interference_occupancy(network: Network) -> Occupancy:
    alone = SolvedGroup(np.arange(network.num_slices), list(zero_interference(network).occupancy))
    return solved_occupancy("zero-interference", network, [alone])


def kpi_samples(network: Network, occupancy: Occupancy) -> KpiSamples:
    """Apply Little's law per slice, then weigh slices by the traffic offered to them."""
    transients = occupancy.transients
    extremes = (transients.distribution, transients.serving) if transients else (None, None)
    distribution = resample(occupancy, occupancy.distribution, extremes[0])
    serving = resample(occupancy, occupancy.serving, extremes[1])
    counts = np.arange(distribution.shape[-1])
    flows = distribution @ counts
    blocking = distribution[:, np.arange(network.num_slices), network.max_flows]
    has_room = counts < network.max_flows[:, None]
    admitted = network.arrival_rate * (distribution * has_room).sum(axis=-1)
    offered, shares, counted = network.arrival_rate, network.traffic_share, None
    if occupancy.load_varies or (occupancy.flow_counts is not None and has_sla(network)):
        counted = counted_samples(network, occupancy)
    if counted is not None and occupancy.load_varies:
        offered = shares = counted[0, :, ARRIVED]
        admitted = counted[..., ARRIVED] - counted[..., BLOCKED]
        admitted[MISSED] = admitted[0]
        blocking = counted[..., BLOCKED] / counted[..., ARRIVED].clip(1e-300)
    costs = (distribution * zero_interference(network).cost).sum(axis=-1)
    # A slice that never holds a flow counts as isolated, with the delay of a lone flow.
    lone_flow_s = network.flow_size_mbit / network.clear_rate_mbps
    service_s = np.where(flows > 0, _time_spent_s(serving, admitted), lone_flow_s)
    waiting = flows - serving
    waiting_s = _time_spent_s(np.where(waiting > 1e-12 * flows, waiting, 0), admitted)
    throughput_mbps = admitted * network.flow_size_mbit
    slices = np.stack([waiting_s + service_s, waiting_s, service_s, blocking, throughput_mbps], -1)
    costs = np.where(flows > 0, costs, 1 / network.num_slices)
    if transients:
        # Blocking and waiting keep the whole allowance, which bounds them where none was seen.
        possible = possible_share(network, occupancy)
        for samples in (costs, slices[..., DELAY], slices[..., SERVICE]):
            scale_missed(samples, possible)
    cost = costs.sum(axis=1)
    scale_missed(cost, local_share(np.ones(network.num_slices)))
    counts_by_delay, late = occupancy.delay_counts, None
    if counted is not None and counts_by_delay is not None and has_sla(network):
        late = late_share(network, counted, (flows[0] > 0) & ~counts_by_delay.any(axis=(0, 2)))

    def combined(members: list[int], offered: FloatArray) -> FloatArray:
        means = weighted_kpis(slices[:, members], offered[members])
        if counts_by_delay is None:
            return means
        by_run = counts_by_delay[:, members].sum(axis=1, dtype=float)
        timed = np.c_[means, percentiles_s(resample(occupancy, by_run, None), means[:, DELAY])]
        return (
            timed
            if late is None
            else np.c_[timed, pooled_late(late[:, members], admitted[:, members])]
        )

    everyone, tenants = list(range(network.num_slices)), list(tenant_members(network).values())
    return KpiSamples(
        isolation_cost=cost,
        network=combined(everyone, offered)[:, None],
        tenants=np.stack([combined(members, shares) for members in tenants], axis=1),
        slices=np.stack([combined([index], shares) for index in everyone], axis=1),
        events_per_s=offered.sum() + admitted.sum(axis=1),
        sla_violations=None
        if late is None
        else violation_share(tenants, offered, slices[..., BLOCKING], late),
    )


def figures(network: Network, kpis: KpiSamples) -> tuple[Figures, Figures | None]:
    """The estimates and, if simulated, the half-widths of their 95% confidence intervals."""

    def named(
        cost: FloatArray, whole: FloatArray, tenants: FloatArray, slices: FloatArray
    ) -> Figures:
        slice_names = [slice_.name for slice_ in network.scenario.slices]
        return Figures(
            float(cost),
            _as_kpis(whole[0]),
            dict(zip(tenant_members(network), map(_as_kpis, tenants), strict=True)),
            dict(zip(slice_names, map(_as_kpis, slices), strict=True)),
        )

    estimates = named(*(samples[0] for samples in kpis[:4]))
    if len(kpis.isolation_cost) == 1:
        return estimates, None
    return estimates, named(*(np.where(np.isnan(s[0]), np.nan, half_width(s)) for s in kpis[:4]))


def _as_kpis(row: FloatArray) -> Kpis:
    """The last figure is NaN where a share of late flows has no limit to go by."""
    values = row.tolist()
    return Kpis(*values[:-1] if len(values) == len(fields(Kpis)) and np.isnan(row[-1]) else values)


def _time_spent_s(flows: FloatArray, admitted: FloatArray) -> FloatArray:
    stuck = np.where(flows > 0, np.inf, 0.0)
    return np.divide(flows, admitted, out=stuck, where=admitted > 0)


def weighted_kpis(slices: FloatArray, offered: FloatArray) -> FloatArray:
    """Means by offered traffic, but the sum of the throughputs. Slices are the second axis."""
    weights = offered if offered.any() else np.ones(len(offered))
    combined = np.average(slices[:, weights > 0], axis=1, weights=weights[weights > 0])
    combined[:, THROUGHPUT] = slices[..., THROUGHPUT].sum(axis=1)
    scale_missed(combined, local_share(weights))
    return combined


def percentiles_s(histograms: FloatArray, mean_s: FloatArray) -> FloatArray:
    """Shape (samples, 3), interpolated within a bin. Where no flow ended, they repeat the mean."""
    found_s = np.repeat(mean_s[:, None], 3, axis=1)
    for row, counts in zip(found_s, histograms, strict=True):
        if counts.any():
            below = counts.cumsum()
            wanted = np.array([0.5, 0.95, 0.99]) * below[-1]
            bins = np.searchsorted(below, wanted)
            within = 1 - (below[bins] - wanted) / counts[bins]
            row[:] = DELAY_EDGES_S[bins] * 10 ** (within / DELAY_BINS_PER_DECADE)
    return found_s
