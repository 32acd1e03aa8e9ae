"""From what a method found to a `Score`, with its difference from the baseline's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network.network import Network
from analytic.queueing import intervals
from analytic.queueing.kpis import Figures, Kpis, KpiSamples, figures, kpi_samples
from analytic.queueing.occupancy import Occupancy
from policies.event.baselines import LookupTable
from policies.resolving import Call
from policies.scoring.diagnostics import starved_slices
from policies.scoring.methods import obstacle_to_solving
from policies.scoring.scores import Regime, Score, WorstTenant
from policies.toolkit.base import Candidate
from policies.toolkit.gaps import Estimate, Gap


def score_of(candidate: Candidate, occupancy: Occupancy | None, samples: KpiSamples) -> Score:
    """A replay has no long-run state, so its `occupancy` is None."""
    (policy, network, options), task, idle = candidate, candidate.task.public, candidate.task.idle
    estimates, half_width = figures(network, samples)
    moves = candidate.task.moves_flows
    is_steady = occupancy is not None and not occupancy.changing_load
    regimes = _regimes(network, occupancy) if occupancy and occupancy.has_two_regimes else None
    return Score(
        **vars(estimates),
        policy=policy.name,
        method=occupancy.method if occupancy else "replay",
        idle=idle,
        half_width=half_width,
        converged=(occupancy is None or occupancy.converged) and not regimes,
        residual=occupancy.residual if occupancy else None,
        regimes=regimes,
        starved=starved_slices(network, estimates, is_steady, bool(task)) if idle or task else (),
        reassignments_per_event=_per_event(occupancy, samples) if occupancy and moves else None,
        task=task,
        sla_violations=None if samples.sla_violations is None else estimate(samples.sla_violations),
        worst_tenant=_worst_tenant(estimates, half_width),
        fidelity=str(options.flow_model.within(network.scenario).fidelity),
    )


def loaded_tenants(found: Figures) -> list[str]:
    return [name for name, own in found.tenants.items() if own.throughput_mbps or own.blocking]


def _worst_tenant(found: Figures, half_width: Figures | None) -> WorstTenant | None:
    figure = "blocking" if found.network.violations is None else "violations"
    shares = {name: getattr(found.tenants[name], figure) for name in loaded_tenants(found)}
    if len(shares) < 2:
        return None
    name = max(shares, key=shares.__getitem__)
    spread = getattr(half_width.tenants[name], figure) if half_width else None
    return WorstTenant(name, figure, shares[name], spread)


def estimate(samples: FloatArray) -> Estimate:
    half_width = float(intervals.half_width(samples)) if len(samples) > 1 else None
    return Estimate(float(samples[0]), half_width)


def with_simulated_sla(exact: Score, simulated: Score) -> Score:
    """No solver gives the tail of the delay. The half-widths of the solved figures are 0."""

    def merged(solved: Figures, sampled: Figures, is_value: bool) -> dict[str, Any]:
        def kpis(own: Kpis, tail: Kpis) -> Kpis:
            known = {name: value for name, value in vars(own).items() if value is not None}
            return replace(tail, **(known if is_value else dict.fromkeys(known, 0.0)))

        return {
            "isolation_cost": solved.isolation_cost if is_value else 0.0,
            "network": kpis(solved.network, sampled.network),
            "tenants": {n: kpis(own, sampled.tenants[n]) for n, own in solved.tenants.items()},
            "slices": {n: kpis(own, sampled.slices[n]) for n, own in solved.slices.items()},
            "cells": {n: kpis(own, sampled.cells[n]) for n, own in solved.cells.items()},
        }

    assert simulated.half_width
    return replace(
        exact,
        **merged(exact, simulated, True),
        half_width=Figures(**merged(exact, simulated.half_width, False)),
        sla_violations=simulated.sla_violations,
        worst_tenant=simulated.worst_tenant,
        converged=exact.converged and simulated.converged,
        regimes=simulated.regimes,
        starved=tuple(dict.fromkeys(exact.starved + simulated.starved)),
    )


def with_paired_violations(scores: list[Score], samples: Sequence[KpiSamples]) -> list[Score]:
    shares = [own.sla_violations for own in samples if own.sla_violations is not None]
    if len(shares) < max(len(scores), 2):
        return scores
    pairs = [(share, bool(score.regimes)) for share, score in zip(shares, scores, strict=True)]
    return [
        replace(score, sla_violations_over_first=difference(own, pairs[0]))
        for score, own in zip(scores, pairs, strict=True)
    ]


def difference(own: tuple[FloatArray, bool], other: tuple[FloatArray, bool]) -> Estimate:
    """Of two policies' samples of a figure, each given with whether it has two regimes."""
    with np.errstate(invalid="ignore"):
        paired = estimate(own[0] - other[0])
    if own is other or not (own[1] or other[1]):
        return paired
    # In the long run each may be in either regime, whatever the other does.
    return Estimate(paired.value, sum(estimate(each).half_width or 0 for each, _ in (own, other)))


