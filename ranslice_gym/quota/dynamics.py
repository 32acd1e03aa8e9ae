"""The simulator for one period, in which each cell's flows share its carrier.

An event changes the shares of one cell. Its neighbours notice only if its utilisation changes.
"""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray, Records, record_type
from analytic.core.jit import inlined, inner, inner_vectorised, kernel
from analytic.network.radio.rate_kernels import (
    integrated_rate_mbps,
    location_gain,
    location_rate_mbps,
    rate_at_mbps,
)
from analytic.network.radio.rate_model import RateModel
from analytic.network.scenario.link_curves import curve_points
from analytic.queueing.occupancy import count_ended_flow
from analytic.quota.carriers import MAXIMUM, MINIMUM, NO_ROOM, Cells, Rounding, settle, share_cell
from ranslice_gym.periodic import dynamics as figure
from ranslice_gym.periodic.dynamics import FIGURES, SERVED
from ranslice_gym.quota import messages
from ranslice_gym.quota.schedulers import weigh_flows
from ranslice_gym.sim.flows import seek
from ranslice_gym.sim.state import HORIZON, State, Tally

# The rows of `figures` that this task adds. From `UTILISATION` on they are the report, and
# `NEIGHBOUR_POWER` is the first of its columns.
MIN_RATIO, MAX_RATIO, SCHEDULER_CHOICE, ADMISSION_LIMIT, UTILISATION = range(FIGURES, FIGURES + 5)
VOLUME, THROUGHPUT, ACTIVE_USERS, BUFFERED = range(FIGURES + 5, FIGURES + 9)
OLDEST_DELAY, BACKLOGGED, CQI, NEIGHBOUR_POWER = range(FIGURES + 9, FIGURES + 13)
# The rows of `ratios` after the minimum and the maximum.
CHOICE, LIMIT = range(2, 4)
REPORT = (
    *("prb_utilisation", "served_mbit", "user_throughput_mbps", "active_users"),
    *("buffered_mbit", "oldest_delay_s", "backlogged_users", "cqi", "neighbour_power"),
)
# Where each is in a report.
REPORT_ROWS: dict[str, int | slice] = {name: row for row, name in enumerate(REPORT)}
REPORT_ROWS["neighbour_power"] = slice(len(REPORT) - 1, None)
# In a network with background interference, a flow keeps its rate until its SINR has moved by this
# share, or 0.04 dB. Most of its dozens of neighbours move it by less.
CITY_TOLERANCE = 0.01
# The efficiencies from which a user reports CQI 2 to 15, less a margin for single precision.
_CQI_NATS = np.array(curve_points("nr"))[1:, 1] * np.log(2) * (1 - 1e-5)

CELL_STATE = record_type(
    # When its flows' bits, and its slices' seconds, were last brought up to date.
    bits_s=np.float64,
    seconds_s=np.float64,
    # Its next arrival and its next end, each with its slice.
    arrival_s=np.float64,
    end_s=np.float64,
    arriving=np.uint32,
    ending=np.uint32,
    ending_slot=np.uint32,
    flows=np.uint32,
)
LINK = record_type(
    # A flow's part of its slice's time, over an equal part.
    weight=np.float64,
    # Its rate on the whole carrier. The rest is for flow-level fidelity.
    rate_mbps=np.float64,
    # The noise and the neighbours' interference over its signal: now, and when it got that rate.
    inverse_sinr=np.float64,
    rated_inverse_sinr=np.float64,
    # Where its location begins in `Cells.gains`.
    first_gain=np.int64,
)


class QuotaPeriods(NamedTuple):
    """Every periodic task's, and these by sub-environment. Each period fills the last six.

    A slice's flows stand in its line from its first slot on, oldest first.

    Attributes:
        schedulers: A `scheduler_table`, for all sub-environments. It is empty if flows always get
            equal time and only `max_flows` blocks them.
        ratios: Those that hold, then those that are under way, shape (1 + delay, 2, slices). With
            `schedulers`, two more rows have each slice's choice among them and its admission limit.
        samples: By cell, or none if every message is followed.
        full_load: A utilisation of 1 for each cell, for all sub-environments.
        shares: Each slice's present share of its carrier.
        utilisation: The sum of those in each cell.
        background: The share of the background interference that transmits, by `Cells` users.
        next_s: The time of each cell's next event.
        links: By slot of `State.slots`.
    """

    period_s: float
    averaging_weight: float
    figures: FloatArray
    seconds_at: FloatArray
    reports: FloatArray
    log: Records
    spectrum: FloatArray
    schedulers: Records
    ratios: FloatArray
    samples: Records
    full_load: FloatArray
    shares: FloatArray
    utilisation: FloatArray
    background: FloatArray
    next_s: FloatArray
    cells: Records
    links: Records


