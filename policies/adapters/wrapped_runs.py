"""Copies of a user's wrapped environment, in which our simulation takes the network's place."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from policies.adapters.wrappers import Hole, Template
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.state import NEVER_S
from ranslice_gym.sim.task import Task
from ranslice_gym.traffic.options import Traffic
from ranslice_gym.traffic.schedule import Schedule

# A batch of observations or of actions.
Arrays = np.ndarray | dict[str, "Arrays"] | tuple["Arrays", ...]


class Decider(ABC):
    """An agent, as an environment's loop sees it."""

    @property
    @abstractmethod
    def takes_masks(self) -> bool:
        """Whether `decide` needs the action masks."""

    def forget(self) -> None:
        """Drop the agent's state."""
        self._state: object = None

    @abstractmethod
    def decide(self, batch: Arrays, masks: BoolArray | None, starts: BoolArray | None) -> Arrays:
        """Actions for observations. `starts` marks the rows that begin an episode."""


class Wrapped(NamedTuple):
    """An agent behind its wrappers, in a call's task."""

    template: Template
    agent: Decider
    task: Task
    # The call's network at its stated loads, which wrappers may read.
    stated: Network
    # It sets the scales of the observations.
    home: Network


class _StubEngine(Engine):
    """Wrappers see episodes end as in training, but the network carries on through them."""

    # Gets the scores of each step, which is carried out only if it returns True.
    on_step: Callable[[FloatArray], bool | None]
    # The states to observe in place of its own, if any.
    shown: Snapshot | None = None

    def __init__(
        self, wrapped: Wrapped, network: Network, schedule: Schedule | None, hole: Hole
    ) -> None:
        options, size, max_steps = hole
        self._schedule, self._spent = schedule, np.zeros((size, 2))
        as_trained = replace(options, task=wrapped.task)
        endless = replace(as_trained, traffic=Traffic(NEVER_S))
        super().__init__(network, size, endless, 1, None)
        self.observer = endless.observer(wrapped.home)
        self.reset(range(size))
        vars(self.simulator).update(restart=lambda *_: None, set_traffic=lambda *_: None)
        self.episodes = [replace(episode, options=as_trained) for episode in self.episodes]
        self._limits = options.traffic.horizon_s * (1 - 1e-9), max_steps or math.inf

    def show(self, snapshot: Snapshot, rows: IntArray) -> None:
        """Take these rows of the snapshot as its states. The last stands in for any beyond it."""
        held = {"flows": self.state.flows, "_occupied": self.state.occupied}
        held |= {"_reports": self.simulator.reports(slice(None)), "load_factors": None}
        taken = {name: vars(snapshot)[name] for name in held if vars(snapshot)[name] is not None}
        for name, array in taken.items():
            taken[name] = array.take(rows, axis=0, mode="clip")
            if held[name] is not None:
                held[name][:] = taken[name]
        self.shown = replace(snapshot, **taken)

    def _first_schedule(self) -> Schedule | None:
        return self._schedule

    def _observe(self, observations: FloatArray, first: int, end: int) -> None:
        super()._observe(observations, first, end)
        if self.shown and self.shown.load_factors is not None:
            observations[first:end] = self.observer.observe(self.shown)[first:end]

    def restart(self, index: int, observations: FloatArray, *_: object) -> None:
        super().restart(index, observations)
        self._spent[index] = 0

    step_single = Engine.step_single

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> FloatArray:
        state, buffers = self.state, self.buffers
        if not self.on_step(self.mode.scores(actions, batch, state.occupied)):
            buffers.rewards[:] = buffers.dt_s[:] = np.nan
            for rows in self.extras.values():
                rows[:] = np.nan if rows.dtype.kind == "f" else 0
            return self.observe_all()
        observations = super().step(actions, batch)
        # After a trace's last flow, a step runs to a horizon that is no real time.
        is_endless = buffers.dt_s > NEVER_S / 2
        buffers.rewards[is_endless] = buffers.dt_s[is_endless] = 0
        self._spent[:, 0] += buffers.dt_s
        self._spent[:, 1] += 1
        np.any(self._spent >= self._limits, axis=1, out=buffers.truncated)
        return observations


