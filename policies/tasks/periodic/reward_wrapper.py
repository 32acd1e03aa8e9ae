"""A periodic task as the trainer steps it: with no `info` to fill, and by cell if need be."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn

from analytic.core.arrays import FloatArray, IntArray
from analytic.network import Network
from policies.agents.cell_view import CellView
from policies.tasks.periodic.config import OFF_POLICY, PeriodicConfig
from policies.tasks.periodic.control_variate import ControlVariate
from policies.tasks.periodic.multiplier import Multiplier
from policies.tasks.trainer import RewardWrapper
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.arrivals import fill_load_factors
from ranslice_gym.traffic.schedule import Schedule

# A cell is also paid its neighbours' rewards. Their weights add up to this for each other cell, up
# to a limit. With less it keeps every channel on, whatever that does to them.
_ALTRUISM, _MOST_ALTRUISM = 0.75, 6.0
_UNCLIPPED = 100.0
_STARTS, _BUSY_POWER = 512, 4


class PeriodicRewardWrapper(RewardWrapper):
    """For the network "cells", each cell of each sub-environment is a sub-environment of its own.

    An action shows in late reports only periods later, too late for the critic to credit it. So
    the true counts and loads follow the observation, for the critic alone.

    Attributes:
        actor_inputs: The leading part of an observation that the agent may read.
        group_size: This many sub-environments in a row face the same traffic.
    """

    def __init__(self, env: TaskVecEnv, config: PeriodicConfig) -> None:
        super().__init__(env)
        engine: Any = env.engine
        self._engine = engine
        network, options, is_off_policy = env.network, config.options, config.algo in OFF_POLICY
        self.group_size, schedule = config.group_size, engine.episodes[0].schedule
        self._start_chances, traffic = None, options.traffic
        if schedule and schedule.cycle_s and schedule.start_s is None:
            self._start_chances = _start_chances(network, schedule, traffic.horizon_s)
        self._variate = self._view = self._critics_view = self.multiplier = None
        if config.constraint:
            steps = config.steps / env.num_envs
            self.multiplier = Multiplier(config.constraint.max_violations, steps)
        # The network "slices" has a critic that reads the engine itself.
        kind, reads_reports = (
            config.settings["network"],
            config.settings["observations"] == "reports",
        )
        self._tells_critic = reads_reports and not is_off_policy and kind != "slices"
        self._cells, acts = config.rows_per_step, env.action_space
        self.actor_inputs, hidden = (
            engine.observer.size,
            np.tile(range(network.num_slices), 3),
        )
        extra = len(hidden)
        if kind == "cells":
            self._view, self._critics_view = (
                CellView(network, options),
                CellView(network, options, hidden),
            )
            self.actor_inputs, extra = self._view.inputs, self._critics_view.inputs
            acts = gym.spaces.Box(-1.0, 1.0, (self._view.outputs,), np.float32)
        elif kind == "mlp" and self._engine.state.clocks["is_markov"].all():
            self._variate = ControlVariate(self._engine, config.discount)
        if engine.mode.is_scale_free and not is_off_policy:
            # Only the order and the signs of scores count, and clipping would turn those into ties.
            acts = gym.spaces.Box(-_UNCLIPPED, _UNCLIPPED, acts.shape)
        seen = gym.spaces.Box(
            0.0, 1.0, (self.actor_inputs + extra * self._tells_critic,), np.float32
        )
        VecEnv.__init__(self, env.num_envs * self._cells, seen, acts)

    def reset(self) -> VecEnvObs:
        first, count = self.venv._seeds[0] or 0, self.venv.num_envs
        observations = self._engine.reset([first + n // self.group_size for n in range(count)])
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
        infos: list[dict[str, Any]] = [{}] * self.num_envs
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
            if self._start_chances is not None:
                part = generator.choice(_STARTS, p=self._start_chances) + generator.random()
                start_s = part / _STARTS * episode.schedule.cycle_s
                episode = replace(episode, schedule=episode.schedule._replace(start_s=start_s))
            engine.restart(index, generator, observations, episode)

    def _seen(self, observations: FloatArray) -> FloatArray:
        seen = self._view.by_cell(observations) if self._view else observations
        if not self._tells_critic:
            return seen
        state, factors = self._engine.state, np.empty(self._engine.state.flows.shape)
        fill_load_factors(state, 0, factors)
        fullness = state.flows / self._engine.network.max_flows
        hidden = np.hstack([fullness, fullness**2, factors / (factors + 2)], dtype=np.float32)
        return np.hstack(
            [seen, self._critics_view.by_cell(hidden) if self._critics_view else hidden]
        )


def _start_chances(network: Network, schedule: Schedule, horizon_s: float) -> FloatArray:
    """Episodes favour the busy parts of a load that repeats. A quiet hour has nothing to teach."""
    edges_s, offered = np.linspace(0, schedule.cycle_s, _STARTS + 1), np.zeros(_STARTS)
    for mbps, own in zip(
        network.arrival_rate * network.flow_size_mbit, schedule.entries, strict=True
    ):
        time_s, factor = (own["time_s"], own["value"][:-1]) if len(own) else (edges_s[[0, -1]], 1)
        so_far = np.append(0, np.cumsum(np.diff(time_s) * factor))
        offered += mbps * np.diff(np.interp(edges_s, time_s, so_far))
    length = int(np.clip(horizon_s / schedule.cycle_s * _STARTS, 1, _STARTS))
    weights = (offered / offered.max()) ** _BUSY_POWER
    chances = np.convolve(np.resize(weights, _STARTS + length - 1), np.ones(length), "valid")
    return chances / chances.sum()
