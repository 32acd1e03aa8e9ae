"""The quota task, as scoring, training and recording see it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from policies.periodic.baselines import Fixed
from policies.periodic.toolkit import PeriodicRecorder, PeriodicToolkit, common_values, late_words
from policies.policy import Policy
from policies.quota.back_off import BackOff
from policies.quota.baselines import (
    BestStatic,
    Configured,
    Hard,
    Optimal,
    Proportional,
    Static,
    require_report,
)
from policies.quota.config import QuotaConfig
from policies.toolkit.base import Candidate, Keywords
from ranslice_gym.quota.task import QuotaTask, UnroundedQuotaTask

_RATIOS = ("min_ratio", "max_ratio")
# It rounds to 100%, and keeps offline RL libraries from taking the actions for whole numbers.
_INSIDE = 1 - 1e-5


class QuotaRecorder(PeriodicRecorder):
    share_label = "PRB utilisation (%)"

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        """With the ratios that held in each period, which an `action_delay` sets apart."""
        held = {key: np.array([own[key] for own in self._periods]) for key in _RATIOS}
        return {"actions": scores.clip(-_INSIDE, _INSIDE)} | held

    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        return figures["prb_utilisation"] * self._engine.tables.spectrum


class QuotaToolkit(PeriodicToolkit):
    task_type, config_type, recorder_type = QuotaTask, QuotaConfig, QuotaRecorder
    best_static_type, optimal_type = BestStatic, Optimal
    agreed = ("period_s", "ratio_step", "report_delay", "action_delay")
    keywords = (*agreed, "observations", "observed_reports")
    default_policies = ("static", "hard", "proportional")
    zero_policy, rules = "best-static", ("proportional", "back-off")
    training_scenario, pretrained_folder = "one-gnb", "quota"
    fidelity = "flow"
    baselines: ClassVar[dict[str, Callable[[int], Policy]]] = {
        "static": lambda seed: Static(),
        "hard": lambda seed: Hard(),
        "best-static": lambda seed: BestStatic(),
        "proportional": lambda seed: Proportional(),
        "back-off": lambda seed: BackOff(),
        "optimal": lambda seed: Optimal(),
    }

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        return super().shared_keywords(trained, stated) | common_values(
            trained, ["observed_reports"]
        )

    def own_task(self, policy: Policy, trained: Keywords, task: Any, stated: Keywords) -> Any:
        """A trained controller keeps its averages and its reports."""
        if isinstance(policy, Configured):
            return UnroundedQuotaTask(**vars(task))
        own = replace(task, report_memory=trained.get("report_memory") or task.report_memory)
        if "observed_reports" in trained:
            own = replace(own, observed_reports=trained["observed_reports"])
        for name in own.exposed if trained.get("observations", "reports") == "reports" else ():
            require_report(policy, task, name)
        return own

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        return super().unused(candidates, stated) + self.unused_in_actions(candidates, stated)

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        found = super().unused_in_actions(candidates, stated)
        for name, kind, reason in (
            ("ratio_step", Configured, "static and hard keep their ratios as they are"),
            ("action_delay", Fixed, "no policy changes its ratios"),
        ):
            is_stated = stated.get(name, getattr(QuotaTask, name)) != getattr(QuotaTask, name)
            if is_stated and all(isinstance(own.policy, kind) for own in candidates):
                found.append(f"{name} has no effect, since {reason}.")
        return found

    def trainer(self, config: Any) -> Any:
        from policies.quota.trainer import BranchTrainer, QuotaTrainer

        return (BranchTrainer if config.algo == "branch-pi" else QuotaTrainer)(config)

    def words(self, tasks: Sequence[Any]) -> str:
        first = tasks[0]
        words = [f"; quotas every {first.period_s:g} s"]
        words += [f"in steps of {first.ratio_step:g}%"] * (first.ratio_step != 1)
        words += late_words("reports", first.report_delay)
        words += late_words("actions", first.action_delay)
        if all(task.observed_reports for task in tasks):
            names = dict.fromkeys(name for task in tasks for name in task.exposed)
            words.append("from " + ", ".join(names))
        return ", ".join(words)
