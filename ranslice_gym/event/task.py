"""The event task, which chooses channels at every arrival and departure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.event.graph import channel_credit
from analytic.event.scores import active_channels
from analytic.network.network import Network
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.measurements import delay_limits
from analytic.queueing.occupancy import ARRIVED, BLOCKED, LATE, count_ended_flow
from analytic.queueing.single_queue import zero_interference
from ranslice_gym.event import dynamics as events
from ranslice_gym.event import rewards
from ranslice_gym.event.rewards import RewardTables, Transition, reward_terms, step_reward
from ranslice_gym.event.spaces import EventOptions
from ranslice_gym.sim.engine import Engine, checked_reward
from ranslice_gym.sim.flows import allowed_s
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.snapshot import has_nan, nan_error
from ranslice_gym.sim.spaces import StepBuffers, observe_state
from ranslice_gym.sim.state import ARRIVAL, COMPLETION, HORIZON, State, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.sim.threads import run_in_threads

_FLOAT32, _CONTIGUOUS = np.dtype(np.float32), (4,)


class EventEngine(Engine):
    """Its `extras` come from the options `credit` and `reassignment_cost`, by channel."""

    def _set_up(self) -> None:
        options, levels = self.options, self.simulator.levels
        self._tables = rewards.reward_tables(
            tuple(level.scenario for level in levels), options.reference
        )
        self.extra_owners = self.network.slice_of_channel
        if options.credit:
            self.extras["credit"] = np.zeros(self.state.occupied.shape)
        if options.credit or options.reassignment_cost:
            self.extras["reassigned"] = np.zeros(self.state.occupied.shape, bool)
        self._looks_back = bool(self._own_reward or self.extras)
        self._is_direct = options.action_mode == "scores" and not (
            self._looks_back or self._max_steps or self.observer.computed
        )
        self._rate_model, self._action_shape = self.network.rate_model, (self.network.num_channels,)

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        self._check_started()
        scores = self.mode.scores(actions, batch, self.state.flows, self.state.occupied)
        return self._step(scores, 0, len(scores))

    def step_one(self, index: int, action: Any) -> FloatArray:
        self._check_started(index)
        state, row = self.state, slice(index, index + 1)
        scores = np.empty(state.occupied.shape, np.float32)
        scores[row] = self.mode.scores(action, (), state.flows[row], state.occupied[row])
        return self._step(scores, index, index + 1)[index].copy()

    def step_single(self, action: Any) -> FloatArray:
        """The usual action goes straight to the kernel, which takes less time than any checks."""
        if (
            self._is_direct
            and type(action) is np.ndarray
            and action.dtype is _FLOAT32
            and action.shape == self._action_shape
            and action.strides == _CONTIGUOUS
            and not self._unstarted
            and Engine.meter is None
        ):
            observation, bound = np.empty(self.observer.size, _FLOAT32), self._bound
            if bound is None or bound[0] is not self.state:
                return self.step(action, ())[0]
            if not bound[1](
                self._rate_model, bound[0], self._tables, self.buffers, action, observation, 0, 1
            ):
                raise nan_error("The action")
            return observation
        return self.step(action, ())[0]

    def _step(self, scores: FloatArray, first: int, end: int) -> FloatArray:
        if Engine.meter:
            Engine.meter(end - first)
        state, observations = self.state, self.new_observations()
        before = (state.flows.copy(), state.occupied.copy()) if self._looks_back else None
        flat = np.ascontiguousarray(scores, _FLOAT32).ravel(), observations.ravel()
        arguments = self._rate_model, state, self._tables, self.buffers, *flat
        step = self._kernel(_step_range, (*arguments, first, end))
        if self._spans is None or end - first == 1:
            stepped = step(*arguments, first, end)
        elif stepped := not has_nan(flat[0]):
            run_in_threads(step, arguments, self._spans)
        if not stepped:
            raise nan_error("The action")
        if self.observer.computed:
            self._add_computed(observations, slice(first, end))
        if before or self._max_steps:
            self._finish_step(before, first, end)
        return observations

    def reward_rates(self, active: BoolArray) -> FloatArray:
        """The reward per second that these channels would earn now, in the averaged model."""
        levels, service = self.state.clocks["level"].copy(), self.network.service_rates(active)
        return rewards.reward_rates(self._tables, levels, self.state.flows, service)

    def served_reward_rates(self, levels: IntArray, flows: IntArray) -> FloatArray:
        """The same at the last step's service rates, given its levels and its flows."""
        return rewards.reward_rates(self._tables, levels, flows, self.state.service_rate)

    def slice_rewards(self, env: int, flows: IntArray) -> FloatArray:
        """Not for the reward "lt", which does not split."""
        state, clock = self.state, self.state.clocks[env]
        step = flows, state.service_rate[env], clock["dt_s"], state.flows[env]
        earned = rewards.slice_rewards(self._tables, clock["level"], clock["is_markov"], *step)
        if self.options.reassignment_cost:
            counts = np.bincount(self.network.slice_of_channel, self.extras["reassigned"][env])
            earned -= self.options.reassignment_cost * counts
        return earned

    def _add_level(self, level: int, tables: RewardTables) -> None:
        self._tables = rewards.with_level(self._tables, level, tables)

    def _finish_step(self, before: tuple[IntArray, BoolArray] | None, first: int, end: int) -> None:
        """`before` has the flows and the occupied channels that the action was chosen for."""
        if before:
            (flows, occupied), moved = before, self._moved(first, end)
            for index in moved.tolist() if self._own_reward else ():
                transition = self._transition(index, flows[index])
                self.buffers.rewards[index] = checked_reward(self._own_reward, transition)
            for rows in self.extras.values():
                rows[first:end] = 0
            if self.extras:
                self._fill_extras(moved, flows, occupied)
        self._count_steps(first, end)

    def _fill_extras(self, moved: IntArray, flows: IntArray, occupied: BoolArray) -> None:
        chosen, levels = self.state.chosen, self.state.clocks["level"]
        self.extras["reassigned"][moved] = reassigned = occupied[moved] & ~chosen[moved]
        self.buffers.rewards[moved] -= self.options.reassignment_cost * reassigned.sum(axis=1)
        for level in np.unique(levels[moved]).tolist() if self.options.credit else ():
            rows, network = moved[levels[moved] == level], self.simulator.levels[level]
            weights = zero_interference(network).flow_value[
                np.arange(network.num_slices), flows[rows]
            ]
            credit = channel_credit(network.rate_model, flows[rows], chosen[rows], weights)
            self.extras["credit"][rows] = credit.gain - credit.harm

    def _transition(self, index: int, flows: IntArray) -> Transition:
        state, network = self.state, self.simulator.network_of(index)
        clock, event = state.clocks[index], dict[str, Any]()
        slice_index = int(clock.event_slice)
        if clock.event == COMPLETION:
            flow = state.slots[index, clock.event_channel]
            delay_s = float(clock.now_s - flow.arrived_s)
            event = {"ended_slice": slice_index, "ended_flow": int(flow.number), "delay_s": delay_s}
            event["is_late"] = delay_s > delay_limits(self.network).of(slice_index, flow.size_mbit)
        elif clock.event == ARRIVAL:
            is_blocked = state.flows[index, slice_index] == flows[slice_index]
            event = {"blocked_slice" if is_blocked else "admitted_slice": slice_index}
        during = flows, state.chosen[index].copy(), state.service_rate[index].copy()
        dt_s = float(self.buffers.dt_s[index])
        return Transition(network, dt_s, *during, state.flows[index].copy(), **event)


