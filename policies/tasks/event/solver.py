"""The event task's exact and approximate methods, and its optimum."""

from collections.abc import Sequence

from analytic.core.errors import MethodError
from analytic.markov.state_space import solvable_spaces, total_states
from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from analytic.solvers import algorithm1, exact_random
from analytic.solvers.averaged_interference import solve_averaged_interference
from analytic.solvers.exact import solve_exact
from policies.adapters.claims import checked_rule, reads_only_counts
from policies.tasks.base import Candidate
from policies.tasks.event.baselines.heuristics import Random
from policies.tasks.event.baselines.optimal import Optimal, solution_at_hand
from policies.tasks.event.config import QUICK_STATES
from policies.tasks.gaps import Gap
from ranslice_gym.tasks.base import Task


def is_quick(candidate: Candidate) -> bool:
    policy, network, _ = candidate
    if _is_random(candidate):
        return sum(exact_random.random_state_counts(network)) <= QUICK_STATES
    is_small = total_states(network, policy.separable) <= QUICK_STATES
    return is_small and reads_only_counts(policy, network, candidate.task)


def check_method(candidate: Candidate, method: str) -> None:
    (policy, network, _), is_random = candidate, _is_random(candidate)
    refusal = f'the method "{method}" does not apply to policy "{policy.name}"'
    if method == "averaged-interference":
        if not is_random:
            instead = "exact" if is_quick(candidate) else "simulation"
            raise MethodError(
                f'{refusal}: it takes every channel to be used equally, as only "random" does. '
                f'Use the method "{instead}" instead.'
            )
    elif not (is_random or reads_only_counts(policy, network, candidate.task)):
        raise MethodError(
            f'{refusal}, which depends on more than the flow counts. Use the method "simulation" '
            "instead."
        )
    elif is_random and method == "exact":
        exact_random.check_random_solvable(network)
    else:
        solvable_spaces(network, policy.separable)
        if is_random:
            algorithm1.check_formula_applies(network)


def solve(candidate: Candidate, method: str, seed: int) -> Occupancy:
    policy, network, _ = candidate
    if method == "averaged-interference":
        return solve_averaged_interference(network)
    if _is_random(candidate):
        if method == "exact":
            return exact_random.solve_random(network)
        return algorithm1.solve_algorithm1(network, algorithm1.random_service_rates)
    rule = checked_rule(policy, network, candidate.task, seed)
    if method == "exact":
        return solve_exact(network, rule, candidate.task.idle)
    return algorithm1.solve_algorithm1(network, lambda s: s.service_rates(rule), rule.separable)


def gap(network: Network, task: Task, candidates: Sequence[Candidate]) -> Gap | None:
    idle = task.idle or any(own.task.idle for own in candidates)
    asked = [own.policy for own in candidates if own.task.idle == idle]
    optimal = next((policy for policy in asked if isinstance(policy, Optimal)), None)
    solution = optimal.solution(network, idle) if optimal else solution_at_hand(network, idle)
    if solution is None:
        return None
    return Gap(solution.lt_cost, solution.optimum.cost, solution.optimum.lower_bound, idle)


def _is_random(candidate: Candidate) -> bool:
    # A subclass may act otherwise, and the formulas never ask it.
    return type(candidate.policy) is Random
