"""What all forms of an environment add to the simulator: episodes, seeds, spaces and rewards."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputTypeError, check_count
from analytic.network.scenario.loading import ScenarioSource
from analytic.queueing.isolation import sweep_networks
from ranslice_gym.sim.episode import Episode
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.simulator import EVERY_ROW
from ranslice_gym.sim.spaces import StepBuffers, observe_range
from ranslice_gym.sim.state import Decisions
from ranslice_gym.sim.threads import RangeKernel
from ranslice_gym.traffic.schedule import Schedule

MAX_ENVIRONMENTS = 1_000_000
LOAD_LEVELS_PER_SWEEP = 13
TRAINED_WITH, UNSAVED = "ranslice_options", "a function"

ResetOptions = Mapping[str, object] | None
Step = TypeVar("Step")


class Engine(ABC):
    """Steps every sub-environment at once: actions in, observations and rewards out.

    Attributes:
        buffers: The last step's rewards, durations and truncations.
        episodes: The settings of each sub-environment's episodes, unless a reset gives others.
        extras: What is added to `info`: by key, an array with a row or a number per
            sub-environment.
        extra_owners: The slice that each column of those is about.
        slice_rewards, slice_costs: Each slice's part of the last step's reward, and of its `cost`.
            A restart leaves them as they are.
        pays_by_slice: Unless it is set, a task may leave `slice_rewards` out.
        generators, seeds: Each sub-environment's random generator, and the seed that made it.
        terminates: Every step ends its episode, which `buffers.truncated` then stands for. The next
            episode goes on with the running network, until that reaches its horizon.
        meter: While the class has one, every engine tells it how many steps it is about to take.
    """

    meter: ClassVar[Callable[[int], None] | None] = None

    def __init__(
        self,
        scenario: ScenarioSource | Network | None,
        num_envs: int,
        options: Options,
        threads: int = 1,
        max_episode_steps: int | None = None,
    ) -> None:
        check_count("num_envs", num_envs, 1, MAX_ENVIRONMENTS)
        check_count("threads", threads, 1, 1024)
        # To `gymnasium.make`, -1 means no limit.
        self._max_steps = None if max_episode_steps == -1 else max_episode_steps
        if self._max_steps is not None:
            check_count("max_episode_steps", self._max_steps, 1, 2**63 - 1)
        if options.bandit:
            self._max_steps = 1
        scenario = options.task.default_scenario if scenario is None else scenario
        network = scenario if isinstance(scenario, Network) else Network(scenario)
        self.network = network = options.task.applied_to(network)
        options = options.within(network)
        self.options: Any = options
        options.warn_of_unused_schedulers(network)
        self.terminates = options.bandit
        levels = [network]
        if options.traffic.vary_loads:
            sweeps = sweep_networks(network.scenario, LOAD_LEVELS_PER_SWEEP)
            levels = [level for sweep in sweeps.values() for level in sweep]
        schedule, self.mode = self._first_schedule(), options.actions(network)
        self.observer = observer = options.observer(network)
        self.simulator = options.task.simulator_type(options, levels, num_envs, schedule)
        self.state = self.simulator.state
        self.observation_space = gym.spaces.Box(0.0, 1.0, (observer.size,), np.float32)
        # A saved model keeps its spaces but not its environment, and a wrapper may replace one.
        kept = {k: UNSAVED if callable(v) else v for k, v in options.shaping_keywords().items()}
        for space in (self.mode.space, self.observation_space):
            vars(space)[TRAINED_WITH] = options.task.name, kept
        self.buffers = StepBuffers(
            channel_parts=observer.channel_parts,
            loads=np.stack([observer.load_features(level) for level in levels]),
            rewards=np.zeros(num_envs),
            dt_s=np.zeros(num_envs),
            flows=np.zeros_like(self.state.flows),
            truncated=np.zeros(num_envs, bool),
        )
        self.episodes = [Episode(options, schedule)] * num_envs
        self.generators: list[Any] = [None] * num_envs
        self.seeds: list[int | None] = [None] * num_envs
        self.extras: dict[str, np.ndarray] = {}
        self.extra_owners, self.pays_by_slice = np.arange(network.num_slices), False
        self.slice_rewards, self.slice_costs = np.zeros((2, *self.state.flows.shape))
        # What the simulator is set up for. None after a setting or a horizon has changed.
        self._running: list[Episode | None] = list(self.episodes)
        self._reward_function = None if isinstance(options.reward, str) else options.reward
        self._observation_shape = (num_envs, observer.size)
        self._threads = int(threads)
        self._steps = np.zeros(num_envs, np.int64)
        self._unstarted = set(range(num_envs))
        self._observe_range = RangeKernel(observe_range)
        self._set_up()
        self._view_results()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._view_results()

    @abstractmethod
    def _set_up(self) -> None:
        """Add what the task needs."""

    @abstractmethod
    def _step(self, decisions: Decisions, first: int, end: int) -> FloatArray:
        """Simulate these sub-environments and pay them. Returns observations with a row for all."""

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> FloatArray:
        """Take actions whose leading shape is `batch`. A finished sub-environment stands still."""
        if self._unstarted:
            raise gym.error.ResetNeeded("Call reset() before step().")
        occupied = self.state.occupied
        return self._counted_step(self.mode.decisions(actions, batch, occupied), 0, len(occupied))

    def step_one(self, index: int, action: ArrayLike) -> FloatArray:
        """Step one sub-environment while the others wait, and return its observation."""
        if index in self._unstarted:
            raise gym.error.ResetNeeded("Call reset() before step().")
        decisions = self.mode.decisions(action, (), self.state.occupied[index : index + 1])
        return self._counted_step(decisions, index, index + 1)[index].copy()

    def step_single(self, action: ArrayLike) -> FloatArray:
        """Step an engine that has just one sub-environment, and return its observation."""
        return self.step(action, ())[0]

    def extras_of(self, index: int) -> dict[str, np.ndarray]:
        return {key: rows[index].copy() for key, rows in self.extras.items()}

    def renew_results(self) -> None:
        """Leave the last results to the caller. A copy would make threads share cache lines."""
        parts, loads, rewards, dt_s, flows, truncated = self.buffers
        # `empty_like` takes half as long again.
        fresh = np.empty(len(rewards)), np.empty(len(dt_s)), np.empty(flows.shape, np.int64)
        self.buffers = StepBuffers(parts, loads, *fresh, truncated)

    def new_observations(self) -> FloatArray:
        return np.empty(self._observation_shape, np.float32)

    def observe_all(self) -> FloatArray:
        observations = self.new_observations()
        self._observe(observations, 0, len(observations))
        return observations

    def masks(self, rows: slice = EVERY_ROW) -> BoolArray:
        return self.mode.masks(self.state.flows[rows], self.state.occupied[rows])

    def plan(self, indices: Sequence[int], changes: Sequence[ResetOptions]) -> list[Episode]:
        """Each sub-environment's settings with its changes. Like requests share one result."""
        planned: dict[tuple[Episode, int], Episode] = {}
        keys = [(self.episodes[i], id(change)) for i, change in zip(indices, changes, strict=True)]
        for key, change in zip(keys, changes, strict=True):
            if key not in planned:
                planned[key] = key[0].changed(self.simulator, change)
        return [planned[key] for key in keys]

    def change(self, indices: Sequence[int], name: str, values: Sequence[object]) -> None:
        """Set one of `EPISODE_SETTINGS` for later episodes. A horizon holds at once."""
        changes = {id(value): {name: value} for value in values}
        episodes = self.plan(indices, [changes[id(value)] for value in values])
        for index, episode in zip(indices, episodes, strict=True):
            self.episodes[index], self._running[index] = episode, None
            if name == "horizon_s" and self._is_running(index):
                self._end_at(index, episode.horizon_s)

    def restart(self, env: int, observations: FloatArray, episode: Episode | None = None) -> None:
        """Begin an episode in one sub-environment, and write its row of `observations`."""
        may_go_on = episode is None and self._running[env] is not None
        if may_go_on and self.buffers.truncated[env] and self._is_running(env):
            self.buffers.truncated[env] = False
            for rows in self.extras.values():
                rows[env] = 0
            self._observe(observations, env, env + 1)
            return
        episode = episode or self.episodes[env]
        if episode is not self._running[env]:
            level = None if episode.level is None else self._level_of(*episode.level)
            self.simulator.set_traffic(
                env, episode.horizon_s, episode.schedule, level, episode.variant
            )
            self.state, self._running[env] = self.simulator.state, episode
        self.simulator.restart(env, self.generators[env], self.mode.assigns_at_start)
        self.buffers.truncated[env], self._steps[env] = False, 0
        self._unstarted.discard(env)
        self._begin(env, episode)
        self._observe(observations, env, env + 1)

    def reset(
        self,
        seeds: Sequence[int | None],
        options: Sequence[ResetOptions] | None = None,
        indices: Sequence[int] | None = None,
    ) -> FloatArray:
        """Restart these sub-environments, by default all, and fill their rows of the result.

        One with no seed carries on with its generator. Wrong options raise before any has changed.
        """
        indices = range(len(self.generators)) if indices is None else indices
        options = [None] * len(indices) if options is None else options
        for kind, given in (("seeds", seeds), ("sets of options", options)):
            if len(given) != len(indices):
                raise InputError(f"Expected {len(indices)} {kind}, not {len(given)}.")
        episodes, observations = self.plan(indices, options), self.new_observations()
        for index, seed, changes, episode in zip(indices, seeds, options, episodes, strict=True):
            if seed is not None or self.generators[index] is None:
                plain = int(seed) if isinstance(seed, Integral) else seed
                self.generators[index], self.seeds[index] = seeding.np_random(plain)
            is_asked_for = seed is not None or changes
            self.restart(index, observations, episode if is_asked_for else None)
        return observations

    def reseed(self, index: int, generator: np.random.Generator) -> None:
        """Replace a sub-environment's generator, and the rest of its running episode with it."""
        if not isinstance(generator, np.random.Generator):
            raise InputTypeError(f"np_random must be a numpy Generator, not {generator!r}.")
        # To Gymnasium, -1 is an unknown seed.
        self.generators[index], self.seeds[index], clock = generator, -1, self.state.clocks[index]
        if index in self._unstarted or not self._is_running(index):
            return
        if not clock["replays"]:
            # From a copy, so that the next episode is the one that the generator itself gives.
            first = copy.deepcopy(generator).bit_generator.random_raw()
            (key,) = np.random.SeedSequence(first).generate_state(1, np.uint64)
            self.simulator.reseed(index, key)
        elif clock["now_s"] > 0:
            message = "arrivals are replayed, so a new np_random leaves this episode as it is."
            warnings.warn(message, ResultWarning, stacklevel=3)

    def _counted_step(self, decisions: Decisions, first: int, end: int) -> FloatArray:
        if Engine.meter:
            Engine.meter(end - first)
        observations = self._step(decisions, first, end)
        if self.terminates:
            self.buffers.truncated[first:end] = True
        elif self._max_steps:
            self._steps[first:end] += 1
            for index in np.flatnonzero(self._steps[first:end] >= self._max_steps).tolist():
                self.buffers.truncated[first + index] = True
                self._end_at(first + index, 0.0)
        return observations

    def _is_running(self, env: int) -> bool:
        """Whether the network goes on from where it is."""
        if self.terminates:
            return self.state.clocks["now_s"][env] < self.state.clocks["horizon_s"][env]
        return not self.buffers.truncated[env]

    def _view_results(self) -> None:
        """Keep the views that a step would otherwise make. A copy of the engine needs its own."""
        self.first_flows = self.state.flows[0]

    def _first_schedule(self) -> Schedule | None:
        self.options.check_environment()
        return self.options.episode_schedule(self.network)

    def _begin(self, env: int, episode: Episode) -> None:
        for rows in self.extras.values():
            rows[env] = 0

    def _observe(self, observations: FloatArray, first: int, end: int) -> None:
        if self.observer.is_compiled:
            inputs = self.network.rate_model, self.state, self.buffers, observations
            self._observe_range.run(self.state, inputs, first, end)
        else:
            self.buffers.flows[first:end] = self.state.flows[first:end]
        if self.observer.computed:
            self._add_computed(observations, slice(first, end))

    def _add_computed(self, observations: FloatArray, rows: slice) -> None:
        """From a snapshot that copies nothing, and has the stated loads."""
        state, reports = self.state, self.simulator.reports(rows)
        view = self.network, state.flows[rows], state.occupied[rows], None, reports
        self.observer.add_computed(self.options.task.snapshot(*view), observations[rows])

    def _level_of(self, network: Network, tables: object) -> int:
        level, is_new = self.simulator.level_for(network)
        if is_new:
            loads, features = self.buffers.loads, self.observer.load_features(network)
            loads = np.concatenate([loads[:level], features[None], loads[level + 1 :]])
            self.buffers = self.buffers._replace(loads=loads)
            self._add_level(level, tables)
        return level

    def _add_level(self, level: int, tables: Any) -> None:  # noqa: B027
        """Take in the reward's tables for a load that an episode has asked for."""

    def _end_at(self, index: int, time_s: float) -> None:
        clock = self.state.clocks[index]
        clock["horizon_s"], self._running[index] = max(time_s, clock["now_s"]), None

    def _moved(self, first: int, end: int) -> IntArray:
        """The sub-environments that did not stand still in the last step."""
        buffers = self.buffers
        return first + np.flatnonzero(~buffers.truncated[first:end] | (buffers.dt_s[first:end] > 0))


def checked_reward(function: Callable[[Step], object], step: Step) -> float:
    value = function(step)
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The reward function must return a finite number, not {value!r}.")
    return float(value)
