"""The event task's models, the reward that they learn from, and the generalist's random layouts."""

from collections.abc import Callable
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

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray
from analytic.event.allocators import lookup_table
from analytic.event.scores import active_channels, scores_for
from analytic.network.layouts.random_networks import random_scenarios
from policies.agents.agent import NetworkShape
from policies.agents.event.overlaps import OverlapActor
from policies.event.baselines import LeastInterfered
from policies.event.graph_pg import (
    LEARNING_RATE,
    TEMPERATURE,
    WIDTH,
    GraphPG,
    GraphPolicy,
    MeanFieldPolicy,
)
from policies.event.toolkit import EventConfig, graph_pg_environments
from policies.toolkit.config import Keywords
from policies.toolkit.stepwise import TakingTurns
from policies.toolkit.trainer import USUAL_WIDTH, VALUE_WIDTH, RewardWrapper, Trainer
from ranslice_gym.event.task import EventEngine
from ranslice_gym.sb3 import RanSliceVecEnv, TaskVecEnv
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.sim.snapshot import Snapshot

# What the mean rate of the reward "cost" keeps of its past at each step.
_MEMORY = 0.995
# An episode starts with few flows, and a generalist's layout does not stay long enough to fill up.
_WARM_UP_EVENTS_PER_SLICE = 30
_SHARED_OPTIONS = ("idle", "observe_channels", "reassignment_cost", *vars(FlowModel()))
# An MLP with more channels to score than this is twice as wide.
_MOST_NARROW_CHANNELS = 32
_OVERLAP_SETTINGS = {"learning_rate": 3e-3, "batch_size": 256}
# The samples of a rollout under a shaped reward, which needs no depth.
_SHAPED_ROLLOUT = 4096
# An action changes little but the next event, so a short trace loses little and is far less noisy.
_COST_SETTINGS = {"gae_lambda": 0.3, "n_steps": 64, "batch_size": 2048}


class _EventRewardWrapper(RewardWrapper):
    """Adapts the reward of a semi-Markov decision process to algorithms that count steps.

    A shaped reward becomes its rate, less the rate that a baseline would have earned. A step's
    duration is noise, and shrinks as service speeds up, so at a discount of 0 it would mislead. The
    baseline depends on the state alone: it lowers the variance, and cannot change the best action.

    Any other loses its recent mean rate times the duration, as in average-reward learning.
    Otherwise a discount per step would favour short steps wherever the reward is negative.
    """

    def __init__(self, env: RanSliceVecEnv, config: EventConfig) -> None:
        super().__init__(env)
        assert isinstance(env.engine, EventEngine)
        self._engine = env.engine
        # That algorithm learns from the credit, so the reward can stay as it is.
        self._passes = config.algo == "graph-pg"
        self._is_shaped = config.is_shaped and not self._passes
        self._recent_reward = self._recent_s = 0.0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        engine = self._engine
        before, baseline = (engine.state.clocks["level"].copy(), engine.state.flows.copy()), None
        if self._is_shaped:
            service = engine.network.service_rates(self._baseline_channels())
            baseline = engine.reward_rates(*before, service)
        observations, rewards, dones, infos = self.venv.step_wait()
        dt_s = engine.buffers.dt_s
        self._total_reward += float(rewards.sum())
        self._total_s += float(dt_s.sum())
        if baseline is not None:
            rates = np.divide(rewards, dt_s, out=baseline.copy(), where=dt_s > 0)
            if not engine.state.clocks["is_markov"][0]:
                # There a step is paid the jump of the relative value, which is no rate.
                rates = engine.reward_rates(*before, engine.state.service_rate)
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


class GeneralistPG(GraphPG, TakingTurns):
    # Long enough for a layout's critic to settle.
    _steps_per_layout = 400

    def _new_layout(self) -> tuple[VecEnv, FloatArray]:
        assert self.env is not None
        generator = self.policy.generator
        self._layouts = self._layouts or random_scenarios(generator)
        scenario = next(self._layouts)
        options = {name: self.env.get_attr(name, 0)[0] for name in _SHARED_OPTIONS}
        env = RanSliceVecEnv(graph_pg_environments(Network(scenario)), scenario, **options)
        env.seed(int(generator.integers(2**30)))
        observations = np.asarray(env.reset())
        for _ in range(_WARM_UP_EVENTS_PER_SLICE * len(scenario.slices)):
            active = lookup_table(env.network.rate_model, env.engine.state.flows)
            observations = np.asarray(env.step(scores_for(active))[0])
        return env, observations


