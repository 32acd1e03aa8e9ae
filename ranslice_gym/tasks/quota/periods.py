"""The simulator for one period, in which each cell's flows share its carrier.

An event changes the shares of one cell. Its neighbours notice only if its utilisation changes.
"""

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray
from analytic.core.jit import inlined, inner
from analytic.quotas.cells import Cells
from analytic.quotas.ratios import MAXIMUM, MINIMUM, Rounding, settle
from analytic.quotas.sharing import NO_ROOM, share_cell
from analytic.radio.rate_kernels import location_gain
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.state import State
from ranslice_gym.tasks.periodic import figures as figure
from ranslice_gym.tasks.quota import period_state as row
from ranslice_gym.tasks.quota import rates
from ranslice_gym.tasks.quota.period_state import QuotaPeriods
from ranslice_gym.tasks.quota.rates import members_of, slots_of


@inner
def run_period(
    rate_model: RateModel,
    cells: Cells,
    rounding: Rounding,
    state: State,
    periods: QuotaPeriods,
    env: int,
    action: FloatArray,
    histograms: IntArray,
    sent_mbit_at: FloatArray,
) -> None:
    """Take a sub-environment to its next decision, or to its horizon. There it stands still.

    Args:
        histograms, sent_mbit_at: A run's part of the `Tally`, or empty.
    """
    clock, next_s = state.clocks[env], periods.next_s[env]
    start_s, end_s = clock.now_s, figure.open_period(state, periods, env)
    if clock.dt_s <= 0:
        return
    _take_action(cells, rounding, action, periods.ratios[env])
    _begin(rate_model, cells, state, periods, env)
    while True:
        cell, soonest_s = 0, next_s[0]
        for other in range(1, len(next_s)):
            if next_s[other] < soonest_s:
                cell, soonest_s = other, next_s[other]
        if not soonest_s < end_s:
            break
        clock.now_s = max(soonest_s, clock.now_s)
        own = periods.cells[env, cell]
        moved = np.int64(own.ending if own.end_s <= own.arrival_s else own.arriving)
        before = state.flows[env, moved]
        _handle_event(rate_model, cells, state, periods, env, cell, start_s, histograms)
        sent_mbit = periods.figures[env, figure.SERVED, moved]
        figure.tally_sent(sent_mbit_at, moved, before, state.flows[env, moved], sent_mbit)
    clock.now_s = end_s
    for cell in range(len(next_s)):
        _catch_up(cells, state, periods, env, cell)
    for index in range(state.flows.shape[1]):
        _report(rate_model, cells, state, periods, env, index, start_s)
    figure.file_reports(periods, env, row.UTILISATION)


@inlined
def _take_action(cells: Cells, rounding: Rounding, action: FloatArray, ratios: FloatArray) -> None:
    for age, limit, index in np.ndindex((len(ratios) - 1, 2, ratios.shape[2])):
        ratios[age, limit, index] = ratios[age + 1, limit, index]
    settle(cells, rounding, action, ratios[len(ratios) - 1])


@inlined
def _begin(
    rate_model: RateModel, cells: Cells, state: State, periods: QuotaPeriods, env: int
) -> None:
    utilisation, background = periods.utilisation[env], periods.background[env]
    for users in range(len(background)):
        background[users] = 0
    for cell, own in enumerate(periods.cells[env]):
        own.bits_s = own.seconds_s = state.clocks[env].now_s
        utilisation[cell] = _share_out(cells, state, periods, env, cell)
        if utilisation[cell]:
            rates.add_background(background, cells.background[cell], utilisation[cell])
    for index in range(state.flows.shape[1]):
        for slot in slots_of(state, env, index):
            rates.rate_flow(rate_model, cells, state, periods, env, index, slot)
    for cell in range(len(utilisation)):
        rates.find_next_end(cells, state, periods, env, cell)


@inner
def _share_out(cells: Cells, state: State, periods: QuotaPeriods, env: int, cell: int) -> float:
    """Also finds the cell's next arrival. Returns its utilisation."""
    own, flows = periods.cells[env, cell], state.flows[env]
    own.arrival_s, own.flows = np.inf, 0
    for place in members_of(cells, cell):
        index = cells.members[place]
        own.flows += flows[index]
        if state.queues[env, index].next_arrival_s < own.arrival_s:
            own.arrival_s, own.arriving = state.queues[env, index].next_arrival_s, index
    return share_cell(cells, cell, periods.ratios[env, 0], flows, periods.shares[env])


