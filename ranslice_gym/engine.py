"""What the single, vector and SB3 environments share: actions in, observations and rewards out."""

from typing import Any

import gymnasium as gym
import numpy as np

from analytic.arrays import BoolArray, FloatArray
from analytic.compiled import kernel
from analytic.errors import InputError, check_count
from analytic.network import Network
from analytic.scenario_files import ScenarioSource
from analytic.spectrum import Spectrum
from ranslice_gym import events
from ranslice_gym.observations import Observer, write_observation
from ranslice_gym.options import Options
from ranslice_gym.rewards import RewardFunction, RewardTables, Transition, reward_rate, reward_tables
from ranslice_gym.simulator import Simulator, nan_error
from ranslice_gym.state import HORIZON, State

MAX_COPIES = 1_000_000


class Engine:
    """Steps every copy at once. `rewards`, `dt_s` and `truncated` hold the last step's results."""

    def __init__(self, scenario: ScenarioSource, copies: int, options: Options) -> None:
        check_count("num_envs", copies, 1, MAX_COPIES)
        self.options = options
        self.network = network = Network(scenario)
        self.simulator = Simulator(network, copies, float(options.horizon_s), bool(options.idle))
        self.state = self.simulator.state
        observer = Observer(bool(options.observe_channels), bool(options.observe_loads))
        self.observation_space = gym.spaces.Box(0.0, 1.0, (observer.size(network),), np.float32)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (network.num_channels,), np.float32)
        self.rewards, self.dt_s = np.zeros(copies), np.zeros(copies)
        self.truncated = np.zeros(copies, bool)
        self._observation_shape = (copies, observer.size(network))
        self._with_channels, self._loads = observer.channels, observer.load_features(network)
        name = options.reward if isinstance(options.reward, str) else "cost"
        self._tables = reward_tables(network.scenario, name)
        self._own_reward = None if isinstance(options.reward, str) else options.reward
        self._started = False

    def new_observations(self) -> FloatArray:
        return np.empty(self._observation_shape, np.float32)

    def restart(self, copy: int, generator: np.random.Generator, observations: FloatArray) -> None:
        """Begin an episode in one copy, and write its row of `observations`."""
        self.simulator.restart(copy, generator)
        self.truncated[copy] = False
        self._started = True
        flows, occupied = self.state.flows[copy], self.state.occupied[copy]
        write_observation(
            self.network.spectrum, flows, occupied, self._with_channels, self._loads, observations[copy]
        )

    def step(self, scores: FloatArray) -> FloatArray:
        """New observations for scores of shape (copies, channels). A finished copy stands still."""
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        flows = self.state.flows.copy() if self._own_reward else None
        observations = np.empty(self._observation_shape, np.float32)
        if not _step_copies(
            self.network.spectrum,
            self.state,
            self._tables,
            scores,
            self._with_channels,
            self._loads,
            observations,
            self.rewards,
            self.dt_s,
            self.truncated,
        ):
            raise nan_error("The action")
        if self._own_reward and flows is not None:
            self._ask_for_rewards(self._own_reward, flows)
        return observations

    def _ask_for_rewards(self, reward: RewardFunction, flows: Any) -> None:
        for copy in np.flatnonzero(~self.truncated | (self.dt_s > 0)):
            transition = Transition(
                self.network,
                float(self.dt_s[copy]),
                flows[copy],
                self.state.chosen[copy].copy(),
                self.state.service_rate[copy].copy(),
                self.state.flows[copy].copy(),
            )
            value = reward(transition)
            if value is None or np.ndim(value) != 0 or not np.isfinite(value):
                raise InputError(f"The reward function must return a finite number, not {value!r}.")
            self.rewards[copy] = value


@kernel
def _step_copies(
    spectrum: Spectrum,
    state: State,
    tables: RewardTables,
    scores: FloatArray,
    with_channels: bool,
    loads: FloatArray,
    observations: FloatArray,
    rewards: FloatArray,
    dt_s: FloatArray,
    truncated: BoolArray,
) -> bool:
    """Returns False, having changed nothing, if a score is NaN."""
    if events.has_nan(scores):
        return False
    for copy in range(len(scores)):
        events.allocate(spectrum, state, copy, scores[copy])
        dt_s[copy] = state.clocks[copy].dt_s
        flows, occupied = state.flows[copy], state.occupied[copy]
        rewards[copy] = reward_rate(tables, flows, state.service_rate[copy]) * dt_s[copy]
        truncated[copy] = state.clocks[copy].event == HORIZON
        events.advance(spectrum, state, copy)
        write_observation(spectrum, flows, occupied, with_channels, loads, observations[copy])
    return True
