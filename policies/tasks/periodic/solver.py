"""A periodic task's exact scores, and its optimum."""

from typing import Any

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.errors import MethodError, check_choice
from analytic.markov.state_space import spaces_of
from analytic.metrics.kpis import kpi_samples
from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from analytic.solvers import periodic
from analytic.solvers.periodic_optimum import can_enumerate, round_work
from policies.adapters.claims import check_steady, decisions, reads_only_counts
from policies.tasks.base import Candidate
from policies.tasks.gaps import ControlGap
from policies.tasks.periodic.baselines import BestFixed, Fixed, periodic_optimum

# Each takes a second or two.
_QUICK_STATES, _QUICK_WORK, _QUICK_ROUND_WORK, _QUICK_STATIC_STATES = 3_000, 3e9, 1e9, 200_000


def is_quick(candidate: Candidate) -> bool:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    if isinstance(policy, Fixed):
        known = None if isinstance(policy, BestFixed) else policy.decision(resources)
        spaces = spaces_of(network, resources.groups(known))
        return sum(space.size for space in spaces) <= _QUICK_STATIC_STATES
    states = periodic.joint_space(resources).size
    if task.action_delay or states > _QUICK_STATES:
        return False
    is_small = states * periodic.work_per_start(resources, task.period_s) <= _QUICK_WORK
    return is_small and reads_only_counts(policy, network, task)


def check_method(candidate: Candidate, method: str) -> None:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    check_choice(f"method for the {task.name} task:", method, ("auto", "exact", "simulation"))
    if not reads_only_counts(policy, network, task):
        raise MethodError(
            f'the method "exact" does not apply to policy "{policy.name}", which depends on more '
            'than the flow counts. Use the method "simulation" instead.'
        )
    if isinstance(policy, Fixed):
        periodic.static_spaces(resources, resources.own_decision())
    elif task.action_delay:
        raise MethodError(
            'the method "exact" needs an action_delay of 0, unless the ratios never change. Use '
            'the method "simulation" instead.'
        )
    else:
        periodic.check_solvable(resources, task.period_s, 'the method "simulation"')


def solve(candidate: Candidate, method: str, seed: int) -> Occupancy:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    if isinstance(policy, Fixed):
        return periodic.solve_static(resources, policy.decision(resources))

    def rule(flows: IntArray) -> Any:
        halves = np.hsplit(decisions(policy, network, task, flows), 2)
        return resources.decision_type(*map(np.ascontiguousarray, halves))

    check_steady(policy, network, task)
    return periodic.solve_periodic(resources, task.period_s, rule)


def gap(
    network: Network, task: Any, best_static: BestFixed, is_asked_for: bool
) -> ControlGap | None:
    """A controller whose actions are late cannot reach the optimum, so it has no gap."""
    resources = task.resources(network)
    try:
        is_quick = round_work(resources, task.period_s) <= _QUICK_ROUND_WORK
    except MethodError:
        return None
    is_quick &= periodic.joint_space(resources).size <= _QUICK_STATES and can_enumerate(resources)
    if task.action_delay or not (is_quick or is_asked_for):
        return None
    optimum = periodic_optimum(resources, task.period_s)
    static = periodic.solve_static(resources, best_static.decision(resources))
    static_cost = float(kpi_samples(network, static).isolation_cost[0])
    return ControlGap(static_cost, optimum.cost, optimum.lower_bound)
