"""The quota task's models, and the random networks that its generalist learns on."""

from collections.abc import Callable
from dataclasses import replace

from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.network.layouts.random_networks import random_quota_scenarios
from policies.agents.agent import NetworkShape
from policies.periodic.trainer import PeriodicTrainer
from policies.quota.branch_pi import LEARNING_RATE, ROUNDS, WIDTH, BranchPI, engine_of, warmed_up
from policies.quota.toolkit import branch_environments
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import Traffic

# The first entropy bonus, and the share of a run that is left when it has faded.
_ENTROPY, _WITHOUT_ENTROPY = 0.1, 0.3
# Where there is little to win, a generalist that follows weak evidence does harm.
_GENERALIST_WIDTH, _GENERALIST_CAUTION = 48, 0.7
# Of its layouts, this share starts with a backlog.
_CONGESTED_SHARE = 0.3


class GeneralistPI(BranchPI):
    # One critic serves all layouts, so none needs to stay long.
    _own_turns, _layouts_at_a_time, _steps_per_layout = 1, 24, 80

    def _new_layout(self) -> tuple[VecEnv, FloatArray]:
        assert self.env is not None
        generator, engine = self.policy.generator, engine_of(self.env)
        options, model = engine.options, engine.options.flow_model
        if model.fidelity == FlowModel().within(engine.network.scenario).fidelity:
            # None was stated, so each layout has its own.
            options = replace(options, flow_model=replace(model, fidelity=None))
        self._scenarios = self._scenarios or random_quota_scenarios(
            generator, options.task.period_s
        )
        network = Network(scenario := next(self._scenarios))
        options = replace(options, traffic=Traffic(horizon_s=1e9))
        env = TaskVecEnv(branch_environments(network), scenario, options)
        return env, warmed_up(env, generator, generator.random() < _CONGESTED_SHARE)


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
        if self.config.settings["random_layouts"]:
            usual["caution"] = _GENERALIST_CAUTION
        return self._stepwise_model("SlicePolicy", env, **usual)

    def acting_module(self, model: BaseAlgorithm) -> nn.Module:
        return model.policy.actor if isinstance(model, BranchPI) else super().acting_module(model)

    def _algorithm(self) -> Callable[..., BaseAlgorithm]:
        config = self.config
        if config.algo == "branch-pi":
            return GeneralistPI if config.settings["random_layouts"] else BranchPI
        is_usual = (config.algo, config.settings["network"]) == ("ppo", "mlp")
        if is_usual and not config.constraint and "ent_coef" not in config.hyperparameters:
            return _FadingEntropy
        return super()._algorithm()

    def _shape(self) -> NetworkShape:
        if self.config.algo != "branch-pi":
            return super()._shape()
        width = _GENERALIST_WIDTH if self.config.settings["random_layouts"] else WIDTH
        return NetworkShape(kind="slices", width=width, depth=ROUNDS)
