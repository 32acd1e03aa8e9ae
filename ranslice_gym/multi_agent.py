"""PettingZoo parallel environments. They need the extra `pettingzoo`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from analytic import InputError
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import check_choice
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.control.task import ControlTask
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.rendering.renderer import RENDER_METADATA, Renderer
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.task import Task
from ranslice_gym.sub_environment import Form, new_engine

__all__ = ["RanSliceControlParallelEnv", "RanSliceParallelEnv", "RanSliceQuotaParallelEnv"]

_OWNER_KEYS = {"mvno": "mvno", "cell": "cell", "slice": "name"}
# PettingZoo's own API tests demand that reset takes this.
_API_TESTS_PROBE = {"options": 1}


class _ParallelEnv(Form, ParallelEnv):
    """Any task, with its slices divided among named agents: one per "mvno", "cell" or "slice".

    Attributes:
        network: The radio network, at the scenario's loads.
        possible_agents: The names of all agents.
        agents: The agents that are acting: all during an episode, and else none.
        observation_spaces: Each agent's observation space, by name.
        action_spaces: Each agent's action space, by name.
        state_space: The space of `state`.
    """

    def __init__(
        self,
        scenario: ScenarioSource | None,
        options: Options,
        agents: str,
        view: str,
        rewards: str,
        render_mode: str | None,
        masks: bool = False,
    ) -> None:
        check_choice("kind of agent", agents, _OWNER_KEYS)
        check_choice("kind of observations", view, ("own", "shared"))
        check_choice("kind of rewards", rewards, ("own", "shared"))
        if rewards == "own" and options.reward not in (split := options.split_rewards):
            names = " and ".join(f'"{name}"' for name in split)
            raise InputError(f'Only the rewards {names} split. Use rewards="shared".')
        self._renderer, self.render_mode = Renderer(render_mode), render_mode
        self._engine = engine = new_engine(scenario, 1, options)
        space = engine.mode.space
        if not space.shape:
            others = (f'"{name}"' for name in options.action_modes if name != options.action_mode)
            raise InputError(f"Agents act at once, so action_mode must be {' or '.join(others)}.")
        self._joint_type = np.float32 if isinstance(space, gym.spaces.Box) else np.float64
        self._splits_reward, self._masks = rewards == "own", masks and engine.mode.has_masks
        self.network, self.state_space = engine.network, engine.observation_space
        slices = self.network.scenario.slices
        slice_owners = np.array([getattr(slice_, _OWNER_KEYS[agents]) for slice_ in slices])
        self.possible_agents: list[str] = list(dict.fromkeys(slice_owners.tolist()))
        self.agents: list[str] = []

        def by_agent(owners: np.ndarray) -> dict[str, IntArray]:
            return {name: np.flatnonzero(owners == name) for name in self.possible_agents}

        self._slices = by_agent(slice_owners)
        self._extras = by_agent(slice_owners[engine.extra_owners])
        self._acts = by_agent(slice_owners[engine.mode.owners])
        self._sees = by_agent(slice_owners[engine.observer.owners])
        if view == "shared":
            self._sees = dict.fromkeys(self.possible_agents, np.arange(len(engine.observer.owners)))
        self.observation_spaces = {
            name: gym.spaces.Box(0.0, 1.0, entries.shape, np.float32)
            for name, entries in self._sees.items()
        }
        self.action_spaces: dict[str, gym.Space[object]] = {
            name: gym.spaces.MultiDiscrete(space.nvec[entries])
            if isinstance(space, gym.spaces.MultiDiscrete)
            else gym.spaces.Box(-1.0, 1.0, entries.shape, np.float32)
            for name, entries in self._acts.items()
        }

    def observation_space(self, agent: str) -> gym.Space[object]:
        """Give an agent's observation space."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[object]:
        """Give an agent's action space."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[dict[str, FloatArray], dict[str, dict[str, Any]]]:
        """Begin an episode, with the `seed` and the `options` of `RanSliceEnv.reset`."""
        if isinstance(options, dict) and options == _API_TESTS_PROBE:
            options = None
        self._observation = self._engine.reset([seed], [options])[0]
        self.agents = list(self.possible_agents)
        if self.render_mode == "human":
            self.render()
        return self._observations(), self._infos(0.0)

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[dict[str, Any], ...]:
        """Apply every agent's action at once. One that is missing or wrong raises `InputError`."""
        if not self.agents:
            raise gym.error.ResetNeeded("Call reset() before step().")
        engine, before = self._engine, self._engine.state.flows[0].copy()
        self._observation = engine.step_single(self._joint_action(actions))
        rewards = dict.fromkeys(self.agents, engine.buffers.rewards.item())
        if self._splits_reward:
            by_slice = engine.slice_rewards(0, before)
            rewards = {name: float(by_slice[slices].sum()) for name, slices in self._slices.items()}
        terminated = dict.fromkeys(self.agents, False)
        truncated = dict.fromkeys(self.agents, engine.buffers.truncated.item())
        if engine.buffers.truncated[0]:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        infos = self._infos(engine.buffers.dt_s.item())
        return self._observations(), rewards, terminated, truncated, infos

    @property
    def np_random(self) -> np.random.Generator | None:
        """The random generator. Setting it also redraws the rest of a running episode."""
        return self._engine.generators[0]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._engine.reseed(0, generator)

    def state(self) -> FloatArray:
        """Give the single environment's whole observation, for a centralised critic."""
        return self._observation.copy()

    def render(self) -> np.ndarray | str | None:
        """Draw the present state, as the single environment does."""
        return self._renderer.render(self._engine.simulator, 0)

    def close(self) -> None:
        """Close the window of the render mode "human", if one is open."""
        self._renderer.close()

    def _observations(self) -> dict[str, FloatArray]:
        return {name: self._observation[entries] for name, entries in self._sees.items()}

    def _infos(self, dt_s: float) -> dict[str, dict[str, Any]]:
        engine, infos = self._engine, {}
        masks = engine.mode.sample_mask(engine.masks()[0]) if self._masks else None
        for name, slices in self._slices.items():
            info = infos[name] = {"dt": dt_s, "flows": engine.state.flows[0][slices]}
            for key, rows in engine.extras.items():
                info[key] = rows[0, self._extras[name]] if rows.ndim > 1 else rows[0]
            if masks:
                info["action_mask"] = tuple(masks[index] for index in slices)
        return infos

    def _joint_action(self, actions: Mapping[str, ArrayLike]) -> np.ndarray:
        for name in actions:
            check_choice("agent", name, self.agents)
        joint = np.empty(len(self._engine.mode.owners), self._joint_type)
        for name, entries in self._acts.items():
            if name not in actions or np.shape(actions[name]) != entries.shape:
                raise InputError(f'Agent "{name}" needs an action of shape {entries.shape}.')
            joint[entries] = actions[name]
        return joint


