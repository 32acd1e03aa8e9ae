"""Score a call's policies: at one load, on recorded arrivals, or over the load sweeps."""

from dataclasses import replace
from functools import partial

import numpy as np

from analytic.core.errors import InputError, MethodError
from analytic.metrics.isolation import isolation_figures, sweep_networks
from analytic.metrics.kpis import kpi_samples
from analytic.metrics.occupancy import Occupancy
from analytic.metrics.sla import has_sla
from policies.evaluation.assembly import (
    score_of,
    warn_of_diagnostics,
    with_paired_violations,
    with_simulated_sla,
)
from policies.evaluation.differences import with_differences
from policies.evaluation.methods import Settings, choose_method, find_occupancy
from policies.evaluation.precision import more_flows
from policies.evaluation.scores import IsolationScore, Score
from policies.evaluation.trace import Trace
from policies.jobs import Progress, Workers, one_thread, silent
from policies.resolving import Call
from policies.tasks.base import Candidate
from policies.tasks.gaps import Estimate
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS


def score_all(
    call: Call, settings: Settings, precision: float | None = None, progress: Progress = silent
) -> list[Score]:
    if call.options.traffic.arrivals is not None:
        return _replayed(call, settings, progress)
    network, chosen = call.network, call.candidates
    methods = [choose_method(candidate, settings.method) for candidate in chosen]
    found: dict[int, Occupancy] = {}
    pending = list(range(len(chosen)))
    while True:
        calls = [
            (chosen[n], methods[n], settings, _simulating(progress, chosen[n])) for n in pending
        ]
        for position, occupancy in Workers().run(find_occupancy, calls, progress, "Scoring"):
            found[pending[position]] = occupancy
        samples = [kpi_samples(network, occupancy) for occupancy in found.values()]
        scores = [score_of(*each) for each in zip(chosen, found.values(), samples, strict=True)]
        costs = [kpis.isolation_cost for kpis in samples]
        scores = with_differences(call, costs, scores, precision is not None)
        more = more_flows(network, scores, found.values(), precision) if precision else None
        if more is None:
            break
        settings = replace(settings, flows=more)
        pending = [number for number, used in enumerate(methods) if used == "simulation"]
    for occupancy, score in zip(found.values(), scores, strict=True):
        warn_of_diagnostics(network, occupancy, score)
    needs_sla = settings.method == "auto" and has_sla(network)
    for number, candidate in enumerate(chosen if needs_sla else ()):
        if methods[number] == "exact":
            with one_thread():
                tail = find_occupancy(
                    candidate, "simulation", settings, _simulating(progress, candidate)
                )
            samples[number] = kpi_samples(network, tail)
            simulated = score_of(candidate, tail, samples[number])
            scores[number] = with_simulated_sla(scores[number], simulated)
    return with_paired_violations(scores, samples)


def sweep_all(
    call: Call, settings: Settings, points: int, workers: Workers, progress: Progress
) -> list[IsolationScore]:
    sweeps = sweep_networks(call.network.scenario, points)
    # Other processes cannot report.
    inner = progress if workers == Workers() else silent
    calls = []
    for own in call.candidates:
        # The highest loads leave no slice empty, so their chains are the largest.
        methods = {choose_method(own.on(sweep[-1]), settings.method) for sweep in sweeps.values()}
        method = methods.pop() if len(methods) == 1 else "simulation"
        calls += [
            (own.on(point), method, settings, _simulating(inner, own))
            for sweep in sweeps.values()
            for point in sweep
        ]
    occupancies = dict(workers.run(find_occupancy, calls, progress, "Sweeping loads"))
    found = ((own[0], occupancies[number]) for number, own in enumerate(calls))
    return [
        _isolation_score(call, {name: [next(found) for _ in own] for name, own in sweeps.items()})
        for _ in call.candidates
    ]


def _simulating(progress: Progress, candidate: Candidate) -> "partial[None]":
    return partial(progress, f"Simulating {candidate.policy.name}")


def _replayed(call: Call, settings: Settings, progress: Progress) -> list[Score]:
    if settings.method not in ("auto", "simulation"):
        raise MethodError(
            f'the method "{settings.method}" needs Poisson traffic, so it cannot go with arrivals. '
            "Leave the method out."
        )
    if settings.flows != DEFAULT_FLOWS:
        raise InputError("arrivals are replayed whole, so they cannot go with flows.")
    calls = [(candidate, _simulating(progress, candidate)) for candidate in call.candidates]
    assert call.options.traffic.arrivals is not None
    replay = Trace(call.network, call.options.traffic.arrivals, settings).replay
    results = [result for _, result in Workers().run(replay, calls, progress, "Scoring")]
    samples = [kpis for kpis, _ in results]
    scores = [
        replace(score_of(candidate, None, kpis), reassignments_per_event=Estimate(rate))
        for candidate, (kpis, rate) in zip(call.candidates, results, strict=True)
    ]
    for score in scores:
        warn_of_diagnostics(call.network, None, score)
    costs = [kpis.isolation_cost for kpis in samples]
    return with_paired_violations(with_differences(call, costs, scores), samples)


def _isolation_score(
    call: Call, sweeps: dict[str, list[tuple[Candidate, Occupancy]]]
) -> IsolationScore:
    network = call.network
    by_network = {name: [(own.network, found) for own, found in s] for name, s in sweeps.items()}
    estimates, half_width = isolation_figures(network, by_network)
    scores: dict[str, list[Score]] = {name: [] for name in sweeps}
    for name, sweep in sweeps.items():
        for point, occupancy in sweep:
            score = score_of(point, occupancy, kpi_samples(point.network, occupancy))
            warn_of_diagnostics(point.network, occupancy, score)
            scores[name].append(score)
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
    )