QuotaEnv = figure.SubEnv[Cells, QuotaPeriods]


@inlined
def members_of(cells: Cells, cell: Index) -> range:
    """Their places in `cells.members`, since a kernel may not return a view."""
    return range(cells.cells[cell].first_member, cells.cells[cell].end_member)


@inlined
def slots_of(state: State, env: int, index: Index) -> range:
    first = np.int64(state.queues[env, index].first_slot)
    return range(first, first + state.flows[env, index])


@inlined
def rate_flow(sub: QuotaEnv, index: Index, slot: int, non_markovian: bool | None) -> None:
    """From nothing. In the averaged model, the slice's earlier flows must have their rate."""
    rate_model, _, state, periods, env = sub
    links = periods.links[env]
    if non_markovian is not None and state.clocks[env].located:
        _rate_located_flow(sub, index, slot)
    elif slot == state.queues[env, index].first_slot:
        links[slot].rate_mbps = integrated_rate_mbps(rate_model, index, periods.utilisation[env])
    else:
        links[slot].rate_mbps = links[slot - 1].rate_mbps


@inlined
def _rate_located_flow(sub: QuotaEnv, index: Index, slot: int) -> None:
    rate_model, cells, state, periods, env = sub
    links, utilisation = periods.links[env], periods.utilisation[env]
    slice_, entry, link = rate_model.slices[index], rate_model.channels[index], links[slot]
    location, count = state.slots[env, slot].location, entry.end_overlap - entry.first_overlap
    link.first_gain = cells.claims[index].first_gain + (location - slice_.first_location) * count
    inverse_sinr = slice_.noise_to_signal * rate_model.locations[location].relative_loss
    neighbours = cells.neighbours[cells.cells[cells.claims[index].cell].first_neighbour :]
    if len(cells.gains):
        gains = cells.gains[link.first_gain :]
        for rank in range(count):
            inverse_sinr += utilisation[neighbours[rank].cell] * gains[rank]
    else:
        for rank in range(count):
            used = utilisation[neighbours[rank].cell]
            if used:
                inverse_sinr += used * _gain_in_hexagon(rate_model, index, location, rank)
    link.inverse_sinr = inverse_sinr
    _rate_at_location(sub, index, slot)


@inner
def _gain_in_hexagon(rate_model: RateModel, index: Index, location: int, rank: Index) -> float:
    overlap = rate_model.overlaps[rate_model.channels[index].first_overlap + rank]
    gain = location_gain(rate_model, rate_model.slices[index], overlap, location)
    return overlap.relative_power * gain


@inlined
def _rate_at_location(sub: QuotaEnv, index: Index, slot: int) -> None:
    rate_model, cells, state, periods, env = sub
    slice_, link = rate_model.slices[index], periods.links[env, slot]
    inverse_sinr = link.rated_inverse_sinr = link.inverse_sinr
    if rate_model.channels[index].end_background:
        at = slice_.first_background_gain + state.slots[env, slot].location - slice_.first_location
        activity = max(periods.background[env, cells.claims[index].users], 0)
        inverse_sinr += activity * rate_model.points[at]
    link.rate_mbps = rate_at_mbps(rate_model, slice_, inverse_sinr)


@inner
def _rerate_neighbours(
    sub: QuotaEnv, changed: int, change: float, non_markovian: bool | None
) -> None:
    """One cell's utilisation has moved by `change`.

    The cells that hear it only as background take that in when their rates next change.
    """
    rate_model, cells, state, periods, env = sub
    add_background(periods.background[env], cells.background[changed], change)
    entry, is_located = cells.cells[changed], state.clocks[env].located
    for neighbour in cells.neighbours[entry.first_neighbour : entry.end_neighbour]:
        if not periods.cells[env, neighbour.cell].flows:
            continue
        if non_markovian is not None and is_located and not _notices(sub, neighbour, change):
            continue
        _count_bits(sub, np.int64(neighbour.cell))
        rated, rate_mbps = -1, 0.0
        for place in members_of(cells, neighbour.cell):
            index = cells.members[place]
            for slot in slots_of(state, env, index):
                if non_markovian is not None and is_located:
                    _rate_at_location(sub, index, slot)
                    continue
                if rated != cells.claims[index].users:
                    rated, utilisation = cells.claims[index].users, periods.utilisation[env]
                    rate_mbps = integrated_rate_mbps(rate_model, np.int64(index), utilisation)
                periods.links[env, slot].rate_mbps = rate_mbps
        _find_next_end(sub, np.int64(neighbour.cell))


