"""The event task, which chooses channels at every arrival and departure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.event.graph import channel_credit
from analytic.event.scores import active_channels
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.measurements import delay_limits, has_sla
from analytic.queueing.single_queue import zero_interference
from ranslice_gym.event import rewards
from ranslice_gym.event.dynamics import (
    Violations,
    advance,
    allocate,
    count_violations,
    step_and_tally,
)
from ranslice_gym.event.rewards import RewardTables, Transition, paid_value, reward_terms
from ranslice_gym.event.spaces import EventOptions
from ranslice_gym.periodic.spaces import episode_weights
from ranslice_gym.sim.engine import Engine, checked_reward
from ranslice_gym.sim.episode import Episode
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.spaces import StepBuffers, has_nan, nan_error, observe_state
from ranslice_gym.sim.state import ARRIVAL, COMPLETION, HORIZON, Decisions, State, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.sim.threads import RangeKernel

_FLOAT32, _CONTIGUOUS = np.dtype(np.float32), (4,)


class EventEngine(Engine):
    """Its `extras` come from `credit` and `reassignment_cost`, by channel, and from an SLA."""

    options: EventOptions

    def _set_up(self) -> None:
        options, scenarios = self.options, tuple(level.scenario for level in self.simulator.levels)
        self._tables = rewards.reward_tables(scenarios, options.reference)
        self.extra_owners = self.network.slice_of_channel
        if options.credit:
            self.extras["credit"] = np.zeros(self.state.occupied.shape)
        if options.credit or options.reassignment_cost:
            self.extras["reassigned"] = np.zeros(self.state.occupied.shape, bool)
        self._looks_back = bool(self._reward_function or self.extras or options.bandit)
        self._violations: Violations | None = None
        self._is_direct = options.action_mode == "scores" and not (
            self._looks_back or self._max_steps or self.observer.computed
        )
        self._rate_model, self._action_shape = self.network.rate_model, (self.network.num_channels,)
        self._step_range = RangeKernel(_step_range)

    def step_single(self, action: ArrayLike) -> FloatArray:
        """The usual action goes straight to the kernel, which takes less time than any checks."""
        step = self._step_range
        if (
            self._is_direct
            and type(action) is np.ndarray
            and action.dtype is _FLOAT32
            and action.shape == self._action_shape
            and action.strides == _CONTIGUOUS
            and step.state is self.state
            and not (self._unstarted or self.simulator.variants)
            and Engine.meter is None
        ):
            observation = np.empty(self.observer.size, _FLOAT32)
            if not step.code(
                self._rate_model, self.state, self._tables, self._violations, self.buffers,
                action, observation, 0, 0, 1
            ):  # fmt: skip
                raise nan_error("The action")
            return observation
        return self.step(action, ())[0]

    def _step(self, decisions: Decisions, first: int, end: int) -> FloatArray:
        state, observations = self.state, self.new_observations()
        if self._looks_back or self.pays_by_slice:
            flows, occupied = state.flows.copy(), state.occupied.copy()
        scores = np.ascontiguousarray(decisions, _FLOAT32).ravel()
        # No sub-environment may step before a later call of the kernel finds a NaN.
        if (self._threads > 1 or self.simulator.variants) and has_nan(scores):
            raise nan_error("The action")
        inputs = state, self._tables, self._violations, self.buffers, scores, observations.ravel()
        if not self.simulator.run(self._step_range, inputs, first, end, self._threads):
            raise nan_error("The action")
        if self.observer.computed:
            self._add_computed(observations, slice(first, end))
        if self._looks_back:
            self._look_back(flows, occupied, first, end)
        if self.pays_by_slice:
            self._pay_slices(flows, slice(first, end))
        return observations

    def reward_rates(self, levels: IntArray, flows: IntArray, service: FloatArray) -> FloatArray:
        """The reward per second at these levels of load, flow counts and service rates."""
        rates = np.empty(len(flows))
        rewards.fill_reward_rates(self._tables, levels, flows, service, rates)
        return rates

    def _pay_slices(self, flows: IntArray, rows: slice) -> None:
        """Not for the reward "lt", which does not split."""
        state, earned = self.state, self.slice_rewards[rows]
        # Tables with a level per load and slice, in which that slice is the only member.
        alone = RewardTables(self._tables.members.reshape(-1, 1).copy(), self._tables.rows)
        alone.members["end_member"] = 1
        step = state.clocks[rows], flows[rows], state.service_rate[rows], state.flows[rows]
        rewards.fill_slice_rewards(alone, self.options.bandit, *step, earned)
        if cost := self.options.reassignment_cost:
            firsts = self._rate_model.slices["first_channel"]
            earned -= cost * np.add.reduceat(self.extras["reassigned"][rows], firsts, 1, float)

    def _begin(self, env: int, episode: Episode) -> None:
        super()._begin(env, episode)
        network = self.simulator.network_of(env)
        # Violations are counted from the first episode with an SLA, by a kernel of other types.
        if not self._violations and has_sla(network):
            self.extras["cost"] = totals = np.zeros(len(self.slice_costs))
            self._violations = Violations(np.zeros_like(self.slice_costs), self.slice_costs, totals)
            self._step_range = RangeKernel(_step_range)
        if self._violations:
            self._violations.weights[env] = has_sla(network) * episode_weights(episode, network)

    def _add_level(self, level: int, tables: RewardTables) -> None:
        self._tables = rewards.with_level(self._tables, level, tables)

    def _look_back(self, flows: IntArray, occupied: BoolArray, first: int, end: int) -> None:
        """Pay what needs the flows and the occupied channels that the action was chosen for."""
        moved = self._moved(first, end)
        if self._reward_function:
            for index in moved.tolist():
                transition = self._transition(index, flows[index])
                self.buffers.rewards[index] = checked_reward(self._reward_function, transition)
        elif self.options.bandit:
            levels = self.state.clocks["level"].copy()
            rates = self.reward_rates(levels, flows, self.state.service_rate)
            self.buffers.rewards[moved] = rates[moved]
        if "reassigned" in self.extras:
            for key in self.extras.keys() - {"cost"}:
                self.extras[key][first:end] = 0
            self._fill_extras(moved, flows, occupied)

    def _fill_extras(self, moved: IntArray, flows: IntArray, occupied: BoolArray) -> None:
        chosen, levels = self.state.chosen, self.state.clocks["level"]
        self.extras["reassigned"][moved] = reassigned = occupied[moved] & ~chosen[moved]
        self.buffers.rewards[moved] -= self.options.reassignment_cost * reassigned.sum(axis=1)
        if not self.options.credit:
            return
        for level in np.unique(levels[moved]).tolist():
            rows, network = moved[levels[moved] == level], self.simulator.levels[level]
            flow_value = zero_interference(network).flow_value
            weights = flow_value[np.arange(network.num_slices), flows[rows]]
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
            event["is_late"] = delay_s > delay_limits(network).of(slice_index, flow.size_mbit)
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
    violations: Violations | None,
    buffers: StepBuffers,
    scores: FloatArray,
    observations: FloatArray,
    origin: int,
    first: int,
    end: int,
) -> bool:
    """Returns False, having changed nothing, if a score is NaN.

    Args:
        scores, observations: Flat, so that a single environment need not reshape its own.
        origin: The sub-environment that the first scores are for.
    """
    width, size = state.occupied.shape[1], len(observations) // len(state.clocks)
    if has_nan(scores[(first - origin) * width : (end - origin) * width]):
        return False
    for env in range(max(first, 0), end):
        clock, flows, non_markovian = state.clocks[env], state.flows[env], state.non_markovian
        allocate(rate_model, state, env, scores[(env - origin) * width :])
        level, is_markov, service = clock.level, clock.is_markov, state.service_rate[env]
        value, rate = reward_terms(tables, level, is_markov, flows, service, non_markovian)
        start_s, flows_before = clock.now_s, flows[clock.event_slice]
        advance(rate_model, state, env)
        if violations is not None:
            count_violations(rate_model, state, env, start_s, flows_before, violations)
        fall = value - paid_value(tables, level, is_markov, flows, non_markovian)
        buffers.rewards[env] = rate * clock.dt_s + fall
        buffers.dt_s[env], buffers.truncated[env] = clock.dt_s, clock.event == HORIZON
        observation = observations[env * size :][:size]
        observe_state(rate_model, state, buffers, env, observation, non_markovian)
    return True


class EventSimulator(Simulator):
    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        end = first + len(scores)
        return step_and_tally(self.rate_model, self.state, scores, False, from_s, tally, first, end)

    def step_by_table(self, table: FloatArray, from_s: float, tally: Tally) -> bool:
        end = len(self.state.flows)
        return step_and_tally(self.rate_model, self.state, table, True, from_s, tally, 0, end)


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
