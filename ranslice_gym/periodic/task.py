"""A task that decides once a period: its settings, its simulator and its environments' rewards."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.queueing.single_queue import blocking_cost, zero_interference
from ranslice_gym.periodic import dynamics as figure
from ranslice_gym.periodic.spaces import (
    COST,
    QUIET,
    REWARDS,
    SLA,
    SPECTRUM,
    Period,
    episode_weights,
    scale_reports,
    spectrum_shares,
)
from ranslice_gym.sim.engine import Engine, checked_reward
from ranslice_gym.sim.episode import Episode
from ranslice_gym.sim.flows import load_factor
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import Part, StepBuffers
from ranslice_gym.sim.state import HORIZON, NEVER_S, Decisions, State, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.sim.threads import RangeKernel

_WARM_UP_PERIODS = 40
# Stock PPO clips the gradients of its actor and critic together, so large returns stall the actor.
_QUIET_SCALE = 0.03
# Interference makes a flow stay longer and slow others, so it costs more than it would alone.
_FLOW_VALUE_FACTOR = 3.0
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
# After a trace's last arrival, flows that are not served for this many periods never will be.
_MOST_IDLE_PERIODS = 1_000
_NO_TALLY = Tally.zeros(1, 0, 0)


class PeriodicSimulator(Simulator):
    """A subclass has the one kernel that takes its environments and its scores through a period.

    Attributes:
        resources: What its task shares out.
        periods: Its named tuple, with the `_common_fields`.
        info_rows: The row of `figures` for each key of `info`, or the rows that are its columns.
    """

    resources: Any
    periods: Any
    info_rows: ClassVar[Mapping[str, int | slice]]
    period_type: ClassVar[type[Period]] = Period
    _kernel: RangeKernel
    _idle_periods = 0

    def _decisions(self, scores: FloatArray) -> Decisions:
        return np.ascontiguousarray(scores, np.float32)

    @abstractmethod
    def _is_serving(self) -> bool:
        """Whether any flow transmits at present."""

    def _common_fields(self, figures: int, reported: int, widths_mhz: FloatArray) -> dict[str, Any]:
        """Those of `figure.Periods`, and the `spectrum`: each grant's share of all carriers."""
        (envs, slices), task = self.state.flows.shape, self.task
        return {
            "period_s": float(task.period_s),
            "averaging_weight": 1 / max(task.report_memory, 1),
            "figures": np.zeros((envs, figures, slices)),
            "seconds_at": np.zeros((envs, slices, self.network.max_flows.max() + 1)),
            "reports": np.zeros((envs, 2 + task.report_delay, reported, slices), np.float32),
            "log": np.zeros(0, figure.LOG_ENTRY),
            "spectrum": spectrum_shares(self.network, widths_mhz),
        }

    def period(self, values: dict[str, Any]) -> Period:
        """What a reward function is given, from the figures by their names."""
        return self.period_type(*(values[field.name] for field in fields(self.period_type)))

    def advance(self, decisions: Decisions, first: int, end: int, threads: int = 1) -> None:
        """Take these sub-environments through one period, and tally nothing."""
        inputs = self.state, self.periods, decisions, 1, math.inf, _NO_TALLY
        self.run(self._kernel, inputs, first, end, threads)

    def branched(self) -> list[np.ndarray]:
        """What a copy of its state needs of `periods`, by sub-environment."""
        return []

    def shape(self) -> dict[str, object]:
        arrays = self.periods._asdict().items()
        # A report has an entry for each neighbour, and so has some scratch space.
        sizes = [np.shape(array)[1:] for name, array in arrays if name != "reports"]
        widths = self.periods.spectrum.round(9).tolist()
        return super().shape() | {"shares of the spectrum": widths, "numbers of neighbours": sizes}

    def _take_on(self, env: int, variant: Self) -> None:
        super()._take_on(env, variant)
        reports = self.periods.reports
        if (lacking := variant.periods.reports.shape[1] - reports.shape[1]) > 0:
            reports = np.pad(reports, [(0, 0), (0, lacking), (0, 0), (0, 0)])
            self.periods = self.periods._replace(reports=reports)

    def step(
        self, scores: FloatArray, first: int, from_s: float, tally: Tally, count: int = 1
    ) -> bool:
        """The scores hold for `count` periods."""
        state = self.state
        inputs = state, self.periods, self._decisions(scores), count, from_s, tally
        is_before_horizon = self.run(self._kernel, inputs, first, first + len(scores), 1)
        if state.clocks[0].horizon_s == NEVER_S and np.isinf(state.queues["next_arrival_s"]).all():
            self._idle_periods = 0 if self._is_serving() else self._idle_periods + count
            return bool(state.flows.any()) and self._idle_periods < _MOST_IDLE_PERIODS
        return is_before_horizon

    def whole(self, time_s: float) -> float:
        return math.ceil(time_s / self.periods.period_s - 1e-6) * self.periods.period_s

    def not_counted_late(self, env: int) -> IntArray:
        """A flow counts as it passes its limit. Those that never end are all in their line."""
        state, counts = self.state, []
        for queue, size in zip(state.queues[env], self.network.max_flows, strict=True):
            slots = queue["first_slot"] + (queue["head"] + np.arange(queue["waiting"])) % size
            flows = state.slots[env, slots]
            allowed_s = queue["max_delay_s"] + flows["size_mbit"] * queue["allowed_s_per_mbit"]
            due_s = flows["arrived_s"] + allowed_s
            counts.append((due_s >= state.clocks["now_s"][env]).sum())
        return np.array(counts)

    def reports(self, rows: slice) -> FloatArray:
        return self.periods.reports[rows, :2]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.reports[env], self.periods.figures[env] = 0, 0


