"""How the multi-agent forms divide an engine's observations, actions and rewards among agents."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_choice
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.spaces import COUNTS

TEAM_KEYWORDS = ("agents", "view", "rewards", "masks")
_OWNER_KEYS = {"cell": "cell", "slice": "name", "tenant": "tenant", "mvno": "mvno"}


class Columns:
    """The columns of an array that each agent has, as its `entries`."""

    def __init__(self, entries: list[IntArray]) -> None:
        self.entries, self.sizes = entries, list(map(len, entries))
        self.is_real = np.arange(max(self.sizes)) < np.c_[self.sizes]
        self._is_padded, self._table = not self.is_real.all(), np.zeros(self.is_real.shape, int)
        self._table[self.is_real] = columns = np.concatenate(entries)
        self._places = np.flatnonzero(self.is_real)[columns.argsort()]

    def split(self, rows: np.ndarray, padding: int = 0) -> np.ndarray:
        """From shape (envs, columns, ...) to (envs, agents, the most that an agent has, ...)."""
        parts = rows.take(self._table, axis=1)
        if self._is_padded:
            parts[:, ~self.is_real] = padding
        return parts

    def join(self, parts: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        """The reverse, for actions that must have this shape."""
        if np.shape(parts) != shape:
            raise InputError(f"The actions must have shape {shape}, not {np.shape(parts)}.")
        return np.reshape(parts, (-1, self.is_real.size)).take(self._places, axis=1)


class Team:
    """See `RanSliceParallelEnv` for the arguments. Arrays begin with the axes (envs, agents).

    Attributes:
        slices, sees, acts, extras: Each agent's part of the slices, an observation, an action, and
            the engine's `extras`.
        choices: Each entry's number of choices, shape (agents, entries), unless actions are a Box.
    """

    def __init__(self, engine: Engine, agents: str, view: str, rewards: str, masks: bool) -> None:
        check_choice("kind of agent", agents, _OWNER_KEYS)
        check_choice("view", view, ("own", "shared"))
        check_choice("kind of rewards", rewards, ("own", "shared"))
        options, mode, observer = engine.options, engine.mode, engine.observer
        if rewards == "own" and options.reward not in options.split_rewards:
            names = " and ".join(f'"{name}"' for name in options.split_rewards)
            raise InputError(f'Only the rewards {names} split. Use rewards="shared".')
        if not mode.space.shape:
            others = (f'"{name}"' for name in options.action_modes if name != options.action_mode)
            raise InputError(f"Agents act at once, so action_mode must be {' or '.join(others)}.")
        self._engine, self._has_masks = engine, masks and mode.has_masks
        engine.pays_by_slice = self._splits_reward = rewards == "own"
        slices = engine.network.scenario.slices
        holders = np.array([getattr(slice_, _OWNER_KEYS[agents]) for slice_ in slices])
        self.names: list[str] = list(dict.fromkeys(holders.tolist()))

        def columns(owners: IntArray) -> Columns:
            return Columns([np.flatnonzero(holders[owners] == name) for name in self.names])

        self.slices, self.acts = columns(np.arange(len(holders))), columns(mode.owners)
        self.extras, self.sees = columns(engine.extra_owners), columns(observer.owners)
        if view == "shared":
            self.sees = Columns([np.arange(observer.size)] * len(self.names))
        self.choices: IntArray | None = None
        if isinstance(mode.space, gym.spaces.MultiDiscrete):
            self.choices = self.acts.split(mode.space.nvec[None], padding=1)[0]
            self._masks = columns(mode.owners.repeat(mode.space.nvec))
        self._hides_counts = COUNTS not in observer.parts
        size = observer.size + self._hides_counts * len(holders)
        self.state_space = gym.spaces.Box(0.0, 1.0, (size,), np.float32)

    def action_space(self, part: Any = ...) -> gym.Space[Any]:
        """Of all agents, or of the `part` that indexes their axes (agents, entries)."""
        if self.choices is not None:
            return gym.spaces.MultiDiscrete(self.choices[part])
        return gym.spaces.Box(-1.0, 1.0, self.acts.is_real[part].shape, np.float32)

    def rewards(self) -> FloatArray:
        """Those of the last step."""
        if self._splits_reward:
            return self.totals(self._engine.slice_rewards)
        return self._engine.buffers.rewards[:, None].repeat(len(self.names), axis=1)

    def totals(self, by_slice: FloatArray) -> FloatArray:
        return self.slices.split(by_slice).sum(axis=2)

    def masks(self) -> BoolArray:
        masks = self._engine.masks()
        return self._masks.split(masks, padding=True)

    def state(self, observations: FloatArray, flows: IntArray) -> FloatArray:
        """The whole observations, and the true counts if those do not show them."""
        if not self._hides_counts:
            return observations
        return np.hstack([observations, flows / self._engine.network.max_flows], dtype=np.float32)

    def info(self, whole: Mapping[str, Any]) -> dict[str, Any]:
        """From a vector environment's. What is one number for a network stays so, but `cost`."""
        info = dict(whole, flows=self.slices.split(whole["flows"]))
        for key, rows in self._engine.extras.items():
            if rows.ndim > 1:
                info[key] = self.extras.split(whole[key])
        if "cost" in whole:
            # After a reset the network's cost is 0, but its parts are still the last step's.
            info["cost"] = self.totals(self._engine.slice_costs) * (whole["cost"] > 0)[:, None]
        if self._has_masks:
            info["action_mask"] = self.masks()
        return info
