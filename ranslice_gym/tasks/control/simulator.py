"""The control task's simulator, whose step is a period."""

from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.divisions.pools import OFF, Division, Pools
from analytic.divisions.scores import divide_by_scores
from analytic.network import Network
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.state import HORIZON, State, Tally
from ranslice_gym.tasks.control.period_state import Periods, new_periods
from ranslice_gym.tasks.control.periods import run_period
from ranslice_gym.tasks.periodic.figures import measured_slices, tally_slice
from ranslice_gym.tasks.periodic.simulator import PeriodicSimulator
from ranslice_gym.traffic.schedule import Schedule


class ControlSimulator(PeriodicSimulator):
    leaves_channels_off = True

    def __init__(
        self, setup: Setup, levels: Sequence[Network], num_envs: int, schedule: Schedule | None
    ) -> None:
        super().__init__(setup, levels, num_envs, schedule)
        self.resources = self.task.resources(self.network)
        self.periods = new_periods(self.network, num_envs, self.task)
        if self.task.reslice:
            self.most_channels = self.resources.pool_size.max()

    def _step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        resources = self.resources
        arguments = resources.rate_model, resources.pools, self.state, self.periods
        return _step(*arguments, divide_by_scores(resources, scores), first, from_s, tally)

    def _is_serving(self) -> bool:
        return bool(self.state.occupied.any())

    def memory(self) -> list[np.ndarray]:
        return [self.periods.reports, self.periods.holder]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.holder[env] = OFF

    def holders(self, env: int) -> IntArray:
        has_decided = self.state.clocks["now_s"][env] > 0
        return self.periods.holder[env] if has_decided else super().holders(env)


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
        clock, measured = state.clocks[env], measured_slices(state, periods, env, from_s)
        run = env % len(tally.histograms)
        own = tally.histograms[run, :measured], tally.sent_mbit_at[run, :measured]
        holder, position = division.holder[row], division.position[row]
        run_period(rate_model, pools, state, periods, env, holder, position, *own)
        goes_on |= clock.event != HORIZON
        for index in range(measured * (clock.dt_s > 0)):
            extra_width_s = _extra_width_s(rate_model, periods, env, index)
            channels = periods.lists[env, index].length
            tally_slice(state, periods, env, index, channels, extra_width_s, tally)
            tally.held_s[run, index] += _held(rate_model, periods, env, index) * clock.dt_s
    return goes_on


@inlined
def _held(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    entry, total = periods.lists[env, index], 0.0
    for channel in periods.listed[env, entry.first : entry.first + entry.length]:
        total += rate_model.slices[rate_model.channels[channel].slice].mbps_per_nat
    return total / rate_model.slices[index].mbps_per_nat


@inlined
def _extra_width_s(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    """Over the last period. A slice's `mbps_per_nat` is in proportion to its channels' width."""
    entry, own, extra, total_s = periods.lists[env, index], rate_model.slices[index], 0.0, 0.0
    for count in range(1, own.max_flows + 1):
        if count <= entry.length:
            owner = rate_model.channels[periods.listed[env, entry.first + count - 1]].slice
            extra += rate_model.slices[owner].mbps_per_nat / own.mbps_per_nat - 1
        total_s += extra * periods.seconds_at[env, index, count]
    return total_s
