"""What all forms of an environment share: their sub-environments, attributes and specs."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from analytic import Cell, InputError, Radio, Scenario
from analytic.core.arrays import BoolArray, FloatArray
from analytic.event.graph import ChannelGraph
from ranslice_gym.event.task import EventTask
from ranslice_gym.registry import TASKS
from ranslice_gym.rendering.renderer import RENDER_METADATA, Renderer
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.episode import EPISODE_SETTINGS, OF_THE_SCENARIO
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.task import Task
from ranslice_gym.traffic.measured_load import MeasuredLoad, arguments_of

VECTOR_KEYWORDS = ("threads", "max_episode_steps", "autoreset_mode", "copy", "observation_mode")
_NOT_OF_ONE = (*VECTOR_KEYWORDS, "num_envs", "vectorization_mode", "disable_env_checker")
_KEYWORDS = [name for task in TASKS.values() for name in task.defaults()]
_OPTIONS = tuple(dict.fromkeys([*EPISODE_SETTINGS, *_KEYWORDS]))
_FIXED = ("network", "graph", "threads", "max_episode_steps", "autoreset_mode", "num_envs")
_OF_THE_NETWORK = {*Scenario.model_fields, *Radio.model_fields, *Cell.model_fields, "arrival_rate"}
_OF_THE_NETWORK -= {"name", "format_version", "seed", *_OPTIONS}


class PlainSpec:
    """Gymnasium assigns `spec` with the caller's own arguments; this stores plain equivalents."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=plain(spec.kwargs))


def single_spec(env_id: str, arguments: Mapping[str, Any], task: type[Task]) -> EnvSpec:
    """The spec that makes one sub-environment of a vector environment with these arguments."""
    keywords = {name: value for name, value in arguments.items() if name not in _NOT_OF_ONE}
    steps = None if arguments.get("max_episode_steps") == -1 else arguments.get("max_episode_steps")
    spec = gym.registry.get(env_id) or gym.spec(f"{task.id_prefix}-v0")
    return replace(spec, kwargs=plain(spec.kwargs | keywords), max_episode_steps=steps)


def plain(value: object) -> Any:
    """An argument in the types that JSON has."""
    if isinstance(value, Scenario):
        return value.to_mapping()
    if isinstance(value, MeasuredLoad):
        return plain(arguments_of(value))
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name].tolist() for name in value.dtype.names}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Form:
    """Any form of any task's environment. A task's own class only sets `_task_type`.

    It refuses an assignment that would look as if it had changed the simulation.
    """

    _task_type: type[Task] = EventTask
    _engine: Engine

    @property
    def graph(self) -> ChannelGraph:
        """Who slows whom in this task, at the scenario's loads."""
        return self._engine.options.task.graph(self._engine.network)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "network" and name in vars(self):
            raise _fixed_error(name)
        if name in _OF_THE_NETWORK and not _is_users_subclass(self):
            raise _fixed_error(name)
        # A sub-environment has a descriptor for each option.
        is_unwatched = name in _OPTIONS and not hasattr(type(self), name)
        if is_unwatched and self._has_option(name) and not _is_users_subclass(self):
            raise InputError(
                f"Assigning {name} here would have no effect. Make a new environment, or give "
                f"set_attr or reset's options one of these: {', '.join(EPISODE_SETTINGS)}."
            )
        super().__setattr__(name, value)

    def _has_option(self, name: str) -> bool:
        """Another task's options are names like any other."""
        return name in OF_THE_SCENARIO or name in self._engine.options.keywords()


