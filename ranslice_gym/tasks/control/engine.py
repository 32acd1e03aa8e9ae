"""The engine of the control task."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.divisions.pools import Division, Pools
from analytic.metrics.zero_interference import zero_interference
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.snapshot import REPORT
from ranslice_gym.sim.state import HORIZON, State
from ranslice_gym.sim.threads import run_in_threads
from ranslice_gym.tasks.control import period_state as figure
from ranslice_gym.tasks.control.actions import DivisionMode
from ranslice_gym.tasks.control.period_state import Periods
from ranslice_gym.tasks.control.periods import run_period
from ranslice_gym.tasks.control.rewards import (
    COST,
    REWARDS,
    SLA,
    SPECTRUM,
    Period,
    spectrum_shares,
    violation_weights,
)
from ranslice_gym.tasks.engine import Engine, checked_reward
from ranslice_gym.tasks.episode import Episode
from ranslice_gym.tasks.observations import StepBuffers
from ranslice_gym.traffic.schedule import mean_arrival_rates

_INFO = dict(zip(REPORT, range(len(REPORT)), strict=True)) | {
    "arrived": figure.ARRIVED,
    "channels": figure.CHANNELS,
}


class _RewardTables(NamedTuple):
    """By sub-environment and slice.

    Attributes:
        reward: The index in `REWARDS`.
        cost: The isolation cost per second at each flow count.
        weights: `violation_weights`.
        rewards: Each slice's part of the last reward.
        violations: The last period's share of SLA violations, by sub-environment alone.
        spectrum: `spectrum_shares`.
        no_histograms: An empty table, since an environment keeps none.
    """

    reward: int
    cost: FloatArray
    weights: FloatArray
    rewards: FloatArray
    violations: FloatArray
    spectrum: FloatArray
    no_histograms: IntArray


class ControlEngine(Engine):
    """Its `extras` are the last period's figures by slice and its `cost`, with no delay."""

    mode: DivisionMode

    def _set_up(self) -> None:
        cost = np.zeros_like(self.simulator.periods.seconds_at)
        weights, rewards = np.zeros((2, *self.state.flows.shape))
        reward = COST if callable(self.options.reward) else REWARDS.index(self.options.reward)
        rest = np.zeros(len(cost)), spectrum_shares(self.network), np.zeros((0, 0), np.uint32)
        self.tables = _RewardTables(reward, cost, weights, rewards, *rest)
        self._weights: tuple[object, FloatArray] | None = None

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        self._check_started()
        division = self.mode.division(actions, batch)
        return self._step(division, 0, len(division.holder))

    def step_one(self, index: int, action: Any) -> FloatArray:
        self._check_started(index)
        division = self.mode.division(action, ()).rows([0] * len(self.generators))
        return self._step(division, index, index + 1)[index].copy()

    def slice_rewards(self, env: int, flows: IntArray) -> FloatArray:
        return self.tables.rewards[env].copy()

    def extras_of(self, index: int) -> dict[str, np.ndarray]:
        figures = self.simulator.periods.figures[index].copy()
        found = {key: figures[row] for key, row in _INFO.items()}
        found["cost"] = self.tables.violations[index]
        return found

    def _step(self, division: Division, first: int, end: int) -> FloatArray:
        resources, periods = self.simulator.resources, self.simulator.periods
        network = resources.rate_model, resources.pools
        arguments = *network, self.state, periods, division, self.tables, self.buffers
        step = self._kernel(_step_range, (*arguments, first, end))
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
        self.extras = {key: self.simulator.periods.figures[:, row] for key, row in _INFO.items()}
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

    def _period(self, index: int) -> Period:
        figures = self.simulator.periods.figures[index].copy()
        return Period(
            self.simulator.network_of(index),
            float(self.buffers.dt_s[index]),
            1 - float(self.buffers.rewards[index]),
            self.state.flows[index].copy(),
            ended=figures[figure.ENDED],
            reassigned=figures[figure.REASSIGNED],
            **{key: figures[row] for key, row in _INFO.items()},
        )


@kernel
def _step_range(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    division: Division,
    tables: _RewardTables,
    buffers: StepBuffers,
    first: int,
    end: int,
) -> None:
    for env in range(first, end):
        clock, figures, rewards = state.clocks[env], periods.figures[env], tables.rewards[env]
        holder, position = division.holder[env], division.position[env]
        run_period(rate_model, pools, state, periods, env, holder, position, tables.no_histograms)
        total, violated, has_moved = 0.0, 0.0, clock.dt_s > 0
        for index in range(len(rewards)):
            violations = figures[figure.LATE, index] + figures[figure.BLOCKED, index]
            violations *= tables.weights[env, index]
            violated += violations
            if tables.reward == SLA:
                earned = 0.0 - violations
            elif tables.reward == SPECTRUM:
                entry, earned = periods.lists[env, index], 0.0
                for rank in range(entry.length):
                    earned -= clock.dt_s * tables.spectrum[periods.listed[env, entry.first + rank]]
            else:
                earned = clock.dt_s / len(rewards)
                for count in range(rate_model.slices[index].max_flows + 1):
                    earned -= periods.seconds_at[env, index, count] * tables.cost[env, index, count]
            rewards[index] = earned / clock.dt_s if has_moved else 0.0
            total += rewards[index]
        buffers.rewards[env] = total
        tables.violations[env] = violated / clock.dt_s if has_moved else 0.0
        buffers.dt_s[env], buffers.truncated[env] = clock.dt_s, clock.event == HORIZON
