"""The rate that each flow would have on its whole carrier, and what it sends at its share of it."""

from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, Index
from analytic.core.jit import inlined, inner, inner_vectorised
from analytic.quotas.cells import Cells
from analytic.radio.rate_kernels import integrated_rate_mbps, location_gain, rate_at_mbps
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.state import State
from ranslice_gym.tasks.periodic.figures import SERVED
from ranslice_gym.tasks.quota.period_state import QuotaPeriods

# In a network with background interference, a flow keeps its rate until its SINR has moved by this
# share, or 0.04 dB. Most of its dozens of neighbours move it by less.
CITY_TOLERANCE = 0.01


@inlined
def members_of(cells: Cells, cell: Index) -> Any:
    """Their places in `cells.members`, since a kernel may not return a view."""
    return range(cells.cells[cell].first_member, cells.cells[cell].end_member)


@inlined
def slots_of(state: State, env: int, index: Index) -> Any:
    first = np.int64(state.queues[env, index].first_slot)
    return range(first, first + state.flows[env, index])


@inner
def rate_flow(
    rate_model: RateModel,
    cells: Cells,
    state: State,
    periods: QuotaPeriods,
    env: int,
    index: Any,
    slot: int,
) -> None:
    """From nothing. In the averaged model, the slice's earlier flows must have their rate."""
    links, utilisation = periods.links[env], periods.utilisation[env]
    if not state.clocks[env].located:
        is_first = slot == state.queues[env, index].first_slot
        links[slot].rate_mbps = (
            integrated_rate_mbps(rate_model, index, utilisation)
            if is_first
            else links[slot - 1].rate_mbps
        )
        return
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
    _rate_at_location(rate_model, cells, state, periods, env, index, slot)


@inner
def _gain_in_hexagon(rate_model: RateModel, index: Any, location: int, rank: Any) -> float:
    overlap = rate_model.overlaps[rate_model.channels[index].first_overlap + rank]
    gain = location_gain(rate_model, rate_model.slices[index], overlap, location)
    return overlap.relative_power * gain


@inlined
def _rate_at_location(
    rate_model: RateModel,
    cells: Cells,
    state: State,
    periods: QuotaPeriods,
    env: int,
    index: Index,
    slot: int,
) -> None:
    slice_, link = rate_model.slices[index], periods.links[env, slot]
    inverse_sinr = link.rated_inverse_sinr = link.inverse_sinr
    if rate_model.channels[index].end_background:
        at = slice_.first_background_gain + state.slots[env, slot].location - slice_.first_location
        activity = max(periods.background[env, cells.claims[index].users], 0)
        inverse_sinr += activity * rate_model.points[at]
    link.rate_mbps = rate_at_mbps(rate_model, slice_, inverse_sinr)


@inner
def rerate_neighbours(
    rate_model: RateModel,
    cells: Cells,
    state: State,
    periods: QuotaPeriods,
    env: int,
    changed: int,
    change: float,
) -> None:
    """One cell's utilisation has moved by `change`.

    The cells that hear it only as background take that in when their rates next change.
    """
    add_background(periods.background[env], cells.background[changed], change)
    entry, is_located = cells.cells[changed], state.clocks[env].located
    for neighbour in cells.neighbours[entry.first_neighbour : entry.end_neighbour]:
        if not periods.cells[env, neighbour.cell].flows:
            continue
        if is_located and not _notices(rate_model, cells, state, periods, env, neighbour, change):
            continue
        count_bits(cells, state, periods, env, neighbour.cell)
        rated, rate_mbps = -1, 0.0
        for place in members_of(cells, neighbour.cell):
            index = cells.members[place]
            for slot in slots_of(state, env, index):
                if is_located:
                    _rate_at_location(rate_model, cells, state, periods, env, index, slot)
                    continue
                if rated != cells.claims[index].users:
                    rated, utilisation = cells.claims[index].users, periods.utilisation[env]
                    rate_mbps = integrated_rate_mbps(rate_model, np.int64(index), utilisation)
                periods.links[env, slot].rate_mbps = rate_mbps
        find_next_end(cells, state, periods, env, neighbour.cell)


@inlined
def _notices(
    rate_model: RateModel,
    cells: Cells,
    state: State,
    periods: QuotaPeriods,
    env: int,
    neighbour: Any,
    change: float,
) -> bool:
    """Add the change to the interference of a cell's flows. Returns whether they need new rates."""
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
def count_bits(cells: Cells, state: State, periods: QuotaPeriods, env: int, cell: Index) -> None:
    """Take what a cell's flows have sent since their shares or rates last changed."""
    own, now_s = periods.cells[env, cell], state.clocks[env].now_s
    for place in members_of(cells, cell):
        index = cells.members[place]
        if state.flows[env, index]:
            each_s = (now_s - own.bits_s) * periods.shares[env, index] / state.flows[env, index]
            for slot in slots_of(state, env, index):
                sent_mbit = each_s * periods.links[env, slot].rate_mbps
                state.slots[env, slot].remaining_mbit -= sent_mbit
                periods.figures[env, SERVED, index] += sent_mbit
    own.bits_s = now_s


@inlined
def find_next_end(cells: Cells, state: State, periods: QuotaPeriods, env: int, cell: Index) -> None:
    own, soonest_s = periods.cells[env, cell], np.inf
    for place in members_of(cells, cell):
        index = cells.members[place]
        if periods.shares[env, index] > 0:
            slowness = state.flows[env, index] / periods.shares[env, index]
            for slot in slots_of(state, env, index):
                left_mbit = max(state.slots[env, slot].remaining_mbit, 0.0)
                left_s = slowness * left_mbit / periods.links[env, slot].rate_mbps
                if left_s < soonest_s:
                    soonest_s, own.ending, own.ending_slot = left_s, index, slot
    own.end_s = own.bits_s + soonest_s
    periods.next_s[env, cell] = min(own.end_s, own.arrival_s)
