"""Searches over every decision of a small network: for one period, for all time, and unchanging.

For any function h of the state, no controller costs less than the minimum, over states and
decisions, of the period's mean cost plus the expected rise of h. That proves the optimum.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.event.optimum import CERTIFIED_GAP, MAX_ROUNDS
from analytic.event.reward_shaping import separate_values, state_costs
from analytic.periodic.exact import (
    MAX_STATES,
    PeriodicChain,
    UniformisedChain,
    all_flows,
    check_solvable,
    joint_space,
    work_per_start,
)
from analytic.periodic.resources import Resources
from analytic.queueing.chain import Chain

MAX_DECISIONS = 50_000
# For one round over all decisions: about ten seconds.
MAX_ROUND_WORK = 3e10
_TIE, _SCREENING_JUMPS, _MOST_ENUMERATED_STATES = 1e-10, 500, 10_000_000


class PeriodicOptimum(NamedTuple):
    """The decision in each state, its isolation cost, and the cost that none can go below."""

    table: Any
    cost: float
    lower_bound: float

    @property
    def certified(self) -> bool:
        return self.cost - self.lower_bound <= CERTIFIED_GAP * self.cost


def round_work(resources: Resources, period_s: float) -> float:
    """Raises `MethodError` if the decisions cannot all be tried in every state."""
    instead, name = f'the policy "{resources.simpler_policy}"', resources.network.scenario.name
    check_solvable(resources, period_s, instead)
    count, each = resources.decision_count(), work_per_start(resources, period_s)
    if count > MAX_DECISIONS or count * each > MAX_ROUND_WORK:
        raise MethodError(
            f"{name}: it has {resources.in_words(count)}, which are too many to try in each of "
            f"{joint_space(resources).size:,} states. Use {instead} instead."
        )
    return count * each


def lookahead_table(resources: Resources, period_s: float) -> Any:
    """In each state, the decision with the least expected cost over the coming period."""
    round_work(resources, period_s)
    space = joint_space(resources)
    if not len(space.slices):
        return resources.every_decision().rows([0])
    return resources.every_decision().rows(_improve(resources, period_s, np.zeros(space.size))[0])


def find_periodic_optimum(resources: Resources, period_s: float) -> PeriodicOptimum:
    round_work(resources, period_s)
    space, decisions = joint_space(resources), resources.every_decision()
    unloaded = float((resources.network.arrival_rate == 0).mean())
    if not len(space.slices):
        return PeriodicOptimum(decisions.rows([0]), 1.0, 1.0)
    cost, lower_bound = state_costs(space), -np.inf
    choices, _ = _improve(resources, period_s, separate_values(space) / period_s)
    for _ in range(MAX_ROUNDS):
        table = decisions.rows(choices)
        values = PeriodicChain(resources, period_s, table).solve(cost)[1]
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
    if states > MAX_STATES:
        return False
    return resources.decision_count() <= min(MAX_DECISIONS, _MOST_ENUMERATED_STATES / states)


def best_static_decision(resources: Resources, start: Any) -> Any:
    """The best of all unchanging decisions. Most are ruled out by a bound, and never solved."""
    space = joint_space(resources)
    cost, flows = state_costs(space), all_flows(space)

    def solved(service: FloatArray) -> tuple[float, FloatArray]:
        chain = Chain(space, service)
        probability = chain.stationary().value
        values = chain.relative_values(probability, cost, separate_values(space)).value
        return float(probability @ cost), values

    best, decisions = start, resources.every_fixed_decision()
    least, values = solved(resources.service_rates(start, flows)[:, space.slices].T.copy())
    for number, service in enumerate(_every_service(resources, decisions)):
        if not UniformisedChain(space, service, 1e-9).exceeds(
            cost, values, least, _SCREENING_JUMPS
        ):
            own_cost, own_values = solved(service)
            if own_cost < least * (1 - _TIE):
                best, least, values = decisions.rows([number]), own_cost, own_values
    return best


def _every_service(resources: Resources, decisions: Any) -> Iterator[FloatArray]:
    space = joint_space(resources)
    flows = all_flows(space)
    for number in range(len(decisions[0])):
        rates = resources.service_rates(decisions.rows(slice(number, number + 1)), flows)
        yield rates[:, space.slices].T.copy()


def _improve(
    resources: Resources, period_s: float, final: FloatArray
) -> tuple[IntArray, FloatArray]:
    """In each state, the decision with the least mean cost plus expected `final`, and that sum."""
    space = joint_space(resources)
    cost, choices = state_costs(space), np.zeros(space.size, np.int64)
    best, tie = np.full(space.size, np.inf), _TIE * (1 + np.abs(final).max())
    for number, service in enumerate(_every_service(resources, resources.every_decision())):
        values = UniformisedChain(space, service, period_s).values(cost, final)
        choices[values < best - tie] = number
        np.minimum(best, values, out=best)
    return choices, best
