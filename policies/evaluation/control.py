"""Scoring in the control task: which method applies, exact scores, and the optimum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.errors import InputError, MethodError
from analytic.divisions.pools import Division
from analytic.divisions.scores import divide_by_scores
from analytic.markov.state_space import total_states
from analytic.metrics.kpis import kpi_samples
from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from analytic.solvers import periodic
from analytic.solvers.periodic_optimum import round_work
from policies.baselines.best_static import BestStatic, can_enumerate
from policies.baselines.control import PeriodicOptimal, Static, periodic_optimum
from policies.evaluation.claims import check_steady, reads_only_counts
from policies.evaluation.scores import ControlGap
from policies.policy import Policy, scores_label
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.simulator import Snapshot, nan_error, scores_for_snapshot

# Each takes a second or two.
_QUICK_STATES, _QUICK_WORK, _QUICK_ROUND_WORK, _QUICK_STATIC_STATES = 3_000, 3e9, 1e9, 200_000


def own_task(policy: Policy, task: ControlTask) -> ControlTask:
    """A trained controller keeps its averages, and its own channels if it never had others."""
    if (trained := policy.trained_task) is None:
        return task
    if trained.reslice and not task.reslice:
        raise InputError(f'policy "{policy.name}" was trained with reslice, so it needs reslice.')
    return replace(task, reslice=trained.reslice, report_memory=trained.report_memory)


def is_quick(network: Network, policy: Policy, task: ControlTask) -> bool:
    resources = task.resources(network)
    if isinstance(policy, Static):
        is_apart = type(policy) is Static or not task.reslice
        return total_states(network, separable=is_apart) <= _QUICK_STATIC_STATES
    states = periodic.joint_space(resources).size
    is_small = states <= _QUICK_STATES
    is_small = (
        is_small and states * periodic.work_per_start(resources, task.period_s) <= _QUICK_WORK
    )
    return is_small and reads_only_counts(policy, network, False)


def check_exact(network: Network, policy: Policy, task: ControlTask) -> None:
    if not reads_only_counts(policy, network, False):
        raise MethodError(
            f'the method "exact" does not apply to policy "{policy.name}", which depends on more '
            'than the flow counts. Use the method "simulation" instead.'
        )
    resources = task.resources(network)
    if isinstance(policy, Static):
        periodic.static_spaces(resources, Static().division(resources))
    else:
        periodic.check_solvable(resources, task.period_s, 'the method "simulation"')


def solve(network: Network, policy: Policy, task: ControlTask) -> Occupancy:
    resources = task.resources(network)
    if isinstance(policy, Static):
        return periodic.solve_static(resources, policy.division(resources))

    def rule(flows: IntArray) -> Division:
        snapshot = Snapshot(network, flows.copy(), task=task)
        scores = scores_for_snapshot(policy.act(snapshot), snapshot, scores_label(policy))
        if np.isnan(scores).any():
            raise nan_error(scores_label(policy))
        return divide_by_scores(resources, scores)

    check_steady(policy, network, False, lambda flows: np.hstack(rule(flows)), task)
    return periodic.solve_periodic(resources, task.period_s, rule)


def gap_at_hand(
    network: Network, policies: Sequence[Policy], task: ControlTask
) -> ControlGap | None:
    """From `best-static` to the optimum, if that was asked for or is quick to find."""
    resources = task.resources(network)
    try:
        is_quick = round_work(resources, task.period_s) <= _QUICK_ROUND_WORK
    except MethodError:
        return None
    is_quick &= periodic.joint_space(resources).size <= _QUICK_STATES and can_enumerate(resources)
    if not is_quick and not any(isinstance(policy, PeriodicOptimal) for policy in policies):
        return None
    optimum = periodic_optimum(resources, task.period_s)
    static_cost = kpi_samples(network, solve(network, BestStatic(), task)).isolation_cost[0]
    return ControlGap(float(static_cost), optimum.cost, optimum.lower_bound)
