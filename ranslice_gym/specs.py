"""Gymnasium specs that stay writable as JSON."""

import os
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from analytic.scenario.validation import Scenario
from ranslice_gym.tasks.base import Task
from ranslice_gym.traffic.measured_load import MeasuredLoad, arguments_of

_VECTOR_ARGUMENTS = (
    "num_envs",
    "vectorization_mode",
    "threads",
    "autoreset_mode",
    "copy",
    "observation_mode",
    "disable_env_checker",
)


class PlainSpec:
    """Gymnasium assigns `spec` with the caller's own arguments; this stores plain equivalents."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=plain(spec.kwargs))

    def share_spec(self, plain_spec: EnvSpec | None) -> None:
        self._spec = plain_spec


def single_spec(env_id: str, arguments: Mapping[str, Any], task: type[Task]) -> EnvSpec:
    """The spec that makes one sub-environment of a vector environment with these arguments."""
    own = {name: value for name, value in arguments.items() if name not in _VECTOR_ARGUMENTS}
    steps = own.pop("max_episode_steps", None)
    spec = gym.registry.get(env_id) or gym.spec(f"{task.id_prefix}-v0")
    return replace(
        spec, kwargs=plain(spec.kwargs | own), max_episode_steps=None if steps == -1 else steps
    )


def plain(value: Any) -> Any:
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
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
