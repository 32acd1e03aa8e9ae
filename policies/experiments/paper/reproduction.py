"""Compute every result of the paper's numerical section."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analytic.event.enumeration import exhaustive_operations, lookup_table_operations
from analytic.network.network import Network
from analytic.network.scenario.loading import load_scenario
from analytic.network.scenario.validation import Scenario
from analytic.queueing.isolation import isolation_figures, sweep_networks
from analytic.queueing.kpis import figures, kpi_samples, zero_interference_occupancy
from analytic.queueing.occupancy import Occupancy, Service, Transients
from policies.experiments.job_store import Study
from policies.experiments.paper.page import PAGE, write_page
from policies.experiments.paper.results import (
    POWERS_DBM,
    ZERO_INTERFERENCE,
    Effort,
    Reproduction,
    ReproductionPoint,
    first_claims,
    second_claims,
)
from policies.jobs import Progress, Workers, silent
from policies.resolving import resolve
from policies.scoring.methods import Settings, find_occupancy

_FIRST_RUNS = (
    ("random", "simulation"),
    ("random", "algorithm1"),
    ("random", "averaged-interference"),
    ("random", "exact"),
    ("lt", "simulation"),
    ("lt", "algorithm1"),
    ("lt", "exact"),
)
_KEPT = ("distribution", "serving", "completions", "serving_at", "offered_mbps")

FULL = Effort(9, 300_000, 6, 5_000_000, "exact")
QUICK = Effort(5, 30_000, 3, 200_000, "simulation")


class _Job(NamedTuple):
    sweep: int | str
    load: float
    network: Network
    policy: str
    method: str
    flows: int


def reproduce(
    out: str | os.PathLike[str] = "reproduction",
    *,
    quick: bool = False,
    jobs: int = -1,
    scheduler: str | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress = silent,
) -> Reproduction:
    """Redo the paper's experiments, as `ranslice reproduce` does.

    The paper is Hashemian and Ashtiani's, arXiv 2208.07045.

    The folder gets README.md, with the paper's numbers beside ours, and each plot as PNG, SVG and
    CSV.

    Args:
        out: The folder to write into.
        quick: Fewer loads and shorter simulations, which also stand in for the large solves.
        jobs: Processes to use; -1 is one per core.
        scheduler: The address of a Dask scheduler whose workers to use instead. By default none.
        resume: Keep the folder's finished jobs, and do only what is left. By default a folder with
            jobs in it is refused.
        force: Start again, whatever the folder holds.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.

    Returns:
        Every point of the plots, and each of the paper's percentages beside ours.

    Raises:
        InputError: If the folder is in use, or the scheduler cannot be reached.

    Example:
        >>> import policies
        >>> results = policies.reproduce(quick=True)  # doctest: +SKIP
        >>> agreeing = [claim for claim in results.second_claims if claim.agrees]  # doctest: +SKIP
    """
    effort, workers = QUICK if quick else FULL, Workers(jobs, scheduler)
    settings = {"study": "reproduce", **effort._asdict()}
    study = Study(Path(out).expanduser(), settings, resume=resume, force=force, results=[PAGE])
    multi = Network("paper-multi")
    first, second = _first_jobs(effort), _second_jobs(multi.scenario, effort)
    # The slow jobs go first, so that no core idles at the end.
    calls = [(job.network.scenario, *job[3:]) for job in second + first]
    found = [_occupancy(r) for r in study.run(_run, calls, workers, progress, "Reproducing")]
    second_found, first_found = list(zip(second, found, strict=False)), found[len(second) :]
    sweeps: dict[str, dict[str, list[tuple[Network, Occupancy]]]] = {}
    for job, occupancy in second_found:
        by_provider = sweeps.setdefault(job.policy, {})
        by_provider.setdefault(str(job.sweep), []).append((job.network, occupancy))
    ideal = [
        (job._replace(policy=ZERO_INTERFERENCE), zero_interference_occupancy(job.network))
        for job in second
        if job.policy == "random"
    ]
    results = Reproduction(
        study.folder,
        effort,
        [_point(*pair) for pair in zip(first, first_found, strict=True)],
        [_point(*pair) for pair in second_found + ideal],
        {policy: isolation_figures(multi, sweep) for policy, sweep in sweeps.items()},
        {"lt": lookup_table_operations(multi), "exhaustive": exhaustive_operations(multi)},
        quick=quick,
    )
    results = replace(
        results,
        first_claims=list(first_claims(results)),
        second_claims=list(second_claims(results)),
    )
    from policies.experiments.paper.plots import draw_all

    write_page(results, draw_all(results, progress))
    return results


def _first_jobs(effort: Effort) -> list[_Job]:
    return [
        _Job(power_dbm, _load(network, provider), network, policy, method, effort.first_flows)
        for power_dbm in POWERS_DBM
        for provider, sweep in sweep_networks(
            load_scenario("paper-single", power_dbm=power_dbm), effort.first_points
        ).items()
        for policy, method in _FIRST_RUNS
        for network in sweep
    ]


def _second_jobs(scenario: Scenario, effort: Effort) -> list[_Job]:
    runs = {"random": "simulation", "lt": effort.table_method, "exhaustive": effort.table_method}
    sweeps = sweep_networks(scenario, effort.second_points)
    return [
        _Job(provider, _load(network, provider), network, policy, method, effort.second_flows)
        for policy, method in runs.items()
        for provider, sweep in sweeps.items()
        for network in sweep
    ]


def _load(network: Network, provider: str) -> float:
    return next(round(p.arrival_rate, 9) for p in network.scenario.providers if p.name == provider)


def _run(scenario: Scenario, policy: str, method: str, flows: int) -> dict[str, Any]:
    (candidate,) = resolve(Network(scenario), policy, {}, seed=0).candidates
    found = find_occupancy(candidate, method, Settings(method, flows))
    arrays = {name: own.tolist() for name in _KEPT if (own := getattr(found, name)) is not None}
    facts = {"method": method, "converged": found.converged and not found.has_two_regimes}
    if found.transients:
        facts["transients"] = [np.asarray(part).tolist() for part in found.transients]
        facts |= {"measured_s": found.measured_s, "has_two_regimes": found.has_two_regimes}
        facts["service"] = found.service
    return arrays | facts


def _occupancy(kept: dict[str, Any]) -> Occupancy:
    """Earlier releases kept no `service`, so their jobs give plain time averages."""
    arrays: dict[str, Any] = {name: np.array(kept[name]) for name in _KEPT if name in kept}
    occupancy = Occupancy(kept["method"], **arrays, converged=kept["converged"])
    if "transients" not in kept:
        return occupancy
    transients: list[Any] = [np.array(own) if np.ndim(own) else own for own in kept["transients"]]
    return replace(
        occupancy,
        measured_s=kept["measured_s"],
        transients=Transients(*transients),
        has_two_regimes=kept["has_two_regimes"],
        service=Service(*kept["service"]) if "service" in kept else None,
    )


def _point(job: _Job, occupancy: Occupancy) -> ReproductionPoint:
    found = figures(job.network, kpi_samples(job.network, occupancy))
    return ReproductionPoint(
        job.sweep, job.load, job.policy, occupancy.method, *found, occupancy.converged
    )
