"""The models of the periodic tasks."""

from typing import Any

import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import MlpExtractor
from torch import nn

from analytic.core.errors import InputError
from policies.agents.architectures import NetworkShape
from policies.periodic.config import OFF_POLICY
from policies.periodic.reward_wrapper import PeriodicRewardWrapper
from policies.toolkit.trainer import Trainer
from ranslice_gym.sb3 import TaskVecEnv

_LEARNING_RATES = {"mlp": 3e-3, "cells": 4e-3}
_WIDTH, _ROLLOUT_STEPS, _BATCHES, _MOST_LAMBDA = 64, 16, 4, 0.7


class PeriodicTrainer(Trainer):
    def wrapped(self, env: TaskVecEnv) -> PeriodicRewardWrapper:
        if env.num_envs % (size := self.config.group_size):
            raise InputError(
                f'hyperparameter n_envs: the network "cells" needs a multiple of {size}.'
            )
        self.config.warn_of_unseen_limits()
        return PeriodicRewardWrapper(env, self.config)

    def model(self, env: Any) -> Any:
        model = super().model(env)
        if env.multiplier:
            model.policy.register_buffer("multiplier", env.multiplier.state)
        return model

    def _shape(self) -> NetworkShape:
        kind, is_sac = self.config.settings["network"], self.config.algo == "sac"
        return NetworkShape(kind=kind, width=_WIDTH, depth=2, squash=is_sac)

    def _tuned(self, env: Any, settings: dict[str, Any]) -> dict[str, Any]:
        config = self.config
        if config.algo in OFF_POLICY:
            return {}
        tuned = {
            "policy": AsymmetricCriticPolicy,
            "policy_kwargs": settings["policy_kwargs"] | {"actor_inputs": env.actor_inputs},
            "gae_lambda": min(config.discount**3, _MOST_LAMBDA),
        }
        if config.group_size > 1:
            tuned["rollout_buffer_class"] = _GroupBuffer
            tuned["rollout_buffer_kwargs"] = {"group_size": config.group_size}
        if config.algo != "ppo":
            return tuned
        steps = self.given.get("n_steps", _ROLLOUT_STEPS)
        return tuned | {
            "n_steps": steps,
            "batch_size": max(steps * env.num_envs // _BATCHES, 2),
            "n_epochs": 3,
            "learning_rate": _LEARNING_RATES[self.shape.kind],
            # Scores can settle early on a poor convention for the channels. Shares have none.
            "ent_coef": 0.01 * (config.options.action_mode == "scores"),
        }


class _GroupBuffer(RolloutBuffer):
    """A group has common random numbers, so its mean advantage is noise, and is taken out."""

    def __init__(self, *arguments: Any, group_size: int, **settings: Any) -> None:
        self._group_size = group_size
        super().__init__(*arguments, **settings)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        by_group = self.advantages.reshape(self.buffer_size, -1, self._group_size)
        by_group -= by_group.mean(axis=2, keepdims=True)


class AsymmetricCriticPolicy(ActorCriticPolicy):
    """The critic reads the whole observation, and the actor only its first `actor_inputs`."""

    def __init__(self, *arguments: Any, actor_inputs: int, **settings: Any) -> None:
        self._actor_inputs = actor_inputs
        super().__init__(*arguments, **settings)

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = _SplitExtractor(
            self.features_dim, self.net_arch, self.activation_fn, "cpu"
        )
        first: Any = self.mlp_extractor.policy_net[0]
        self.mlp_extractor.policy_net[0] = nn.Linear(self._actor_inputs, first.out_features)


class _SplitExtractor(MlpExtractor):
    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return self.policy_net(features[:, : self.policy_net[0].in_features])
