"""The quota task's models, and the random networks that its generalist learns on."""

from dataclasses import replace
from typing import Any

from stable_baselines3 import PPO
from torch import nn

from analytic.network.layouts.random_networks import random_quota_scenarios
from analytic.network.network import Network
from policies.agents.architectures import NetworkShape
from policies.periodic.trainer import PeriodicTrainer
from policies.quota.branch_pi import LEARNING_RATE, ROUNDS, WIDTH, BranchPI
from policies.quota.config import branch_environments
from policies.quota.trials import engine_of, warmed_up
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import Traffic

_CONGESTED_SHARE = 0.3


class GeneralistPI(BranchPI):
    # One critic serves all layouts, so none needs to stay long.
    _own_turns, _layouts_at_a_time, _steps_per_layout = 1, 24, 80

    def _new_layout(self) -> tuple[TaskVecEnv, Any]:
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


# The first entropy bonus, and the share of a run that is left when it has faded.
_ENTROPY, _WITHOUT_ENTROPY = 0.1, 0.3
# Where there is little to win, a generalist that follows weak evidence does harm.
_GENERALIST_WIDTH, _GENERALIST_CAUTION = 48, 0.7


class _FadingEntropy(PPO):
    """Ratios settle early on a poor pattern, and a lasting bonus would blur the best one."""

    def train(self) -> None:
        left = self._current_progress_remaining - _WITHOUT_ENTROPY
        self.ent_coef = _ENTROPY * max(left, 0) / (1 - _WITHOUT_ENTROPY)
        super().train()


class QuotaTrainer(PeriodicTrainer):
    """For Stable-Baselines3's algorithms."""

    def _algorithm(self, config: Any) -> Any:
        is_usual = (config.algo, config.settings["network"]) == ("ppo", "mlp")
        if is_usual and not config.constraint and "ent_coef" not in config.hyperparameters:
            return _FadingEntropy
        return super()._algorithm(config)


class BranchTrainer(PeriodicTrainer):
    def model(self, env: Any) -> Any:
        usual = {"learning_rate": self.rate_factor * LEARNING_RATE, "gamma": self.config.discount}
        usual["caution"] = _GENERALIST_CAUTION * self.config.settings["random_layouts"]
        sizes = {"width": self.shape.width, "rounds": self.shape.depth}
        settings = usual | self.given | {"policy_kwargs": sizes, "seed": self.config.seed}
        return self.algorithm("SlicePolicy", env, **settings)

    def acting_module(self, model: Any) -> nn.Module:
        return model.policy.actor

    def _algorithm(self, config: Any) -> Any:
        return GeneralistPI if config.settings["random_layouts"] else BranchPI

    def _shape(self) -> NetworkShape:
        width = _GENERALIST_WIDTH if self.config.settings["random_layouts"] else WIDTH
        return NetworkShape(kind="slices", width=width, depth=ROUNDS)