@cache
def _stub_of(engine: type[Engine]) -> type[_StubEngine]:
    return type(engine)("StubEngine", (_StubEngine, engine), {})  # type: ignore[misc]


class _Batch:
    """Enough copies of the environment for `size` rows. The last may have some to spare."""

    def __init__(
        self, wrapped: Wrapped, network: Network, size: int, schedule: Schedule | None = None
    ) -> None:
        template, stub = wrapped.template, _stub_of(wrapped.task.engine_type)
        self._template, self._agent = template, wrapped.agent
        self._envs, self.engines, self.size = [], [], 0
        while self.size < size:
            engines = [stub(wrapped, network, schedule, hole) for hole in template.engines]
            self._envs.append(template.copy(wrapped.stated, engines))
            for engine in engines:
                engine.pays_by_slice = template.has_agents
                self.engines.append((engine, self.size))
                self.size += len(engine.state.flows)
        self._observation_rows = template.size * len(self._envs)
        self._is_sb3, self._in_use = hasattr(self._envs[0], "step_wait"), self._envs

    def use(self, rows: int) -> list[tuple[_StubEngine, int]]:
        """The `engines` that hold the first rows. Only they step, and their last pads the batch."""
        self._in_use = self._envs[: math.ceil(rows * len(self._envs) / self.size)]
        return self.engines[: len(self._in_use) * len(self._template.engines)]

    def reset(self, first_seed: int | None) -> None:
        self._agent.forget()
        observations = []
        for number, env in enumerate(self._in_use):
            seed = None if first_seed is None else first_seed + number * self._template.size
            if self._is_sb3 and seed is not None:
                # SuperSuit's has no `seed`. Its stubs' own seeds then hold.
                with suppress(AttributeError):
                    env.seed(seed)
            observations.append(env.reset() if self._is_sb3 else env.reset(seed=seed)[0])
        self._observations, self._starts = observations, np.ones(self._observation_rows, bool)

    def decide(self) -> Arrays:
        def joined(*parts: np.ndarray) -> np.ndarray:
            parts += parts[-1:] * (len(self._envs) - len(parts))
            return np.concatenate(parts) if self._template.is_batched else np.stack(parts)

        masks = None
        if self._agent.takes_masks:
            masks = map_arrays(joined, *map(self._masks, self._in_use))
        return self._agent.decide(map_arrays(joined, *self._observations), masks, self._starts)

    def step(self, actions: Arrays) -> None:
        width, self._starts = self._template.size, np.zeros(self._observation_rows, bool)
        for number, env in enumerate(self._in_use):
            rows = slice(number * width, (number + 1) * width)
            pick = itemgetter(rows if self._template.is_batched else number)
            observation, _, *ends, _ = env.step(map_arrays(pick, actions))
            self._starts[rows] = ended = ends[0] | ends[-1]
            if not self._is_sb3 and np.any(ended):
                observation = self._next_episode(env, observation, ended)
            self._observations[number] = observation

    def _next_episode(self, env: Any, observation: Arrays, ended: BoolArray) -> Arrays:
        if not self._template.is_batched:
            return env.reset()[0]
        if getattr(env.metadata.get("autoreset_mode"), "name", "") == "DISABLED":
            return env.reset(options={"reset_mask": ended})[0]
        return observation

    def _masks(self, env: Any) -> BoolArray:
        if self._is_sb3:
            return np.stack(env.env_method("action_masks"))
        if not self._template.is_batched:
            return env.get_wrapper_attr("action_masks")()
        if hasattr(env.unwrapped, "action_masks"):
            return env.unwrapped.action_masks()
        return np.stack(env.unwrapped.call("action_masks"))


