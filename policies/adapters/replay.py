"""Copies of a user's wrapped environment, in which our simulation takes the network's place."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, Protocol

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.network import Network
from policies.adapters.wrappers import CONTROL_SHAPING_OPTIONS, SHAPING_OPTIONS, Template
from ranslice_gym.control.engine import ControlEngine
from ranslice_gym.mdp.batch import Engine
from ranslice_gym.mdp.event_engine import EventEngine
from ranslice_gym.mdp.options import TaskOptions
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.runs import NEVER_S, Runs
from ranslice_gym.sim.simulator import Snapshot


class Decider(Protocol):
    """An agent, as an environment's loop sees it."""

    @property
    def takes_masks(self) -> bool: ...

    def forget(self) -> None: ...

    def decide(self, observations: Any, masks: BoolArray | None, starts: BoolArray | None) -> Any:
        """Actions for a batch. `starts` marks the rows that begin an episode."""


class _StandIn(Engine):
    """Wrappers see episodes end as in training, but the network carries on through them.

    Attributes:
        on_step: Gets the scores of each step, and says whether to carry the step out.
    """

    on_step: Callable[[FloatArray], bool]

    def __init__(
        self,
        network: Network,
        task: ControlTask | None,
        options: TaskOptions,
        size: int,
        max_steps: int | None,
    ) -> None:
        shaping = CONTROL_SHAPING_OPTIONS if task else SHAPING_OPTIONS
        kept = {name: getattr(options, name) for name in (*shaping, "reward")}
        own = type(options)(horizon_s=NEVER_S, **kept | (asdict(task) if task else {}))
        super().__init__(network.scenario, size, own, 1, None)
        self._spent = np.zeros((size, 2))
        self.reset(range(size))
        vars(self.simulator).update(restart=_nothing, set_traffic=_nothing)
        self.episodes = [replace(each, options=options) for each in self.episodes]
        self._limits = options.horizon_s * (1 - 1e-9), max_steps or math.inf

    def restart(self, index: int, generator: Any, observations: FloatArray, *_: Any) -> None:
        super().restart(index, generator, observations)
        self._spent[index] = 0

    step_single = Engine.step_single

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        state, task = self.state, self.task
        if not self.on_step(self.mode.scores(actions, batch, state.flows, state.occupied)):
            task.rewards[:] = task.dt_s[:] = np.nan
            return self.observe_all()
        observations = super().step(actions, batch)  # type: ignore[safe-super]
        self._spent[:, 0] += task.dt_s
        self._spent[:, 1] += 1
        np.any(self._spent >= self._limits, axis=1, out=task.truncated)
        return observations


class _EventStandIn(_StandIn, EventEngine):
    pass


class _ControlStandIn(_StandIn, ControlEngine):
    pass


def _nothing(*_: Any) -> None:
    pass


class _Batch:
    """Enough copies of the environment for `size` rows. The last may have some to spare."""

    def __init__(
        self, template: Template, network: Network, task: ControlTask | None, size: int, seed: int
    ) -> None:
        stand_in = _ControlStandIn if task else _EventStandIn
        self._template, self._seed = template, seed
        self._envs, self.engines, self.size = [], [], 0
        while self.size < size:
            engines = [stand_in(network, task, *hole) for hole in template.engines]
            self._envs.append(template.copy(network, engines))
            for engine in engines:
                self.engines.append((engine, self.size))
                self.size += len(engine.state.flows)
        self._is_sb3 = hasattr(self._envs[0], "step_wait")

    def reset(self, seeded: bool) -> None:
        observations = []
        for number, env in enumerate(self._envs):
            seed = self._seed + number * self._template.size if seeded else None
            if self._is_sb3 and seeded:
                env.seed(seed)
            observations.append(env.reset() if self._is_sb3 else env.reset(seed=seed)[0])
        self._observations, self._starts = observations, np.ones(self.size, bool)

    def decide(self, agent: Decider) -> Any:
        join = np.concatenate if self._template.is_batched else np.stack
        masks = join([self._masks(env) for env in self._envs]) if agent.takes_masks else None
        return agent.decide(_joined(self._observations, join), masks, self._starts)

    def step(self, actions: Any) -> None:
        width, self._starts = self._template.size, np.zeros(self.size, bool)
        for number, env in enumerate(self._envs):
            rows = slice(number * width, (number + 1) * width)
            own = _part(actions, rows if self._template.is_batched else number)
            observation, _, *ends, _ = env.step(own)
            self._starts[rows] = ended = ends[0] | ends[-1]
            if not self._is_sb3 and np.any(ended):
                observation = self._next_episode(env, observation, ended)
            self._observations[number] = observation

    def _next_episode(self, env: Any, observation: Any, ended: Any) -> Any:
        if not self._template.is_batched:
            return env.reset()[0]
        if getattr(env.metadata.get("autoreset_mode"), "name", "") == "DISABLED":
            return env.reset(options={"reset_mask": ended})[0]
        return observation

    def _masks(self, env: Any) -> Any:
        if self._is_sb3:
            return np.stack(env.env_method("action_masks"))
        if self._template.is_batched:
            return np.stack(env.unwrapped.call("action_masks"))
        return env.get_wrapper_attr("action_masks")()


