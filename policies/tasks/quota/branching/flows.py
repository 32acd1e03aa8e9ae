"""Every flow of a simulator as a row of a table, for a critic that may know the true state."""

from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import kernel
from analytic.quotas.cells import Cells
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.queues import allowed_s
from ranslice_gym.sim.state import State
from ranslice_gym.tasks.quota import rates
from ranslice_gym.tasks.quota.period_state import QuotaPeriods

# The columns. `SLACK` is the time until the flow is late.
REMAINING, AGE, SLACK = range(3)
# Its rate on the whole carrier while other cells are silent, send what their limits need, or send
# all that they have. None depends on the last action, which a critic would mistake for a cause.
CLEAR_RATE, FAIR_RATE, LOADED_RATE = range(3, 6)
# A cell's backlog counts in full once it lasts this many periods.
_LASTING_PERIODS = 2.0


def flow_table(engine: Any) -> FloatArray:
    """Sub-environment by sub-environment and slice by slice, as many rows as `state.flows` says."""
    simulator = engine.simulator
    table = np.empty((engine.state.flows.sum(), LOADED_RATE + 1), np.float32)
    _fill(simulator.rate_model, simulator.resources.cells, engine.state, simulator.periods, table)
    return table


@kernel
def _fill(
    rate_model: RateModel, cells: Cells, state: State, periods: QuotaPeriods, table: FloatArray
) -> None:
    """It overwrites only what the next period begins by filling."""
    first = 0
    for env in range(len(state.flows)):
        utilisation, background = periods.utilisation[env], periods.background[env]
        for column in range(CLEAR_RATE, LOADED_RATE + 1):
            for cell in range(len(utilisation)):
                utilisation[cell] = 0
            end = first
            for index in range(state.flows.shape[1] * (column > CLEAR_RATE)):
                for _ in range(state.flows[env, index]):
                    own, span_s = table[end], _LASTING_PERIODS * periods.period_s
                    if column == FAIR_RATE and own[SLACK] > 0:
                        span_s = max(span_s, own[SLACK] / 2)
                    rate_mbps = max(own[column - 1], 1e-6)
                    utilisation[cells.claims[index].cell] += own[REMAINING] / rate_mbps / span_s
                    end += 1
            for users in range(len(background)):
                background[users] = 0
            for cell in range(len(utilisation)):
                utilisation[cell] = min(utilisation[cell], 1.0)
                if utilisation[cell]:
                    rates.add_background(background, cells.background[cell], utilisation[cell])
            end = first
            for index in range(state.flows.shape[1]):
                for slot in rates.slots_of(state, env, index):
                    rates.rate_flow(rate_model, cells, state, periods, env, index, slot)
                    own, flow = table[end], state.slots[env, slot]
                    own[column] = periods.links[env, slot].rate_mbps
                    own[REMAINING] = max(flow.remaining_mbit, 0.0)
                    age_s = state.clocks[env].now_s - flow.arrived_s
                    own[AGE], own[SLACK] = age_s, allowed_s(state.queues[env, index], flow) - age_s
                    end += 1
        first = end