@kernel
def _step_range(
    rate_model: RateModel,
    state: State,
    tables: RewardTables,
    buffers: StepBuffers,
    scores: FloatArray,
    observations: FloatArray,
    first: int,
    end: int,
) -> bool:
    """Returns False, having changed nothing, if a score is NaN.

    Args:
        scores, observations: Flat, so that a single environment need not reshape its own.
    """
    width, size = state.occupied.shape[1], len(observations) // len(state.clocks)
    if has_nan(scores[first * width : end * width]):
        return False
    for env in range(max(first, 0), end):
        clock, flows, non_markovian = state.clocks[env], state.flows[env], state.non_markovian
        events.allocate(rate_model, state, env, scores[env * width :])
        level, is_markov = clock.level, clock.is_markov
        terms = reward_terms(
            tables, level, is_markov, flows, state.service_rate[env], non_markovian
        )
        events.advance(rate_model, state, env)
        buffers.rewards[env] = step_reward(
            tables, level, is_markov, terms, clock.dt_s, flows, non_markovian
        )
        buffers.dt_s[env], buffers.truncated[env] = clock.dt_s, clock.event == HORIZON
        observe_state(
            rate_model, state, buffers, env, observations[env * size :][:size], non_markovian
        )
    return True


_STEPS_AT_A_TIME = 250


