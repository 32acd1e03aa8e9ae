"""The control task, as scoring, training and recording see it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from analytic.core.errors import InputError
from analytic.network import Network
from policies.agents.learned import LearnedPolicy
from policies.policy import Policy
from policies.tasks.base import Candidate, Keywords, Toolkit
from policies.tasks.control import solver
from policies.tasks.control.baselines import Lookahead, Proportional, Static
from policies.tasks.control.best_static import BestStatic
from policies.tasks.control.config import ControlConfig
from policies.tasks.control.recording import ControlRecorder
from policies.tasks.gaps import ControlGap
from ranslice_gym.tasks.control.task import ControlTask
from ranslice_gym.tasks.options import Options

_LIMITS = ("min_channels", "max_channels")


class ControlToolkit(Toolkit):
    task_type, config_type, recorder_type = ControlTask, ControlConfig, ControlRecorder
    gap_type, selector = ControlGap, ("period_s", "--period")
    keywords = ("period_s", "reslice", "observations", "report_delay", *_LIMITS)
    default_policies = ("static", "proportional", "max-weight")
    training_scenario, pretrained_folder, compares_with_first = "two-cells", "control", True
    baselines: ClassVar[dict[str, Callable[[int], Policy]]] = {
        "static": lambda seed: Static(),
        "best-static": lambda seed: BestStatic(),
        "proportional": lambda seed: Proportional(),
        "lookahead": lambda seed: Lookahead(),
    }
    is_quick = staticmethod(solver.is_quick)
    check_method = staticmethod(solver.check_method)
    solve = staticmethod(solver.solve)
    gap = staticmethod(solver.gap)

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        shared = {"reslice": any(own.get("reslice") for own in trained)}
        for name in ("period_s", "report_delay", *_LIMITS):
            found = [own[name] for own in trained if name in own]
            if found and all(value == found[0] for value in found):
                shared[name] = found[0]
            elif found and name not in (*stated, *_LIMITS):
                flag = "--" + name.removesuffix("_s").replace("_", "-")
                raise InputError(f"The controllers were trained with different {name}. Set {flag}.")
        return shared

    def own_task(self, policy: Policy, trained: Keywords, task: Any, stated: Keywords) -> Any:
        """A trained controller keeps its averages, its limits, and its own channels."""
        if trained.get("reslice") and not task.reslice:
            raise InputError(
                f'policy "{policy.name}" was trained with reslice, so it needs reslice.'
            )
        kept = {"reslice", *(name for name in _LIMITS if name not in stated)} & trained.keys()
        memory = trained.get("report_memory") or task.report_memory
        return replace(task, **{name: trained[name] for name in kept}, report_memory=memory)

    def adapted(self, policy: Policy, network: Network, options: Options, reward: Any) -> Policy:
        options.task.resources(network)
        if isinstance(policy, BestStatic) and policy.options is None:
            policy = BestStatic(options, reward)
        return policy.for_task(network, options.task)

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        policies = [own.policy for own in candidates]
        if "reward" in stated and not any(isinstance(own, BestStatic) for own in policies):
            raise InputError(
                'reward says what "best-static" is tuned for, so it needs that policy.'
            )
        observed = [_observed(policy) for policy in policies]
        if stated.get("observations", observed[0]) not in observed:
            raise InputError(
                f'observations is "{stated["observations"]}", but every policy reads '
                f"{observed[0]}. A baseline or a trained agent keeps its own."
            )
        found = []
        if stated.get("report_delay") and "reports" not in observed:
            found.append("report_delay has no effect, since no policy reads reports.")
        if stated.get("reslice") and not any(own.options.task.reslice for own in candidates):
            found.append("reslice has no effect, since every controller was trained without it.")
        return found

    def words(self, tasks: Sequence[Any]) -> str:
        first = tasks[0]
        what = "resliced" if any(task.reslice for task in tasks) else "own channels ordered"
        words = [f"; {what} every {first.period_s:g} s"]
        if delay := first.report_delay:
            words.append(f"reports {delay} period{'s' * (delay > 1)} late")
        for name in _LIMITS:
            if limits := dict.fromkeys(str(getattr(task, name)) for task in tasks):
                words += [f"{name} {' or '.join(limits)}"] * (list(limits) != ["None"])
        return ", ".join(words)

    def trainer(self, config: ControlConfig) -> Any:
        from policies.tasks.control.trainer import ControlTrainer

        return ControlTrainer(config)


def _observed(policy: Policy) -> str:
    if isinstance(policy, LearnedPolicy):
        return policy.acting_keywords()["observations"]
    return "counts" if policy.reads_only_counts else "reports"