class RewardTables(NamedTuple):
    """By sub-environment and slice.

    Attributes:
        reward: The index in `REWARDS`.
        cost: The isolation cost per second at each flow count.
        closed_cost: What it adds while an admission limit turns arrivals away.
        weights: `violation_weights`.
        flow_values, sizes_mbit: What the reward "quiet" takes a flow to cost, and its mean size.
        rewards, costs: Each slice's part of the last reward, and of the `violations`.
        violations: The last period's share of SLA violations, by sub-environment alone.
    """

    reward: int
    cost: FloatArray
    closed_cost: FloatArray
    weights: FloatArray
    flow_values: FloatArray
    sizes_mbit: FloatArray
    rewards: FloatArray
    costs: FloatArray
    violations: FloatArray


class PeriodicEngine(Engine):
    """Its `extras` are the last period's figures by slice and its `cost`, with no delay."""

    simulator: PeriodicSimulator

    def _set_up(self) -> None:
        cost = np.zeros_like(self.simulator.periods.seconds_at)
        closed_cost, weights, values, sizes = np.zeros((4, *self.state.flows.shape))
        reward = COST if callable(self.options.reward) else REWARDS.index(self.options.reward)
        results = self.slice_rewards, self.slice_costs, np.zeros(len(cost))
        self.tables = RewardTables(reward, cost, closed_cost, weights, values, sizes, *results)
        self._pay = RangeKernel(_pay)
        task, only_reports = self.options.task, self.observer.parts == (REPORTS,)
        self._scales = task.report_scales(self.network, task.period_s) if only_reports else None

    def extras_of(self, index: int) -> dict[str, np.ndarray]:
        figures = self.simulator.periods.figures[index].copy()
        extras = {
            key: figures[row] if type(row) is int else figures[row].T
            for key, row in self.simulator.info_rows.items()
        }
        extras["cost"] = self.tables.violations[index]
        return extras

    def take_states(self, source: "PeriodicEngine") -> None:
        """Become equally many copies of each of its sub-environments, with the traffic to come.

        Reports, actions that are under way and the control task's channels are not copied, so its
        own actions must take effect at once.
        """
        schedule, non_markovian = source.state.schedule, source.state.non_markovian
        if self.state.schedule is not schedule:
            self.state = self.state._replace(schedule=schedule, non_markovian=non_markovian)
            self.simulator.state = self.state
        for ours, theirs in zip(self._branched(), source._branched(), strict=True):
            # As bytes, since numpy copies records field by field.
            rows = theirs.view(np.uint8).reshape(len(theirs), 1, -1)
            if rows.size:
                ours.view(np.uint8).reshape(len(rows), -1, rows.shape[2])[:] = rows
        self._unstarted.clear()

    def _branched(self) -> list[np.ndarray]:
        state, tables = self.state, self.tables
        arrays = [state.clocks, state.queues, state.flows, state.slots, tables.cost, tables.weights]
        return arrays + self.simulator.branched()

    def _step(self, decisions: Decisions, first: int, end: int) -> FloatArray:
        state, periods, buffers = self.state, self.simulator.periods, self.buffers
        self.simulator.advance(decisions, first, end, self._threads)
        observations = self.new_observations()
        self._observe(observations, first, end)
        inputs = state, periods.figures, periods.seconds_at, self.tables, buffers
        self._pay.run(state, inputs, first, end)
        if self._reward_function:
            for index in self._moved(first, end).tolist():
                buffers.rewards[index] = checked_reward(self._reward_function, self._period(index))
        return observations

    def _add_computed(self, observations: FloatArray, rows: slice) -> None:
        """Reports alone are scaled in place, which spares a step the making of a snapshot."""
        if self._scales is None or self.observer.network is not self.network:
            super()._add_computed(observations, rows)
            return
        report_rows, usual = self._scales
        reports = self.simulator.periods.reports[rows]
        scaled = observations[rows].reshape(len(reports), usual.shape[1], -1, len(report_rows))
        scale_reports(reports, report_rows, usual, scaled)

    def _view_results(self) -> None:
        super()._view_results()
        figures, rows = self.simulator.periods.figures, self.simulator.info_rows
        self.extras = {key: figures[:, row].swapaxes(1, -1) for key, row in rows.items()}
        self.extras["cost"] = self.tables.violations

    def _begin(self, env: int, episode: Episode) -> None:
        network = self.simulator.network_of(env)
        self.tables.violations[env], self.tables.weights[env] = 0, episode_weights(episode, network)
        alone = zero_interference(network)
        self.tables.cost[env], self.tables.closed_cost[env] = alone.cost, blocking_cost(network)
        if self.tables.reward == QUIET:
            values = (alone.occupancy[:, :-1] * alone.flow_value[:, 1:]).sum(axis=1)
            # A trace's sizes need not have the stated mean, and blocking would then be paid for.
            is_replay = self.state.clocks["replays"][env]
            self.tables.flow_values[env] = 0 if is_replay else _FLOW_VALUE_FACTOR * values
            self.tables.sizes_mbit[env] = network.flow_size_mbit

    def _period(self, index: int) -> Period:
        figures = self.simulator.periods.figures[index].copy()
        values = self.extras_of(index) | {
            "network": self.simulator.network_of(index),
            "dt": float(self.buffers.dt_s[index]),
            "cost": 1 - float(self.buffers.rewards[index]),
            "flows": self.state.flows[index].copy(),
        }
        return self.simulator.period(values | {k: figures[row] for k, row in PERIOD_ROWS.items()})


