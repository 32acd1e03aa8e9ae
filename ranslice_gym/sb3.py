"""The Stable-Baselines3 `VecEnv` on the same kernel. Importing this module loads torch."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from analytic.core.arrays import FloatArray
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.control.task import ControlTask
from ranslice_gym.event.task import EventTask
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.rendering.renderer import RENDER_METADATA, Renderer
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.task import Task
from ranslice_gym.sub_environment import (
    Batch,
    SubEnvironment,
    first_info,
    set_attributes,
    single_spec,
)

__all__ = ["RanSliceControlVecEnv", "RanSliceQuotaVecEnv", "RanSliceVecEnv"]


class RanSliceVecEnv(Batch, VecEnv):
    """The event task as a Stable-Baselines3 `VecEnv`, stepped in one compiled call.

    It behaves as `DummyVecEnv` over `RanSliceEnv` does. A truncated sub-environment is reset within
    the same step. Its `info` then has `terminal_observation`.

    Args:
        num_envs: The number of sub-environments.
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`. By default "paper-single".
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn. The mode
            "human" shows the first sub-environment.
        threads: Threads that share the sub-environments of a step. The results are the same for any
            number.
        max_episode_steps: Also truncate an episode after this many steps. By default only
            `horizon_s` does.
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

    _task: type[Task] = EventTask

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = EventTask.default_scenario,
        *,
        render_mode: str | None = None,
        threads: int = 1,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        self._renderer = renderer = Renderer(render_mode)
        parsed = self._task.parse(options, ("threads", "max_episode_steps"))
        # `copies` is its name in earlier releases.
        self.engine = self.copies = engine = self._task.engine_type(
            scenario, num_envs, parsed, threads, max_episode_steps
        )
        self.envs = [SubEnvironment(engine, i, renderer, render_mode) for i in range(num_envs)]
        given = {"render_mode": render_mode, "max_episode_steps": max_episode_steps}
        arguments = {name: value for name, value in given.items() if value is not None}
        spec = single_spec("", {"scenario": scenario} | options | arguments, self._task)
        for env in self.envs:
            env.share_spec(spec)
        self._actions: Any = None
        self.network = engine.network
        super().__init__(num_envs, engine.observation_space, engine.mode.space)
        self.metadata = dict(RENDER_METADATA)

    @property
    def _engine(self) -> Engine:  # type: ignore[override]
        return self.engine

    def reset(self) -> FloatArray:
        """Begin an episode in every sub-environment, with what `seed` and `set_options` were given.

        Returns:
            The observations, a row each.
        """
        observations = self.engine.reset(self._seeds, self._options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [first_info(self.engine, index) for index in range(self.num_envs)]
        if self.render_mode == "human":
            self.render()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`. `step` calls both.

        Args:
            actions: A row for each sub-environment.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step every sub-environment with the kept actions.

        Returns:
            The observations, the rewards, `dones` and a list of infos.

        Raises:
            InputError: If the actions have the wrong shape or are not numbers.
        """
        engine = self.engine
        observations = engine.step(self._actions, (self.num_envs,))
        dones = engine.buffers.truncated.copy()
        steps = zip(engine.buffers.dt_s, engine.state.flows.copy(), dones.tolist(), strict=True)
        infos = [
            {"dt": dt, "flows": flows, "TimeLimit.truncated": done} for dt, flows, done in steps
        ]
        for key, rows in engine.extras.items():
            for info, row in zip(infos, rows.copy(), strict=True):
                info[key] = row
        if self.render_mode == "human":
            self.render()
        finished = dones.nonzero()[0]
        for index in finished.tolist():
            infos[index]["terminal_observation"] = observations[index].copy()
        engine.next_episodes(finished, observations)
        for index in finished.tolist():
            self.reset_infos[index] = first_info(engine, index)
        return observations, engine.buffers.rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the window of the render mode "human", if one is open."""
        self._renderer.close()

    def render(self, mode: str | None = None) -> np.ndarray | None:
        """Draw the present states.

        Args:
            mode: As in Stable-Baselines3. By default `render_mode`.

        Returns:
            The sub-environments' frames as one tiled image in the mode "rgb_array", and else None.
        """
        if self.render_mode == "human" and mode in (None, "human"):
            return self.envs[0].render()
        return super().render(mode)

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Draw each sub-environment.

        Returns:
            An image for each, or with a warning None for each if the mode is not "rgb_array".
        """
        if self.render_mode != "rgb_array":
            message = f'Images need render_mode="rgb_array", and it is {self.render_mode}.'
            warnings.warn(message, stacklevel=2)
            return [None] * self.num_envs
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of each sub-environment, or else of the whole.

        Args:
            attr_name: The attribute.
            indices: The sub-environments, as an index or several. By default all.

        Returns:
            Each one's value.
        """
        return [
            getattr(
                self if hasattr(self, attr_name) and not hasattr(env, attr_name) else env, attr_name
            )
            for env in self._chosen(indices)
        ]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of sub-environments, such as an episode setting for later episodes.

        Args:
            attr_name: The attribute, such as "horizon_s".
            value: Its new value.
            indices: The sub-environments, as an index or several. By default all.

        Raises:
            InputError: If the value is wrong, or the attribute cannot change.
        """
        envs = self._chosen(indices)
        set_attributes(envs, attr_name, [value] * len(envs))

    def env_method(
        self,
        method_name: str,
        *method_args: Any,
        indices: VecEnvIndices = None,
        **method_kwargs: Any,
    ) -> list[Any]:
        """Call a method of each sub-environment.

        Args:
            method_name: The method.
            *method_args: Its positional arguments.
            indices: The sub-environments, as an index or several. By default all.
            **method_kwargs: Its keyword arguments.

        Returns:
            Each one's result.
        """
        if method_name == "action_masks" and indices is None:
            # MaskablePPO asks at every step.
            return list(self.action_masks(*method_args, **method_kwargs))
        methods = [getattr(env, method_name) for env in self._chosen(indices)]
        return [method(*method_args, **method_kwargs) for method in methods]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Tell whether sub-environments have a Gymnasium wrapper, which they never do.

        Args:
            wrapper_class: The wrapper.
            indices: The sub-environments, as an index or several. By default all.

        Returns:
            False for each.
        """
        return [False for _ in self._chosen(indices)]

    def _chosen(self, indices: VecEnvIndices) -> list[SubEnvironment]:
        return [self.envs[index] for index in self._get_indices(indices)]