@inlined
def _notices(sub: QuotaEnv, neighbour: np.record, change: float) -> bool:
    """Add the change to the interference of a cell's flows. Returns whether they need new rates."""
    rate_model, cells, state, periods, env = sub
    tolerance, notices = CITY_TOLERANCE if cells.background.shape[1] else 0.0, False
    for place in members_of(cells, neighbour.cell):
        index = cells.members[place]
        for slot in slots_of(state, env, index):
            link = periods.links[env, slot]
            if len(cells.gains):
                link.inverse_sinr += change * cells.gains[link.first_gain + neighbour.rank]
            else:
                where = np.int64(index), state.slots[env, slot].location, np.int64(neighbour.rank)
                link.inverse_sinr += change * _gain_in_hexagon(rate_model, *where)
            drift = abs(link.inverse_sinr - link.rated_inverse_sinr)
            notices |= drift > tolerance * link.inverse_sinr
    return notices


@inner_vectorised
def add_background(activity: FloatArray, shares: FloatArray, change: float) -> None:
    for users in range(len(activity)):
        activity[users] += np.float32(change) * shares[users]


@inlined
def _count_bits(sub: QuotaEnv, cell: Index) -> None:
    """Take what a cell's flows have sent since their shares or rates last changed."""
    _, cells, state, periods, env = sub
    cell_state, now_s = periods.cells[env, cell], state.clocks[env].now_s
    for place in members_of(cells, cell):
        index = cells.members[place]
        flows = state.flows[env, index]
        if flows:
            each_s = (now_s - cell_state.bits_s) * periods.shares[env, index] / flows
            for slot in slots_of(state, env, index):
                link = periods.links[env, slot]
                sent_mbit = each_s * (link.weight * link.rate_mbps)
                state.slots[env, slot].remaining_mbit -= sent_mbit
                periods.figures[env, SERVED, index] += sent_mbit
    cell_state.bits_s = now_s


@inlined
def _find_next_end(sub: QuotaEnv, cell: Index) -> None:
    _, cells, state, periods, env = sub
    cell_state, soonest_s = periods.cells[env, cell], np.inf
    for place in members_of(cells, cell):
        index = cells.members[place]
        if periods.shares[env, index] > 0:
            if len(periods.schedulers):
                _schedule(state, periods, env, index)
            slowness = state.flows[env, index] / periods.shares[env, index]
            for slot in slots_of(state, env, index):
                left_mbit = max(state.slots[env, slot].remaining_mbit, 0.0)
                link = periods.links[env, slot]
                left_s = slowness * left_mbit / (link.weight * link.rate_mbps)
                if left_s < soonest_s:
                    soonest_s, cell_state.ending, cell_state.ending_slot = left_s, index, slot
    cell_state.end_s = cell_state.bits_s + soonest_s
    periods.next_s[env, cell] = min(cell_state.end_s, cell_state.arrival_s)


@inlined
def _schedule(state: State, periods: QuotaPeriods, env: int, index: Index) -> None:
    slots, choice = slots_of(state, env, index), np.int64(periods.ratios[env, 0, CHOICE, index])
    flows = state.slots[env, slots.start : slots.stop]
    links, queue = periods.links[env, slots.start : slots.stop], state.queues[env, index]
    weigh_flows(periods.schedulers[choice, index], queue, flows, links, env, index)