@kernel
def _pay(
    state: State,
    figures: FloatArray,
    seconds_at: FloatArray,
    tables: RewardTables,
    buffers: StepBuffers,
    origin: int,
    first: int,
    end: int,
) -> bool:
    clocks = state.clocks
    for env in range(first, end):
        dt_s, rewards, total, violated = clocks[env].dt_s, tables.rewards[env], 0.0, 0.0
        for index in range(len(rewards)):
            violations = figures[env, figure.LATE, index] + figures[env, figure.BLOCKED, index]
            violations *= tables.weights[env, index]
            violated += violations
            tables.costs[env, index] = violations / dt_s if dt_s > 0 else 0.0
            if tables.reward == SLA:
                earned = 0.0 - violations
            elif tables.reward != SPECTRUM:
                earned = dt_s / len(rewards)
                earned -= figures[env, figure.CLOSED_S, index] * tables.closed_cost[env, index]
                for count in range(seconds_at.shape[2]):
                    earned -= seconds_at[env, index, count] * tables.cost[env, index, count]
            else:
                earned = 0.0 - figures[env, figure.SPECTRUM_HELD, index] * dt_s
            if tables.reward == QUIET:
                luck = _surplus_flows(state, tables, env, index, figures[env, :, index])
                earned = _QUIET_SCALE * (earned + tables.flow_values[env, index] * luck)
            rewards[index] = earned / dt_s if dt_s > 0 else 0.0
            total += rewards[index]
        buffers.rewards[env], tables.violations[env] = total, violated / dt_s if dt_s > 0 else 0.0
        buffers.dt_s[env], buffers.truncated[env] = dt_s, clocks[env].event == HORIZON
    return True


