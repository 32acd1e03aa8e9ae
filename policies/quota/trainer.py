"""The quota task's models, and the random networks that its generalist learns on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from analytic import Network, Scenario, load_scenario
from analytic.core.arrays import FloatArray
from analytic.network.layouts.random_networks import (
    random_load_factor,
    random_quota_layouts,
    with_random_services,
)
from policies.agents.agent import NetworkShape
from policies.periodic.trainer import PeriodicTrainer
from policies.quota.branch_pi import (
    LEARNING_RATE,
    ROUNDS,
    WIDTH,
    BranchPI,
    Lesson,
    Trials,
    engine_of,
    warmed_up,
)
from policies.quota.toolkit import branch_environments, has_layouts
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import Traffic

# The first entropy bonus, and the share of a run that is left when it has faded.
_ENTROPY, _WITHOUT_ENTROPY = 0.1, 0.3
_VARIED_WIDTH, _LESSONS = 64, 4000
# Of its layouts, this share starts with a backlog. A generalist has its own scenario in the second,
# or it would know that one under one set of conditions alone.
_CONGESTED_SHARE, _OWN_SHARE = 0.3, 0.12
# Each layout draws one of each, unless the run states its own.
_CONDITIONS: dict[str, tuple[Any, ...]] = {
    "observed_reports": (None, "standard", "srsran", "srsran"),
    "period_s": (0.1, 0.1, 0.1, 0.1, 0.2, 0.5, 1.0, 1.0),
    "report_delay": (0, 0, 1, 1, 1, 2),
    "action_delay": (0, 0, 0, 0, 0, 0, 0, 1),
}
_LOST_SHARES = (0, 0, 0.05, 0.2)


class VariedPI(BranchPI):
    """Each layout has other base stations: their scheduler, reports, period, delays and losses."""

    # One critic serves all layouts, so none needs to stay long.
    _own_turns, _layouts_at_a_time, _steps_per_layout = 1, 24, 60
    _traffic: Traffic | None = None

    def _next_scenario(self, own: Scenario, period_s: float) -> Scenario:
        factor = random_load_factor(self.policy.generator)
        return load_scenario(own, loads={p.name: factor * p.arrival_rate for p in own.providers})

    def _new_layout(self) -> tuple[VecEnv, FloatArray]:
        assert self.env is not None
        generator, engine = self.policy.generator, engine_of(self.env)
        options, model, task = engine.options, engine.options.flow_model, engine.options.task
        if model.fidelity == FlowModel().within(engine.network.scenario).fidelity:
            # None was stated, so each layout has its own.
            options = replace(options, flow_model=replace(model, fidelity=None))
        drawn = {
            name: values[generator.integers(len(values))]
            for name, values in _CONDITIONS.items()
            if getattr(task, name) == getattr(QuotaTask, name)
        }
        traffic = self._traffic or options.traffic
        options = replace(options, task=replace(task, **drawn), traffic=traffic)
        scenario = self._next_scenario(engine.network.scenario, options.task.period_s)
        gnb = engine.network.scenario.radio.gnb or str(generator.choice(["standard", "srsran"]))
        network = Network(scenario := load_scenario(scenario, gnb=gnb))
        env = TaskVecEnv(branch_environments(network), scenario, options)
        return env, warmed_up(env, generator, generator.random() < _CONGESTED_SHARE)

    def _collector_for(self, env: VecEnv) -> Trials:
        assert self.env is not None
        own, task = engine_of(self.env).options.task, engine_of(env).options.task
        lost_share = 0 if env is self.env else self.policy.generator.choice(_LOST_SHARES)
        discount = self.gamma ** (task.period_s / own.period_s)
        return Trials(env, self, discount, lost_share)


class GeneralistPI(VariedPI):
    """It learns from trials of the past, or it would be drawn to the few layouts of the moment."""

    _traffic = Traffic(horizon_s=1e9)
    _lessons: list[Lesson] | None = None

    def _collector_for(self, env: VecEnv) -> Trials:
        self.policy.actor.merges.fill_(1)
        trials, period_s = super()._collector_for(env), engine_of(env).options.task.period_s
        # A pause must be timed, so at a long period it is the minimums that gain.
        trials.minimum_share, trials.cell_weight = 0.7 if period_s > 0.3 else 0.25, 0.8
        return trials

    def _decide(self, collector: Trials, observations: FloatArray) -> tuple[FloatArray, Lesson]:
        actions, lesson = collector.decide(observations)
        self._lessons = kept = self._lessons or []
        if len(kept) == _LESSONS:
            del kept[self.policy.generator.integers(_LESSONS)]
        kept.append(lesson)
        return actions, kept[self.policy.generator.integers(len(kept))]

    def _next_scenario(self, own: Scenario, period_s: float) -> Scenario:
        if self.policy.generator.random() < _OWN_SHARE:
            return super()._next_scenario(own, period_s)
        self._layouts = self._layouts or random_quota_layouts(self.policy.generator)
        return with_random_services(next(self._layouts), self.policy.generator, period_s)


class _FadingEntropy(PPO):
    """Ratios settle early on a poor pattern, and a lasting bonus would blur the best one."""

    def train(self) -> None:
        left = self._current_progress_remaining - _WITHOUT_ENTROPY
        self.ent_coef = _ENTROPY * max(left, 0) / (1 - _WITHOUT_ENTROPY)
        super().train()


class QuotaTrainer(PeriodicTrainer):
    def model(self, env: VecEnv) -> BaseAlgorithm:
        if self.config.algo != "branch-pi":
            return super().model(env)
        usual = {"learning_rate": self.rate_factor * LEARNING_RATE, "gamma": self.config.discount}
        return self._stepwise_model("SlicePolicy", env, **usual)

    def acting_module(self, model: BaseAlgorithm) -> nn.Module:
        return model.policy.actor if isinstance(model, BranchPI) else super().acting_module(model)

    def _algorithm(self) -> Callable[..., BaseAlgorithm]:
        config = self.config
        if config.algo == "branch-pi":
            usual = VariedPI if config.settings["vary_conditions"] else BranchPI
            return GeneralistPI if config.settings["random_layouts"] else usual
        is_usual = (config.algo, config.settings["network"]) == ("ppo", "mlp")
        if is_usual and not config.constraint and "ent_coef" not in config.hyperparameters:
            return _FadingEntropy
        return super()._algorithm()

    def _shape(self) -> NetworkShape:
        if self.config.algo != "branch-pi":
            return super()._shape()
        width = _VARIED_WIDTH if has_layouts(self.config.settings) else WIDTH
        return NetworkShape(kind="slices", width=width, depth=ROUNDS)
