"""The environments of PettingZoo and Tianshou, as Gymnasium ones."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from analytic.core.errors import InputError


def as_gymnasium(env: Any) -> Any:
    """Any other environment stays as it is."""
    if hasattr(type(env), "agent_iter"):
        raise InputError("its agents act in turn. Pass PettingZoo's parallel form of it.")
    if any(base.__name__ == "ParallelEnv" for base in type(env).__mro__):
        return SharedPolicyEnv(env)
    if not type(env).__module__.startswith("tianshou."):
        return env
    if "obs_rms" in vars(env):
        inner = as_gymnasium(env.venv)
        return gym.wrappers.TransformObservation(inner, env.obs_rms.norm, None)
    inner = getattr(vars(env).get("workers", [None])[0], "env", None)
    if inner is None:
        raise InputError(f"{type(env).__name__} cannot be copied. Pass a function that makes one.")
    return inner


class SharedPolicyEnv(VectorEnv):
    """A parallel environment with a row for each agent, for a policy that all of them share."""

    def __init__(self, env: Any) -> None:
        self.env, self._agents = env, list(env.possible_agents)
        self.metadata, self.num_envs = {"autoreset_mode": AutoresetMode.DISABLED}, len(self._agents)
        first, *others = ((env.observation_space(a), env.action_space(a)) for a in self._agents)
        self.single_observation_space, self.single_action_space = first
        self.observation_space, self.action_space = first
        for agent, spaces in zip(self._agents[1:], others, strict=True):
            if spaces != first:
                raise InputError(
                    f'agents "{self._agents[0]}" and "{agent}" have different spaces, so they '
                    "cannot share a policy. Pad them alike with a wrapper."
                )

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observations, self._infos = self.env.reset(seed=seed)
        return self._rows(observations), {}

    def step(self, actions: Any) -> Any:
        *results, self._infos = self.env.step(dict(zip(self._agents, actions, strict=True)))
        return *map(self._rows, results), {}

    def call(self, name: str) -> list[np.ndarray]:
        """The action masks, which is all that is ever asked for."""
        return [np.concatenate(self._infos[own]["action_mask"]) > 0 for own in self._agents]

    def _rows(self, by_agent: dict[str, Any]) -> np.ndarray:
        return np.array([by_agent[agent] for agent in self._agents])
