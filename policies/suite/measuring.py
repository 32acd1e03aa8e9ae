"""A policy's figure on a task of the suite."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from analytic.core.errors import InputError, MethodError
from analytic.network import Network
from policies.evaluation.methods import Settings
from policies.evaluation.scores import Score
from policies.evaluation.scoring import score_all
from policies.resolving import resolve
from policies.suite.definitions import SuiteTask, kind_of


class Measured(NamedTuple):
    figure: float
    half_width: float
    method: str
    converged: bool
    fidelity: str


def measured(task: SuiteTask, source: Any) -> Measured:
    scores = [_score(task, Network(name), source) for name in task.scenarios]
    figures, half_widths = np.transpose([_figure(task, own) for own in scores])
    return Measured(
        float(figures.mean()),
        float(np.linalg.norm(half_widths) / len(scores)),
        scores[0].method,
        all(own.converged for own in scores),
        scores[0].fidelity,
    )


def _score(task: SuiteTask, network: Network, source: Any) -> Score:
    """Exact wherever it can be. With an SLA, late flows are always simulated."""
    keywords = task.options | {"task": kind_of(task)}
    if task.max_violations:
        keywords["max_violations"] = task.max_violations
    # With the seed of the LT's ties.
    call = resolve(network, [source], keywords, seed=0)
    if call.candidates[0].task.idle:
        raise InputError(f"{task.name} lets no flow wait beside a vacant channel, but this idles.")
    if task.figure == "cost":
        with suppress(MethodError):
            return score_all(call, Settings("exact", jobs=1))[0]
    return score_all(call, Settings("simulation", task.flows, task.scoring_seed, jobs=1))[0]


def _figure(task: SuiteTask, score: Score) -> tuple[float, float]:
    spread: Any = score.half_width
    if task.figure == "cost":
        return score.isolation_cost, spread.isolation_cost if spread else 0.0
    violations: Any = score.sla_violations
    if task.figure == "violations":
        return violations.value, violations.half_width
    assert task.max_violations
    assert score.network.spectrum is not None
    # Passing the limit by a tenth of itself costs a tenth of the spectrum, far more than it saves.
    penalty, highest = (
        max(own / task.max_violations - 1, 0)
        for own in (violations.value, violations.value + violations.half_width)
    )
    return score.network.spectrum + penalty, spread.network.spectrum + highest - penalty
