"""Independent runs under a controller that decides once a period."""

import math

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.divisions.pools import Division, Pools
from analytic.divisions.scores import divide_by_scores
from analytic.metrics import occupancy as counted
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim import events
from ranslice_gym.sim import period_state as figure
from ranslice_gym.sim.period_state import Periods
from ranslice_gym.sim.periods import run_period
from ranslice_gym.sim.runs import NEVER_S, Runs, Tally
from ranslice_gym.sim.simulator import nan_error
from ranslice_gym.sim.state import HORIZON, State

# After a trace's last arrival, flows that get no channel for this many periods never will.
_MOST_IDLE_PERIODS = 1_000


class PeriodRuns(Runs):
    """A step is a period, so every time that it is given must be a whole number of them."""

    _idle_periods = 0

    def whole(self, time_s: float) -> float:
        period_s = self.simulator.periods.period_s
        return math.ceil(time_s / period_s - 1e-6) * period_s

    def step(self, scores: FloatArray, first: int = 0) -> bool:
        if events.has_nan(scores):
            raise nan_error(self.source)
        return self.step_by_division(divide_by_scores(self.simulator.resources, scores), first)

    def step_by_division(self, division: Division, first: int = 0) -> bool:
        state, resources, periods = self.state, self.simulator.resources, self.simulator.periods
        arguments = resources.rate_model, resources.pools, state, periods, division
        goes_on = _step(*arguments, first, self._from_s, self.tally)
        if state.clocks[0].horizon_s == NEVER_S and np.isinf(state.queues["next_arrival_s"]).all():
            self._idle_periods = 0 if state.occupied.any() else self._idle_periods + 1
            return bool(state.flows.any()) and self._idle_periods < _MOST_IDLE_PERIODS
        return goes_on

    def step_by_table(self, table: FloatArray) -> bool:
        shape = tuple(self.network.max_flows + 1)
        return self.step(table[np.ravel_multi_index(tuple(self.state.flows.T), shape)])

    def _carried(self) -> list[np.ndarray]:
        periods = self.simulator.periods
        return [*super()._carried(), periods.reports, periods.holder]


@kernel
def _step(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    division: Division,
    first: int,
    from_s: float,
    tally: Tally,
) -> bool:
    goes_on = False
    for row in range(len(division.holder)):
        env = first + row
        clock, run = state.clocks[env], env % len(tally.serving_s)
        is_measured = clock.now_s >= from_s - 1e-3 * periods.period_s
        delay_counts: IntArray = tally.delay_counts[run, : is_measured * state.flows.shape[1]]
        holder, position = division.holder[row], division.position[row]
        run_period(rate_model, pools, state, periods, env, holder, position, delay_counts)
        goes_on |= clock.event != HORIZON
        for index in range(len(delay_counts) * (clock.dt_s > 0)):
            own, counts = periods.figures[env, :, index], tally.flow_counts[run, index]
            for count, seconds in enumerate(periods.seconds_at[env, index]):
                tally.seconds_at[run, index, count] += seconds
            tally.serving_s[run, index] += own[figure.BUSY]
            tally.admitted_mbit[run, index] += own[figure.ADMITTED]
            tally.reassignments[run] += own[figure.REASSIGNED]
            counts[counted.ARRIVED] += own[figure.ARRIVED]
            counts[counted.BLOCKED] += own[figure.BLOCKED]
            counts[counted.LATE] += own[figure.LATE]
    return goes_on


def new_runs(*arguments: object, **options: object) -> Runs:
    """`Runs` for either task."""
    return (PeriodRuns if options.get("task") else Runs)(*arguments, **options)  # type: ignore[arg-type]