@kernel
def step_periods(
    rate_model: RateModel,
    cells: Cells,
    rounding: Rounding,
    channels_per_carrier: FloatArray,
    state: State,
    periods: QuotaPeriods,
    actions: FloatArray,
    count: int,
    from_s: float,
    tally: Tally,
    origin: int,
    first: int,
    end: int,
) -> bool:
    """See `PeriodicSimulator.step`. The first action is for `origin`. The periods run as one."""
    goes_on = False
    for env in range(first, end):
        clock, run, action = state.clocks[env], env % len(tally.histograms), actions[env - origin]
        sub = figure.SubEnv(rate_model, cells, state, periods, env)
        measured = figure.measured_slices(state, periods, env, from_s)
        histograms = tally.histograms[run, :measured]
        sent_mbit_at = tally.sent_mbit_at[run, :measured]
        start_s, end_s = clock.now_s, figure.open_period(state, periods, env, count)
        if clock.dt_s > 0:
            _take_action(cells, rounding, action, periods.ratios[env])
            if len(periods.schedulers):
                _take_choices(rate_model, len(periods.schedulers), action, periods.ratios[env, -1])
            _run_period(sub, start_s, end_s, histograms, sent_mbit_at)
            for index in range(measured):
                figures, channels = periods.figures[env], channels_per_carrier[index]
                width_s = figures[figure.CHANNEL_USE, index] * clock.dt_s * channels
                extra_s = width_s - figures[figure.BUSY, index]
                every_flow = rate_model.slices[index].max_flows
                figure.tally_slice(sub, index, every_flow, extra_s, tally)
                held = periods.ratios[env, 0, MAXIMUM, index] * channels
                tally.held_s[run, index] += held * clock.dt_s
                tally.closed_s[run, index] += figures[figure.CLOSED_S, index]
        goes_on |= clock.event != HORIZON
    return goes_on


@inner
def _run_period(
    sub: QuotaEnv, start_s: float, end_s: float, histograms: IntArray, sent_mbit_at: FloatArray
) -> None:
    """`histograms` and `sent_mbit_at` are a run's part of the `Tally`, or empty."""
    _, _, state, periods, env = sub
    clock, next_s = state.clocks[env], periods.next_s[env]
    _begin(sub)
    while True:
        cell, soonest_s = 0, next_s[0]
        for other in range(1, len(next_s)):
            if next_s[other] < soonest_s:
                cell, soonest_s = other, next_s[other]
        if not soonest_s < end_s:
            break
        clock.now_s = max(soonest_s, clock.now_s)
        cell_state = periods.cells[env, cell]
        is_end = cell_state.end_s <= cell_state.arrival_s
        moved = np.int64(cell_state.ending if is_end else cell_state.arriving)
        before = state.flows[env, moved]
        _handle_event(sub, cell, start_s, histograms)
        sent_mbit = periods.figures[env, SERVED, moved]
        figure.tally_sent(sent_mbit_at, moved, before, state.flows[env, moved], sent_mbit)
    clock.now_s = end_s
    for cell in range(len(next_s)):
        _catch_up(sub, cell)
    for index in range(state.flows.shape[1]):
        _report(sub, index, start_s, state.non_markovian)
    figure.file_reports(state, periods, env, UTILISATION)


@inlined
def _take_action(cells: Cells, rounding: Rounding, action: FloatArray, ratios: FloatArray) -> None:
    for age, limit, index in np.ndindex((len(ratios) - 1, ratios.shape[1], ratios.shape[2])):
        ratios[age, limit, index] = ratios[age + 1, limit, index]
    settle(cells, rounding, action, ratios[len(ratios) - 1])


@inner
def _take_choices(
    rate_model: RateModel, schedulers: int, action: FloatArray, ratios: FloatArray
) -> None:
    """From the entries of an action that follow its ratios. See `RanSliceQuotaEnv`."""
    slices = len(rate_model.slices)
    for place, entry in enumerate(action[2 * slices :]):
        index, is_limit = place % slices, schedulers == 1 or place >= slices
        count = np.int64(rate_model.slices[index].max_flows) if is_limit else schedulers
        choice = min(max(np.floor((np.float64(entry) + 1) / 2 * count), 0), count - 1)
        ratios[LIMIT if is_limit else CHOICE, index] = choice + is_limit


@inlined
def _begin(sub: QuotaEnv) -> None:
    _, cells, state, periods, env = sub
    utilisation, background = periods.utilisation[env], periods.background[env]
    background[:] = 0
    for cell, cell_state in enumerate(periods.cells[env]):
        cell_state.bits_s = cell_state.seconds_s = state.clocks[env].now_s
        utilisation[cell] = _share_out(sub, cell, state.non_markovian)
        if utilisation[cell]:
            add_background(background, cells.background[cell], utilisation[cell])
    for index in range(state.flows.shape[1]):
        for slot in slots_of(state, env, index):
            rate_flow(sub, index, slot, state.non_markovian)
    for cell in range(len(utilisation)):
        _find_next_end(sub, cell)


