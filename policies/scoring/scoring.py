"""Score a call's policies, and set them against each other: at one load, or over the sweeps."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analytic import Figures, Kpis, MethodError, Network, ResultWarning
from analytic.core.arrays import FloatArray
from analytic.queueing import intervals
from analytic.queueing.isolation import isolation_figures, sweep_networks
from analytic.queueing.kpis import KpiSamples, figures, kpi_samples
from analytic.queueing.measurements import has_sla
from analytic.queueing.occupancy import Occupancy
from policies.event.baselines import LookupTable
from policies.jobs import Job, Progress, Workers, run_side_by_side
from policies.loading import Call, needs_solving
from policies.scoring.diagnostics import Precision, diagnostics, starved_slices
from policies.scoring.methods import (
    Settings,
    Stages,
    Trace,
    check_flows,
    choose_method,
    obstacle_to_solving,
    owner_of,
)
from policies.scoring.scores import IsolationScore, Regime, Score, WorstTenant
from policies.toolkit.base import Candidate, Estimate, Gap
from ranslice_gym.settings import silent
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS
from ranslice_gym.traffic.sizes import check_tail

# The approximations are not costs that a policy really has, so they are not ranked.
_TRUE_METHODS = ("exact", "simulation", "replay")


class _Finding(NamedTuple):
    """What one method gives for one policy. A replay has no long-run `occupancy`."""

    occupancy: Occupancy | None
    samples: KpiSamples
    score: Score


def score_all(
    call: Call, settings: Settings, precision: Precision | None = None, progress: Progress = silent
) -> list[Score]:
    network, candidates = call.network, call.candidates
    if call.options.traffic.arrivals is not None:
        findings = _replayed(call, settings, progress)
        scores = _compared(call, findings, against_first=False)
    else:
        methods = [_methods(c, choose_method(c, settings.method), settings) for c in candidates]
        stages = Stages(candidates, methods, settings)
        occupancies = stages.until_known(progress)
        while True:
            findings = list(map(_findings, candidates, occupancies))
            scores = _compared(call, findings, against_first=bool(precision))
            more = precision and precision.more_flows(network, scores, occupancies, stages.flows)
            if not more:
                break
            occupancies = stages.go_on_to(more, progress)
    for by_method in findings:
        _warn(network, by_method)
    return scores


def sweep_all(
    call: Call, settings: Settings, points: int, workers: Workers | None, progress: Progress
) -> list[IsolationScore]:
    """With no `workers`, the policies run side by side in this process."""
    sweeps, task = sweep_networks(call.network.scenario, points), "Sweeping loads"
    networks = [network for sweep in sweeps.values() for network in sweep]
    calls = []
    for candidate in call.candidates:
        # The highest loads leave no slice empty, so their chains are the largest.
        needed = {choose_method(candidate.on(s[-1]), settings.method) for s in sweeps.values()}
        methods = _methods(candidate, needed.pop() if len(needed) == 1 else "simulation", settings)
        calls += [(candidate.on(network), methods, settings) for network in networks]
    if workers is None or workers == Workers():
        jobs = [Job(partial(_find_by_each, *job), owner_of(job[0])) for job in calls]
        cores = 1 if workers else settings.jobs
        occupancies = dict(enumerate(run_side_by_side(jobs, cores, progress, task)))
    else:
        occupancies = dict(workers.run(_find_by_each, calls, progress, task))
    findings = (_findings(job[0], occupancies[number]) for number, job in enumerate(calls))
    scores = []
    for _ in call.candidates:
        swept = {name: [(point, next(findings)) for point in s] for name, s in sweeps.items()}
        scores.append(_isolation_score(call.network, swept))
    return scores


def _methods(candidate: Candidate, method: str, settings: Settings) -> list[str]:
    """No solver gives the tail of the delay, so "auto" also simulates if there is an SLA."""
    drawn = candidate.network.scenario.providers if method == "simulation" else ()
    for model in map(candidate.options.flow_model.of, drawn):
        check_tail(model.flow_sizes, model.flow_size_cv, max(settings.most_flows, DEFAULT_FLOWS))
    needs_tail = settings.method == "auto" and method == "exact" and has_sla(candidate.network)
    return [method, "simulation"] if needs_tail else [method]


def _find_by_each(
    candidate: Candidate, methods: list[str], settings: Settings, progress: Progress = silent
) -> list[Occupancy]:
    return Stages([candidate], [methods], settings, is_a_job=True).until_known(progress)[0]


def _findings(candidate: Candidate, occupancies: list[Occupancy]) -> list[_Finding]:
    lone_rate_mbps = tuple(candidate.task.lone_rate_mbps(candidate.network).tolist())
    findings, latency_s = [], tuple(candidate.task.latency_s(candidate.network).tolist())
    for occupancy in occupancies:
        occupancy = replace(occupancy, lone_rate_mbps=lone_rate_mbps, latency_s=latency_s)
        samples, moves = kpi_samples(candidate.network, occupancy), None
        if occupancy.reassignments is not None:
            events = np.where(samples.events_per_s > 0, samples.events_per_s, 1)
            moves = _estimate(intervals.resample(occupancy, occupancy.reassignments, None) / events)
        findings.append(_finding(candidate, occupancy, samples, moves))
    return findings


def _replayed(call: Call, settings: Settings, progress: Progress) -> list[list[_Finding]]:
    if needs_solving(settings.method):
        raise MethodError(
            f'the method "{settings.method}" needs Poisson traffic, so it cannot go with arrivals. '
            "Leave the method out."
        )
    check_flows(settings.flows, arrivals := call.options.traffic.arrivals)
    assert arrivals is not None
    replay, candidates = Trace(call.network, arrivals, settings).replay, call.candidates
    jobs = [Job(partial(replay, candidate), owner_of(candidate)) for candidate in candidates]
    results = run_side_by_side(jobs, settings.jobs, progress, "Scoring")
    return [
        [_finding(candidate, None, samples, Estimate(moves))]
        for candidate, (samples, moves) in zip(candidates, results, strict=True)
    ]


def _finding(
    candidate: Candidate, occupancy: Occupancy | None, samples: KpiSamples, moves: Estimate | None
) -> _Finding:
    """`moves` are the reassignments per event."""
    (policy, network, options), task, idle = candidate, candidate.task.public, candidate.task.idle
    estimates, half_width = figures(network, samples)
    is_steady = occupancy is not None and not occupancy.changing_load
    regimes = _regimes(network, occupancy) if occupancy and occupancy.has_two_regimes else None
    violations = samples.sla_violations
    score = Score(
        **vars(estimates),
        policy=policy.name,
        method=occupancy.method if occupancy else "replay",
        idle=idle,
        half_width=half_width,
        converged=(occupancy is None or occupancy.converged) and not regimes,
        residual=occupancy.residual if occupancy else None,
        regimes=regimes,
        starved=starved_slices(network, estimates, is_steady, bool(task)) if idle or task else (),
        reassignments_per_event=moves if candidate.task.moves_flows else None,
        task=task,
        sla_violations=None if violations is None else _estimate(violations),
        worst_tenant=_worst_tenant(estimates, half_width),
        fidelity=str(options.flow_model.within(network.scenario).fidelity),
    )
    return _Finding(occupancy, samples, score)


def _estimate(samples: FloatArray) -> Estimate:
    half_width = float(intervals.half_width(samples)) if len(samples) > 1 else None
    return Estimate(float(samples[0]), half_width)


def loaded_tenants(estimates: Figures) -> list[str]:
    return [name for name, k in estimates.tenants.items() if k.throughput_mbps or k.blocking]


def _worst_tenant(estimates: Figures, half_width: Figures | None) -> WorstTenant | None:
    figure = "blocking" if estimates.network.violations is None else "violations"
    shares = {name: getattr(estimates.tenants[name], figure) for name in loaded_tenants(estimates)}
    if len(shares) < 2:
        return None
    name = max(shares, key=shares.__getitem__)
    spread = getattr(half_width.tenants[name], figure) if half_width else None
    return WorstTenant(name, figure, shares[name], spread)


def _regimes(network: Network, occupancy: Occupancy) -> dict[str, Regime]:
    regimes, apart = {}, replace(occupancy, transients=None, has_two_regimes=False)
    for first, name in enumerate(("from_empty", "from_full")):
        arrays: dict[str, Any] = {
            k: runs[first::2] for k, runs in vars(occupancy).items() if type(runs) is np.ndarray
        }
        half = replace(apart, **arrays, measured_s=occupancy.measured_s / 2)
        estimates, half_width = figures(network, kpi_samples(network, half))
        assert half_width is not None
        regimes[name] = Regime(**vars(estimates), half_width=half_width)
    return regimes


def with_simulated_sla(exact: Score, simulated: Score) -> Score:
    """No solver gives the tail of the delay. The half-widths of the solved figures are 0."""

    def merged(sampled: Figures, is_value: bool) -> Figures:
        def kpis(solved: Kpis, tail: Kpis) -> Kpis:
            known = {name: value for name, value in vars(solved).items() if value is not None}
            return replace(tail, **(known if is_value else dict.fromkeys(known, 0.0)))

        return Figures(
            isolation_cost=exact.isolation_cost if is_value else 0.0,
            network=kpis(exact.network, sampled.network),
            tenants={name: kpis(k, sampled.tenants[name]) for name, k in exact.tenants.items()},
            slices={name: kpis(k, sampled.slices[name]) for name, k in exact.slices.items()},
            cells={name: kpis(k, sampled.cells[name]) for name, k in exact.cells.items()},
        )

    assert simulated.half_width
    return replace(
        exact,
        **vars(merged(simulated, is_value=True)),
        half_width=merged(simulated.half_width, is_value=False),
        sla_violations=simulated.sla_violations,
        worst_tenant=simulated.worst_tenant,
        converged=exact.converged and simulated.converged,
        regimes=simulated.regimes,
        starved=tuple(dict.fromkeys(exact.starved + simulated.starved)),
    )


def _with_sla(score: Score, by_method: list[_Finding]) -> Score:
    return with_simulated_sla(score, by_method[1].score) if by_method[1:] else score


def _compared(call: Call, findings: list[list[_Finding]], against_first: bool) -> list[Score]:
    """Each policy's score, with its paired differences from the baseline's."""
    ranked = _ranked(call, [by_method[0] for by_method in findings], against_first)
    scores = list(map(_with_sla, ranked, findings))
    tails = [by_method[-1] for by_method in findings]
    if len(scores) < 2 or any(tail.samples.sla_violations is None for tail in tails):
        return scores
    return [
        replace(score, sla_violations_over_first=_difference("sla_violations", tail, tails[0]))
        for score, tail in zip(scores, tails, strict=True)
    ]


def _ranked(call: Call, findings: Sequence[_Finding], against_first: bool) -> list[Score]:
    if not findings or findings[0].score.method not in _TRUE_METHODS:
        return [finding.score for finding in findings]
    candidates, gap = call.candidates, None
    pairs = zip(candidates, findings, strict=True)
    lt = next((finding for c, finding in pairs if type(c.policy) is LookupTable), None)
    is_lt_simulated = lt is not None and len(lt.samples.isolation_cost) > 1
    if not obstacle_to_solving(candidates[0]):
        gap = call.toolkit.gap(call.network, call.options.task, candidates)
    if isinstance(gap, Gap) and lt and not is_lt_simulated:
        gap = replace(gap, lt_cost=float(lt.samples.isolation_cost[0]))
    against_first |= call.options.task.is_periodic and len(findings) > 1
    ranked = []
    for finding in findings:
        score, over = finding.score, _difference("isolation_cost", finding, lt) if lt else None
        if over is None and against_first:
            over_first = _difference("isolation_cost", finding, findings[0])
            score = replace(score, cost_over_first=over_first)
        if gap and over and is_lt_simulated and len(finding.samples.isolation_cost) > 1:
            # Common random numbers cancel much of the noise in the difference.
            closed = gap.closed_by(gap.baseline_cost + over.value, over.half_width)
        else:
            spread = score.half_width.isolation_cost if score.half_width else None
            closed = gap.closed_by(score.isolation_cost, spread) if gap else None
        ranked.append(replace(score, cost_over_lt=over, gap=gap, gap_closed=closed))
    return ranked


def _difference(figure: str, finding: _Finding, baseline: _Finding) -> Estimate:
    samples = getattr(finding.samples, figure), getattr(baseline.samples, figure)
    with np.errstate(invalid="ignore"):
        paired = _estimate(samples[0] - samples[1])
    if finding is baseline or not (finding.score.regimes or baseline.score.regimes):
        return paired
    # In the long run each may be in either regime, whatever the other does.
    return Estimate(paired.value, sum(_estimate(each).half_width or 0 for each in samples))


def _warn(network: Network, by_method: list[_Finding]) -> None:
    given: list[str] = []
    sources = "", "in the simulation of its SLAs, "
    for (occupancy, _, score), source in zip(by_method, sources, strict=False):
        for diagnostic in diagnostics(network, occupancy, score):
            if diagnostic not in given:
                given.append(diagnostic)
                message = f'{network.scenario.name}, policy "{score.policy}": {source}{diagnostic}'
                warnings.warn(message, ResultWarning, stacklevel=4)


def _isolation_score(
    network: Network, sweeps: dict[str, list[tuple[Network, list[_Finding]]]]
) -> IsolationScore:
    scores: dict[str, list[Score]] = {name: [] for name in sweeps}
    states: dict[str, list[tuple[Network, Occupancy]]] = {name: [] for name in sweeps}
    for name, sweep in sweeps.items():
        for point, by_method in sweep:
            _warn(point, by_method)
            occupancy, _, score = by_method[0]
            assert occupancy
            states[name].append((point, occupancy))
            scores[name].append(_with_sla(score, by_method))
    estimates, half_width = isolation_figures(network, states)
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
