"""The reward that the event task's algorithms learn from."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from analytic.allocation.greedy import lookup_table
from analytic.allocation.scores import active_channels
from analytic.core.arrays import BoolArray
from policies.tasks.event.baselines.heuristics import LeastInterfered
from policies.tasks.trainer import RewardWrapper
from ranslice_gym.sb3 import RanSliceVecEnv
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
