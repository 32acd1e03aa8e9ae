"""The models of the periodic tasks, and the rewards and observations that they learn from."""

import math
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn
from torch import nn

from analytic import InputError, Network
from analytic.core.arrays import FloatArray, IntArray
from policies.agents.agent import NetworkShape
from policies.agents.cell_view import CellView
from policies.periodic.toolkit import GROUP_SIZE, OFF_POLICY, PeriodicConfig
from policies.toolkit.config import Keywords
from policies.toolkit.trainer import RewardWrapper, Trainer
from ranslice_gym.periodic.dynamics import ARRIVED, BLOCKED, ENDED, SERVED
from ranslice_gym.periodic.task import PeriodicEngine
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.flows import fill_load_factors
from ranslice_gym.traffic.schedule import Schedule

_LEARNING_RATES = {"mlp": 3e-3, "cells": 4e-3}
_WIDTH, _ROLLOUT_STEPS, _BATCHES = 64, 16, 4
# Arrivals make returns noisy, so advantages lean on the critic.
_MOST_LAMBDA = 0.7
# What the regression keeps of its past at each step, and the squared flows that it needs to begin.
_MEMORY, _PRIOR = 0.997, 100.0

# Under a limit on violations, the agent aims at this share of it, to keep it on other traffic too.
_MARGIN = 0.9
# In the multiplier's logarithm: how far a steady excess moves it over a whole run, and what it adds
# at once for the excess's logarithm. An agent answers late, so without the second it would swing.
_REACH, _DAMPING = 15.0, 1.5
# A beginner is over the limit at any price. With a higher one it settles on too much spectrum.
_LEAST_LOG, _MOST_LOG = -3.0, 1.0
# The share of a run over which violations are averaged, and a review's weight against earlier ones.
_MULTIPLIER_MEMORY, _REVIEW_WEIGHT = 0.01, 0.5
_FEWEST_STEPS = 400
# Rare violations come in bursts, and a lower cap would forgive them.
_MOST_OVER_AIM = 30
_LEAST_SPECTRUM = 0.01

# A cell is also paid its neighbours' rewards. Their weights add up to this for each other cell, up
# to a limit. With less it keeps every channel on, whatever that does to them.
_ALTRUISM, _MOST_ALTRUISM = 0.75, 6.0
# Only the order and the signs of scores count, and clipping would turn those into ties.
_UNCLIPPED = 100.0
# An episode starts in one of so many parts of a repeating load, by this power of the load there.
_STARTS, _BUSY_POWER = 512, 4


class ControlVariate:
    """It holds for Poisson arrivals at constant loads, with exponential sizes.

    Whatever the action is, a period's admitted flows less those to be expected average zero, and so
    do its completions less the bits sent over the mean size. Yet they cause most of the reward's
    variance. What a flow too many costs is found by regression, for each slice and starting count.
    """

    def __init__(self, engine: PeriodicEngine, discount: float) -> None:
        self._engine, self._discount = engine, discount
        self._traces = np.zeros(engine.simulator.periods.seconds_at.shape)
        self._sums = np.zeros((2, *self._traces.shape[1:]))
        self._mean_reward = 0.0

    def of_period(self, flows: IntArray, rewards: FloatArray) -> FloatArray:
        """What that noise added to the last period's discounted return, given its first `flows`."""
        engine = self._engine
        periods, network = engine.simulator.periods, engine.network
        figures, slices = periods.figures, np.arange(network.num_slices)
        open_s = engine.buffers.dt_s[:, None] - periods.seconds_at[:, slices, network.max_flows]
        surplus = figures[:, ARRIVED] - figures[:, BLOCKED] - figures[:, ENDED]
        surplus += figures[:, SERVED] / network.flow_size_mbit
        surplus -= engine.state.queues["arrival_rate"] * open_s
        products, squares = self._sums[0], self._sums[1]
        noise = (surplus * (products / (squares + _PRIOR))[slices, flows]).sum(axis=1)
        self._sums *= _MEMORY
        self._mean_reward += 0.05 * (rewards.mean() - self._mean_reward)
        self._traces[np.arange(len(flows))[:, None], slices, flows] += surplus
        np.add.at(squares, (slices, flows), surplus**2)
        products += np.tensordot(rewards - self._mean_reward, self._traces, 1)
        self._traces *= self._discount
        self._traces[engine.buffers.truncated] = 0
        return noise


