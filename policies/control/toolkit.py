"""The control task, as scoring, training and recording see it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray, IntArray
from policies.control.baselines import BestStatic, Lookahead, PeriodicOptimal, Proportional, Static
from policies.periodic.toolkit import PeriodicConfig, PeriodicRecorder, PeriodicToolkit, late_words
from policies.policy import Policy
from policies.toolkit.base import Candidate
from policies.toolkit.config import Keywords
from ranslice_gym.control.task import ControlTask

_LIMITS = ("min_channels", "max_channels")


class ControlConfig(PeriodicConfig):
    defaults: ClassVar = {"period_s": 0.5, "reslice": False, **PeriodicConfig.defaults}

    def baselines(self, every: bool = False) -> list[str]:
        if every:
            return ["static", "best-static", "proportional", "lt", "max-weight"]
        return ["best-static", "proportional", "max-weight"]

    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        return mode or ("scores" if kind == "mlp" else "shares")


class _ControlRecorder(PeriodicRecorder):
    share_label = "share of the channels (%)"

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        resources = self._engine.simulator.resources
        division = resources.divide_by_scores(scores)
        actions = {"actions": resources.scores(division), "active": division.active(flows)}
        return actions | division._asdict()

    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        return figures["channels"] / self._network.num_channels


class ControlToolkit(PeriodicToolkit[ControlTask]):
    task_type, config_type, recorder_type = ControlTask, ControlConfig, _ControlRecorder
    best_static_type, optimal_type = BestStatic, PeriodicOptimal
    selector = ("period_s", "--period")
    agreed, taken_if_common = ("period_s", "report_delay"), _LIMITS
    keywords = ("period_s", "reslice", "observations", "report_delay", *_LIMITS)
    default_policies = ("static", "proportional", "max-weight")
    zero_policy, rules = "best-static", ("max-weight", "proportional")
    training_scenario, pretrained_folder = "two-cells", "control"
    baselines: ClassVar = {
        "static": lambda seed: Static(),
        "best-static": lambda seed: BestStatic(),
        "proportional": lambda seed: Proportional(),
        "lookahead": lambda seed: Lookahead(),
    }

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, object]:
        shared = super().shared_keywords(trained, stated)
        return shared | {"reslice": any(keywords.get("reslice") for keywords in trained)}

    def own_task(
        self, policy: Policy, trained: Keywords, task: ControlTask, stated: Keywords
    ) -> ControlTask:
        """A trained controller keeps its averages, its limits, and its own channels."""
        if trained.get("reslice") and not task.reslice:
            raise InputError(
                f'policy "{policy.name}" was trained with reslice, so it needs reslice.'
            )
        kept = {"reslice", *(name for name in _LIMITS if name not in stated)} & trained.keys()
        memory = trained.get("report_memory") or task.report_memory
        return replace(task, **{name: trained[name] for name in kept}, report_memory=memory)

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        notes = super().unused(candidates, stated)
        if stated.get("reslice") and not any(c.options.task.reslice for c in candidates):
            notes.append("reslice has no effect, since every controller was trained without it.")
        return notes

    def words(self, tasks: Sequence[ControlTask]) -> str:
        first = tasks[0]
        what = "resliced" if any(task.reslice for task in tasks) else "own channels ordered"
        words = [f"; {what} every {first.period_s:g} s"]
        words += late_words("reports", first.report_delay)
        for name in _LIMITS:
            limits = list(dict.fromkeys(str(getattr(task, name)) for task in tasks))
            if limits != ["None"]:
                words.append(f"{name} {' or '.join(limits)}")
        return ", ".join(words)