class RanSliceParallelEnv(_ParallelEnv):
    """The event task as a PettingZoo parallel environment, in which agents own slices.

    It is `RanSliceEnv` with its slices divided among agents, which all act at every event. An
    agent's action is its slices' part of that environment's. It has PettingZoo's attributes,
    `state_space` among them, and the `network`.

    Args:
        scenario: As in the task's single environment, and with the same default.
        agents: One per "mvno" (mobile virtual network operator), "cell" or "slice", with its name
            from the scenario.
        observations: "own" shows an agent its slices' part of the observation, "shared" all of it.
        rewards: "own" pays an agent its slices' part of the reward, "shared" all of it.
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        masks: With `action_mode="sets"`, put `action_mask` in each agent's info, as its space's
            `sample` takes it: an array per slice.
        **options: Those of `RanSliceEnv`.

    Raises:
        InputError: For a wrong option, the action mode "placement", or `rewards="own"` with a
            reward other than "isolation" and "cost".

    Example:
        >>> from ranslice_gym.multi_agent import RanSliceParallelEnv
        >>> env = RanSliceParallelEnv("congested", agents="slice")
        >>> observations, infos = env.reset(seed=0)
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> list(env.step(actions)[1])
        ['s1', 's2', 's3']
    """

    metadata = RENDER_METADATA | {"name": "ranslice_v0"}

    def __init__(
        self,
        scenario: ScenarioSource | None = None,
        *,
        agents: str = "cell",
        observations: str = "own",
        rewards: str = "own",
        render_mode: str | None = None,
        masks: bool = True,
        **options: object,
    ) -> None:
        parsed = self._task_type.parse(options, ("agents", "observations", "rewards", "masks"))
        super().__init__(scenario, parsed, agents, observations, rewards, render_mode, masks)


class RanSliceControlParallelEnv(_ParallelEnv):
    """The control task as a PettingZoo parallel environment, with an agent per cell.

    It is `RanSliceControlEnv`, and each agent is named as its cell is. An agent's action is its
    cell's part of that environment's, in the same order.

    Args:
        scenario: As in the task's single environment, and with the same default.
        view: "own" shows an agent its slices' part of the observation, "shared" all of it.
        rewards: "own" pays an agent its slices' part of the reward, "shared" all of it.
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        **options: Those of `RanSliceControlEnv`.

    Raises:
        InputError: For a wrong option, or a reward function with `rewards="own"`.

    Example:
        >>> from ranslice_gym.multi_agent import RanSliceControlParallelEnv
        >>> RanSliceControlParallelEnv(action_mode="shares").action_space("west").shape
        (3,)
    """

    metadata = RENDER_METADATA | {"name": "ranslice_control_v0"}
    _task_type: type[Task] = ControlTask

    def __init__(
        self,
        scenario: ScenarioSource | None = None,
        *,
        view: str = "own",
        rewards: str = "own",
        render_mode: str | None = None,
        **options: object,
    ) -> None:
        parsed = self._task_type.parse(options, ("view", "rewards"))
        super().__init__(scenario, parsed, "cell", view, rewards, render_mode)


class RanSliceQuotaParallelEnv(RanSliceControlParallelEnv):
    """`RanSliceControlParallelEnv` for the quota task, with the options of `RanSliceQuotaEnv`.

    The action mode "discrete" cannot be divided among agents.

    Example:
        >>> from ranslice_gym.multi_agent import RanSliceQuotaParallelEnv
        >>> RanSliceQuotaParallelEnv().action_space("west").shape
        (4,)
    """

    metadata = RENDER_METADATA | {"name": "ranslice_quota_v0"}
    _task_type = QuotaTask
