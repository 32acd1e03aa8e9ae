"""The event task's models, the reward that they learn from, and the generalist's random layouts."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn
from torch import nn

from analytic.core.arrays import BoolArray
from analytic.event.greedy import lookup_table
from analytic.event.scores import active_channels, scores_for
from analytic.network.layouts.random_networks import random_scenarios
from analytic.network.network import Network
from policies.agents.architectures import NetworkShape
from policies.agents.event.gnn import GraphNetwork
from policies.event.baselines import LeastInterfered
from policies.event.config import graph_pg_environments
from policies.event.graph_pg import LEARNING_RATE, TEMPERATURE, GraphPG
from policies.event.graph_policies import WIDTH, GraphPolicy, MeanFieldPolicy
from policies.toolkit.trainer import (
    NARROW,
    ROLLOUT,
    VALUE_WIDTH,
    RewardWrapper,
    TakingTurns,
    Trainer,
)
from ranslice_gym.sb3 import RanSliceVecEnv, TaskVecEnv
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.sim.snapshot import Snapshot

# What the mean rate of the reward "cost" keeps of its past at each step.
_MEMORY = 0.995


class EventRewardWrapper(RewardWrapper):
    """Adapts the reward of a semi-Markov decision process to algorithms that count steps.

    A shaped reward becomes its rate, less the rate that a baseline would have earned. A step's
    duration is noise, and shrinks as service speeds up, so at a discount of 0 it would mislead. The
    baseline depends on the state alone: it lowers the variance, and cannot change the best action.

    Any other loses its recent mean rate times the duration, as in average-reward learning.
    Otherwise a discount per step would favour short steps wherever the reward is negative.

    Args:
        passes: Leave the reward as it is, for an algorithm that does not learn from it.
    """

    def __init__(self, env: RanSliceVecEnv, is_shaped: bool, passes: bool) -> None:
        super().__init__(env)
        self._engine: Any = env.engine
        self._is_shaped, self._passes = is_shaped and not passes, passes
        self._recent_reward = self._recent_s = 0.0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        engine = self._engine
        baseline = engine.reward_rates(self._baseline_channels()) if self._is_shaped else None
        before = engine.state.clocks["level"].copy(), engine.state.flows.copy()
        observations, rewards, dones, infos = self.venv.step_wait()
        dt_s = engine.buffers.dt_s
        self._total_reward += float(rewards.sum())
        self._total_s += float(dt_s.sum())
        if baseline is not None:
            rates = np.divide(rewards, dt_s, out=baseline.copy(), where=dt_s > 0)
            if not engine.state.clocks["is_markov"][0]:
                # There a step is paid the jump of the relative value, which is no rate.
                rates = engine.served_reward_rates(*before)
            # The reward came as float32, and what is left of its rounding is no signal.
            gain = rates - baseline
            rewards = np.where(np.abs(gain) <= 1e-6 * np.abs(baseline), 0, gain)
        elif not self._passes:
            self._recent_reward = _MEMORY * self._recent_reward + float(rewards.sum())
            self._recent_s = _MEMORY * self._recent_s + float(dt_s.sum())
            rewards = rewards - self._recent_reward / (self._recent_s or 1.0) * dt_s
        return observations, rewards, dones, infos

    def _baseline_channels(self) -> BoolArray:
        network, state = self._engine.network, self._engine.state
        if self._engine.options.action_mode != "placement":
            return lookup_table(network.rate_model, state.flows)
        scores = LeastInterfered().act(Snapshot(network, state.flows, False, state.occupied))
        return active_channels(network.rate_model, state.flows, scores, False)


_WARM_UP_EVENTS_PER_SLICE = 30
_SHARED_OPTIONS = ("idle", "observe_channels", "reassignment_cost", *vars(FlowModel()))


class GeneralistPG(TakingTurns, GraphPG):
    # Long enough for a layout's critic to settle.
    _steps_per_layout = 400

    def _new_layout(self) -> tuple[RanSliceVecEnv, Any]:
        assert self.env is not None
        generator = self.policy.generator
        self._scenarios = self._scenarios or random_scenarios(generator)
        scenario = next(self._scenarios)
        options = {name: self.env.get_attr(name, 0)[0] for name in _SHARED_OPTIONS}
        env = RanSliceVecEnv(graph_pg_environments(Network(scenario)), scenario, **options)
        env.seed(int(generator.integers(2**30)))
        observations = env.reset()
        # An episode starts with few flows, and a layout does not stay long enough to fill up.
        for _ in range(_WARM_UP_EVENTS_PER_SLICE * len(scenario.slices)):
            active = lookup_table(env.network.rate_model, env.engine.state.flows)
            observations = np.asarray(env.step(scores_for(active))[0])
        return env, observations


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