@inlined
def _surplus_flows(
    state: State, tables: RewardTables, env: int, index: int, figures: FloatArray
) -> float:
    """The flows that chance alone added to a slice, so a control variate: no policy moves its mean.

    Arrivals do not depend on the policy. Flows are admitted whatever their size, so in the long run
    as many end as the bits that were sent would fill.
    """
    rate = state.queues[env, index].arrival_rate * load_factor(state, env, index)
    sent = figures[figure.SERVED] / tables.sizes_mbit[env, index]
    return figures[figure.ARRIVED] - rate * state.clocks[env].dt_s + sent - figures[figure.ENDED]


class PeriodicTask(Task):
    """A subclass declares `period_s`, `report_delay` and `report_memory` among its fields.

    Attributes:
        action_delay: Periods after which an action takes effect. A subclass may make it a field.
        report_rows: Where each figure is in a report.
    """

    report_rows: ClassVar[Mapping[str, int | slice]]
    period_s: float
    report_delay: int
    report_memory: int
    is_periodic, action_delay, engine_type = True, 0, PeriodicEngine

    @property
    def settling_s(self) -> float:
        return self.period_s * (_WARM_UP_PERIODS + self.report_delay + self.action_delay)

    @property
    def exposed(self) -> tuple[str, ...]:
        """The names of the reports that a controller reads, in the order of an observation."""
        return tuple(self.report_rows)

    @abstractmethod
    def resources(self, network: Network) -> Any:
        """The `Resources` that it shares out."""

    @abstractmethod
    def for_fixed_decisions(self, period_s: float) -> Self:
        """With that period, and only the settings that matter to a decision that never changes."""

    def report_height(self, network: Network) -> int:
        """The figures in one slice's report."""
        return len(self.report_rows)

    @abstractmethod
    def report_scales(self, network: Network, period_s: float) -> tuple[IntArray, FloatArray]:
        """The observed rows of a report, and their usual sizes by slice, whatever the load is."""

    def named_reports(self, reports: FloatArray) -> dict[str, FloatArray]:
        """`Snapshot.reports`, from an array of shape (states, figures, slices)."""
        return {name: reports[:, self.report_rows[name]].swapaxes(1, -1) for name in self.exposed}


def _report_owners(network: Network, task: PeriodicTask) -> IntArray:
    """Slice by slice: its figures, then their moving averages if the task has a `report_memory`."""
    figures = len(task.report_scales(network, task.period_s)[0])
    return np.arange(network.num_slices).repeat(figures * (1 + bool(task.report_memory)))


def _scaled_reports(snapshot: Snapshot, network: Network, task: PeriodicTask) -> FloatArray:
    shown, memory = snapshot.task or task, task.report_memory
    if shown is not task and (missing := [n for n in task.exposed if n not in shown.exposed]):
        raise InputError(f"The agent reads {missing[0]}, so observed_reports must have it.")
    table, (rows, usual) = snapshot.report_table(), task.report_scales(network, shown.period_s)
    if rows[-1] >= table.shape[2]:
        raise InputError("The agent reads the power of more neighbours than these cells have.")
    if memory and shown.report_memory != memory:
        raise InputError(
            f"The agent reads averages over {memory} periods, so its environment needs "
            f"report_memory={memory}."
        )
    scaled = np.empty((len(table), table.shape[3], 1 + bool(memory), len(rows)), np.float32)
    scale_reports(np.ascontiguousarray(table), rows, usual, scaled)
    return scaled.reshape(len(table), -1)


REPORTS = Part("reports", _report_owners, _scaled_reports)
