"""A periodic task, as scoring, training and recording see it."""

from collections.abc import Sequence
from typing import Any, ClassVar

from analytic.core.errors import InputError
from analytic.network import Network
from policies.agents.learned import LearnedPolicy
from policies.policy import Policy
from policies.tasks.base import Candidate, Keywords, Toolkit
from policies.tasks.gaps import ControlGap
from policies.tasks.periodic import solver
from policies.tasks.periodic.baselines import BestFixed, Rule
from ranslice_gym.tasks.options import Options


class PeriodicToolkit(Toolkit):
    """`agreed` are the settings that a call takes from its agents, who must then agree on them."""

    agreed: ClassVar[tuple[str, ...]]
    best_static_type: ClassVar[type[BestFixed]]
    gap_type, compares_with_first = ControlGap, True
    is_quick = staticmethod(solver.is_quick)
    check_method = staticmethod(solver.check_method)
    solve = staticmethod(solver.solve)

    def gap(self, network: Network, task: Any, candidates: Sequence[Candidate]) -> Any:
        is_asked_for = any(type(own.policy) is self.optimal_type for own in candidates)
        return solver.gap(network, task, self.best_static_type(reward="cost"), is_asked_for)

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        shared = common_values(trained, self.agreed)
        for name in self.agreed:
            if name not in (*shared, *stated) and any(name in own for own in trained):
                flag = "--" + name.removesuffix("_s").replace("_", "-")
                raise InputError(f"The controllers were trained with different {name}. Set {flag}.")
        return shared

    def adapted(self, policy: Policy, network: Network, options: Options, reward: Any) -> Policy:
        options.task.resources(network)
        if isinstance(policy, Rule):
            policy = policy.tuned_for(options, reward)
        return policy.for_task(network, options.task)

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        policies = [own.policy for own in candidates]
        if "reward" in stated and not any(isinstance(own, BestFixed) for own in policies):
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
        is_tuned = any(isinstance(own.policy, BestFixed) for own in candidates)
        message = 'max_violations has no effect, since only "best-static" is tuned for it.'
        return [message] * ("max_violations" in stated and not is_tuned)

    def trainer(self, config: Any) -> Any:
        from policies.tasks.periodic.trainer import PeriodicTrainer

        return PeriodicTrainer(config)


def common_values(trained: Sequence[Keywords], names: Sequence[str]) -> dict[str, Any]:
    """Those of these settings that all agents who have them share."""
    found = {name: [own[name] for own in trained if name in own] for name in names}
    return {name: own[0] for name, own in found.items() if own and own.count(own[0]) == len(own)}


def late_words(what: str, periods: int) -> list[str]:
    return [f"{what} {periods} period{'s' * (periods > 1)} late"] * bool(periods)


def _observed(policy: Policy) -> str:
    if isinstance(policy, LearnedPolicy):
        return policy.acting_keywords()["observations"]
    return "counts" if policy.reads_only_counts else "reports"