def _per_event(occupancy: Occupancy, samples: KpiSamples) -> Estimate | None:
    if occupancy.reassignments is None:
        return None
    events = np.where(samples.events_per_s > 0, samples.events_per_s, 1)
    return estimate(intervals.resample(occupancy, occupancy.reassignments, None) / events)


def _regimes(network: Network, occupancy: Occupancy) -> dict[str, Regime]:
    regimes = {}
    for first, name in enumerate(("from_empty", "from_full")):
        arrays: dict[str, Any] = {
            key: own[first::2] for key, own in vars(occupancy).items() if type(own) is np.ndarray
        }
        half = Occupancy(
            occupancy.method,
            **arrays,
            measured_s=occupancy.measured_s / 2,
            changing_load=occupancy.changing_load,
            lone_rate_mbps=occupancy.lone_rate_mbps,
            service=occupancy.service,
        )
        estimates, half_width = figures(network, kpi_samples(network, half))
        assert half_width is not None
        regimes[name] = Regime(**vars(estimates), half_width=half_width)
    return regimes


# The approximations are not costs that a policy really has, so they are not ranked.
_TRUE_METHODS = ("exact", "simulation", "replay")


def with_differences(
    call: Call, costs: Sequence[FloatArray], scores: Sequence[Score], against_first: bool = False
) -> list[Score]:
    """`costs` are the samples of each score's isolation cost."""
    if not scores or scores[0].method not in _TRUE_METHODS:
        return list(scores)
    chosen, gap = call.candidates, None
    lt = next((n for n, own in enumerate(chosen) if type(own.policy) is LookupTable), None)
    if not obstacle_to_solving(chosen[0]):
        gap = call.toolkit.gap(call.network, call.options.task, chosen)
    against_first |= call.toolkit.compares_with_first and len(scores) > 1
    if isinstance(gap, Gap) and lt is not None and len(costs[lt]) == 1:
        gap = replace(gap, lt_cost=float(costs[lt][0]))
    pairs = [(cost, bool(score.regimes)) for cost, score in zip(costs, scores, strict=True)]
    ranked = []
    for number, score in enumerate(scores):
        over = None if lt is None else difference(pairs[number], pairs[lt])
        if over is None and against_first:
            score = replace(score, cost_over_first=difference(pairs[number], pairs[0]))
        if gap and over and lt is not None and len(costs[lt]) > 1 and len(costs[number]) > 1:
            # Common random numbers cancel much of the noise in the difference.
            closed = gap.closed_by(gap.baseline_cost + over.value, over.half_width)
        else:
            spread = score.half_width.isolation_cost if score.half_width else None
            closed = gap.closed_by(score.isolation_cost, spread) if gap else None
        ranked.append(replace(score, cost_over_lt=over, gap=gap, gap_closed=closed))
    return ranked