class Multiplier:
    """Dual ascent on the violations that training sees.

    Training explores and starts short episodes, so it sees other violations than a score does.
    A review measures the agent as it is scored, and moves the aim by the ratio of the two.
    """

    def __init__(self, limit: float, steps_per_env: float) -> None:
        self._limit, self._steps = limit, max(steps_per_env, _FEWEST_STEPS)
        # The logarithm of what the limit costs over the spectrum held, the recent violations over
        # the limit, and the logarithm of the reviews' ratio. Checkpoints keep it.
        self.state = torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64)

    def updated(self, violations: float, spectrum: float) -> float:
        """The multiplier, after a step with these means."""
        state = self.state.numpy()
        state[1] += (violations / self._limit - state[1]) / (_MULTIPLIER_MEMORY * self._steps)
        over_aim = min(state[1] * math.exp(state[2]) / _MARGIN, _MOST_OVER_AIM)
        state[0] += _REACH * (over_aim - 1) / self._steps
        state[0] = min(max(state[0], _LEAST_LOG), _MOST_LOG)
        damping = min(max(over_aim, 0.5), 3) ** _DAMPING
        return math.exp(state[0]) * damping * max(spectrum, _LEAST_SPECTRUM) / self._limit

    def review(self, scored: float) -> None:
        state = self.state.numpy()
        # Far below the limit, both are too rare to compare.
        ratio = math.log((scored / self._limit + 0.05) / (state[1] + 0.05))
        state[2] += _REVIEW_WEIGHT * (ratio - state[2])


