"""The native vector environment: all sub-environments step in one compiled call."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from analytic import InputError
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputTypeError, check_choice
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.registry import TASKS
from ranslice_gym.rendering.renderer import RENDER_METADATA, Renderer
from ranslice_gym.sub_environment import (
    VECTOR_KEYWORDS,
    Batch,
    PlainSpec,
    SubEnvironment,
    single_spec,
)


class RanSliceVectorEnv(PlainSpec, Batch, VectorEnv):
    """The event task as a Gymnasium vector environment, stepped in one compiled call.

    It behaves as `SyncVectorEnv` over `RanSliceEnv` does, and `gymnasium.make_vec` makes it. After
    `reset(seed=s)`, sub-environment i follows a single environment with seed s + i.

    Args:
        num_envs: The number of sub-environments.
        scenario: As in the task's single environment, and with the same default.
        threads: Threads that share the sub-environments of a step. Results do not depend on them.
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        autoreset_mode: Gymnasium's. By default the step after a truncation resets that
            sub-environment, ignores its action and gives it no reward.
        max_episode_steps: Also truncate an episode after this many steps. By default no limit.
        copy: As in `SyncVectorEnv`. Results are always new arrays, which suits either value.
        observation_mode: As in `SyncVectorEnv`. All sub-environments have the same space.
        disable_env_checker: As in `gymnasium.make`. No checker runs here, by default or otherwise.
        **options: Those of `RanSliceEnv`.

    Attributes:
        network: The radio network, at the scenario's loads.
        single_observation_space: The space of one sub-environment's observation.
        single_action_space: The space of one sub-environment's action.
        observation_space: The space of a batch of observations.
        action_space: The space of a batch of actions.

    Raises:
        InputError: For an unknown or wrong option, or a scenario that is not valid.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> envs = gym.make_vec("RanSlice-Congested-v0", num_envs=8)
        >>> observations, info = envs.reset(seed=0)
        >>> envs.step(envs.action_space.sample())[1].shape
        (8,)
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource | None = None,
        *,
        threads: int = 1,
        render_mode: str | None = None,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        copy: bool = True,
        observation_mode: str | tuple[gym.Space[object], gym.Space[object]] = "same",
        disable_env_checker: bool | None = None,
        **options: object,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self._autoreset_mode = AutoresetMode(autoreset_mode)
        self._resets_at_once = self._autoreset_mode is AutoresetMode.SAME_STEP
        self._renderer = Renderer(render_mode)
        task = self._task_type
        parsed = task.parse(options, VECTOR_KEYWORDS)
        self._engine = task.engine_type(scenario, num_envs, parsed, threads, max_episode_steps)
        self._everyone = np.ones(num_envs, bool)
        self.metadata = self.metadata | {"autoreset_mode": self._autoreset_mode}
        self.num_envs = num_envs
        self.render_mode = render_mode
        self.copy, self.observation_mode = copy, observation_mode
        self.network = self._engine.network
        self.single_observation_space = self._engine.observation_space
        self.single_action_space = self._engine.mode.space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        shapes = self.observation_space.shape, self.single_observation_space.shape
        if not isinstance(observation_mode, tuple):
            check_choice("observation_mode", observation_mode, ("same", "different"))
        elif tuple(getattr(space, "shape", None) for space in observation_mode) == shapes:
            self.observation_space, self.single_observation_space = observation_mode
        else:
            raise InputError(f"observation_mode needs two spaces, of the shapes {shapes}.")

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When a sub-environment that has finished is reset."""
        return self._autoreset_mode

    @cached_property
    def envs(self) -> list[SubEnvironment]:
        """Each sub-environment, with the methods and attributes of `RanSliceEnv`."""
        spec = self.spec and single_spec(self.spec.id, self.spec.kwargs, self._task_type)
        return self._sub_environments(spec)

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """Each sub-environment's random generator. Set it to one for each, or one to spawn from."""
        return self.get_attr("np_random")

    @np_random.setter
    def np_random(self, given: np.random.Generator | Sequence[np.random.Generator]) -> None:
        if isinstance(given, np.random.Generator):
            given = given.spawn(self.num_envs)
        self.set_attr("np_random", given)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """Each sub-environment's seed."""
        return self.get_attr("np_random_seed")

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, object] | None = None,
    ) -> tuple[FloatArray, dict[str, Any]]:
        """Begin an episode in every sub-environment, or in those of `options["reset_mask"]`.

        `seed` is one for the first sub-environment, or a list with one for each. The other
        `options` are those of `RanSliceEnv.reset`.
        """
        engine, mask = self._engine, self._everyone
        if isinstance(options, Mapping) and "reset_mask" in options:
            options = dict(options)
            mask = self._checked_mask(options.pop("reset_mask"))
        if isinstance(seed, int | np.integer):
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else seed
        if len(seeds) != self.num_envs:
            raise InputError(f"Expected {self.num_envs} seeds, not {len(seeds)}.")
        chosen = mask.nonzero()[0].tolist()
        engine.renew_results()
        engine.reset([seeds[index] for index in chosen], [options] * len(chosen), chosen)
        if self.render_mode == "human":
            self.render()
        return engine.observe_all(), self._partial_info(np.zeros(self.num_envs), mask)

    def step(
        self, actions: ArrayLike
    ) -> tuple[FloatArray, FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        """Step every sub-environment, with a row of `actions` for each.

        With autoreset off, it raises `ResetNeeded` if a sub-environment has finished.
        """
        engine = self._engine
        finished = engine.buffers.truncated.nonzero()[0]
        if len(finished):
            if self._autoreset_mode is not AutoresetMode.NEXT_STEP:
                raise gym.error.ResetNeeded(
                    f"Sub-environment {finished[0]} has finished. Reset it first, with "
                    'reset(options={"reset_mask": truncated}).'
                )
            actions = self._without(actions, finished)
        engine.renew_results()
        if len(finished) and engine.terminates:
            observations = self._step_unfinished(actions)
        else:
            observations = engine.step(actions, (self.num_envs,))
        buffers = engine.buffers
        for index in finished.tolist():
            engine.restart(index, observations)
        done, has_dt = buffers.truncated.copy(), self._everyone.copy()
        info: dict[str, object]
        info = {"dt": buffers.dt_s, "_dt": has_dt, "flows": buffers.flows, "_flows": has_dt.copy()}
        if self._resets_at_once and done.any():
            info |= self._reset_at_once(done, observations)
        for key, rows in engine.extras.items():
            info[key], info["_" + key] = rows.copy(), has_dt.copy()
        if self.render_mode == "human":
            self.render()
        if engine.terminates:
            return observations, buffers.rewards, done, np.zeros(self.num_envs, bool), info
        return observations, buffers.rewards, np.zeros(self.num_envs, bool), done, info

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Call a method of each sub-environment, or read its attribute."""
        members = (getattr(env, name) for env in self.envs)
        return tuple(member(*args, **kwargs) if callable(member) else member for member in members)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each sub-environment. A method is called, a reward function not."""
        if name == "reward":
            return (self._engine.options.reward,) * self.num_envs
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute of each sub-environment, such as an episode setting for later episodes.

        `values` is one value for all, or a list or tuple with one per sub-environment.
        """
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(
                f"{name}: a list needs a value for each of {self.num_envs} sub-environments, "
                f"not {len(values)} values."
            )
        self._set_each(self.envs, name, values)

    def render(self) -> tuple[Any, ...]:
        """Draw a frame for each sub-environment. The mode "human" shows only the first."""
        if self.render_mode == "human":
            return (self._renderer.render(self._engine.simulator, 0),) * self.num_envs
        return self.call("render")

    def close_extras(self, **kwargs: object) -> None:
        """Close the window of the render mode "human", if one is open. `close` calls this."""
        # Gymnasium 1.1 also closes an environment whose constructor raised.
        if hasattr(self, "_renderer"):
            self._renderer.close()

    def _checked_mask(self, mask: object) -> BoolArray:
        if not isinstance(mask, np.ndarray) or mask.dtype != bool:
            raise InputTypeError(f"reset_mask must be a numpy array of bools, not {mask!r}.")
        if mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(f"reset_mask must have shape ({self.num_envs},), and a True in it.")
        return mask

    def _without(self, actions: ArrayLike, finished: IntArray) -> ArrayLike:
        """The actions with zeros, which every mode takes, for the finished sub-environments."""
        if isinstance(actions, list | tuple) and len(actions) == self.num_envs:
            actions = list(actions)
            for index in finished:
                actions[index] = np.zeros(self.single_action_space.shape or ())
        elif getattr(actions, "shape", None) == self.action_space.shape:
            actions = np.asarray(actions).copy()
            actions[finished] = 0
        return actions

    def _step_unfinished(self, actions: Any) -> FloatArray:
        """The finished ones of a bandit are not at their horizon, so they would not stand still."""
        engine = self._engine
        engine.buffers.rewards[:] = engine.buffers.dt_s[:] = 0
        for index in np.flatnonzero(~engine.buffers.truncated).tolist():
            engine.step_one(index, actions[index])
        return engine.observe_all()

    def _reset_at_once(self, truncated: BoolArray, observations: FloatArray) -> dict[str, object]:
        """Returns what `info` tells of the episodes that ended."""
        dt_s, last = self._engine.buffers.dt_s, np.full(self.num_envs, None)
        final = {"final_obs": last, "final_info": self._partial_info(dt_s, truncated)}
        for index in truncated.nonzero()[0].tolist():
            last[index], dt_s[index] = observations[index].copy(), 0
            self._engine.restart(index, observations)
        return {**final, "_final_obs": truncated.copy(), "_final_info": truncated.copy()}

    def _partial_info(self, dt_s: FloatArray, mask: BoolArray) -> dict[str, np.ndarray]:
        tables = {"flows": self._engine.buffers.flows} | self._engine.extras
        info = {"dt": dt_s * mask} | {key: (rows.T * mask).T for key, rows in tables.items()}
        return info | {f"_{key}": mask.copy() for key in info}


class TaskVectorEnv(RanSliceVectorEnv):
    """The entry point of a task that has no public class of its own."""

    def __init__(self, num_envs: int, task: str, **options: Any) -> None:
        self._task_type = TASKS[task]
        super().__init__(num_envs, **options)
