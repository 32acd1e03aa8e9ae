"""The paper's isolation KPIs: how a tenant's delay and throughput follow another's load."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network.network import Network
from analytic.network.scenario.loading import load_scenario
from analytic.network.scenario.validation import Scenario
from analytic.queueing.intervals import half_width
from analytic.queueing.kpis import KPIS, Kpi, declared, tenant_members, zero_interference_occupancy
from analytic.queueing.measurements import Measurements, long_run_measurements
from analytic.queueing.occupancy import Occupancy

Sweep = Sequence[tuple[Network, Occupancy]]


@dataclass(frozen=True)
class IsolationKpis:
    """How well a tenant is shielded from other providers' traffic: four key performance indicators.

    Another provider's load is swept from low to high, and the tenant's delay and throughput are
    compared with what they would be at zero interference. Perfect isolation has averages of 1 and
    variances of 0. All four are without unit.

    Attributes:
        add: Average delay deviation (ADD): the mean, over the load sweep, of the delay over the
            delay at zero interference.
        vdd: Variance of the delay deviation (VDD): the variance of that ratio.
        atd: Average throughput deviation (ATD): the mean of the throughput at zero interference
            over the throughput.
        vtd: Variance of the throughput deviation (VTD): the variance of that ratio.
    """

    add: float = Kpi("ADD", "", lambda ratios: _moments(ratios["delay_s"])[0]).required()
    vdd: float = Kpi("VDD", "", lambda ratios: _moments(ratios["delay_s"])[1], 3).required()
    atd: float = Kpi("ATD", "", lambda ratios: _moments(ratios["throughput_mbps"])[0]).required()
    vtd: float = Kpi("VTD", "", lambda ratios: _moments(ratios["throughput_mbps"])[1], 3).required()


ISOLATION_KPIS = declared(IsolationKpis)


@dataclass(frozen=True)
class IsolationFigures:
    """The isolation KPIs (key performance indicators) of each tenant, and their mean.

    Attributes:
        mean: The mean over the tenants.
        tenants: Each tenant's, by its name "provider/mvno".
    """

    mean: IsolationKpis
    tenants: dict[str, IsolationKpis]


def sweep_networks(scenario: Scenario, points: int) -> dict[str, list[Network]]:
    """For each provider, the network at evenly spaced loads of it while the others stay put."""
    return {
        provider.name: [
            Network(load_scenario(scenario, loads={provider.name: load}))
            for load in np.linspace(*provider.load_range, points).tolist()
        ]
        for provider in scenario.providers
    }


def isolation_figures(
    network: Network, sweeps: Mapping[str, Sweep]
) -> tuple[IsolationFigures, IsolationFigures | None]:
    """The KPIs, and the half-widths of their 95% confidence intervals if the sweeps were simulated.

    A tenant's KPIs are averaged over the sweeps of the other providers. A sole provider has no
    other, so its own sweep is used.
    """
    by_provider = {provider: _sweep_kpis(sweep) for provider, sweep in sweeps.items()}
    tenants = tenant_members(network)
    per_tenant = []
    for index, members in enumerate(tenants.values()):
        provider = network.scenario.slices[members[0]].provider
        others = [other for other in sweeps if other != provider] or [provider]
        per_tenant.append(_mean([by_provider[other][:, index] for other in others]))
    samples = np.stack(np.broadcast_arrays(_mean(per_tenant), *per_tenant), axis=1)

    def named(rows: FloatArray) -> IsolationFigures:
        mean, *rest = (IsolationKpis(*row) for row in rows.tolist())
        return IsolationFigures(mean, dict(zip(tenants, rest, strict=True)))

    return named(samples[0]), named(half_width(samples)) if len(samples) > 1 else None


def _mean(samples: list[FloatArray]) -> FloatArray:
    """A solved value has one sample, which stands for all samples of a simulated one."""
    return np.mean(np.broadcast_arrays(*samples), axis=0)


def _sweep_kpis(sweep: Sweep) -> FloatArray:
    """ADD, VDD, ATD and VTD, shape (samples, tenants, 4)."""
    ratios: dict[str, list[FloatArray]] = {"delay_s": [], "throughput_mbps": []}
    for network, occupancy in sweep:
        both = occupancy, zero_interference_occupancy(network)
        measured = [long_run_measurements(network, each) for each in both]
        for name, curve in ratios.items():
            actual, ideal = (_by_tenant(KPIS[name], each) for each in measured)
            curve.append(_ratio(actual, ideal) if name == "delay_s" else _ratio(ideal, actual))
    return np.stack([np.asarray(kpi.estimator(ratios)) for kpi in ISOLATION_KPIS.values()], axis=-1)


def _by_tenant(kpi: Kpi, measured: Measurements) -> FloatArray:
    tenants = tenant_members(measured.network).values()
    return np.array([kpi.estimator(measured.of(members)) for members in tenants]).T


def _ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """Zero over zero is 1: a tenant with no traffic loses nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == denominator, 1.0, numerator / denominator)


def _moments(ratios: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Average and variance over evenly spaced loads, by the trapezoid rule."""
    curve = np.stack(np.broadcast_arrays(*ratios))
    spacing = 1 / (len(curve) - 1)
    average = np.trapezoid(curve, dx=spacing, axis=0)
    deviation = curve - np.where(np.isfinite(average), average, 0)
    return np.asarray(average), np.asarray(np.trapezoid(deviation**2, dx=spacing, axis=0))
