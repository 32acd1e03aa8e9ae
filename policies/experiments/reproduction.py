"""Compute every result of the paper's numerical section."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from analytic import Network, Scenario, load_scenario
from analytic.event.allocators import exhaustive_operations, lookup_table_operations
from analytic.queueing.isolation import isolation_figures, sweep_networks
from analytic.queueing.kpis import figures, kpi_samples, zero_interference_occupancy
from analytic.queueing.occupancy import Occupancy, Service, Transients
from policies.experiments import paper
from policies.experiments.job_store import Study
from policies.experiments.paper import Reproduction, ReproductionPoint
from policies.loading import resolve
from policies.scoring.methods import Settings, find_occupancy
from ranslice_gym import settings

_FIRST_METHODS = {
    "random": ("simulation", "algorithm1", "averaged-interference", "exact"),
    "lt": ("simulation", "algorithm1", "exact"),
}
_ARRAYS = ("distribution", "serving", "completions", "serving_at", "offered_mbps")

FULL = paper.Effort(9, 300_000, 6, 5_000_000, "exact")
QUICK = paper.Effort(5, 30_000, 3, 200_000, "simulation")


class _Job(NamedTuple):
    sweep: int | str
    load: float
    network: Network
    policy: str
    method: str
    flows: int


@settings.Study.taken_by
def reproduce(
    out: settings.File = "reproduction", *, quick: bool = False, **options: Any
) -> Reproduction:
    """Redo the paper's experiments, as `ranslice reproduce` does.

    The folder gets README.md, with the numbers of Hashemian and Ashtiani (arXiv 2208.07045) beside
    ours, and each plot as PNG, SVG and CSV. A folder with jobs in it needs `resume` or `force`.

    Args:
        out: The folder to write into.
        quick: Fewer loads and shorter simulations, which also stand in for the large solves.
        **options: Those of `settings.Study`.

    Returns:
        Every point of the plots, and each of the paper's percentages beside ours.

    Raises:
        InputError: If the folder is in use, or the scheduler cannot be reached.

    Example:
        >>> import policies
        >>> results = policies.reproduce(quick=True)  # doctest: +SKIP
        >>> agreeing = [claim for claim in results.second_claims if claim.agrees]  # doctest: +SKIP
    """
    request, effort = settings.Study(options), QUICK if quick else FULL
    study = Study(out, {"study": "reproduce", **effort._asdict()}, request, [paper.PAGE])
    multi = Network("paper-multi")
    first: list[_Job] = []
    for power_dbm in paper.POWERS_DBM:
        single = load_scenario("paper-single", power_dbm=power_dbm)
        jobs = _jobs(single, _FIRST_METHODS, effort.first_points, effort.first_flows)
        first += [job._replace(sweep=power_dbm) for job in jobs]
    of_tables = [effort.table_method]
    methods = {"random": ["simulation"], "lt": of_tables, "exhaustive": of_tables}
    second = _jobs(multi.scenario, methods, effort.second_points, effort.second_flows)
    # The slow jobs go first, so that no core idles at the end.
    calls = [(job.network.scenario, job.policy, job.method, job.flows) for job in second + first]
    occupancies = list(map(_occupancy, study.run(_run, calls, "Reproducing")))
    sweeps: dict[str, dict[str, list[tuple[Network, Occupancy]]]] = {}
    for job, occupancy in zip(second, occupancies, strict=False):
        by_provider = sweeps.setdefault(job.policy, {})
        by_provider.setdefault(str(job.sweep), []).append((job.network, occupancy))
    first_points = list(map(_point, first, occupancies[len(second) :]))
    second_points = list(map(_point, second, occupancies))
    for job in second:
        if job.policy == "random":
            ideal = zero_interference_occupancy(job.network)
            second_points.append(_point(job._replace(policy=paper.ZERO_INTERFERENCE), ideal))
    results = Reproduction(
        study.folder,
        effort,
        first_points,
        second_points,
        {policy: isolation_figures(multi, sweep) for policy, sweep in sweeps.items()},
        {"lt": lookup_table_operations(multi), "exhaustive": exhaustive_operations(multi)},
        list(paper.first_claims(first_points)),
        list(paper.second_claims(second_points)),
        quick,
    )
    paper.write_page(results, request.progress)
    return results


def _jobs(
    scenario: Scenario, methods: Mapping[str, Sequence[str]], points: int, flows: int
) -> list[_Job]:
    sweeps = sweep_networks(scenario, points)
    return [
        _Job(provider, _load(network, provider), network, policy, method, flows)
        for policy in methods
        for method in methods[policy]
        for provider, sweep in sweeps.items()
        for network in sweep
    ]


def _load(network: Network, provider: str) -> float:
    return next(round(p.arrival_rate, 9) for p in network.scenario.providers if p.name == provider)


def _run(scenario: Scenario, policy: str, method: str, flows: int) -> dict[str, object]:
    (candidate,) = resolve(Network(scenario), policy, {}, seed=0).candidates
    occupancy = find_occupancy(candidate, method, Settings(method, flows))
    arrays = {name: getattr(occupancy, name) for name in _ARRAYS}
    kept = {name: array.tolist() for name, array in arrays.items() if array is not None}
    kept |= {"method": method, "converged": occupancy.converged and not occupancy.has_two_regimes}
    if occupancy.transients:
        kept["transients"] = [np.asarray(part).tolist() for part in occupancy.transients]
        kept |= {"measured_s": occupancy.measured_s, "has_two_regimes": occupancy.has_two_regimes}
        kept["service"] = occupancy.service
    return kept


def _occupancy(kept: dict[str, Any]) -> Occupancy:
    """Earlier releases kept no `service`, so their jobs give plain time averages."""
    arrays: dict[str, Any] = {name: np.array(kept[name]) for name in _ARRAYS if name in kept}
    occupancy = Occupancy(kept["method"], **arrays, converged=kept["converged"])
    if "transients" not in kept:
        return occupancy
    parts: list[Any] = [np.array(part) if np.ndim(part) else part for part in kept["transients"]]
    return replace(
        occupancy,
        measured_s=kept["measured_s"],
        transients=Transients(*parts),
        has_two_regimes=kept["has_two_regimes"],
        service=Service(*kept["service"]) if "service" in kept else None,
    )


def _point(job: _Job, occupancy: Occupancy) -> ReproductionPoint:
    means, half_widths = figures(job.network, kpi_samples(job.network, occupancy))
    return ReproductionPoint(
        job.sweep, job.load, job.policy, occupancy.method, means, half_widths, occupancy.converged
    )