@inlined
def _handle_event(
    rate_model: RateModel,
    cells: Cells,
    state: State,
    periods: QuotaPeriods,
    env: int,
    cell: int,
    start_s: float,
    histograms: IntArray,
) -> None:
    own, slots, links = periods.cells[env, cell], state.slots[env], periods.links[env]
    _catch_up(cells, state, periods, env, cell)
    if own.end_s <= own.arrival_s:
        index, ended = np.int64(own.ending), np.int64(own.ending_slot)
        figure.count_end(state, periods, env, index, slots[ended], start_s, histograms)
        state.flows[env, index] -= 1
        state.queues[env, index].waiting -= 1
        for slot in range(ended, slots_of(state, env, index).stop):
            slots[slot], links[slot] = slots[slot + 1], links[slot + 1]
    else:
        index = np.int64(own.arriving)
        if figure.arrive(rate_model, state, periods, env, index):
            slot = slots_of(state, env, index).stop - 1
            rates.rate_flow(rate_model, cells, state, periods, env, index, slot)
    used = _share_out(cells, state, periods, env, cell)
    rates.find_next_end(cells, state, periods, env, cell)
    change = used - periods.utilisation[env, cell]
    if abs(change) > NO_ROOM:
        periods.utilisation[env, cell] = used
        rates.rerate_neighbours(rate_model, cells, state, periods, env, cell, change)


@inlined
def _catch_up(cells: Cells, state: State, periods: QuotaPeriods, env: int, cell: Index) -> None:
    """Count the cell's bits and seconds up to now."""
    own, figures, now_s = periods.cells[env, cell], periods.figures[env], state.clocks[env].now_s
    rates.count_bits(cells, state, periods, env, cell)
    passed_s, own.seconds_s = now_s - own.seconds_s, now_s
    for place in members_of(cells, cell):
        index = cells.members[place]
        periods.seconds_at[env, index, state.flows[env, index]] += passed_s
        figures[figure.BUSY, index] += passed_s * state.flows[env, index]
        figures[figure.CHANNEL_USE, index] += passed_s * periods.shares[env, index]


@inlined
def _report(
    rate_model: RateModel,
    cells: Cells,
    state: State,
    periods: QuotaPeriods,
    env: int,
    index: int,
    start_s: float,
) -> None:
    clock, own, ratios = state.clocks[env], periods.figures[env, :, index], periods.ratios[env, 0]
    own[figure.CHANNEL_USE] = min(own[figure.CHANNEL_USE] / clock.dt_s, 1.0)
    own[row.MIN_RATIO] = _percent(ratios[MINIMUM, index])
    own[row.MAX_RATIO] = _percent(ratios[MAXIMUM, index])
    own[row.UTILISATION], own[row.VOLUME] = own[figure.CHANNEL_USE], own[figure.SERVED]
    own[row.THROUGHPUT] = own[figure.SERVED] / own[figure.BUSY] if own[figure.BUSY] > 0 else 0.0
    own[row.ACTIVE_USERS] = own[figure.BUSY] / clock.dt_s
    slice_, first = rate_model.slices[index], rate_model.channels[index].first_overlap
    for slot in slots_of(state, env, index):
        flow = state.slots[env, slot]
        figure.count_if_late(state, periods, env, index, flow, start_s)
        own[row.BUFFERED] += max(flow.remaining_mbit, 0.0)
        own[row.OLDEST_DELAY] = max(own[row.OLDEST_DELAY], clock.now_s - flow.arrived_s)
        for column, heard in enumerate(cells.reported[index]):
            power = heard.mean
            if clock.located and heard.power:
                overlap = rate_model.overlaps[first + heard.rank]
                power = heard.power * location_gain(rate_model, slice_, overlap, flow.location)
            own[row.NEIGHBOUR_POWER + column] += power


@inlined
def _percent(fraction: float) -> float:
    """A plain product would turn 0.07 into 7.000000000000001."""
    return np.rint(1e14 * fraction) / 1e12