class EventTrainer(Trainer[EventConfig]):
    def wrapped(self, env: TaskVecEnv) -> _EventRewardWrapper:
        return _EventRewardWrapper(env, self.config)

    def model(self, env: VecEnv) -> BaseAlgorithm:
        if self.config.algo != "graph-pg":
            return super().model(env)
        factor = self.rate_factor
        usual = {"learning_rate": factor * LEARNING_RATE, "temperature": factor**0.5 * TEMPERATURE}
        policy = "GraphPolicy" if self.shape.kind == "coordinator" else "MeanFieldPolicy"
        return self._stepwise_model(policy, env, **usual)

    def acting_module(self, model: BaseAlgorithm) -> nn.Module:
        if isinstance(model, GraphPG):
            return model.policy.coordinator
        if self.shape.is_graph:
            return model.policy.get_submodule("mlp_extractor.graph")
        return super().acting_module(model)

    def _algorithm(self) -> Callable[..., BaseAlgorithm]:
        if self.config.algo != "graph-pg":
            return super()._algorithm()
        return GeneralistPG if self.config.settings["random_layouts"] else GraphPG

    def _shape(self) -> NetworkShape:
        config = self.config
        if config.settings["network"] == "mean-field":
            return NetworkShape(kind="mean-field", width=WIDTH, depth=MeanFieldPolicy.usual_rounds)
        if config.algo == "graph-pg":
            return NetworkShape(kind="coordinator", width=WIDTH, depth=GraphPolicy.usual_rounds)
        if config.settings["network"] == "graph":
            return NetworkShape(kind="graph", width=24, depth=3)
        width = USUAL_WIDTH * (1 if config.network.num_channels <= _MOST_NARROW_CHANNELS else 2)
        return NetworkShape(kind="mlp", width=width, depth=2, squash=config.algo == "sac")

    def _tuned(self, env: VecEnv, settings: Keywords) -> dict[str, object]:
        tuned: dict[str, object] = {}
        if self.shape.is_graph:
            graph = OverlapActor(self.shape.width, self.shape.depth)
            graph.bind(self.config.network)
            tuned = {key: value for key, value in _OVERLAP_SETTINGS.items() if key in settings}
            policy = {"graph": graph, "log_std_init": -0.5, "ortho_init": False}
            tuned |= {"policy": _OverlapPolicy, "policy_kwargs": policy}
        if "n_epochs" not in settings:
            return tuned
        shaped = {"n_steps": max(_SHAPED_ROLLOUT // env.num_envs, 1)}
        return tuned | (shaped if self.config.is_shaped else _COST_SETTINGS)


class _OverlapExtractor(nn.Module):
    """Stands in for SB3's `MlpExtractor`. The critic serves training alone, so it is an MLP."""

    def __init__(self, graph: OverlapActor, inputs: int, channels: int) -> None:
        super().__init__()
        # Stored weights have these names.
        self.graph = graph
        first, second = nn.Linear(inputs, VALUE_WIDTH), nn.Linear(VALUE_WIDTH, VALUE_WIDTH)
        self.critic = nn.Sequential(first, nn.ReLU(), second, nn.ReLU())
        self.latent_dim_pi, self.latent_dim_vf = channels, VALUE_WIDTH

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.graph(observations), self.critic(observations)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self.graph(observations)

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.critic(observations)


class _OverlapPolicy(ActorCriticPolicy):
    def __init__(self, *arguments: Any, graph: OverlapActor, **settings: Any) -> None:
        # In a list, because a module cannot be an attribute before `Module.__init__` has run.
        self._graph = [graph]
        super().__init__(*arguments, **settings)

    def _build_mlp_extractor(self) -> None:
        channels = gym.spaces.flatdim(self.action_space)
        self.mlp_extractor = _OverlapExtractor(self._graph[0], self.features_dim, channels)  # type: ignore[assignment]

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        # The graph already gives a score per channel, and a dense layer would undo the sharing.
        self.action_net = nn.Identity()
        self.optimizer = self.optimizer_class(self.parameters(), **self.optimizer_kwargs)