class SubEnvironment(Form, PlainSpec, gym.Env[FloatArray, Any]):
    """One sub-environment of a vector environment, as its `envs`, `call` and `get_attr` reach it.

    It has the methods of a single environment, but holds no state itself. You never make one.

    Attributes:
        network: The radio network, at the scenario's loads.
        observation_space: The space of one observation.
        action_space: The space of one action.
    """

    metadata = RENDER_METADATA

    def __init__(self, engine: Engine, index: int, renderer: Renderer) -> None:
        self._engine, self._index = engine, index
        self._renderer, self._render_mode = renderer, renderer.mode
        self.network = engine.network
        self.observation_space = engine.observation_space
        self.action_space = engine.mode.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        """Begin an episode. A `seed` fixes all its traffic, whatever the actions are.

        `options` are settings for this episode alone, which `RanSliceEnv` lists. An unknown or
        wrong one raises `InputError`.
        """
        engine, index = self._engine, self._index
        engine.renew_results()
        observations = engine.reset([seed], [options], [index])
        if self._render_mode == "human":
            self.render()
        return observations[index].copy(), info_of(engine, index)

    def step(self, action: ArrayLike) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        """Apply an action, and run to the next event or, in a periodic task, for one period.

        An action that has the wrong shape or is not a number raises `InputError`.
        """
        engine, index = self._engine, self._index
        engine.renew_results()
        observation, buffers = engine.step_one(index, action), engine.buffers
        info = info_of(engine, index, buffers.dt_s[index])
        if self._render_mode == "human":
            self.render()
        is_truncated = buffers.truncated.item(index) and not engine.terminates
        return observation, buffers.rewards.item(index), engine.terminates, is_truncated, info

    def action_masks(self) -> BoolArray:
        """Tell which choices of the action modes "sets" and "placement" are valid now.

        Returns:
            One flat array of booleans, as MaskablePPO takes it.

        Raises:
            InputError: If the action mode is not "sets" or "placement".
        """
        return self._engine.masks(slice(self._index, self._index + 1))[0]

    def sample_mask(self) -> np.ndarray | tuple[np.ndarray, ...]:
        """Give `action_masks` in the form that `action_space.sample(mask=...)` takes.

        Returns:
            An int8 array for "placement", and a tuple of one per slice for "sets".
        """
        return self._engine.mode.sample_mask(self.action_masks())

    def snapshot(self) -> Snapshot:
        """Give the present state in the form that `Policy.act` takes.

        Returns:
            A batch of one state.
        """
        return self._engine.simulator.snapshot(slice(self._index, self._index + 1))

    @property
    def graph(self) -> ChannelGraph:
        """Who slows whom in this task, at this episode's loads."""
        return self._engine.options.task.graph(self._engine.simulator.network_of(self._index))

    def window_start_s(self) -> float:
        """Tell where in its trace or measured load this episode began, also if that was drawn.

        Returns:
            The time in seconds.
        """
        return float(self._engine.state.clocks["schedule_start_s"][self._index])

    def render(self) -> Any:
        """Draw the present state: a (height, width, 3) image for "rgb_array", text for "ansi"."""
        return self._renderer.render(self._engine.simulator, self._index)

    def close(self) -> None:
        """Close the window of the render mode "human", if one is open."""
        self._renderer.close()

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        """Set an attribute, such as an episode setting for all later episodes.

        Gymnasium's `set_attr` arrives here. A wrong value, or an attribute that cannot change,
        raises `InputError`.
        """
        if name in EPISODE_SETTINGS:
            self._engine.change([self._index], name, [value])
            return True
        if name not in vars(self) or name == "network":
            _refuse_option(name, [*OF_THE_SCENARIO, *self._engine.options.keywords()])
        if force or hasattr(self, name):
            setattr(self, name, value)
            return True
        return False

    @property
    def render_mode(self) -> str | None:
        """What `render` gives: "rgb_array", "human", "ansi", or None."""
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._renderer, self._render_mode = Renderer(mode), mode

    @property
    def np_random(self) -> np.random.Generator:
        """The random generator. Setting it also redraws the rest of a running episode."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._engine.reseed(self._index, generator)

    # Gymnasium's `np_random` and `np_random_seed` are built on these two.
    @property
    def _np_random(self) -> np.random.Generator | None:
        return self._engine.generators[self._index]

    @_np_random.setter
    def _np_random(self, generator: np.random.Generator | None) -> None:
        self._engine.generators[self._index] = generator

    @property
    def _np_random_seed(self) -> int | None:
        return self._engine.seeds[self._index]

    @_np_random_seed.setter
    def _np_random_seed(self, seed: int | None) -> None:
        self._engine.seeds[self._index] = seed


class Batch(Form):
    """What the vector forms of Gymnasium and of Stable-Baselines3 offer alike."""

    _renderer: Renderer

    def action_masks(self) -> BoolArray:
        """Give the `action_masks` of all sub-environments at once.

        Returns:
            A row of booleans per sub-environment, as MaskablePPO takes them.
        """
        return self._engine.masks()

    def snapshot(self) -> Snapshot:
        """Give the present states in the form that `Policy.act` takes.

        Returns:
            A batch with a state per sub-environment.

        Raises:
            InputError: If the sub-environments differ in load.
        """
        return self._engine.simulator.snapshot()

    def _sub_environments(self, spec: EnvSpec | None) -> list[SubEnvironment]:
        indices = range(len(self._engine.episodes))
        envs = [SubEnvironment(self._engine, index, self._renderer) for index in indices]
        for env in envs:
            # Assigning `spec` would copy the scenario's mapping for each.
            env._spec = spec
        return envs

    def _set_each(self, envs: list[SubEnvironment], name: str, values: Sequence[object]) -> None:
        """If it raises, no sub-environment has changed."""
        if name in EPISODE_SETTINGS:
            self._engine.change([env._index for env in envs], name, values)
            return
        is_method = callable(getattr(SubEnvironment, name, None))
        if is_method or name in ("observation_space", "action_space", "render_mode"):
            raise _fixed_error(name)
        for env, value in zip(envs, values, strict=True):
            env.set_wrapper_attr(name, value)


class _OptionAttribute:
    """An option as an attribute. A user's subclass may keep a value of its own under the name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: SubEnvironment | None, owner: type | None = None) -> object:
        if env is None:
            return self
        if self._name in vars(env):
            return vars(env)[self._name]
        value = env._engine.episodes[env._index].setting(self._name)
        return value or env.network.scenario if self._name == "scenario" else value

    def __set__(self, env: SubEnvironment, value: object) -> None:
        if not _is_users_subclass(env) and env._has_option(self._name):
            env.set_wrapper_attr(self._name, value)
        else:
            vars(env)[self._name] = value


for _name in _OPTIONS:
    setattr(SubEnvironment, _name, _OptionAttribute(_name))


def info_of(engine: Engine, index: int, dt_s: float = 0.0) -> dict[str, object]:
    """A sub-environment's `info` after a reset, or after a step of this duration."""
    flows = engine.state.flows[index].copy()
    return {"dt": np.float64(dt_s), "flows": flows} | engine.extras_of(index)


def _is_users_subclass(env: object) -> bool:
    return not type(env).__module__.startswith("ranslice_gym.")


def _refuse_option(name: str, options: list[str]) -> None:
    """Other names are the user's own, unless they look like a slip for an option."""
    if name in (*options, *_FIXED, *_OF_THE_NETWORK):
        raise _fixed_error(name)
    if nearest := difflib.get_close_matches(name, [*options, *_FIXED], n=1, cutoff=0.8):
        raise InputError(f'Setting "{name}" would have no effect. Did you mean "{nearest[0]}"?')


def _fixed_error(name: str) -> InputError:
    return InputError(
        f"{name} is fixed when the environment is made, so make a new one. "
        f"These can be set: {', '.join(EPISODE_SETTINGS)}."
    )