class RanSliceControlVecEnv(RanSliceVecEnv):
    """The control task as a Stable-Baselines3 `VecEnv`, stepped in one compiled call.

    It behaves as `DummyVecEnv` over `RanSliceControlEnv` does.

    Args:
        num_envs: The number of sub-environments.
        scenario: A built-in name, a path, a mapping or a `Scenario`. By default "two-cells".
        **options: Those of `RanSliceControlEnv`, and `threads` and `max_episode_steps` as in
            `RanSliceVecEnv`.

    Raises:
        InputError: For an unknown or wrong option, or a scenario that is not valid.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from ranslice_gym.sb3 import RanSliceControlVecEnv
        >>> model = PPO("MlpPolicy", RanSliceControlVecEnv(64, period_s=0.5), n_steps=16, gamma=0.8)
    """

    _task = ControlTask

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = ControlTask.default_scenario,
        **options: Any,
    ) -> None:
        super().__init__(num_envs, scenario, **options)


class RanSliceQuotaVecEnv(RanSliceVecEnv):
    """The quota task as a Stable-Baselines3 `VecEnv`, stepped in one compiled call.

    It behaves as `DummyVecEnv` over `RanSliceQuotaEnv` does.

    Args:
        num_envs: The number of sub-environments.
        scenario: A built-in name, a path, a mapping or a `Scenario`. By default "two-cells".
        **options: Those of `RanSliceQuotaEnv`, and `threads` and `max_episode_steps` as in
            `RanSliceVecEnv`.

    Raises:
        InputError: For an unknown or wrong option, or a scenario that is not valid.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from ranslice_gym.sb3 import RanSliceQuotaVecEnv
        >>> model = PPO("MlpPolicy", RanSliceQuotaVecEnv(64), n_steps=16, gamma=0.9)
    """

    _task = QuotaTask

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = QuotaTask.default_scenario,
        **options: Any,
    ) -> None:
        super().__init__(num_envs, scenario, **options)


class TaskVecEnv(RanSliceVecEnv):
    """The same for any task, from options that are already resolved."""

    def __init__(
        self, num_envs: int, scenario: ScenarioSource, options: Options, **own: Any
    ) -> None:
        self._task = type(options.task)
        super().__init__(num_envs, scenario, **own, **options.keywords())
