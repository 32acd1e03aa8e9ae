"""The Stable-Baselines3 `VecEnv` on the same kernel, and its form in which agents share a policy.

Importing this module loads torch.
"""

from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from analytic import InputError
from analytic.core.arrays import FloatArray
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.control.task import ControlTask
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.rendering.renderer import RENDER_METADATA, Renderer
from ranslice_gym.sim.options import Options
from ranslice_gym.sub_environment import Batch, info_of, single_spec
from ranslice_gym.team import Team

__all__ = ["RanSliceControlVecEnv", "RanSliceQuotaVecEnv", "RanSliceVecEnv", "VecSharedPolicy"]


class RanSliceVecEnv(Batch, DummyVecEnv):
    """The event task as a Stable-Baselines3 `VecEnv`, stepped in one compiled call.

    It behaves as `DummyVecEnv` over `RanSliceEnv` does. A truncated sub-environment is reset within
    the same step. Its `info` then has `terminal_observation`.

    Args:
        num_envs: The number of sub-environments.
        scenario: As in the task's single environment, and with the same default.
        render_mode: As in `RanSliceVectorEnv`. By default nothing is drawn.
        threads: Threads that share the sub-environments of a step. Results do not depend on them.
        max_episode_steps: Also truncate an episode after this many steps. By default no limit.
        **options: Those of `RanSliceEnv`.

    Attributes:
        network: The radio network, at the scenario's loads.
        envs: Each sub-environment, with the methods and attributes of a single environment.

    Raises:
        InputError: For an unknown or wrong option, or a scenario that is not valid.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from ranslice_gym.sb3 import RanSliceVecEnv
        >>> model = PPO("MlpPolicy", RanSliceVecEnv(8, "congested"), n_steps=8, gamma=0).learn(64)
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource | None = None,
        *,
        render_mode: str | None = None,
        threads: int = 1,
        max_episode_steps: int | None = None,
        **options: object,
    ) -> None:
        self._renderer = Renderer(render_mode)
        parsed = self._task_type.parse(options, ("threads", "max_episode_steps"))
        engine = self._task_type.engine_type(scenario, num_envs, parsed, threads, max_episode_steps)
        self.engine = self._engine = engine
        self.network = engine.network
        scenario = scenario or self._task_type.default_scenario
        arguments = {"scenario": scenario, **options, "max_episode_steps": max_episode_steps}
        if render_mode is not None:
            arguments["render_mode"] = render_mode
        self.envs: list[Any] = self._sub_environments(single_spec("", arguments, self._task_type))
        # Not `DummyVecEnv`'s, whose buffers no step would fill.
        VecEnv.__init__(self, num_envs, engine.observation_space, engine.mode.space)
        self.metadata = dict(RENDER_METADATA)

    def reset(self) -> FloatArray:
        """Begin an episode in every sub-environment, as `seed` and `set_options` have asked."""
        observations = self.engine.reset(self._seeds, self._options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [info_of(self.engine, index) for index in range(self.num_envs)]
        if self.render_mode == "human":
            self.render()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        """Step every sub-environment with the kept actions."""
        engine = self.engine
        observations = engine.step(self.actions, (self.num_envs,))
        dones = engine.buffers.truncated.copy()
        truncated = [False] * self.num_envs if engine.terminates else dones.tolist()
        steps = zip(engine.buffers.dt_s, engine.state.flows.copy(), truncated, strict=True)
        infos = [{"dt": dt, "flows": flows, "TimeLimit.truncated": cut} for dt, flows, cut in steps]
        for key, rows in engine.extras.items():
            for info, row in zip(infos, rows.copy(), strict=True):
                info[key] = row
        if self.render_mode == "human":
            self.render()
        for index in dones.nonzero()[0].tolist():
            infos[index]["terminal_observation"] = observations[index].copy()
            engine.restart(index, observations)
            self.reset_infos[index] = info_of(engine, index)
        return observations, engine.buffers.rewards.astype(np.float32), dones, infos

    def render(self, mode: str | None = None) -> np.ndarray | None:
        """Draw the sub-environments as one tiled image. The mode "human" shows only the first."""
        if self.render_mode == "human" and mode in (None, "human"):
            return self.envs[0].render()
        return super().render(mode)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of each sub-environment, or else of the whole."""
        envs = self._get_target_envs(indices)
        return [getattr(env if hasattr(env, attr_name) else self, attr_name) for env in envs]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute of sub-environments, such as an episode setting for later episodes."""
        envs: list[Any] = self._get_target_envs(indices)
        self._set_each(envs, attr_name, [value] * len(envs))

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> list[Any]:
        """Call a method of each sub-environment."""
        if method_name == "action_masks" and indices is None:
            # MaskablePPO asks at every step.
            return list(self.action_masks(*args, **kwargs))
        return super().env_method(method_name, *args, indices=indices, **kwargs)


class RanSliceControlVecEnv(RanSliceVecEnv):
    """`RanSliceVecEnv` for the control task, with the options of `RanSliceControlEnv`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from ranslice_gym.sb3 import RanSliceControlVecEnv
        >>> model = PPO("MlpPolicy", RanSliceControlVecEnv(64, period_s=0.5), n_steps=16, gamma=0.8)
    """

    _task_type = ControlTask


class RanSliceQuotaVecEnv(RanSliceVecEnv):
    """`RanSliceVecEnv` for the quota task, with the options of `RanSliceQuotaEnv`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from ranslice_gym.sb3 import RanSliceQuotaVecEnv
        >>> model = PPO("MlpPolicy", RanSliceQuotaVecEnv(64), n_steps=16, gamma=0.9)
    """

    _task_type = QuotaTask


class TaskVecEnv(RanSliceVecEnv):
    """The same for any task, from options that are already resolved."""

    def __init__(
        self, num_envs: int, scenario: ScenarioSource, options: Options, **batch_keywords: Any
    ) -> None:
        self._task_type = type(options.task)
        super().__init__(num_envs, scenario, **batch_keywords, **options.keywords())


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