class _PeriodicRewardWrapper(RewardWrapper):
    """A periodic task as the trainer steps it, with no `info` to fill.

    For the network "cells", each cell of each sub-environment is a sub-environment of its own.

    An action shows in late reports only periods later, too late for the critic to credit it. So
    the true counts and loads follow the observation's `actor_inputs`, for the critic alone.
    """

    def __init__(self, env: TaskVecEnv, config: PeriodicConfig) -> None:
        super().__init__(env)
        assert isinstance(env.engine, PeriodicEngine)
        self._engine = engine = env.engine
        network, options, is_off_policy = env.network, config.options, config.algo in OFF_POLICY
        self._group_size, schedule = config.group_size, engine.episodes[0].schedule
        self._start_chances, traffic = None, options.traffic
        if schedule and schedule.cycle_s and schedule.start_s is None:
            self._start_chances = _start_chances(network, schedule, traffic.horizon_s)
        self._variate = self._view = self._critics_view = self.multiplier = None
        if config.constraint:
            steps = config.steps / env.num_envs
            self.multiplier = Multiplier(config.constraint.max_violations, steps)
        # The network "slices" has a critic that reads the engine itself.
        kind = config.settings["network"]
        reads_reports = config.settings["observations"] == "reports"
        self._tells_critic = reads_reports and not is_off_policy and kind != "slices"
        self._cells, acts = config.rows_per_step, env.action_space
        hidden = np.tile(range(network.num_slices), 3)
        self.actor_inputs, extra = engine.observer.size, len(hidden)
        if kind == "cells":
            self._view = CellView(network, options)
            self._critics_view = CellView(network, options, hidden)
            self.actor_inputs, extra = self._view.inputs, self._critics_view.inputs
            acts = gym.spaces.Box(-1.0, 1.0, (self._view.outputs,), np.float32)
        elif kind == "mlp" and self._engine.state.clocks["is_markov"].all():
            self._variate = ControlVariate(self._engine, config.discount)
        if engine.mode.is_scale_free and not is_off_policy:
            acts = gym.spaces.Box(-_UNCLIPPED, _UNCLIPPED, acts.shape)
        size = self.actor_inputs + extra if self._tells_critic else self.actor_inputs
        seen = gym.spaces.Box(0.0, 1.0, (size,), np.float32)
        VecEnv.__init__(self, env.num_envs * self._cells, seen, acts)

    def reset(self) -> VecEnvObs:
        first, count = self.venv._seeds[0] or 0, self.venv.num_envs
        observations = self._engine.reset([first + n // self._group_size for n in range(count)])
        self._begin_episodes(np.arange(count), observations)
        return self._seen(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = self._view.joined(actions) if self._view else actions

    def step_wait(self) -> VecEnvStepReturn:
        engine, buffers = self._engine, self._engine.buffers
        flows = engine.state.flows.copy()
        observations = engine.step(self._actions, (self.venv.num_envs,))
        self._total_reward += float(buffers.rewards @ buffers.dt_s)
        self._total_s += float(buffers.dt_s.sum())
        rewards, dones = buffers.rewards, np.tile(buffers.truncated, self._cells)
        altruism = min(_ALTRUISM * (self._cells - 1), _MOST_ALTRUISM)
        if self.multiplier:
            rewards = self._lagrangian(self.multiplier, altruism)
        elif self._view and callable(engine.options.reward):
            rewards = np.tile(rewards, self._cells)
        elif self._view:
            rewards = self._view.rewards(engine.tables.rewards, altruism)
        elif self._variate:
            rewards = rewards - self._variate.of_period(flows, rewards)
        # Wrappers write only into the infos of finished episodes.
        infos: list[dict[str, object]] = [{}] * self.num_envs
        if dones.any():
            last = self._seen(observations).copy()
            for row in np.flatnonzero(dones):
                infos[row] = {"terminal_observation": last[row], "TimeLimit.truncated": True}
            self._begin_episodes(np.flatnonzero(buffers.truncated), observations)
        return self._seen(observations), rewards.astype(np.float32), dones, infos

    def review(self, violations: float) -> None:
        if self.multiplier:
            self.multiplier.review(violations)

    def _lagrangian(self, multiplier: Multiplier, altruism: float) -> FloatArray:
        """A cell's action changes its neighbours' violations, but not what they hold."""
        engine, held = self._engine, self._engine.tables.rewards
        violations = (engine.extras["late"] + engine.extras["blocked"]) * engine.tables.weights
        violations /= engine.buffers.dt_s[:, None]
        price = multiplier.updated(engine.tables.violations.mean(), -engine.buffers.rewards.mean())
        if not self._view:
            return (held - price * violations).sum(axis=1)
        return self._view.rewards(held, 0) - price * self._view.rewards(violations, altruism)

    def _begin_episodes(self, finished: IntArray, observations: FloatArray) -> None:
        engine = self._engine
        for index in finished.tolist():
            generator, episode = engine.generators[index], engine.episodes[index]
            if episode.schedule and self._start_chances is not None:
                part = generator.choice(_STARTS, p=self._start_chances) + generator.random()
                start_s = part / _STARTS * episode.schedule.cycle_s
                episode = replace(episode, schedule=episode.schedule._replace(start_s=start_s))
            engine.restart(index, observations, episode)

    def _seen(self, observations: FloatArray) -> FloatArray:
        seen = self._view.by_cell(observations) if self._view else observations
        if not self._tells_critic:
            return seen
        state, factors = self._engine.state, np.empty(self._engine.state.flows.shape)
        fill_load_factors(state, 0, factors)
        fullness = state.flows / self._engine.network.max_flows
        hidden = np.hstack([fullness, fullness**2, factors / (factors + 2)], dtype=np.float32)
        if self._critics_view:
            hidden = self._critics_view.by_cell(hidden)
        return np.hstack([seen, hidden])


def _start_chances(network: Network, schedule: Schedule, horizon_s: float) -> FloatArray:
    """Episodes favour the busy parts of a load that repeats. A quiet hour has nothing to teach."""
    edges_s, offered = np.linspace(0, schedule.cycle_s, _STARTS + 1), np.zeros(_STARTS)
    stated_mbps = network.arrival_rate * network.flow_size_mbit
    for mbps, entries in zip(stated_mbps, schedule.entries, strict=True):
        time_s, factor = edges_s[[0, -1]], np.ones(1)
        if len(entries):
            time_s, factor = entries["time_s"], entries["value"][:-1]
        so_far = np.append(0, np.cumsum(np.diff(time_s) * factor))
        offered += mbps * np.diff(np.interp(edges_s, time_s, so_far))
    length = int(np.clip(horizon_s / schedule.cycle_s * _STARTS, 1, _STARTS))
    weights = (offered / offered.max()) ** _BUSY_POWER
    chances = np.convolve(np.resize(weights, _STARTS + length - 1), np.ones(length), "valid")
    return chances / chances.sum()


class PeriodicTrainer(Trainer[PeriodicConfig]):
    def wrapped(self, env: TaskVecEnv) -> _PeriodicRewardWrapper:
        if env.num_envs % (size := self.config.group_size):
            raise InputError(
                f'hyperparameter n_envs: the network "cells" needs a multiple of {size}.'
            )
        self.config.warn_of_unseen_limits()
        self._env = _PeriodicRewardWrapper(env, self.config)
        return self._env

    def model(self, env: VecEnv) -> BaseAlgorithm:
        model = super().model(env)
        if self._env.multiplier:
            model.policy.register_buffer("multiplier", self._env.multiplier.state)
        return model

    def _shape(self) -> NetworkShape:
        kind, is_sac = self.config.settings["network"], self.config.algo == "sac"
        return NetworkShape(kind=kind, width=_WIDTH, depth=2, squash=is_sac)

    def _tuned(self, env: VecEnv, settings: Keywords) -> dict[str, object]:
        config = self.config
        if config.algo in OFF_POLICY:
            return {}
        tuned = {
            "policy": _AsymmetricCriticPolicy,
            "policy_kwargs": settings["policy_kwargs"] | {"actor_inputs": self._env.actor_inputs},
            "gae_lambda": min(config.discount**3, _MOST_LAMBDA),
        }
        if config.group_size > 1:
            tuned["rollout_buffer_class"] = _GroupBuffer
        if config.algo != "ppo":
            return tuned
        steps = self.given.get("n_steps", _ROLLOUT_STEPS)
        assert isinstance(steps, int)
        return tuned | {
            "n_steps": steps,
            "batch_size": max(steps * env.num_envs // _BATCHES, 2),
            "n_epochs": 3,
            "learning_rate": _LEARNING_RATES[self.shape.kind],
            # Scores can settle early on a poor convention for the channels. Shares have none.
            "ent_coef": 0.01 if config.options.action_mode == "scores" else 0.0,
        }


class _GroupBuffer(RolloutBuffer):
    """A group has common random numbers, so its mean advantage is noise, and is taken out."""

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        by_group = self.advantages.reshape(self.buffer_size, -1, GROUP_SIZE)
        by_group -= by_group.mean(axis=2, keepdims=True)


class _AsymmetricCriticPolicy(ActorCriticPolicy):
    """The critic reads the whole observation, and the actor only its first `actor_inputs`."""

    def __init__(self, *arguments: Any, actor_inputs: int, **settings: Any) -> None:
        self._actor_inputs = actor_inputs
        super().__init__(*arguments, **settings)

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        layers, inputs = self.mlp_extractor.policy_net, self._actor_inputs
        layers[0] = nn.Linear(inputs, self.mlp_extractor.latent_dim_pi)
        layers.register_forward_pre_hook(lambda _, given: given[0][:, :inputs])
