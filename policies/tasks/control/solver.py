"""The control task's exact scores, and its optimum."""

from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.errors import MethodError, check_choice
from analytic.divisions.pools import Division
from analytic.markov.state_space import total_states
from analytic.metrics.kpis import kpi_samples
from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from analytic.solvers import periodic
from analytic.solvers.periodic_optimum import round_work
from policies.adapters.claims import check_steady, decisions, reads_only_counts
from policies.tasks.base import Candidate
from policies.tasks.control.baselines import PeriodicOptimal, Static, periodic_optimum
from policies.tasks.control.best_static import BestStatic, can_enumerate
from policies.tasks.gaps import ControlGap
from ranslice_gym.tasks.control.task import ControlTask

# Each takes a second or two.
_QUICK_STATES, _QUICK_WORK, _QUICK_ROUND_WORK, _QUICK_STATIC_STATES = 3_000, 3e9, 1e9, 200_000


def is_quick(candidate: Candidate) -> bool:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    if isinstance(policy, Static):
        is_apart = type(policy) is Static or not task.reslice
        return total_states(network, separable=is_apart) <= _QUICK_STATIC_STATES
    states = periodic.joint_space(resources).size
    is_small = states <= _QUICK_STATES
    is_small = (
        is_small and states * periodic.work_per_start(resources, task.period_s) <= _QUICK_WORK
    )
    return is_small and reads_only_counts(policy, network, task)


def check_method(candidate: Candidate, method: str) -> None:
    policy, network, options = candidate
    check_choice("method for the control task:", method, ("auto", "exact", "simulation"))
    if not reads_only_counts(policy, network, options.task):
        raise MethodError(
            f'the method "exact" does not apply to policy "{policy.name}", which depends on more '
            'than the flow counts. Use the method "simulation" instead.'
        )
    resources = options.task.resources(network)
    if isinstance(policy, Static):
        periodic.static_spaces(resources, Static().division(resources))
    else:
        periodic.check_solvable(resources, options.task.period_s, 'the method "simulation"')


def solve(candidate: Candidate, method: str, seed: int) -> Occupancy:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    if isinstance(policy, Static):
        return periodic.solve_static(resources, policy.division(resources))

    def rule(flows: IntArray) -> Division:
        halves = np.hsplit(decisions(policy, network, task, flows), 2)
        return Division(*map(np.ascontiguousarray, halves))

    check_steady(policy, network, task)
    return periodic.solve_periodic(resources, task.period_s, rule)


def gap(network: Network, task: ControlTask, candidates: Sequence[Candidate]) -> ControlGap | None:
    resources = task.resources(network)
    try:
        is_quick = round_work(resources, task.period_s) <= _QUICK_ROUND_WORK
    except MethodError:
        return None
    is_quick &= periodic.joint_space(resources).size <= _QUICK_STATES and can_enumerate(resources)
    if not is_quick and not any(isinstance(own.policy, PeriodicOptimal) for own in candidates):
        return None
    optimum = periodic_optimum(resources, task.period_s)
    static = periodic.solve_static(resources, BestStatic(reward="cost").division(resources))
    static_cost = float(kpi_samples(network, static).isolation_cost[0])
    return ControlGap(static_cost, optimum.cost, optimum.lower_bound)