def _joined(parts: list[Any], join: Callable[..., Any]) -> Any:
    if isinstance(parts[0], Mapping):
        return {key: _joined([part[key] for part in parts], join) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(_joined(list(own), join) for own in zip(*parts, strict=True))
    return join(parts)


def _part(actions: Any, rows: slice | int) -> Any:
    if isinstance(actions, Mapping):
        return {key: _part(own, rows) for key, own in actions.items()}
    if isinstance(actions, tuple):
        return tuple(_part(own, rows) for own in actions)
    return actions[rows]


class EnvironmentDriver:
    """Takes a simulation's decisions by stepping the agent through its own wrappers.

    Each stand-in keeps a twin of its runs' state and steps it alike, which gives the wrappers
    the environment's own observations, rewards and masks.
    """

    def __init__(self, template: Template, agent: Decider, seed: int) -> None:
        self._template, self._agent, self._seed = template, agent, seed

    def begin(self, runs: Runs) -> None:
        self._batch = _Batch(
            self._template, runs.network, runs.simulator.task, runs.size, self._seed
        )
        for engine, first in self._batch.engines:
            engine.state = engine.simulator.state = engine.state._replace(
                schedule=runs.state.schedule, non_markovian=runs.state.non_markovian
            )
            engine.on_step = self._stepper(runs, first)
        self._agent.forget()
        self._catch_up(runs)
        self._batch.reset(seeded=True)

    def advance(self, runs: Runs) -> bool:
        if self._stage != runs.stage:
            self._catch_up(runs)
        self._batch.step(self._batch.decide(self._agent))
        clocks = runs.state.clocks
        return bool((clocks["now_s"] < clocks["horizon_s"]).any())

    def _catch_up(self, runs: Runs) -> None:
        self._stage = runs.stage
        for engine, first in self._batch.engines:
            pairs: list[tuple[Any, Any]] = list(zip(engine.state, runs.state, strict=True))
            if runs.simulator.task:
                twins, periods = engine.simulator.periods, runs.simulator.periods
                pairs += [(twins.holder, periods.holder), (twins.reports, periods.reports)]
            for twin, array in pairs:
                if twin is not array:
                    rows = array[first : first + len(twin)]
                    twin[: len(rows)] = rows

    @staticmethod
    def _stepper(runs: Runs, first: int) -> Callable[[FloatArray], bool]:
        def step(scores: FloatArray) -> bool:
            if first < runs.size:
                runs.step(scores[: runs.size - first], first)
            return True

        return step


class FirstActions:
    """The scores that reach the network if an episode begins in a given state.

    They are the policy's whole behaviour if neither the agent nor a wrapper has a memory.
    """

    _ROWS = 32

    def __init__(
        self, template: Template, agent: Decider, network: Network, task: ControlTask | None
    ) -> None:
        self._batch, self._agent = _Batch(template, network, task, self._ROWS, seed=0), agent
        self._width = len(task.resources(network).bids) if task else network.num_channels

    def __call__(self, snapshot: Snapshot, reads_channels: bool) -> FloatArray:
        states, size = len(snapshot.flows), self._batch.size
        scores = np.empty((states + size, self._width), np.float32)
        for start in range(0, states, size):
            for engine, first in self._batch.engines:
                rows = np.arange(len(engine.state.flows)) + start + first
                engine.state.flows[:] = snapshot.flows.take(rows, axis=0, mode="clip")
                if reads_channels:
                    engine.state.occupied[:] = snapshot.occupied.take(rows, axis=0, mode="clip")
                engine.on_step = _keeper(scores[rows[0] : rows[-1] + 1])
            self._agent.forget()
            self._batch.reset(seeded=False)
            self._batch.step(self._batch.decide(self._agent))
        return scores[:states]


class _PeekError(Exception):
    """Carries the scores out of a step that is then abandoned."""


class Follower:
    """Acts through wrappers with a memory, in one episode that something else simulates.

    A wrapper's step wants the next observation before the caller has had the action. So a step is
    begun to see its scores, abandoned, and taken in full once the next state is known.
    """

    def __init__(
        self, template: Template, agent: Decider, network: Network, task: ControlTask | None
    ) -> None:
        self._batch, self._agent = _Batch(template, network, task, 1, seed=0), agent
        self._pending: tuple[Any, FloatArray] | None = None

    def __call__(self, snapshot: Snapshot) -> FloatArray | None:
        """None if the wrappers do what this cannot follow, such as repeating an action."""
        batch, seen = self._batch, []

        def finish(scores: FloatArray) -> bool:
            seen.append(scores[:1].copy())
            return False

        def peek(scores: FloatArray) -> bool:
            raise _PeekError(scores[:1].copy())

        for engine, _ in batch.engines:
            engine.state.flows[:], engine.state.occupied[:] = snapshot.flows, snapshot.occupied
            if snapshot.task:
                engine.simulator.periods.reports[:, :2] = snapshot.report_table()
            engine.on_step = finish
        if self._pending is None:
            self._agent.forget()
            batch.reset(seeded=True)
        else:
            batch.step(self._pending[0])
            if len(seen) != len(batch.engines) or not np.array_equal(seen[0], self._pending[1]):
                return None
        actions = batch.decide(self._agent)
        batch.engines[0][0].on_step = peek
        try:
            batch.step(actions)
        except _PeekError as peeked:
            self._pending = actions, peeked.args[0]
            # Rewards and durations are unknown here, and were given as NaN.
            return None if np.isnan(peeked.args[0]).any() else peeked.args[0]
        return None


def _keeper(out: FloatArray) -> Callable[[FloatArray], bool]:
    out[:] = np.nan

    def keep(scores: FloatArray) -> bool:
        out[:] = scores
        return False

    return keep
