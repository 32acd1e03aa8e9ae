"""The engine of the control task."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.divisions.pools import Division, Pools
from analytic.metrics.zero_interference import zero_interference
from analytic.radio.rate_model import RateModel
from ranslice_gym.control.actions import DivisionMode
from ranslice_gym.control.reports import ReportObserver, usual_sizes
from ranslice_gym.control.rewards import Period, violation_weights
from ranslice_gym.mdp.batch import Engine
from ranslice_gym.mdp.episode import Episode
from ranslice_gym.mdp.rewards import checked_reward
from ranslice_gym.mdp.step_kernels import Task
from ranslice_gym.mdp.threads import run_in_threads
from ranslice_gym.sim import period_state as figure
from ranslice_gym.sim.period_state import REPORT, Periods
from ranslice_gym.sim.periods import run_period
from ranslice_gym.sim.state import HORIZON, State
from ranslice_gym.traffic.schedule import mean_arrival_rates

_INFO = dict(zip(REPORT, range(len(REPORT)), strict=True)) | {
    "arrived": figure.ARRIVED,
    "channels": figure.CHANNELS,
}


class _Pay(NamedTuple):
    """By sub-environment and slice.

    Attributes:
        cost: The isolation cost per second at each flow count.
        weights: `violation_weights`.
        rewards: Each slice's part of the last reward.
        no_delays: An empty table, since an environment keeps no histogram of delays.
    """

    pays_for_sla: bool
    cost: FloatArray
    weights: FloatArray
    rewards: FloatArray
    no_delays: IntArray


class ControlEngine(Engine):
    """Its `extras` are the last period's figures by slice, with no delay."""

    mode: DivisionMode

    def _set_up(self) -> None:
        periods, observer = self.simulator.periods, self.options.observer
        cost, (weights, rewards) = (
            np.zeros_like(periods.seconds_at),
            np.zeros((2, *self.state.flows.shape)),
        )
        self.pay = _Pay(
            self.options.reward == "sla", cost, weights, rewards, np.zeros((0, 0), np.uint32)
        )
        self._reporter = observer if isinstance(observer, ReportObserver) else None
        self._usual_sizes = usual_sizes(self.network, self.options.task)
        self._weights: tuple[object, FloatArray] | None = None
        self._view_figures()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._view_figures()

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        self._check_started()
        division = self.mode.division(actions, batch)
        return self._step(division, 0, len(division.holder))

    def step_one(self, index: int, action: Any) -> FloatArray:
        self._check_started(index)
        division = self.mode.division(action, ()).rows([0] * len(self.generators))
        return self._step(division, index, index + 1)[index].copy()

    def slice_rewards(self, env: int, flows: IntArray) -> FloatArray:
        return self.pay.rewards[env].copy()

    def extras_of(self, index: int) -> dict[str, np.ndarray]:
        figures = self.simulator.periods.figures[index].copy()
        return {key: figures[row] for key, row in _INFO.items()}

    def _step(self, division: Division, first: int, end: int) -> FloatArray:
        resources, periods = self.simulator.resources, self.simulator.periods
        arguments = (
            resources.rate_model,
            resources.pools,
            self.state,
            periods,
            division,
            self.pay,
            self.task,
        )
        if self._spans is None or end - first == 1:
            _step_range(*arguments, first, end)
        else:
            run_in_threads(_step_range, arguments, self._spans)
        observations = self.new_observations()
        self._observe(observations, first, end)
        for index in self._moved(first, end).tolist() if self._own_reward else ():
            self.task.rewards[index] = checked_reward(self._own_reward, self._period(index))
        self._count_steps(first, end)
        return observations

    def _view_figures(self) -> None:
        self.extras = {key: self.simulator.periods.figures[:, row] for key, row in _INFO.items()}

    def _begin(self, env: int, episode: Episode) -> None:
        network = self.simulator.network_of(env)
        if self._weights is None or self._weights[0] != (episode, network):
            rates = mean_arrival_rates(
                episode.schedule, network.arrival_rate, episode.options.horizon_s
            )
            self._weights = (episode, network), violation_weights(network, rates)
        self.pay.cost[env], self.pay.weights[env] = (
            zero_interference(network).cost,
            self._weights[1],
        )

    def _observe(self, observations: FloatArray, first: int, end: int) -> None:
        if self._reporter is None:
            return super()._observe(observations, first, end)
        reports = self.simulator.periods.reports[first:end]
        observations[first:end] = self._reporter.scaled(reports, self._usual_sizes)
        self.task.flows[first:end] = self.state.flows[first:end]

    def _period(self, index: int) -> Period:
        figures = self.simulator.periods.figures[index].copy()
        return Period(
            self.simulator.network_of(index),
            float(self.task.dt_s[index]),
            1 - float(self.task.rewards[index]),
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
    pay: _Pay,
    task: Task,
    first: int,
    end: int,
) -> None:
    for env in range(first, end):
        clock, figures, rewards = state.clocks[env], periods.figures[env], pay.rewards[env]
        holder, position = division.holder[env], division.position[env]
        run_period(rate_model, pools, state, periods, env, holder, position, pay.no_delays)
        task.rewards[env] = 0.0
        for index in range(len(rewards)):
            if pay.pays_for_sla:
                violations = figures[figure.LATE, index] + figures[figure.BLOCKED, index]
                earned = 0.0 - violations * pay.weights[env, index]
            else:
                earned = clock.dt_s / len(rewards)
                for count in range(rate_model.slices[index].max_flows + 1):
                    earned -= periods.seconds_at[env, index, count] * pay.cost[env, index, count]
            rewards[index] = earned / clock.dt_s if clock.dt_s > 0 else 0.0
            task.rewards[env] += rewards[index]
        task.dt_s[env], task.truncated[env] = clock.dt_s, clock.event == HORIZON