@inner
def _share_out(sub: QuotaEnv, cell: int, non_markovian: bool | None) -> float:
    """Also finds the cell's next arrival. Returns its utilisation."""
    _, cells, state, periods, env = sub
    cell_state, flows = periods.cells[env, cell], state.flows[env]
    cell_state.arrival_s, cell_state.flows = np.inf, 0
    if non_markovian is not None and _has_sample(periods, env, cell):
        used = _share_with_sample(sub, cell)
    else:
        used = share_cell(cells, cell, periods.ratios[env, 0], flows, periods.shares[env])
    for place in members_of(cells, cell):
        index = cells.members[place]
        cell_state.flows += flows[index]
        arrival_s = state.queues[env, index].next_arrival_s
        if arrival_s < cell_state.arrival_s:
            cell_state.arrival_s, cell_state.arriving = arrival_s, index
    return used


@inlined
def _has_sample(periods: QuotaPeriods, env: int, cell: int) -> bool:
    return periods.samples.size > 0 and periods.samples[env, cell].stride > 0


@inlined
def _share_with_sample(sub: QuotaEnv, cell: int) -> float:
    """A burst takes the share of one message, and its end is an arrival that brings no flow."""
    _, cells, state, periods, env = sub
    sample, flows, shares = periods.samples[env, cell], state.flows[env], periods.shares[env]
    index, ratios = sample.slice, periods.ratios[env, 0]
    queue, present = state.queues[env, index], flows[index]
    flows[index] = max(present, 1)
    used = share_cell(cells, cell, ratios, flows, shares)
    flows[index] = present
    if messages.stops_skipping(sample, queue, shares[index] if present < 2 else 0.0):
        seek(state, env, index, state.non_markovian)
    if sample.burst_end_s > state.clocks[env].now_s:
        periods.cells[env, cell].arrival_s = sample.burst_end_s
        periods.cells[env, cell].arriving = index
        shares[index] *= present > 0
    elif not present:
        used = share_cell(cells, cell, ratios, flows, shares)
    return used


@inner
def _follow(
    sub: QuotaEnv, sample: np.record, slot: int, histograms: IntArray, non_markovian: bool | None
) -> None:
    """Learn from a message that has just been let in. Those that were skipped count as like it."""
    rate_model, _, state, periods, env = sub
    if non_markovian is not None:
        index, rate_mbps = sample.slice, periods.links[env, slot].rate_mbps
        if state.clocks[env].located:
            location = state.slots[env, slot].location
            least_mbps = location_rate_mbps(rate_model, index, periods.full_load, location)
        else:
            least_mbps = integrated_rate_mbps(rate_model, index, periods.full_load)
        if len(histograms) and sample.to_skip:
            delay_s = sample.size_mbit / (rate_mbps * sample.safe_share) + sample.latency_s
            count_ended_flow(histograms[index], delay_s, sample.size_mbit, sample.skipped)
        queue, now_s = state.queues[env, index], state.clocks[env].now_s
        messages.note_followed(sample, queue, now_s, rate_mbps, least_mbps)


@inlined
def _handle_event(sub: QuotaEnv, cell: int, start_s: float, histograms: IntArray) -> None:
    _, cells, state, periods, env = sub
    cell_state, slots, links = periods.cells[env, cell], state.slots[env], periods.links[env]
    _catch_up(sub, cell)
    if cell_state.end_s <= cell_state.arrival_s:
        index, ended = np.int64(cell_state.ending), np.int64(cell_state.ending_slot)
        figure.count_end(sub, index, slots[ended], start_s, histograms, cells.claims[index].slot_s)
        state.flows[env, index] -= 1
        state.queues[env, index].waiting -= 1
        for slot in range(ended, slots_of(state, env, index).stop):
            slots[slot], links[slot] = slots[slot + 1], links[slot + 1]
    elif state.queues[env, cell_state.arriving].next_arrival_s <= cell_state.arrival_s:
        index = np.int64(cell_state.arriving)
        is_sampled = _has_sample(periods, env, cell) and periods.samples[env, cell].slice == index
        flows = state.flows[env, index]
        is_open = not len(periods.schedulers) or flows < periods.ratios[env, 0, LIMIT, index]
        if is_sampled:
            sample = periods.samples[env, cell]
            messages.plan_skipping(sample, state.queues[env, index], flows)
        if figure.arrive(sub, index, is_open):
            slot = slots_of(state, env, index).stop - 1
            rate_flow(sub, index, slot, state.non_markovian)
            if is_sampled:
                _follow(sub, sample, slot, histograms, state.non_markovian)
    used = _share_out(sub, cell, state.non_markovian)
    _find_next_end(sub, cell)
    change = used - periods.utilisation[env, cell]
    if abs(change) > NO_ROOM:
        periods.utilisation[env, cell] = used
        _rerate_neighbours(sub, cell, change, state.non_markovian)


