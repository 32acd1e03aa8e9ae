"""The control task, as scoring, training and recording see it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from analytic.control.divisions import divide_by_scores, scores_of
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from policies.control.baselines import BestStatic, Lookahead, PeriodicOptimal, Proportional, Static
from policies.periodic.config import PeriodicConfig
from policies.periodic.toolkit import PeriodicRecorder, PeriodicToolkit, common_values, late_words
from policies.policy import Policy
from policies.toolkit.base import Candidate, Keywords
from ranslice_gym.control.task import ControlTask


class ControlConfig(PeriodicConfig):
    defaults: ClassVar[dict[str, Any]] = {
        "period_s": 0.5,
        "reslice": False,
        **PeriodicConfig.defaults,
    }

    def baselines(self, every: bool = False) -> list[str]:
        return ["static"] * every + ["best-static", "proportional", *["lt"] * every, "max-weight"]

    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        return mode or ("scores" if kind == "mlp" else "shares")


class ControlRecorder(PeriodicRecorder):
    share_label = "share of the channels (%)"

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        resources = self._engine.simulator.resources
        division = divide_by_scores(resources, scores)
        actions = {"actions": scores_of(resources, division), "active": division.active(flows)}
        return actions | division._asdict()

    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        return figures["channels"] / self._network.num_channels


_LIMITS = ("min_channels", "max_channels")


class ControlToolkit(PeriodicToolkit):
    task_type, config_type, recorder_type = ControlTask, ControlConfig, ControlRecorder
    best_static_type, optimal_type = BestStatic, PeriodicOptimal
    selector, agreed = ("period_s", "--period"), ("period_s", "report_delay")
    keywords = ("period_s", "reslice", "observations", "report_delay", *_LIMITS)
    default_policies = ("static", "proportional", "max-weight")
    zero_policy, rules = "best-static", ("max-weight", "proportional")
    training_scenario, pretrained_folder = "two-cells", "control"
    baselines: ClassVar[dict[str, Callable[[int], Policy]]] = {
        "static": lambda seed: Static(),
        "best-static": lambda seed: BestStatic(),
        "proportional": lambda seed: Proportional(),
        "lookahead": lambda seed: Lookahead(),
    }

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        shared = super().shared_keywords(trained, stated) | common_values(trained, _LIMITS)
        return shared | {"reslice": any(own.get("reslice") for own in trained)}

    def own_task(self, policy: Policy, trained: Keywords, task: Any, stated: Keywords) -> Any:
        """A trained controller keeps its averages, its limits, and its own channels."""
        if trained.get("reslice") and not task.reslice:
            raise InputError(
                f'policy "{policy.name}" was trained with reslice, so it needs reslice.'
            )
        kept = {"reslice", *(name for name in _LIMITS if name not in stated)} & trained.keys()
        memory = trained.get("report_memory") or task.report_memory
        return replace(task, **{name: trained[name] for name in kept}, report_memory=memory)

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        found = super().unused(candidates, stated)
        if stated.get("reslice") and not any(own.options.task.reslice for own in candidates):
            found.append("reslice has no effect, since every controller was trained without it.")
        return found

    def words(self, tasks: Sequence[Any]) -> str:
        first = tasks[0]
        what = "resliced" if any(task.reslice for task in tasks) else "own channels ordered"
        words = [f"; {what} every {first.period_s:g} s"]
        words += late_words("reports", first.report_delay)
        for name in _LIMITS:
            if limits := dict.fromkeys(str(getattr(task, name)) for task in tasks):
                words += [f"{name} {' or '.join(limits)}"] * (list(limits) != ["None"])
        return ", ".join(words)
