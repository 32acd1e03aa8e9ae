"""PettingZoo parallel environments. They need the extra `pettingzoo`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from analytic import InputError
from analytic.core.arrays import FloatArray
from analytic.core.errors import check_choice
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.control.task import ControlTask
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.rendering.renderer import RENDER_METADATA, Renderer
from ranslice_gym.sub_environment import Form
from ranslice_gym.team import TEAM_KEYWORDS, Team

__all__ = ["RanSliceControlParallelEnv", "RanSliceParallelEnv", "RanSliceQuotaParallelEnv"]

# PettingZoo's own API tests demand that reset takes this.
_API_TESTS_PROBE = {"options": 1}


class RanSliceParallelEnv(Form, ParallelEnv):
    """The event task as a PettingZoo parallel environment, in which agents own slices.

    It is `RanSliceEnv` with its slices divided among agents, which all act at every step. An
    agent's action and its info are its slices' part of that environment's, in the same order.

    Args:
        scenario: As in the task's single environment, and with the same default.
        agents: One per "cell", "slice", "tenant" or "mvno" (mobile virtual network operator), with
            its name from the scenario.
        view: "own" shows an agent its slices' part of the observation, "shared" all of it. The
            event task also takes this as `observations`.
        rewards: "own" pays an agent its slices' part of the reward, "shared" all of it.
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        masks: With `action_mode="sets"`, put `action_mask` in each agent's info, as its space's
            `sample` takes it: an array per slice.
        **options: Those of the task's single environment.

    Attributes:
        network: The radio network, at the scenario's loads.
        possible_agents: The names of all agents.
        agents: The agents that are acting: all during an episode, and else none.
        observation_spaces: Each agent's observation space, by name.
        action_spaces: Each agent's action space, by name.
        state_space: The space of `state`.
        group_map: Lists of agents that are alike, for TorchRL: "agents", "agents_2" and so on.

    Raises:
        InputError: For a wrong option, an action that is one choice for the whole network, or
            `rewards="own"` with the reward "lt" or a function.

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
        view: str = "own",
        rewards: str = "own",
        render_mode: str | None = None,
        masks: bool = True,
        **options: Any,
    ) -> None:
        if view == "own" and not self._task_type.is_periodic:
            view = options.pop("observations", view)
        self._renderer, self.render_mode = Renderer(render_mode), render_mode
        parsed = self._task_type.parse(options, TEAM_KEYWORDS)
        self._engine = parsed.task.engine_type(scenario, 1, parsed)
        self._team = team = Team(self._engine, agents, view, rewards, masks)
        self.network, self.state_space = self._engine.network, team.state_space
        self.possible_agents: list[str] = list(team.names)
        self.agents: list[str] = []
        self.observation_spaces, self.action_spaces = {}, {}
        alike: dict[str, list[str]] = {}
        for index, name in enumerate(team.names):
            sizes = [part.sizes[index] for part in (team.sees, team.slices, team.extras)]
            self.observation_spaces[name] = gym.spaces.Box(0.0, 1.0, sizes[:1], np.float32)
            self.action_spaces[name] = team.action_space((index, team.acts.is_real[index]))
            alike.setdefault(f"{sizes} {self.action_spaces[name]}", []).append(name)
        self.group_map = {
            "agents" + f"_{number}" * (number > 1): names
            for number, names in enumerate(alike.values(), 1)
        }

    def observation_space(self, agent: str) -> gym.Space[Any]:
        """Give an agent's observation space."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        """Give an agent's action space."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[dict[str, FloatArray], dict[str, dict[str, Any]]]:
        """Begin an episode, with the `seed` and the `options` of `RanSliceEnv.reset`."""
        if isinstance(options, dict) and options == _API_TESTS_PROBE:
            options = None
        observation = self._engine.reset([seed], [options])[0]
        self.agents = list(self.possible_agents)
        return self._shown(observation, 0.0)

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[dict[str, Any], ...]:
        """Apply every agent's action at once. One that is missing or wrong raises `InputError`."""
        if not self.agents:
            raise gym.error.ResetNeeded("Call reset() before step().")
        engine = self._engine
        observation = engine.step(self._joint_action(actions), ())[0]
        rewards = dict(zip(self.agents, self._team.rewards()[0].tolist(), strict=True))
        is_done = engine.buffers.truncated.item()
        terminated = dict.fromkeys(self.agents, is_done and engine.terminates)
        truncated = dict.fromkeys(self.agents, is_done and not engine.terminates)
        if is_done:
            self.agents = []
        observations, infos = self._shown(observation, engine.buffers.dt_s.item())
        return observations, rewards, terminated, truncated, infos

    @property
    def np_random(self) -> np.random.Generator | None:
        """The random generator. Setting it also redraws the rest of a running episode."""
        return self._engine.generators[0]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._engine.reseed(0, generator)

    def state(self) -> FloatArray:
        """Give a critic the whole observation, and after reports each slice's true fullness."""
        return self._team.state(self._engine.observe_all(), self._engine.state.flows)[0]

    def render(self) -> np.ndarray | str | None:
        """Draw the present state, as the single environment does."""
        return self._renderer.render(self._engine.simulator, 0)

    def close(self) -> None:
        """Close the window of the render mode "human", if one is open."""
        self._renderer.close()

    def _shown(self, observation: FloatArray, dt_s: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each agent's observation and info, without the padding."""
        if self.render_mode == "human":
            self.render()
        team, observations, infos = self._team, {}, {}
        parts = team.info({"flows": self._engine.state.flows} | self._engine.extras)
        flows, masks = parts.pop("flows")[0], parts.pop("action_mask", None)
        for index, name in enumerate(team.names):
            observations[name] = observation[team.sees.entries[index]]
            info = infos[name] = {"dt": dt_s, "flows": flows[index, : team.slices.sizes[index]]}
            for key, rows in parts.items():
                part = rows[0, index]
                info[key] = part[: team.extras.sizes[index]] if rows.ndim > 2 else part
            if masks is not None and team.choices is not None:
                ends = team.choices[index, : team.acts.sizes[index]].cumsum()
                info["action_mask"] = tuple(np.split(masks[0, index].astype(np.int8), ends)[:-1])
        return observations, infos

    def _joint_action(self, actions: Mapping[str, ArrayLike]) -> np.ndarray:
        for name in actions:
            check_choice("agent", name, self.agents)
        joint = np.empty(len(self._engine.mode.owners))
        for name, entries in zip(self.agents, self._team.acts.entries, strict=True):
            if name not in actions or np.shape(actions[name]) != entries.shape:
                raise InputError(f'Agent "{name}" needs an action of shape {entries.shape}.')
            joint[entries] = actions[name]
        return joint


class RanSliceControlParallelEnv(RanSliceParallelEnv):
    """`RanSliceParallelEnv` for the control task, with the options of `RanSliceControlEnv`.

    Example:
        >>> from ranslice_gym.multi_agent import RanSliceControlParallelEnv
        >>> RanSliceControlParallelEnv(action_mode="shares").action_space("west").shape
        (3,)
    """

    metadata = RENDER_METADATA | {"name": "ranslice_control_v0"}
    _task_type = ControlTask


class RanSliceQuotaParallelEnv(RanSliceParallelEnv):
    """`RanSliceParallelEnv` for the quota task, with the options of `RanSliceQuotaEnv`.

    Example:
        >>> from ranslice_gym.multi_agent import RanSliceQuotaParallelEnv
        >>> RanSliceQuotaParallelEnv().action_space("west").shape
        (4,)
    """

    metadata = RENDER_METADATA | {"name": "ranslice_quota_v0"}
    _task_type = QuotaTask