@inlined
def _catch_up(sub: QuotaEnv, cell: Index) -> None:
    """Count the cell's bits and seconds up to now."""
    _, cells, state, periods, env = sub
    cell_state, now_s = periods.cells[env, cell], state.clocks[env].now_s
    figures = periods.figures[env]
    _count_bits(sub, cell)
    passed_s, cell_state.seconds_s = now_s - cell_state.seconds_s, now_s
    for place in members_of(cells, cell):
        index = cells.members[place]
        periods.seconds_at[env, index, state.flows[env, index]] += passed_s
        figures[figure.BUSY, index] += passed_s * state.flows[env, index]
        figures[figure.CHANNEL_USE, index] += passed_s * periods.shares[env, index]
    if periods.samples.size and periods.samples[env, cell].to_skip:
        sample = periods.samples[env, cell]
        queue, seconds_at = state.queues[env, sample.slice], periods.seconds_at[env, sample.slice]
        messages.count_skipped(sample, queue, now_s, figures, seconds_at)


@inlined
def _report(sub: QuotaEnv, index: int, start_s: float, non_markovian: bool | None) -> None:
    rate_model, cells, state, periods, env = sub
    clock, column = state.clocks[env], periods.figures[env, :, index]
    ratios, busy_s = periods.ratios[env, 0], column[figure.BUSY]
    column[figure.CHANNEL_USE] = min(column[figure.CHANNEL_USE] / clock.dt_s, 1.0)
    column[MIN_RATIO] = _percent(ratios[MINIMUM, index])
    column[MAX_RATIO] = _percent(ratios[MAXIMUM, index])
    column[UTILISATION], column[VOLUME] = column[figure.CHANNEL_USE], column[SERVED]
    column[THROUGHPUT] = column[SERVED] / busy_s if busy_s > 0 else 0.0
    column[figure.SPECTRUM_HELD] = periods.spectrum[index] * ratios[MAXIMUM, index]
    column[ACTIVE_USERS] = busy_s / clock.dt_s
    slice_, first = rate_model.slices[index], rate_model.channels[index].first_overlap
    if len(periods.schedulers):
        column[SCHEDULER_CHOICE] = ratios[CHOICE, index]
        column[ADMISSION_LIMIT] = ratios[LIMIT, index]
        for count in range(np.int64(ratios[LIMIT, index]), slice_.max_flows):
            column[figure.CLOSED_S] += periods.seconds_at[env, index, count]
    for slot in slots_of(state, env, index):
        flow = state.slots[env, slot]
        figure.count_if_late(sub, index, flow, start_s)
        cqi, nats = 1, periods.links[env, slot].rate_mbps / slice_.mbps_per_nat
        for least_nats in _CQI_NATS:
            cqi += nats >= least_nats
        column[CQI] += cqi / state.flows[env, index]
        column[BACKLOGGED] += 1
        column[BUFFERED] += max(flow.remaining_mbit, 0.0)
        column[OLDEST_DELAY] = max(column[OLDEST_DELAY], clock.now_s - flow.arrived_s)
        for rank, heard in enumerate(cells.reported[index]):
            power = heard.mean
            if non_markovian is not None and clock.located and heard.power:
                overlap = rate_model.overlaps[first + heard.rank]
                power = heard.power * location_gain(rate_model, slice_, overlap, flow.location)
            column[NEIGHBOUR_POWER + rank] += power


@inlined
def _percent(fraction: float) -> float:
    """A plain product would turn 0.07 into 7.000000000000001."""
    return np.rint(1e14 * fraction) / 1e12
