"""The quota task, as scoring, training and recording see it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.queueing.measurements import has_sla
from policies.periodic.baselines import Fixed, Rule, default_reward
from policies.periodic.toolkit import PeriodicConfig, PeriodicRecorder, PeriodicToolkit, late_words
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
from policies.toolkit.base import Candidate
from policies.toolkit.config import Keywords
from ranslice_gym.quota.task import ACTION_SETTINGS, QuotaTask, UnroundedQuotaTask

# It rounds to 100%, and keeps offline RL libraries from taking the actions for whole numbers.
_INSIDE = 1 - 1e-5
# Slices in each batch of branch-pi, and its batches, which are twice as many if conditions vary.
_BATCH, _UPDATES, _GENERALIST_STEPS = 2_000, 5_000, 1_000_000


class QuotaConfig(PeriodicConfig):
    defaults: ClassVar = {
        "period_s": 0.1,
        "ratio_step": 1,
        **PeriodicConfig.defaults,
        "observations": "reports",
        "action_delay": 0,
        "random_layouts": False,
        "vary_conditions": False,
    }
    algorithms = (*PeriodicConfig.algorithms, "dqn", "branch-pi")
    networks = (*PeriodicConfig.networks, "slices")
    reference = "static"

    def baselines(self, every: bool = False) -> list[str]:
        names = ["static", "hard", "best-static"] if every else ["static", "best-static"]
        # The rules cannot do without these reports.
        exposed = set(self.options.task.exposed)
        if "served_mbit" in exposed and exposed & {"user_throughput_mbps", "backlogged_users"}:
            names += ["back-off", "proportional"] if has_sla(self.network) else ["proportional"]
        return names

    def _completed(self) -> dict[str, object]:
        settings, obstacle = self.settings, self._obstacle()
        algo = settings["algo"]
        is_needed = has_layouts(settings) or settings["network"] == "slices"
        if algo == "auto" and (is_needed or not obstacle):
            algo = "branch-pi"
        if algo != "branch-pi":
            completed = super()._completed()
            if is_needed:
                raise InputError(
                    'the network "slices", random layouts and varied conditions need the algorithm '
                    f"branch-pi, not {algo}."
                )
            return completed
        if obstacle:
            raise InputError(f"branch-pi cannot go with {obstacle}. Use the algorithm ppo.")
        steps = _UPDATES * (1 + has_layouts(settings)) * branch_environments(self.network)
        steps = _GENERALIST_STEPS if settings["random_layouts"] else steps
        return {
            "algo": algo,
            "steps": settings["steps"] or steps,
            "reward": settings["reward"] or default_reward(self.network),
            "action_mode": "ratios",
            "network": "slices",
        }

    def _obstacle(self) -> str | None:
        """What keeps branch-pi from a run."""
        settings, reward = self.settings, self._reward
        if self.constraint:
            return "max_violations"
        if reward not in (None, "sla", "cost"):
            return "a reward function" if callable(reward) else f'the reward "{reward}"'
        for name in filter(settings.get, ACTION_SETTINGS):
            return name
        for name, taken in (
            ("observations", ("reports",)),
            ("action_mode", (None, "ratios")),
            ("network", ("auto", "slices")),
        ):
            if settings[name] not in taken:
                return f'{name} "{settings[name]}"'
        return None

    def _environment(self) -> dict[str, Any]:
        """An agent learns with the pause that its exported file will have."""
        return super()._environment() | {"paused_prbs": "auto"}

    def _sub_environments(self) -> int:
        if self.algo == "branch-pi":
            return branch_environments(self.network)
        return super()._sub_environments()

    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        mode = mode or ("discrete" if algo == "dqn" else "ratios")
        if algo in ("dqn", "sac") and (mode == "discrete") != (algo == "dqn"):
            raise InputError(f'{algo} cannot take action_mode "{mode}". Leave that out.')
        return mode


def has_layouts(settings: Keywords) -> bool:
    return bool(settings["random_layouts"] or settings["vary_conditions"])


def branch_environments(network: Network) -> int:
    return min(max(round(_BATCH / network.num_slices), 2), 128)


class _QuotaRecorder(PeriodicRecorder):
    share_label = "PRB utilisation (%)"

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        """With the ratios that held in each period, which an `action_delay` sets apart."""
        held = {key: self._by_period(key) for key in ("min_ratio", "max_ratio")}
        return {"actions": scores.clip(-_INSIDE, _INSIDE)} | held

    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        return figures["prb_utilisation"] * self._engine.simulator.periods.spectrum


class QuotaToolkit(PeriodicToolkit[QuotaTask]):
    task_type, config_type, recorder_type = QuotaTask, QuotaConfig, _QuotaRecorder
    best_static_type, optimal_type = BestStatic, Optimal
    agreed = ("period_s", "ratio_step", "report_delay", "action_delay", "flow_scheduler")
    taken_if_common = ("observed_reports", "paused_prbs")
    keywords = (*agreed, "observations", *taken_if_common, *ACTION_SETTINGS)
    default_policies = ("static", "hard", "proportional")
    zero_policy, rules = "best-static", ("proportional", "back-off")
    training_scenario, pretrained_folder = "one-gnb", "quota"
    fidelity, trainer_path = "flow", "policies.quota.trainer:QuotaTrainer"
    baselines: ClassVar = {
        "static": lambda seed: Static(),
        "hard": lambda seed: Hard(),
        "best-static": lambda seed: BestStatic(),
        "proportional": lambda seed: Proportional(),
        "back-off": lambda seed: BackOff(),
        "optimal": lambda seed: Optimal(),
    }

    def own_task(
        self, policy: Policy, trained: Keywords, task: QuotaTask, stated: Keywords
    ) -> QuotaTask:
        """A trained controller keeps its averages, reports and actions. A rule sets only ratios."""
        task = replace(task, **{name: trained[name] for name in ACTION_SETTINGS if name in trained})
        if isinstance(policy, Rule):
            task = replace(task, **ACTION_SETTINGS)
        if isinstance(policy, Configured):
            return UnroundedQuotaTask(**vars(task))
        kept = replace(task, report_memory=trained.get("report_memory") or task.report_memory)
        if "paused_prbs" in trained and "paused_prbs" not in stated:
            kept = replace(kept, paused_prbs=trained["paused_prbs"])
        if "observed_reports" in trained:
            kept = replace(kept, observed_reports=trained["observed_reports"])
        is_guessing = getattr(policy, "guesses_reports", False)
        if is_guessing and task.observed_reports and set(kept.exposed) - set(task.exposed):
            kept = replace(kept, observed_reports=task.observed_reports)
        if trained.get("observations", "reports") == "reports" and task.observed_reports:
            for name in kept.exposed:
                require_report(policy, task, name)
        return kept

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        notes = super().unused_in_actions(candidates, stated)
        for name, kind, reason in (
            ("ratio_step", Configured, "static and hard keep their ratios as they are"),
            ("paused_prbs", Configured, "static and hard keep their ratios as they are"),
            ("action_delay", Fixed, "no policy changes its ratios"),
        ):
            is_stated = stated.get(name, getattr(QuotaTask, name)) != getattr(QuotaTask, name)
            if is_stated and all(isinstance(candidate.policy, kind) for candidate in candidates):
                notes.append(f"{name} has no effect, since {reason}.")
        for name in filter(stated.get, ACTION_SETTINGS):
            value = getattr(QuotaTask(**{name: stated[name]}), name)
            if all(getattr(candidate.task, name) != value for candidate in candidates):
                notes.append(f"{name} has no effect, since each policy keeps its own actions.")
        return notes

    def words(self, tasks: Sequence[QuotaTask]) -> str:
        first = tasks[0]
        words = [f"; quotas every {first.period_s:g} s"]
        if first.ratio_step != 1:
            words.append(f"in steps of {first.ratio_step:g}%")
        if scheduler := first.flow_scheduler:
            words.append(f"scheduler {getattr(scheduler, '__name__', scheduler)}")
        words += late_words("reports", first.report_delay)
        words += late_words("actions", first.action_delay)
        if all(task.observed_reports for task in tasks):
            names = dict.fromkeys(name for task in tasks for name in task.exposed)
            words.append("from " + ", ".join(names))
        return ", ".join(words)
