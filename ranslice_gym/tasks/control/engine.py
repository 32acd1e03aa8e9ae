"""The engine of the control task."""

from typing import Any, ClassVar

from analytic.core.arrays import FloatArray
from analytic.core.jit import kernel
from analytic.divisions.pools import Division, Pools
from analytic.network import channel_width_mhz
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.state import State
from ranslice_gym.tasks.control.actions import DivisionMode
from ranslice_gym.tasks.control.period_state import REPORT, Periods
from ranslice_gym.tasks.control.periods import run_period
from ranslice_gym.tasks.observations import StepBuffers
from ranslice_gym.tasks.periodic.engine import PERIOD_ROWS, PeriodicEngine, RewardTables, pay_period
from ranslice_gym.tasks.periodic.rewards import SPECTRUM, Period, spectrum_shares


class ControlEngine(PeriodicEngine):
    mode: DivisionMode
    info_rows: ClassVar = {key: PERIOD_ROWS[key] for key in (*REPORT, "arrived", "channels")}

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        self._check_started()
        division = self.mode.division(actions, batch)
        return self._step(division, 0, len(division.holder))

    def step_one(self, index: int, action: Any) -> FloatArray:
        self._check_started(index)
        division = self.mode.division(action, ()).rows([0] * len(self.generators))
        return self._step(division, index, index + 1)[index].copy()

    def _step(self, division: Division, first: int, end: int) -> FloatArray:
        resources = self.simulator.resources
        return self._run(_step_range, (resources.rate_model, resources.pools, division), first, end)

    def _spectrum_shares(self) -> FloatArray:
        network = self.network
        return spectrum_shares(network, channel_width_mhz(network)[network.slice_of_channel])

    def _period(self, index: int) -> Period:
        return Period(**self._period_fields(index))


@kernel
def _step_range(
    rate_model: RateModel,
    pools: Pools,
    division: Division,
    state: State,
    periods: Periods,
    tables: RewardTables,
    buffers: StepBuffers,
    first: int,
    end: int,
) -> None:
    for env in range(first, end):
        holder, position, granted = (
            division.holder[env],
            division.position[env],
            tables.rewards[env],
        )
        no_tally = tables.no_histograms, periods.seconds_at[env, :0]
        run_period(rate_model, pools, state, periods, env, holder, position, *no_tally)
        for index in range(len(granted) * (tables.reward == SPECTRUM)):
            entry, granted[index] = periods.lists[env, index], 0.0
            for rank in range(entry.length):
                granted[index] += tables.spectrum[periods.listed[env, entry.first + rank]]
        pay_period(rate_model, state, periods, tables, buffers, env)
