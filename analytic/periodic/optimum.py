"""Searches over every decision of a small network: for one period, for all time, and unchanging.

For any function h of the state, no controller costs less than the minimum, over states and
decisions, of the period's mean cost plus the expected rise of h. That proves the optimum.
"""

from typing import Generic, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.event.optimum import CERTIFIED_GAP, MAX_ROUNDS
from analytic.event.reward_shaping import separate_values, state_costs
from analytic.periodic import exact
from analytic.periodic.exact import every_service, joint_space, uniformised
from analytic.periodic.resources import Decision, Resources
from analytic.queueing.chain import Chain

# For one round over all decisions: about ten seconds.
_MAX_DECISIONS, _MAX_ROUND_WORK = 50_000, 3e10
_MOST_ENUMERATED_STATES = 10_000_000
# Costs that differ by less differ only by rounding, and then the earlier decision wins.
_TIE = 1e-10
# Value iteration rules out most decisions within this many. The rest are solved.
_SCREENING_JUMPS = 500


class PeriodicOptimum(NamedTuple, Generic[Decision]):
    """The decision in each state, its isolation cost, and the cost that none can go below."""

    table: Decision
    cost: float
    lower_bound: float

    @property
    def certified(self) -> bool:
        return self.cost - self.lower_bound <= CERTIFIED_GAP * self.cost


def round_work(resources: Resources, period_s: float) -> float:
    """Raises `MethodError` if the decisions cannot all be tried in every state."""
    instead, name = f'the policy "{resources.simpler_policy}"', resources.network.scenario.name
    exact.check_solvable(resources, period_s, instead)
    count, each = resources.decision_count, exact.work_per_start(resources, period_s)
    if count > _MAX_DECISIONS or count * each > _MAX_ROUND_WORK:
        raise MethodError(
            f"{name}: it has {resources.in_words(count)}, which are too many to try in each of "
            f"{joint_space(resources).size:,} states. Use {instead} instead."
        )
    return count * each


def lookahead_table(resources: Resources[Decision], period_s: float) -> Decision:
    """In each state, the decision with the least expected cost over the coming period."""
    round_work(resources, period_s)
    space = joint_space(resources)
    if not len(space.slices):
        return resources.every_decision.rows([0])
    return resources.every_decision.rows(_improve(resources, period_s, np.zeros(space.size))[0])


def find_periodic_optimum(resources: Resources, period_s: float) -> PeriodicOptimum:
    round_work(resources, period_s)
    space, decisions = joint_space(resources), resources.every_decision
    unloaded = float((resources.network.arrival_rate == 0).mean())
    if not len(space.slices):
        return PeriodicOptimum(decisions.rows([0]), 1.0, 1.0)
    cost, lower_bound = state_costs(space), -np.inf
    choices, _ = _improve(resources, period_s, separate_values(space) / period_s)
    for _ in range(MAX_ROUNDS):
        table = decisions.rows(choices)
        values = exact.PeriodicChain(resources, period_s, table).solve(cost)[1]
        # The solver's convention makes h of the empty state the mean cost.
        mean_cost = float(values[0])
        choices, best = _improve(resources, period_s, values)
        lower_bound = max(lower_bound, float((best - values).min()))
        if mean_cost - lower_bound <= 0.1 * CERTIFIED_GAP * mean_cost:
            break
    return PeriodicOptimum(table, unloaded + mean_cost, unloaded + min(lower_bound, mean_cost))


def can_enumerate(resources: Resources) -> bool:
    """Whether `best_static_decision` is quick."""
    states = joint_space(resources).size
    if states > exact.MAX_STATES:
        return False
    return resources.decision_count <= min(_MAX_DECISIONS, _MOST_ENUMERATED_STATES / states)


def best_static_decision(resources: Resources[Decision], start: Decision) -> Decision:
    """The best of all unchanging decisions. Most are ruled out by a bound, and never solved."""
    space = joint_space(resources)
    cost = state_costs(space)

    def solved(service: FloatArray) -> tuple[float, FloatArray]:
        chain = Chain(space, service)
        probability = chain.stationary().value
        values = chain.relative_values(probability, cost, separate_values(space)).value
        return float(probability @ cost), values

    best, decisions = start, resources.every_fixed_decision()
    least, values = solved(next(every_service(resources, start)))
    for number, service in enumerate(every_service(resources, decisions)):
        jump = uniformised(space, service)
        scratch = np.stack([values * jump.rate, values])
        if not exact.costs_more(jump, cost, scratch, least, _SCREENING_JUMPS):
            trial_cost, trial_values = solved(service)
            if trial_cost < least * (1 - _TIE):
                best, least, values = decisions.rows([number]), trial_cost, trial_values
    return best


def _improve(
    resources: Resources, period_s: float, final: FloatArray
) -> tuple[IntArray, FloatArray]:
    """In each state, the decision with the least mean cost plus expected `final`, and that sum."""
    space = joint_space(resources)
    cost, choices = state_costs(space), np.zeros(space.size, np.int64)
    best, tie = np.full(space.size, np.inf), _TIE * (1 + np.abs(final).max())
    for number, service in enumerate(every_service(resources, resources.every_decision)):
        values = exact.period_values(uniformised(space, service), period_s, cost, final)
        choices[values < best - tie] = number
        np.minimum(best, values, out=best)
    return choices, best
