"""What the tasks that decide once a period share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_count
from analytic.core.jit import inlined
from analytic.network.network import Network
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.single_queue import zero_interference
from ranslice_gym.periodic import dynamics as figure
from ranslice_gym.periodic.spaces import COST, REWARDS, SLA, Period, violation_weights
from ranslice_gym.sim.engine import Engine, checked_reward
from ranslice_gym.sim.options import Episode
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.spaces import StepBuffers
from ranslice_gym.sim.state import HORIZON, NEVER_S, State, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.sim.threads import run_in_threads
from ranslice_gym.traffic.schedule import mean_arrival_rates

_SHORTEST_PERIOD_S, _LONGEST_PERIOD_S = 1e-4, 1e6
_WARM_UP_PERIODS = 40
LONGEST_DELAY = 1_000


class PeriodicTask(Task):
    """A subclass declares `period_s`, `report_delay` and `report_memory` among its fields.

    Attributes:
        action_delay: Periods after which an action takes effect. A subclass may make it a field.
    """

    period_s: float
    report_delay: int
    report_memory: int
    is_periodic, action_delay = True, 0

    def __post_init__(self) -> None:
        if not is_between(self.period_s, _SHORTEST_PERIOD_S, _LONGEST_PERIOD_S):
            raise InputError(
                f"The period (period_s) must be a positive time, from {_SHORTEST_PERIOD_S:g} to "
                f"{_LONGEST_PERIOD_S:g} s, not {self.period_s!r}."
            )
        check_count("report_delay", self.report_delay, 0, LONGEST_DELAY)
        check_count("report_memory", self.report_memory, 0, 1_000_000)

    @property
    def settling_s(self) -> float:
        return self.period_s * (_WARM_UP_PERIODS + self.report_delay + self.action_delay)

    @abstractmethod
    def resources(self, network: Network) -> Any:
        """The `Resources` that it shares out."""

    @abstractmethod
    def for_fixed_decisions(self, period_s: float) -> Self:
        """With that period, and only the settings that matter to a decision that never changes."""

    @abstractmethod
    def report_height(self, network: Network) -> int:
        """The figures in one slice's report."""

    @abstractmethod
    def named_reports(self, reports: FloatArray) -> dict[str, FloatArray]:
        """`Snapshot.reports`, from an array of shape (states, figures, slices)."""


def is_between(value: object, least: float, most: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) <= most


PERIOD_ROWS = {
    "offered_mbit": figure.OFFERED,
    "served_mbit": figure.SERVED,
    "delay_s": figure.DELAY,
    "channel_use": figure.CHANNEL_USE,
    "late": figure.LATE,
    "blocked": figure.BLOCKED,
    "arrived": figure.ARRIVED,
    "channels": figure.CHANNELS,
    "ended": figure.ENDED,
    "reassigned": figure.REASSIGNED,
}


class RewardTables(NamedTuple):
    """By sub-environment and slice.

    Attributes:
        reward: The index in `REWARDS`.
        cost: The isolation cost per second at each flow count.
        weights: `violation_weights`.
        rewards: Each slice's part of the last reward.
        violations: The last period's share of SLA violations, by sub-environment alone.
        spectrum: The share of all carriers that each of the things that are granted stands for.
        no_histograms: An empty table, since an environment keeps none.
    """

    reward: int
    cost: FloatArray
    weights: FloatArray
    rewards: FloatArray
    violations: FloatArray
    spectrum: FloatArray
    no_histograms: IntArray