class EventSimulator(Simulator):
    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        return _step(self.network.rate_model, self.state, scores, first, from_s, tally)

    def step_by_table(self, table: FloatArray, from_s: float, tally: Tally) -> bool:
        return _step_by_table(self.network.rate_model, self.state, table, from_s, tally)


@kernel
def _step_by_table(
    rate_model: RateModel, state: State, table: FloatArray, from_s: float, tally: Tally
) -> bool:
    """A few hundred steps at most, so that Python gets to see Ctrl-C."""
    goes_on = False
    for index in range(len(state.flows)):
        run, steps, is_running = index % len(tally.seconds_at), 0, True
        while is_running and steps < _STEPS_AT_A_TIME:
            row, steps = 0, steps + 1
            for slice_index in range(len(rate_model.slices)):
                row *= rate_model.slices[slice_index].max_flows + 1
                row += state.flows[index, slice_index]
            scores = table[np.uint32(row)]
            is_running = _tallied_step(rate_model, state, index, scores, from_s, tally, run)
        goes_on |= is_running
    return goes_on


@kernel
def _step(
    rate_model: RateModel, state: State, scores: FloatArray, first: int, from_s: float, tally: Tally
) -> bool:
    goes_on = False
    for row in range(len(scores)):
        run = (first + row) % len(tally.seconds_at)
        goes_on |= _tallied_step(rate_model, state, first + row, scores[row], from_s, tally, run)
    return goes_on


@inlined
def _tallied_step(
    rate_model: RateModel,
    state: State,
    index: int,
    scores: FloatArray,
    from_s: float,
    tally: Tally,
    run: int,
) -> bool:
    """Returns False at the horizon."""
    reassigned = events.allocate(rate_model, state, index, scores)
    clock = state.clocks[index]
    measured_s, own = min(clock.dt_s, clock.now_s + clock.dt_s - from_s), clock.event_slice
    if measured_s > 0:
        tally.reassignments[run] += reassigned * (clock.now_s >= from_s)
        for slice_index in range(len(rate_model.slices)):
            flows = state.flows[index, slice_index]
            at = run, slice_index, np.uint32(flows)
            serving = flows - state.queues[index, slice_index].waiting
            size_mbit = rate_model.slices[slice_index].flow_size_mbit
            tally.seconds_at[at] += measured_s
            tally.serving_s_at[at] += serving * measured_s
            tally.sent_mbit_at[at] += (
                state.service_rate[index, slice_index] * size_mbit * measured_s
            )
    before = state.flows[index, own]
    events.advance(rate_model, state, index)
    if clock.event == COMPLETION and measured_s >= 0:
        flow = state.slots[index, clock.event_channel]
        delay_s = clock.now_s - flow.arrived_s
        count_ended_flow(tally.histograms[run, own], delay_s, flow.size_mbit)
        tally.flow_counts[run, own, LATE] += delay_s > allowed_s(state.queues[index, own], flow)
    elif clock.event == ARRIVAL and measured_s >= 0:
        is_admitted = state.flows[index, own] > before
        tally.offered_mbit[run, own] += state.queues[index, own].last_size_mbit
        tally.admitted_mbit[run, own] += state.queues[index, own].last_size_mbit * is_admitted
        tally.flow_counts[run, own, ARRIVED] += 1
        tally.flow_counts[run, own, BLOCKED] += not is_admitted
    return clock.event != HORIZON


@dataclass(frozen=True)
class EventTask(Task):
    idle: bool = False

    name, id_prefix, default_scenario, is_periodic = "event", "RanSlice", "paper-single", False
    entry_points = ("ranslice_gym.env:RanSliceEnv", "ranslice_gym.vector_env:RanSliceVectorEnv")
    score_meaning, score_setting = "one score per channel", "idle"
    options_type, simulator_type, engine_type = EventOptions, EventSimulator, EventEngine

    @property
    def public(self) -> None:
        """Users' programs know this task by that None."""

    def score_count(self, network: Network) -> int:
        return network.num_channels

    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> BoolArray:
        return active_channels(network.rate_model, flows, scores, self.idle)