def map_arrays(function: Callable[..., object], *values: Any) -> Any:
    """Like `map`, over the arrays in observations or actions, which dicts and tuples may nest."""
    first = values[0]
    if isinstance(first, Mapping):
        return {key: map_arrays(function, *(value[key] for value in values)) for key in first}
    if isinstance(first, tuple):
        return tuple(map_arrays(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


class WrappedDriver:
    """Takes a simulation's decisions by stepping the agent through its own wrappers.

    Each stub keeps a copy of its runs' state and steps it alike, which gives the wrappers the
    environment's own observations, rewards, infos and masks.
    """

    has_read_reports = True

    def __init__(self, wrapped: Wrapped, seed: int) -> None:
        self._wrapped, self._seed = wrapped, seed

    def begin(self, runs: Runs) -> None:
        simulator, state = runs.simulator, runs.state
        network = simulator.network_of(0)
        self._batch = _Batch(self._wrapped, network, runs.size, simulator.schedule)
        for engine, first in self._batch.engines:
            engine.state = engine.simulator.state = engine.state._replace(
                schedule=state.schedule, non_markovian=state.non_markovian
            )
            engine.on_step = partial(self._step, runs, first)
        self._catch_up(runs)
        self._batch.reset(self._seed)

    def advance(self, runs: Runs) -> bool:
        if self._stage != runs.stage:
            self._catch_up(runs)
        self._batch.step(self._batch.decide())
        return any(self._goes_on.values())

    def _catch_up(self, runs: Runs) -> None:
        self._stage = runs.stage
        self._goes_on = {first: True for _, first in self._batch.engines if first < runs.size}
        arrays: list[Any] = [*runs.state, *runs.simulator.memory()]
        for engine, first in self._batch.engines:
            copies: list[Any] = [*engine.state, *engine.simulator.memory()]
            for copy, array in zip(copies, arrays, strict=True):
                if copy is not array:
                    rows = array[first : first + len(copy)]
                    copy[: len(rows)] = rows
            engine.state.clocks["level"] = 0

    def _step(self, runs: Runs, first: int, scores: FloatArray) -> bool:
        if first < runs.size:
            self._goes_on[first] = runs.step(scores[: runs.size - first], first)
        return True


class FirstActions:
    """The scores that reach the network if an episode begins in a given state.

    They are the policy's whole behaviour if neither the agent nor a wrapper has a memory.
    """

    _ROWS = 32

    def __init__(self, wrapped: Wrapped, network: Network) -> None:
        self._batch = _Batch(wrapped, network, self._ROWS)
        self._width = wrapped.task.score_count(network)

    def __call__(self, snapshot: Snapshot) -> FloatArray:
        states, size = len(snapshot.flows), self._batch.size
        scores = np.full((states + size, self._width), np.nan, np.float32)
        for start in range(0, states, size):
            for engine, first in self._batch.use(states - start):
                rows = np.arange(len(engine.state.flows)) + start + first
                engine.show(snapshot, rows)
                engine.on_step = partial(np.copyto, scores[rows[0] : rows[-1] + 1])
            self._batch.reset(first_seed=None)
            self._batch.step(self._batch.decide())
        return scores[:states]


class _PeekError(Exception):
    """Carries the scores out of a step that is then abandoned."""


class WrappedRunner:
    """Acts through wrappers with a memory, in one episode that something else simulates.

    A wrapper's step wants the next observation before the caller has had the action. So a step is
    begun to see its scores, abandoned, and taken in full once the next state is known.
    """

    def __init__(self, wrapped: Wrapped, network: Network) -> None:
        self._batch = _Batch(wrapped, network, 1)
        self._pending: tuple[Arrays, FloatArray] | None = None

    def __call__(self, snapshot: Snapshot) -> FloatArray | None:
        """None if the wrappers do what this cannot follow, such as repeating an action."""
        batch, seen = self._batch, list[FloatArray]()

        def peek(scores: FloatArray) -> bool:
            raise _PeekError(scores[:1].copy())

        for engine, _ in batch.engines:
            engine.show(snapshot, np.zeros(len(engine.state.flows), int))
            engine.on_step = lambda scores: seen.append(scores[:1].copy())
        if self._pending is None:
            batch.reset(first_seed=0)
        else:
            actions, promised = self._pending
            batch.step(actions)
            if len(seen) != len(batch.engines) or not np.array_equal(seen[0], promised):
                return None
        actions = batch.decide()
        batch.engines[0][0].on_step = peek
        try:
            batch.step(actions)
        except _PeekError as peeked:
            (scores,) = peeked.args
            self._pending = actions, scores
            # Rewards, durations and infos are unknown here, and were given as NaN.
            return None if np.isnan(scores).any() else scores
        return None