class PeriodicEngine(Engine):
    """Its `extras` are the last period's figures by slice and its `cost`, with no delay.

    Attributes:
        info_rows: The row of `figures` that each key has, or the rows that are its columns.
    """

    info_rows: ClassVar[Mapping[str, int | slice]]

    @abstractmethod
    def _spectrum_shares(self) -> FloatArray: ...

    @abstractmethod
    def _period(self, index: int) -> Period:
        """For a reward function."""

    def _set_up(self) -> None:
        cost = np.zeros_like(self.simulator.periods.seconds_at)
        weights, rewards = np.zeros((2, *self.state.flows.shape))
        reward = COST if callable(self.options.reward) else REWARDS.index(self.options.reward)
        rest = np.zeros(len(cost)), self._spectrum_shares(), np.zeros((0, 0), np.uint32)
        self.tables = RewardTables(reward, cost, weights, rewards, *rest)
        self._weights: tuple[object, FloatArray] | None = None

    def slice_rewards(self, env: int, flows: IntArray) -> FloatArray:
        return self.tables.rewards[env].copy()

    def extras_of(self, index: int) -> dict[str, np.ndarray]:
        figures = self.simulator.periods.figures[index].copy()
        found = {
            key: figures[row] if type(row) is int else figures[row].T
            for key, row in self.info_rows.items()
        }
        found["cost"] = self.tables.violations[index]
        return found

    def _run(
        self, step: Callable[..., None], inputs: tuple[Any, ...], first: int, end: int
    ) -> FloatArray:
        """`step` is the task's kernel, and `inputs` its own first arguments."""
        if Engine.meter:
            Engine.meter(end - first)
        arguments = *inputs, self.state, self.simulator.periods, self.tables, self.buffers
        step = self._kernel(step, (*arguments, first, end))
        if self._spans is None or end - first == 1:
            step(*arguments, first, end)
        else:
            run_in_threads(step, arguments, self._spans)
        observations = self.new_observations()
        self._observe(observations, first, end)
        for index in self._moved(first, end).tolist() if self._own_reward else ():
            self.buffers.rewards[index] = checked_reward(self._own_reward, self._period(index))
        self._count_steps(first, end)
        return observations

    def _view_results(self) -> None:
        super()._view_results()
        figures = self.simulator.periods.figures
        self.extras = {key: figures[:, row].swapaxes(1, -1) for key, row in self.info_rows.items()}
        self.extras["cost"] = self.tables.violations

    def _begin(self, env: int, episode: Episode) -> None:
        network = self.simulator.network_of(env)
        if self._weights is None or self._weights[0] != (episode, network):
            rates = mean_arrival_rates(
                episode.schedule, network.arrival_rate, episode.options.traffic.horizon_s
            )
            self._weights = (episode, network), violation_weights(network, rates)
        self.tables.violations[env] = 0
        self.tables.cost[env], self.tables.weights[env] = (
            zero_interference(network).cost,
            self._weights[1],
        )

    def _period_fields(self, index: int) -> dict[str, Any]:
        """Those of a `Period`."""
        figures = self.simulator.periods.figures[index].copy()
        return {key: figures[row] for key, row in PERIOD_ROWS.items()} | {
            "network": self.simulator.network_of(index),
            "dt": float(self.buffers.dt_s[index]),
            "cost": 1 - float(self.buffers.rewards[index]),
            "flows": self.state.flows[index].copy(),
        }


@inlined
def pay_period(
    rate_model: RateModel,
    state: State,
    periods: Any,
    tables: RewardTables,
    buffers: StepBuffers,
    env: int,
) -> None:
    """Write the period's results. For "spectrum", `tables.rewards` comes with what is granted."""
    clock, figures, rewards = state.clocks[env], periods.figures[env], tables.rewards[env]
    total, violated, has_moved = 0.0, 0.0, clock.dt_s > 0
    for index in range(len(rewards)):
        violations = figures[figure.LATE, index] + figures[figure.BLOCKED, index]
        violations *= tables.weights[env, index]
        violated += violations
        if tables.reward == SLA:
            earned = 0.0 - violations
        elif tables.reward == COST:
            earned = clock.dt_s / len(rewards)
            for count in range(rate_model.slices[index].max_flows + 1):
                earned -= periods.seconds_at[env, index, count] * tables.cost[env, index, count]
        else:
            earned = 0.0 - rewards[index] * clock.dt_s
        rewards[index] = earned / clock.dt_s if has_moved else 0.0
        total += rewards[index]
    buffers.rewards[env] = total
    tables.violations[env] = violated / clock.dt_s if has_moved else 0.0
    buffers.dt_s[env], buffers.truncated[env] = clock.dt_s, clock.event == HORIZON


# After a trace's last arrival, flows that are not served for this many periods never will be.
_MOST_IDLE_PERIODS = 1_000


class PeriodicSimulator(Simulator):
    """A subclass makes its task's `resources`, and its `periods` with the `common_fields`."""

    resources: Any
    periods: Any
    _idle_periods = 0

    @abstractmethod
    def _step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool: ...

    @abstractmethod
    def _is_serving(self) -> bool:
        """Whether any flow transmits at present."""

    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        return self._goes_on(self._step(scores, first, from_s, tally))

    def _goes_on(self, is_before_horizon: bool, periods: int = 1) -> bool:
        state = self.state
        if state.clocks[0].horizon_s == NEVER_S and np.isinf(state.queues["next_arrival_s"]).all():
            self._idle_periods = 0 if self._is_serving() else self._idle_periods + periods
            return bool(state.flows.any()) and self._idle_periods < _MOST_IDLE_PERIODS
        return is_before_horizon

    def whole(self, time_s: float) -> float:
        return math.ceil(time_s / self.periods.period_s - 1e-6) * self.periods.period_s

    def not_counted_late(self, env: int) -> IntArray:
        """A flow counts as it passes its limit. Those that never end are all in their line."""
        state, found = self.state, []
        for queue, size in zip(state.queues[env], self.network.max_flows, strict=True):
            slots = queue["first_slot"] + (queue["head"] + np.arange(queue["waiting"])) % size
            flows = state.slots[env, slots]
            allowed_s = queue["max_delay_s"] + flows["size_mbit"] * queue["allowed_s_per_mbit"]
            due_s = flows["arrived_s"] + allowed_s
            found.append((due_s >= state.clocks["now_s"][env]).sum())
        return np.array(found)

    def reports(self, rows: slice) -> FloatArray:
        return self.periods.reports[rows, :2]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.reports[env], self.periods.figures[env] = 0, 0
