"""The quota task's simulator."""

from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import kernel
from analytic.network import Network, channel_width_mhz
from analytic.quotas.cells import Cells
from analytic.quotas.ratios import MAXIMUM, Rounding, own_quotas
from analytic.quotas.sharing import carrier_shares
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.state import HORIZON, State, Tally
from ranslice_gym.tasks.periodic.figures import BUSY, CHANNEL_USE, measured_slices, tally_slice
from ranslice_gym.tasks.periodic.simulator import PeriodicSimulator
from ranslice_gym.tasks.quota.period_state import QuotaPeriods, new_periods
from ranslice_gym.tasks.quota.periods import run_period
from ranslice_gym.traffic.schedule import Schedule

# One call of the kernel takes milliseconds at most, so that progress is still reported.
_HELD_SLICE_PERIODS, _MOST_HELD_PERIODS = 10_000, 128


class QuotaSimulator(PeriodicSimulator):
    """Until the first action takes effect, the scenario's own ratios hold.

    Attributes:
        model: The first arguments of `run_period`.
    """

    def __init__(
        self, setup: Setup, levels: Sequence[Network], num_envs: int, schedule: Schedule | None
    ) -> None:
        super().__init__(setup, levels, num_envs, schedule)
        # Rates are never in tables here, and one kind of state means compiling only once.
        self.state = self.state._replace(non_markovian=True)
        self.resources = resources = self.task.resources(self.network)
        self.rate_model = resources.rate_model
        self.model = self.rate_model, resources.cells, resources.rounding
        self.periods = new_periods(resources, num_envs, self.task, self.state.slots.shape[1])
        self.periods.ratios[:] = self._first_ratios = np.vstack(own_quotas(self.network)) / 100
        self._channels_per_carrier = resources.carrier_mhz / channel_width_mhz(self.network)

    def hold(self, scores: FloatArray, from_s: float, tally: Tally) -> bool:
        count = int(np.clip(_HELD_SLICE_PERIODS // self.state.flows.size, 1, _MOST_HELD_PERIODS))
        return self._goes_on(self._step(scores, 0, from_s, tally, count), count)

    def _step(
        self, scores: FloatArray, first: int, from_s: float, tally: Tally, count: int = 1
    ) -> bool:
        arguments = *self.model, self.state, self.periods, self._channels_per_carrier
        return _step(*arguments, scores, first, count, from_s, tally)

    def _is_serving(self) -> bool:
        return bool(self.periods.figures[:, CHANNEL_USE].any())

    def memory(self) -> list[np.ndarray]:
        return [self.periods.reports, self.periods.ratios]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.ratios[env] = self._first_ratios

    def carrier_use(self, env: int) -> FloatArray:
        ratios, flows = self.periods.ratios[env, :1], self.state.flows[env, None]
        return np.vstack([ratios[0], carrier_shares(self.resources.cells, ratios, flows)])


@kernel
def _step(
    rate_model: RateModel,
    cells: Cells,
    rounding: Rounding,
    state: State,
    periods: QuotaPeriods,
    channels_per_carrier: FloatArray,
    actions: FloatArray,
    first: int,
    count: int,
    from_s: float,
    tally: Tally,
) -> bool:
    """Each action holds for `count` periods."""
    goes_on = False
    for row, period in np.ndindex((len(actions), count)):
        env = first + row
        clock, measured = state.clocks[env], measured_slices(state, periods, env, from_s)
        run = env % len(tally.histograms)
        tallied = tally.histograms[run, :measured], tally.sent_mbit_at[run, :measured]
        run_period(rate_model, cells, rounding, state, periods, env, actions[row], *tallied)
        goes_on |= clock.event != HORIZON and period == count - 1
        for index in range(measured * (clock.dt_s > 0)):
            own = periods.figures[env, :, index]
            width_s = own[CHANNEL_USE] * clock.dt_s * channels_per_carrier[index]
            every_flow = rate_model.slices[index].max_flows
            tally_slice(state, periods, env, index, every_flow, width_s - own[BUSY], tally)
            held = periods.ratios[env, 0, MAXIMUM, index] * channels_per_carrier[index]
            tally.held_s[run, index] += held * clock.dt_s
    return goes_on
