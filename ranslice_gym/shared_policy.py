"""The Stable-Baselines3 wrapper in which every agent is a row, so that all share one policy."""

from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from analytic import InputError
from analytic.core.arrays import FloatArray
from ranslice_gym.team import Team


class VecSharedPolicy(VecEnvWrapper):
    """A `VecEnv` with a row for each agent of each network, for one policy that all agents share.

    Its rows are those of `RanSliceMultiAgentVectorEnv`, network by network. Each observation ends
    in the agent's number, one-hot, since neighbours that acted alike would pick the same channels.
    The indices of `get_attr` and its kin still count networks.

    Args:
        venv: A `RanSliceVecEnv` of any task, with no wrapper.
        agents: One per "cell", "slice", "tenant" or "mvno".
        view: "own" shows an agent its slices' part of the observation, "shared" all of it.
        rewards: "own" pays an agent its slices' part of the reward, "shared" all of it.

    Attributes:
        num_envs: The number of networks times the number of agents.

    Raises:
        InputError: For a wrong option, or agents whose discrete actions differ in their choices.

    Example:
        >>> from ranslice_gym.sb3 import RanSliceQuotaVecEnv, VecSharedPolicy
        >>> VecSharedPolicy(RanSliceQuotaVecEnv(16, "hex-7")).num_envs
        112
    """

    def __init__(
        self, venv: VecEnv, *, agents: str = "cell", view: str = "own", rewards: str = "own"
    ) -> None:
        if "engine" not in vars(venv):
            raise InputError("VecSharedPolicy needs a bare RanSliceVecEnv. Put wrappers around it.")
        self._team = team = Team(vars(venv)["engine"], agents, view, rewards, masks=False)
        widest, choices = np.argmax(team.acts.sizes), team.choices
        if choices is not None and (choices != choices[widest])[team.acts.is_real].any():
            raise InputError(
                "The agents' actions differ in their numbers of choices, so they cannot share a "
                "policy. Use an action_mode whose space is a Box."
            )
        seen = gym.spaces.Box(0.0, 1.0, (max(team.sees.sizes) + len(team.names),))
        super().__init__(venv, seen, team.action_space(widest))
        self.num_envs *= len(team.names)

    def reset(self) -> FloatArray:
        """Begin an episode in every network."""
        return self._rows(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`. `step` calls both."""
        shape = self.num_envs, max(self._team.acts.sizes)
        self.venv.step_async(self._team.acts.join(actions, shape))

    def step_wait(self) -> VecEnvStepReturn:
        """Step every network with the kept actions."""
        observations, _, dones, infos = self.venv.step_wait()
        count, keys = len(self._team.names), infos[0].keys() - {"terminal_observation"}
        parts = self._team.info({key: np.array([info[key] for info in infos]) for key in keys})
        columns = [
            a.reshape(-1, *a.shape[2:]) if a.ndim > 1 else a.repeat(count) for a in parts.values()
        ]
        rows = [dict(zip(parts, row, strict=True)) for row in zip(*columns, strict=True)]
        if dones.any():
            last = [info["terminal_observation"] for info in compress(infos, dones)]
            ended = compress(rows, dones.repeat(count))
            for row, observation in zip(ended, self._rows(np.array(last)), strict=True):
                row["terminal_observation"] = observation
        rewards = self._team.rewards().astype(np.float32).ravel()
        return self._rows(observations), rewards, dones.repeat(count), rows

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        """Call a method of each network. "action_masks" gives those of each agent."""
        if method_name == "action_masks":
            return list(np.concatenate(self._team.masks()))
        return super().env_method(method_name, *arguments, **keywords)

    def _rows(self, whole: Any) -> FloatArray:
        numbers = np.tile(np.eye(len(self._team.names), dtype=np.float32), (len(whole), 1))
        return np.hstack([self._team.sees.split(whole).reshape(len(numbers), -1), numbers])
