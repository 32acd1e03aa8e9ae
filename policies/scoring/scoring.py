"""Score a call's policies: at one load, on recorded arrivals, or over the load sweeps."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analytic.core.errors import InputError, MethodError, ResultWarning
from analytic.network.network import Network
from analytic.queueing.isolation import isolation_figures, sweep_networks
from analytic.queueing.kpis import KpiSamples, kpi_samples
from analytic.queueing.measurements import has_sla
from analytic.queueing.occupancy import Occupancy
from policies.jobs import Job, Progress, Workers, run_side_by_side, silent
from policies.resolving import Call, needs_solving
from policies.scoring.assembly import (
    score_of,
    with_differences,
    with_paired_violations,
    with_simulated_sla,
)
from policies.scoring.diagnostics import Precision, diagnostics
from policies.scoring.methods import Settings, choose_method
from policies.scoring.scores import IsolationScore, Score
from policies.scoring.stages import Stages, Trace, owner_of
from policies.toolkit.base import Candidate
from policies.toolkit.gaps import Estimate
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS


def score_all(
    call: Call, settings: Settings, precision: Precision | None = None, progress: Progress = silent
) -> list[Score]:
    if call.options.traffic.arrivals is not None:
        return _replayed(call, settings, progress)
    chosen = call.candidates
    methods = [_methods(own, choose_method(own, settings.method), settings) for own in chosen]
    stages = Stages(chosen, methods, settings)
    found = stages.until_known(progress)
    while True:
        findings = [
            [_finding(candidate, each) for each in own]
            for candidate, own in zip(chosen, found, strict=True)
        ]
        costs = [own[0].samples.isolation_cost for own in findings]
        ranked = with_differences(call, costs, [own[0].score for own in findings], bool(precision))
        scores = with_paired_violations(
            [_with_sla(*each) for each in zip(ranked, findings, strict=True)],
            [own[-1].samples for own in findings],
        )
        aimed = [
            own[-1 if precision and precision.of == "sla" else 0].occupancy for own in findings
        ]
        if not (
            more := precision and precision.more_flows(call.network, scores, aimed, stages.flows)
        ):
            break
        found = stages.go_on_to(more, progress)
    for own in findings:
        _warn(call.network, own)
    return scores


def sweep_all(
    call: Call, settings: Settings, points: int, workers: Workers | None, progress: Progress
) -> list[IsolationScore]:
    """With no `workers`, the policies run side by side in this process."""
    sweeps = sweep_networks(call.network.scenario, points)
    calls = []
    for own in call.candidates:
        # The highest loads leave no slice empty, so their chains are the largest.
        methods = {choose_method(own.on(sweep[-1]), settings.method) for sweep in sweeps.values()}
        used = _methods(own, methods.pop() if len(methods) == 1 else "simulation", settings)
        calls += [(own.on(point), used, settings) for sweep in sweeps.values() for point in sweep]
    task = "Sweeping loads"
    if workers is None or workers == Workers():
        jobs = [Job(partial(_find_by_each, *own), owner_of(own[0].policy)) for own in calls]
        cores = 1 if workers else settings.jobs
        occupancies = dict(enumerate(run_side_by_side(jobs, cores, progress, task)))
    else:
        occupancies = dict(workers.run(_find_by_each, calls, progress, task))
    found = ([_finding(own[0], each) for each in occupancies[n]] for n, own in enumerate(calls))
    return [
        _isolation_score(
            call, {name: [(point, next(found)) for point in own] for name, own in sweeps.items()}
        )
        for _ in call.candidates
    ]


class _Finding(NamedTuple):
    occupancy: Any
    samples: KpiSamples
    score: Score


def _methods(candidate: Candidate, method: str, settings: Settings) -> list[str]:
    """No solver gives the tail of the delay, so "auto" also simulates if there is an SLA."""
    needs_tail = settings.method == "auto" and method == "exact" and has_sla(candidate.network)
    return [method] + ["simulation"] * needs_tail


def _find_by_each(
    candidate: Candidate, methods: list[str], settings: Settings, progress: Progress = silent
) -> list[Occupancy]:
    return Stages([candidate], [methods], settings, is_a_job=True).until_known(progress)[0]


def _finding(candidate: Candidate, occupancy: Occupancy) -> _Finding:
    lone_rate_mbps = tuple(candidate.task.lone_rate_mbps(candidate.network).tolist())
    occupancy = replace(occupancy, lone_rate_mbps=lone_rate_mbps)
    samples = kpi_samples(candidate.network, occupancy)
    return _Finding(occupancy, samples, score_of(candidate, occupancy, samples))


def _with_sla(score: Score, findings: list[_Finding]) -> Score:
    return with_simulated_sla(score, findings[1].score) if findings[1:] else score


def _warn(network: Network, findings: list[_Finding]) -> None:
    given: list[str] = []
    for (occupancy, _, score), source in zip(
        findings, ("", "in the simulation of its SLAs, "), strict=False
    ):
        for diagnostic in diagnostics(network, occupancy, score):
            if diagnostic not in given:
                given.append(diagnostic)
                message = f'{network.scenario.name}, policy "{score.policy}": {source}{diagnostic}'
                warnings.warn(message, ResultWarning, stacklevel=4)


def _replayed(call: Call, settings: Settings, progress: Progress) -> list[Score]:
    if needs_solving(settings.method):
        raise MethodError(
            f'the method "{settings.method}" needs Poisson traffic, so it cannot go with arrivals. '
            "Leave the method out."
        )
    if settings.flows not in (None, DEFAULT_FLOWS):
        raise InputError("arrivals are replayed whole, so they cannot go with flows.")
    assert call.options.traffic.arrivals is not None
    replay = Trace(call.network, call.options.traffic.arrivals, settings).replay
    jobs = [Job(partial(replay, own), owner_of(own.policy)) for own in call.candidates]
    results = run_side_by_side(jobs, settings.jobs, progress, "Scoring")
    samples = [kpis for kpis, _ in results]
    scores = [
        replace(score_of(candidate, None, kpis), reassignments_per_event=Estimate(rate))
        if candidate.task.moves_flows
        else score_of(candidate, None, kpis)
        for candidate, (kpis, rate) in zip(call.candidates, results, strict=True)
    ]
    for kpis, score in zip(samples, scores, strict=True):
        _warn(call.network, [_Finding(None, kpis, score)])
    costs = [kpis.isolation_cost for kpis in samples]
    return with_paired_violations(with_differences(call, costs, scores), samples)


def _isolation_score(
    call: Call, sweeps: dict[str, list[tuple[Network, list[_Finding]]]]
) -> IsolationScore:
    network = call.network
    first = {name: [(point, own[0].occupancy) for point, own in s] for name, s in sweeps.items()}
    estimates, half_width = isolation_figures(network, first)
    scores: dict[str, list[Score]] = {name: [] for name in sweeps}
    for name, sweep in sweeps.items():
        for point, findings in sweep:
            _warn(point, findings)
            scores[name].append(_with_sla(findings[0].score, findings))
    every_score = [score for sweep in scores.values() for score in sweep]
    return IsolationScore(
        **vars(estimates),
        policy=every_score[0].policy,
        method=every_score[0].method,
        idle=every_score[0].idle,
        half_width=half_width,
        converged=all(score.converged for score in every_score),
        own_load=len(sweeps) == 1,
        loads={
            provider.name: np.linspace(*provider.load_range, len(sweeps[provider.name])).tolist()
            for provider in network.scenario.providers
        },
        sweeps=scores,
        fidelity=every_score[0].fidelity,
    )
