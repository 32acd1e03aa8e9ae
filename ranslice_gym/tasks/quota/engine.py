"""The engine of the quota task."""

from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import kernel
from analytic.quotas.cells import Cells
from analytic.quotas.ratios import MAXIMUM, Rounding
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.state import State
from ranslice_gym.tasks.observations import StepBuffers
from ranslice_gym.tasks.periodic.engine import PERIOD_ROWS, PeriodicEngine, RewardTables, pay_period
from ranslice_gym.tasks.periodic.rewards import SPECTRUM, spectrum_shares
from ranslice_gym.tasks.quota import period_state as row
from ranslice_gym.tasks.quota.period_state import QuotaPeriods
from ranslice_gym.tasks.quota.periods import run_period
from ranslice_gym.tasks.quota.rewards import QuotaPeriod


class QuotaEngine(PeriodicEngine):
    info_rows: ClassVar = (
        dict[str, int | slice]((key, n) for n, key in enumerate(row.REPORT, row.UTILISATION))
        | {"neighbour_power": slice(row.NEIGHBOUR_POWER, None)}
        | {"min_ratio": row.MIN_RATIO, "max_ratio": row.MAX_RATIO}
        | {k: PERIOD_ROWS[k] for k in ("offered_mbit", "delay_s", "arrived", "late", "blocked")}
    )

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        self._check_started()
        scores = self.mode.scores(actions, batch, self.state.flows, self.state.occupied)
        return self._step(scores, 0, len(scores))

    def step_one(self, index: int, action: Any) -> FloatArray:
        self._check_started(index)
        scores = self.mode.scores(action, (), self.state.flows, self.state.occupied)
        return self._step(scores.repeat(len(self.generators), 0), index, index + 1)[index].copy()

    def take_states(self, source: "QuotaEngine") -> None:
        """Become equally many copies of each of its sub-environments, with the traffic to come.

        Reports and actions that are under way are not copied.
        """
        if self.state.schedule is not source.state.schedule:
            self.state = self.simulator.state = self.state._replace(schedule=source.state.schedule)
        for ours, theirs, names in (
            (self.state, source.state, ("clocks", "queues", "flows", "slots")),
            (self.tables, source.tables, ("cost", "weights")),
        ):
            for name in names:
                # As bytes, since numpy copies records field by field.
                rows = getattr(theirs, name).view(np.uint8).reshape(len(source.generators), 1, -1)
                getattr(ours, name).view(np.uint8).reshape(len(rows), -1, rows.shape[2])[:] = rows
        self._unstarted.clear()

    def _step(self, scores: FloatArray, first: int, end: int) -> FloatArray:
        return self._run(_step_range, (*self.simulator.model, scores), first, end)

    def _spectrum_shares(self) -> FloatArray:
        return spectrum_shares(self.network, self.simulator.resources.carrier_mhz)

    def _period(self, index: int) -> QuotaPeriod:
        found: dict[str, Any] = self.extras_of(index) | self._period_fields(index)
        pool = self.simulator.resources.pool_of_slice
        cell_channels = np.bincount(pool, self.network.channel_count)[pool]
        found["channels"] = found["max_ratio"] / 100 * cell_channels
        return QuotaPeriod(**{each.name: found[each.name] for each in fields(QuotaPeriod)})


@kernel
def _step_range(
    rate_model: RateModel,
    cells: Cells,
    rounding: Rounding,
    actions: FloatArray,
    state: State,
    periods: QuotaPeriods,
    tables: RewardTables,
    buffers: StepBuffers,
    first: int,
    end: int,
) -> None:
    for env in range(first, end):
        granted, no_tally = tables.rewards[env], (tables.no_histograms, periods.seconds_at[env, :0])
        run_period(rate_model, cells, rounding, state, periods, env, actions[env], *no_tally)
        for index in range(len(granted) * (tables.reward == SPECTRUM)):
            granted[index] = tables.spectrum[index] * periods.ratios[env, 0, MAXIMUM, index]
        pay_period(rate_model, state, periods, tables, buffers, env)
