"""A periodic task, as scoring, training and recording see it."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.errors import InputError, MethodError, check_choice
from analytic.network.network import Network
from analytic.periodic import exact as periodic
from analytic.periodic.optimum import can_enumerate, round_work
from analytic.queueing.kpis import kpi_samples
from analytic.queueing.occupancy import Occupancy
from analytic.queueing.state_space import spaces_of
from policies.adapters.claims import check_steady, decisions, reads_only_counts
from policies.agents.learned import LearnedPolicy
from policies.periodic.baselines import BestFixed, Fixed, Rule, periodic_optimum
from policies.periodic.tuning import Decision
from policies.policy import Policy
from policies.toolkit.base import (
    Aim,
    Candidate,
    Keywords,
    Toolkit,
)
from policies.toolkit.gaps import ControlGap
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.sim.options import Options

Periodic = TypeVar("Periodic", bound=PeriodicTask)

# Each takes a second or two.
_QUICK_STATES, _QUICK_WORK, _QUICK_ROUND_WORK, _QUICK_STATIC_STATES = 3_000, 3e9, 1e9, 200_000


class PeriodicToolkit(Toolkit[Periodic]):
    """A subclass describes what is shared out by its task's `Resources`.

    Attributes:
        agreed: The settings that a call takes from its agents, who must then agree on them.
        taken_if_common: Those that it takes only where they do.
    """

    agreed: ClassVar[tuple[str, ...]]
    taken_if_common: ClassVar[tuple[str, ...]]
    best_static_type: ClassVar[type[BestFixed]]
    gap_type, compares_with_first = ControlGap, True
    trainer_path = "policies.periodic.trainer:PeriodicTrainer"

    def is_quick(self, candidate: Candidate) -> bool:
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

    def check_method(self, candidate: Candidate, method: str) -> None:
        policy, network, options = candidate
        task, resources = options.task, options.task.resources(network)
        check_choice(f"method for the {task.name} task:", method, ("auto", "exact", "simulation"))
        if not reads_only_counts(policy, network, task):
            raise MethodError(
                f'the method "exact" does not apply to policy "{policy.name}", which depends on '
                'more than the flow counts. Use the method "simulation" instead.'
            )
        if isinstance(policy, Fixed):
            periodic.static_spaces(resources, resources.own_decision())
        elif task.action_delay:
            raise MethodError(
                'the method "exact" needs an action_delay of 0, unless the ratios never change. '
                'Use the method "simulation" instead.'
            )
        else:
            periodic.check_solvable(resources, task.period_s, 'the method "simulation"')

    def solve(self, candidate: Candidate, method: str, seed: int) -> Occupancy:
        policy, network, options = candidate
        task, resources = options.task, options.task.resources(network)
        if isinstance(policy, Fixed):
            return periodic.solve_static(resources, policy.decision(resources))

        def rule(flows: IntArray) -> Decision:
            halves = np.hsplit(decisions(policy, network, task, flows), 2)
            return resources.decision_type(*map(np.ascontiguousarray, halves))

        check_steady(policy, network, task)
        return periodic.solve_periodic(resources, task.period_s, rule)

    def gap(
        self, network: Network, task: Periodic, candidates: Sequence[Candidate]
    ) -> ControlGap | None:
        """A controller whose actions are late cannot reach the optimum, so it has no gap."""
        resources = task.resources(network)
        try:
            is_quick = round_work(resources, task.period_s) <= _QUICK_ROUND_WORK
        except MethodError:
            return None
        is_small = periodic.joint_space(resources).size <= _QUICK_STATES
        is_quick = is_quick and is_small and can_enumerate(resources)
        is_asked_for = any(type(candidate.policy) is self.optimal_type for candidate in candidates)
        if task.action_delay or not (is_quick or is_asked_for):
            return None
        optimum = periodic_optimum(resources, task.period_s)
        best_static = self.best_static_type(reward="cost")
        static = periodic.solve_static(resources, best_static.decision(resources))
        static_cost = float(kpi_samples(network, static).isolation_cost[0])
        return ControlGap(static_cost, optimum.cost, optimum.lower_bound)

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        shared = {}
        for name in (*self.agreed, *self.taken_if_common):
            values = [keywords[name] for keywords in trained if name in keywords]
            if values and values.count(values[0]) == len(values):
                shared[name] = values[0]
            elif values and name in self.agreed and name not in stated:
                flag = "--" + name.removesuffix("_s").replace("_", "-")
                raise InputError(f"The controllers were trained with different {name}. Set {flag}.")
        return shared

    def adapted(
        self, policy: Policy, network: Network, options: Options, reward: Aim | None
    ) -> Policy:
        options.task.resources(network)
        if isinstance(policy, Rule):
            policy = policy.tuned_for(options, reward)
        return policy.for_task(network, options.task)

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        policies = [candidate.policy for candidate in candidates]
        if "reward" in stated and not any(isinstance(policy, BestFixed) for policy in policies):
            raise InputError(
                'reward and max_violations say what "best-static" is tuned for, so each needs that '
                "policy."
            )
        observed = [_observed(policy) for policy in policies]
        if stated.get("observations", observed[0]) not in observed:
            raise InputError(
                f'observations is "{stated["observations"]}", but every policy reads '
                f"{observed[0]}. A baseline or a trained agent keeps its own."
            )
        options: Any = candidates[0].options
        return [
            f"{name} has no effect, since no policy reads reports."
            for name in options.report_settings
            if stated.get(name) and name in self.keywords and "reports" not in observed
        ]

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        is_tuned = any(isinstance(candidate.policy, BestFixed) for candidate in candidates)
        message = 'max_violations has no effect, since only "best-static" is tuned for it.'
        return [message] if "max_violations" in stated and not is_tuned else []


def late_words(what: str, periods: int) -> list[str]:
    return [f"{what} {periods} {'period' if periods == 1 else 'periods'} late"] if periods else []


def _observed(policy: Policy) -> str:
    if isinstance(policy, LearnedPolicy):
        return policy.acting_keywords()["observations"]
    return "counts" if policy.reads_only_counts else "reports"
