"""The learning signal that the trainer draws from the environment's reward."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from analytic.allocation.greedy import lookup_table
from analytic.allocation.scores import active_channels
from analytic.core.arrays import BoolArray
from policies.baselines.heuristics import LeastInterfered
from ranslice_gym.sb3 import RanSliceVecEnv
from ranslice_gym.sim.simulator import Snapshot

# What the mean rate of the reward "cost" keeps of its past at each step.
_MEMORY = 0.995


class TrainingSignal(VecEnvWrapper):
    """Adapts the reward of a semi-Markov decision process to algorithms that count steps.

    A shaped reward becomes its rate, less the rate that a baseline would have earned. A step's
    duration is noise, and shrinks as service speeds up, so at a discount of 0 it would mislead. The
    baseline depends on the state alone: it lowers the variance, and cannot change the best action.

    The reward "cost" loses its recent mean rate times the duration, as in average-reward learning.
    Otherwise a discount per step would favour short steps wherever the reward is negative.

    Args:
        passes: Leave the reward as it is, for an algorithm that does not learn from it.
    """

    def __init__(self, env: RanSliceVecEnv, passes: bool = False) -> None:
        super().__init__(env)
        self._engine: Any = env.engine
        self._passes = passes
        self._total_reward = self._total_s = self._recent_reward = self._recent_s = 0.0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        engine = self._engine
        is_shaped = engine.options.reward != "cost" and not self._passes
        baseline = engine.reward_rates(self._baseline_channels()) if is_shaped else None
        observations, rewards, dones, infos = self.venv.step_wait()
        dt_s = engine.task.dt_s
        self._total_reward += float(rewards.sum())
        self._total_s += float(dt_s.sum())
        if baseline is not None:
            rates = np.divide(rewards, dt_s, out=baseline.copy(), where=dt_s > 0)
            # The reward came as float32, and what is left of its rounding is no signal.
            gain = rates - baseline
            rewards = np.where(np.abs(gain) <= 1e-6 * np.abs(baseline), 0, gain)
        elif not self._passes:
            self._recent_reward = _MEMORY * self._recent_reward + float(rewards.sum())
            self._recent_s = _MEMORY * self._recent_s + float(dt_s.sum())
            rewards = rewards - self._recent_reward / (self._recent_s or 1.0) * dt_s
        return observations, rewards, dones, infos

    def take_return_per_second(self) -> float | None:
        """The environment's own reward per simulated second, since the last call."""
        rate = self._total_reward / self._total_s if self._total_s else None
        self._total_reward = self._total_s = 0.0
        return rate

    def _baseline_channels(self) -> BoolArray:
        network, state = self._engine.network, self._engine.state
        if self._engine.options.action_mode != "placement":
            return lookup_table(network.rate_model, state.flows)
        scores = LeastInterfered().act(Snapshot(network, state.flows, False, state.occupied))
        return active_channels(network.rate_model, state.flows, scores, False)
