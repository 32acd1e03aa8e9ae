"""The vector environment with an axis for agents."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import check_choice
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.registry import TASKS
from ranslice_gym.team import Team
from ranslice_gym.vector_env import RanSliceVectorEnv


class RanSliceMultiAgentVectorEnv(RanSliceVectorEnv):
    """Any task as a vector environment whose arrays have the shape (environments, agents, ...).

    After `reset(seed=s)`, row i follows the PettingZoo environment with seed s + i. An agent with
    fewer entries than another is padded at the end: with zeros, and with actions that do nothing.
    Episodes end for all agents at once, so `terminated`, `truncated` and `info["dt"]` have no axis
    for agents. Neither has `info["state"]`, which is PettingZoo's `state()`, for a critic.

    Args:
        num_envs: The number of sub-environments.
        scenario: As in the task's single environment, and with the same default.
        task: "event", "control" or "quota".
        agents: One per "cell", "slice", "tenant" or "mvno".
        view: "own" shows an agent its slices' part of the observation, "shared" all of it.
        rewards: "own" pays an agent its slices' part of the reward, "shared" all of it.
        masks: With `action_mode="sets"`, put `action_masks()` in the info, as `action_mask`.
        **options: Those of `RanSliceVectorEnv`, and of the task's single environment.

    Attributes:
        possible_agents: The agents' names, in the order of their axis.
        state_space: The space of one sub-environment's `state`.
        reward_space: The space of a step's rewards, which TorchRL reads.

    Example:
        >>> from ranslice_gym import RanSliceMultiAgentVectorEnv
        >>> envs = RanSliceMultiAgentVectorEnv(256, "hex-7", task="quota")
        >>> observations, info = envs.reset(seed=0)
        >>> envs.step(envs.action_space.sample())[1].shape
        (256, 7)
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource | None = None,
        *,
        task: str = "event",
        agents: str = "cell",
        view: str = "own",
        rewards: str = "own",
        masks: bool = True,
        **options: Any,
    ) -> None:
        check_choice("task", task, TASKS)
        self._task_type = TASKS[task]
        super().__init__(num_envs, scenario, **options)
        self._team = team = Team(self._engine, agents, view, rewards, masks)
        self.possible_agents, self.state_space = list(team.names), team.state_space
        self.reward_space = gym.spaces.Box(-np.inf, np.inf, (num_envs, len(team.names)))
        self.single_observation_space = gym.spaces.Box(0.0, 1.0, team.sees.is_real.shape)
        self.single_action_space = team.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, **seed_and_options: Any) -> tuple[FloatArray, dict[str, Any]]:
        return self._by_agent(*super().reset(**seed_and_options))

    def step(
        self, actions: ArrayLike
    ) -> tuple[FloatArray, FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        team, had_finished = self._team, self._engine.buffers.truncated.nonzero()[0]
        joint = team.acts.join(actions, (self.num_envs, *team.acts.is_real.shape))
        joint[had_finished] = 0
        whole, _, terminated, truncated, info = super().step(joint)
        rewards = team.rewards()
        rewards[had_finished] = 0
        if "final_obs" in info:
            last, ended = np.zeros_like(whole), info["_final_obs"].nonzero()[0]
            last[ended] = list(info["final_obs"][ended])
            last, info["final_info"] = self._by_agent(last, info["final_info"])
            for index in ended:
                info["final_obs"][index] = last[index]
        observations, info = self._by_agent(whole, info)
        return observations, rewards, terminated, truncated, info

    def action_masks(self) -> BoolArray:
        """Tell which choices of the action mode "sets" are valid now.

        Returns:
            Each agent's flat mask, shape (environments, agents, choices).
        """
        return self._team.masks()

    def _by_agent(self, whole: FloatArray, info: dict[str, Any]) -> tuple[FloatArray, dict]:
        state = {"state": self._team.state(whole, info["flows"]), "_state": info["_flows"].copy()}
        return self._team.sees.split(whole), self._team.info(info) | state
