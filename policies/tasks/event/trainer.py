"""The models of the event task."""

from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from policies.agents.architectures import NetworkShape
from policies.agents.gnn import GraphNetwork
from policies.tasks.event.graph.algorithm import LEARNING_RATE, TEMPERATURE, GraphPG
from policies.tasks.event.graph.channel_policy import WIDTH
from policies.tasks.event.graph.field_policy import MeanFieldPolicy
from policies.tasks.event.graph.generalist import GeneralistPG
from policies.tasks.event.graph.set_policy import GraphPolicy
from policies.tasks.event.reward_wrapper import EventRewardWrapper
from policies.tasks.trainer import NARROW, ROLLOUT, VALUE_WIDTH, Trainer
from ranslice_gym.sb3 import TaskVecEnv

_WIDE = 256
# It follows its flow values closely, and on a few cells the critic's are too steep.
_MEAN_FIELD_SETTINGS = {"critic_trust": 0.4}
_GRAPH_SETTINGS = {"learning_rate": 3e-3, "batch_size": 256}
# An action changes little but the next event, so a short trace loses little and is far less noisy.
_COST_SETTINGS = {"gae_lambda": 0.3, "n_steps": 64, "batch_size": 2048}


class EventTrainer(Trainer):
    def wrapped(self, env: TaskVecEnv) -> EventRewardWrapper:
        return EventRewardWrapper(env, self.config.is_shaped, self.config.algo == "graph-pg")

    def model(self, env: VecEnv) -> BaseAlgorithm:
        if self.config.algo != "graph-pg":
            return super().model(env)
        factor, sizes = self.rate_factor, {"width": self.shape.width, "rounds": self.shape.depth}
        usual = {"learning_rate": factor * LEARNING_RATE, "temperature": factor**0.5 * TEMPERATURE}
        usual |= _MEAN_FIELD_SETTINGS if self.shape.kind == "mean-field" else {}
        settings = usual | self.given | {"policy_kwargs": sizes, "seed": self.config.seed}
        policy = MeanFieldPolicy if self.shape.kind == "mean-field" else GraphPolicy
        return self.algorithm(policy, env, **settings)

    def acting_module(self, model: BaseAlgorithm) -> nn.Module:
        policy: Any = model.policy
        if self.config.algo == "graph-pg":
            return policy.coordinator
        return policy.mlp_extractor.graph if self.shape.is_graph else super().acting_module(model)

    def _algorithm(self, config: Any) -> Any:
        if config.algo != "graph-pg":
            return super()._algorithm(config)
        return GeneralistPG if config.settings["random_layouts"] else GraphPG

    def _shape(self) -> NetworkShape:
        config = self.config
        if config.settings["network"] == "mean-field":
            return NetworkShape(kind="mean-field", width=WIDTH, depth=MeanFieldPolicy.usual_rounds)
        if config.algo == "graph-pg":
            return NetworkShape(kind="coordinator", width=WIDTH, depth=GraphPolicy.usual_rounds)
        if config.settings["network"] == "graph":
            return NetworkShape(kind="graph", width=24, depth=3)
        width = NARROW if config.network.num_channels <= 32 else _WIDE
        return NetworkShape(kind="mlp", width=width, depth=2, squash=config.algo == "sac")

    def _tuned(self, env: VecEnv, settings: dict[str, Any]) -> dict[str, Any]:
        tuned: dict[str, Any] = {}
        if self.shape.is_graph:
            graph = GraphNetwork(self.shape.width, self.shape.depth)
            graph.bind(self.config.network)
            tuned = {key: value for key, value in _GRAPH_SETTINGS.items() if key in settings}
            policy = {"graph": graph, "log_std_init": -0.5, "ortho_init": False}
            tuned |= {"policy": _GraphPolicy, "policy_kwargs": policy}
        if "n_epochs" not in settings:
            return tuned
        shaped = {"n_steps": max(ROLLOUT // env.num_envs, 1)}
        return tuned | (shaped if self.config.is_shaped else _COST_SETTINGS)


class _GraphAndCritic(nn.Module):
    """Stands in for SB3's `MlpExtractor`. The critic serves training alone, so it is an MLP."""

    def __init__(self, graph: GraphNetwork, inputs: int, channels: int) -> None:
        super().__init__()
        self.graph = graph
        self.critic = nn.Sequential(
            nn.Linear(inputs, VALUE_WIDTH),
            nn.ReLU(),
            nn.Linear(VALUE_WIDTH, VALUE_WIDTH),
            nn.ReLU(),
        )
        self.latent_dim_pi, self.latent_dim_vf = channels, VALUE_WIDTH

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.graph(observations), self.critic(observations)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self.graph(observations)

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.critic(observations)


class _GraphPolicy(ActorCriticPolicy):
    def __init__(self, *arguments: Any, graph: GraphNetwork, **settings: Any) -> None:
        # In a list, because a module cannot be an attribute before `Module.__init__` has run.
        self._graph = [graph]
        super().__init__(*arguments, **settings)

    def _build_mlp_extractor(self) -> None:
        channels = gym.spaces.flatdim(self.action_space)
        self.mlp_extractor = _GraphAndCritic(self._graph[0], self.features_dim, channels)  # type: ignore[assignment]

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        # The graph already gives a score per channel, and a dense layer would undo the sharing.
        self.action_net = nn.Identity()
        self.optimizer = self.optimizer_class(self.parameters(), **self.optimizer_kwargs)
