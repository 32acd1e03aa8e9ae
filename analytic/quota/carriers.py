"""Each cell's carrier, the ratios that hold on it, and the rule by which its slices share it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray, Records, record_type
from analytic.core.jit import inlined, inner, kernel
from analytic.network.network import Network, carriers
from analytic.network.radio.builder import build_carrier_model
from analytic.network.radio.rate_kernels import integrated_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.network.radio.rate_tables import powers_mw
from analytic.network.scenario.shorthands import cell_radio

# The neighbours that a measurement report lists, as in TS 38.331 (maxCellReport).
_MOST_REPORTED = 8
# The rows of an array of ratios.
MINIMUM, MAXIMUM = range(2)
# Under srsRAN it ends with three more: the limits that its turns leave, and what is dedicated.
_OF_TURNS, _DEDICATED = -3, -1
# A step that leaves a ratio as it is, but for the noise of single precision.
FINEST_STEP = 1e-4
# Less of a carrier than this is left over only by rounding.
NO_ROOM = 1e-9

# Its entries in `Cells.members` and `Cells.neighbours`.
_CELL = record_type(
    first_member=np.uint32,
    end_member=np.uint32,
    first_neighbour=np.uint32,
    end_neighbour=np.uint32,
)
# What the sharing rule reads of a slice. Its ratios are fractions, and `paused` is its least
# maximum. `prbs` is 0 for a carrier of channels, and `slot_s` is 0 except under srsRAN.
RULE_FIELDS = ("priority", "dedicated", "minimum", "maximum", "paused", "prbs", "slot_s")
# By slice. The slices of a cell with equal `users` lie alike.
_CLAIM = record_type(
    cell=np.uint32, users=np.uint32, first_gain=np.int64, **dict.fromkeys(RULE_FIELDS, np.float64)
)
# A neighbouring cell, and the place of this one among its neighbours.
_NEIGHBOUR = record_type(cell=np.uint32, rank=np.uint32)
# By slice and column of its report. `power` is the neighbour's transmit power over the serving
# cell's, or 0 in a spare column, and `mean` its received power over the serving cell's.
_REPORTED = record_type(cell=np.int32, rank=np.uint32, power=np.float64, mean=np.float64)


class Cells(NamedTuple):
    """Cells are numbered as in the scenario.

    Attributes:
        members: The slices cell by cell, from the highest priority down.
        background: Each cell's share in the background interference of each `users`, shape
            (cells, users). It has no columns in a network with no background interference.
        reported: Shape (slices, columns). A cell's slices list the same neighbours.
        gains: Each neighbour's interference at full utilisation over the signal, location by
            location from a slice's `first_gain` on. Hexagons have none, but a formula.
    """

    cells: Records
    claims: Records
    members: IntArray
    neighbours: Records
    background: FloatArray
    reported: Records
    gains: FloatArray


@lru_cache(maxsize=16)
def carrier_cells(network: Network) -> tuple[RateModel, Cells]:
    rate_model, home = build_carrier_model(network.scenario), carriers(network)[0]
    slices, count = network.scenario.slices, len(network.scenario.cells)
    claims, cells = np.zeros(len(home), _CLAIM), np.zeros(count, _CELL)
    claims["cell"], claims["priority"] = home, [slice_.priority for slice_ in slices]
    claims["dedicated"] = [slice_.dedicated_ratio / 100 for slice_ in slices]
    claims["minimum"], claims["maximum"] = np.vstack(own_quotas(network)) / 100
    radios = [cell_radio(network.scenario.radio, cell) for cell in network.scenario.cells]
    claims["prbs"] = [radios[cell].prbs or 0 for cell in home]
    if network.scenario.radio.gnb == "srsran":
        claims["slot_s"] = [0.015 / (radios[cell].subcarrier_spacing_khz or 15) for cell in home]
    kinds = np.c_[home, rate_model.slices["first_location"]]
    _, firsts, users = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    claims["users"], is_near = users.ravel(), np.zeros((count, count), bool)
    for index in firsts:
        is_near[home[index], overlaps_of(rate_model, index)["channel"]] = True
    sizes_of = {"member": np.bincount(home, minlength=count), "neighbour": is_near.sum(axis=1)}
    for kind, sizes in sizes_of.items():
        cells[f"end_{kind}"], cells[f"first_{kind}"] = sizes.cumsum(), sizes.cumsum() - sizes
    homes, others = np.nonzero(is_near)
    neighbours = np.zeros(len(homes), _NEIGHBOUR)
    neighbours["cell"], neighbours["rank"] = others, is_near.cumsum(axis=1)[others, homes] - 1
    members = np.lexsort((-claims["priority"], home)).astype(np.uint32)
    background = _background_shares(rate_model, firsts, count)
    reported = _reported(network, rate_model, firsts, users.ravel())
    gains = [_gains_by_location(rate_model, index) for index in firsts]
    claims["first_gain"] = np.cumsum([0, *map(len, gains)])[claims["users"]]
    rest = neighbours, background, reported, np.concatenate(gains, dtype=np.float32)
    return rate_model, Cells(cells, claims, members, *rest)


def lone_cell(*columns: IntArray | FloatArray) -> Cells:
    """Enough for the sharing rule in one cell, from the first of the `RULE_FIELDS`."""
    claims = np.zeros(len(columns[0]), _CLAIM)
    for name, column in zip(RULE_FIELDS, columns, strict=False):
        claims[name] = column
    members = np.argsort(-claims["priority"], kind="stable").astype(np.uint32)
    rest = np.zeros(0, _NEIGHBOUR), np.zeros((1, 0), np.float32), np.zeros((0, 0), _REPORTED)
    only = np.array([(0, len(claims), 0, 0)], _CELL)
    return Cells(only, claims, members, *rest, np.zeros(0, np.float32))


def overlaps_of(rate_model: RateModel, index: int) -> Records:
    entry = rate_model.channels[index]
    return rate_model.overlaps[entry.first_overlap : entry.end_overlap]


def _gains_by_location(rate_model: RateModel, index: int) -> FloatArray:
    """A flow reads all of one location's, and the rate model has them far apart."""
    slice_, overlaps = rate_model.slices[index], overlaps_of(rate_model, index)
    count = 0 if slice_.gain_exponent else slice_.end_location - slice_.first_location
    gains = rate_model.points[overlaps["first_gain"] + np.arange(count)[:, None]]
    return (gains * overlaps["relative_power"]).astype(np.float32).ravel()


def _background_shares(rate_model: RateModel, firsts: IntArray, cells: int) -> FloatArray:
    if not len(rate_model.background):
        return np.zeros((cells, 0), np.float32)
    shares = np.zeros((cells, len(firsts)), np.float32)
    for users, index in enumerate(firsts):
        entry = rate_model.channels[index]
        far = rate_model.background[entry.first_background : entry.end_background]
        by_cell = rate_model.points[rate_model.slices[index].first_background_share :]
        shares[far["cell"], users] = far["overlap"] * by_cell[far["cell"]]
    return shares


def _reported(
    network: Network, rate_model: RateModel, firsts: IntArray, users: IntArray
) -> Records:
    """The neighbours that a cell's users receive most strongly, on average."""
    home, power_mw = carriers(network)[0], powers_mw(network.scenario)
    gains = [_mean_gains(rate_model, index) for index in firsts]
    reported = np.zeros((len(firsts), np.clip(max(map(len, gains)), 1, _MOST_REPORTED)), _REPORTED)
    reported["cell"] = -1
    for cell in np.unique(home):
        rows = np.flatnonzero(home[firsts] == cell)
        others = overlaps_of(rate_model, firsts[rows[0]])["channel"]
        power = power_mw[others] / power_mw[cell]
        means = np.array([gains[row] for row in rows]) * power
        ranks = np.argsort(-means.sum(axis=0), kind="stable")[:_MOST_REPORTED]
        columns = others[ranks], ranks, power[ranks], means[:, ranks]
        for name, values in zip(_REPORTED.names or (), columns, strict=True):
            reported[name][rows, : len(ranks)] = values
    return reported[users]


def _mean_gains(rate_model: RateModel, index: int) -> FloatArray:
    """Of each neighbour, over the short quadrature that the averaged rates use too."""
    slice_ = rate_model.slices[index]
    points = np.arange(slice_.point_count)[:, None]
    gains = rate_model.points[overlaps_of(rate_model, index)["first_gain"] + points]
    return (rate_model.points[slice_.first_point + points] * gains).sum(axis=0, dtype=float)


class Quotas(NamedTuple):
    """What a controller asks for, in percent, shape (states, slices)."""

    minimum: FloatArray
    maximum: FloatArray

    def rows(self, rows: IntArray | slice | list[int]) -> "Quotas":
        return Quotas(self.minimum[rows], self.maximum[rows])

    def actions(self) -> FloatArray:
        """Slice by slice, its minimum and its maximum, from -1 to 1."""
        percent = np.stack(self, axis=-1).reshape(len(self.minimum), -1)
        return (percent / 50 - 1).astype(np.float32)


class Rounding(NamedTuple):
    """Ratios go in steps of `step` percent. Minimums are raised to the fractions in `floors`."""

    step: float
    floors: FloatArray


def own_quotas(network: Network) -> Quotas:
    slices = network.scenario.slices
    minimum, maximum = [s.guaranteed_ratio for s in slices], [s.max_ratio for s in slices]
    return Quotas(np.array([minimum], float), np.array([maximum], float))


def grid(step: float) -> FloatArray:
    """Every ratio that rounding gives. 100 is one, whatever the step is."""
    return np.append(np.arange(0, 100 - 1e-9, step), 100.0)


def requested(actions: FloatArray, step: float) -> Quotas:
    """What some actions ask for, after rounding."""
    percent = np.empty(actions.shape)
    _round_all(np.ascontiguousarray(actions, np.float32), step, percent)
    return Quotas(percent[:, MINIMUM::2].copy(), percent[:, MAXIMUM::2].copy())


def first_turn_rows(cells: Cells) -> FloatArray:
    """The rows that end an array of ratios before any action."""
    rows = np.outer([0, 0, 1], cells.claims["dedicated"])
    return rows if cells.claims["slot_s"].any() else rows[:0]


def settled(cells: Cells, rounding: Rounding, actions: FloatArray) -> FloatArray:
    """The fractions that hold after some actions, shape (states, 2 or more rows, slices)."""
    first = np.vstack([np.zeros((2, len(cells.claims))), first_turn_rows(cells)])
    ratios = first[None].repeat(len(actions), axis=0)
    _settle_all(cells, rounding, np.ascontiguousarray(actions, np.float32), ratios)
    return ratios


@inner
def settle(cells: Cells, rounding: Rounding, action: FloatArray, ratios: FloatArray) -> None:
    """Minimums that exceed the carrier give up the same share of what is not dedicated.

    Under srsRAN, a slice whose ratios change loses its dedicated ratio for good.
    """
    floors = rounding.floors
    for cell in cells.cells:
        members, spare, wanted = cells.members[cell.first_member : cell.end_member], 1.0, 0.0
        for index in members:
            least = max(_percent(action[2 * index], rounding.step) / 100, floors[index])
            ratios[MINIMUM, index] = least
            spare, wanted = spare - floors[index], wanted + least - floors[index]
        for index in members:
            if wanted > max(spare, 0) + 1e-12:
                excess = ratios[MINIMUM, index] - floors[index]
                ratios[MINIMUM, index] = floors[index] + excess * max(spare, 0) / wanted
            claim, least = cells.claims[index], ratios[MINIMUM, index]
            most = max(_percent(action[2 * index + 1], rounding.step) / 100, least, claim.paused)
            ratios[MAXIMUM, index] = most
            if claim.slot_s and abs(least - claim.minimum) + abs(most - claim.maximum) > NO_ROOM:
                ratios[_DEDICATED, index] = 0


@inlined
def _percent(action: np.float32 | FloatArray, step: float) -> float:
    percent = min(max(50 * (np.float64(action) + 1), 0.0), 100.0)
    nearest = np.rint(percent / step) * step
    return 100.0 if 100 - percent <= abs(percent - nearest) else min(nearest, 100.0)


@kernel
def _round_all(actions: FloatArray, step: float, percent: FloatArray) -> None:
    for row, column in np.ndindex(actions.shape):
        percent[row, column] = _percent(actions[row, column], step)


@kernel
def _settle_all(cells: Cells, rounding: Rounding, actions: FloatArray, ratios: FloatArray) -> None:
    for row in range(len(actions)):
        settle(cells, rounding, actions[row], ratios[row])


def carrier_shares(cells: Cells, ratios: FloatArray, flows: IntArray) -> FloatArray:
    """Shape (states, slices). Either `ratios` or `flows` may have one row, which holds for all."""
    shares = np.empty((max(len(ratios), len(flows)), flows.shape[1]))
    _share_all(cells, np.ascontiguousarray(ratios), np.ascontiguousarray(flows, np.int64), shares)
    return shares


@inlined
def share_cell(
    cells: Cells, cell: Index, ratios: FloatArray, flows: IntArray, shares: FloatArray
) -> float:
    """Write the shares of one cell's slices, and return their sum: its PRB utilisation."""
    members = cells.members[cells.cells[cell].first_member : cells.cells[cell].end_member]
    room, used, takes_turns = 1.0, 0.0, len(members) > 0 and cells.claims[members[0]].slot_s > 0
    if takes_turns:
        _limit_by_turns(cells.claims, members, ratios, flows)
        ratios = ratios[_OF_TURNS:]
    for index in members:
        shares[index] = ratios[MINIMUM, index] if flows[index] else 0.0
        room -= shares[index] if flows[index] or takes_turns else cells.claims[index].dedicated
        used += shares[index]
    first = 0
    while first < len(members) and room > NO_ROOM:
        end, priority, wanted, busy = first, cells.claims[members[first]].priority, 0.0, 0
        while end < len(members) and cells.claims[members[end]].priority == priority:
            if flows[members[end]]:
                wanted += ratios[MAXIMUM, members[end]] - shares[members[end]]
                busy += 1
            end += 1
        granted = min(wanted, room)
        if busy > 1 and granted < wanted:
            _fill_evenly(members[first:end], ratios, flows, takes_turns, room, shares)
        else:
            for index in members[first:end]:
                if flows[index]:
                    shares[index] = min(shares[index] + room, ratios[MAXIMUM, index])
        first, room, used = end, room - granted, used + granted
    return used


@inner
def _limit_by_turns(
    claims: Records, members: IntArray, ratios: FloatArray, flows: IntArray
) -> None:
    """Write the limits that srsRAN's order of turns leaves to each slice.

    In a slot, idle and busy slices have a turn for their minimums, and then one for the rest. Among
    equal priorities, the one that has waited longest goes first, and then the one that gets least.
    A user gets one grant a slot, unless its slice's two turns come in a row.
    """
    limits, dedicated = ratios[_OF_TURNS:], 0.0
    for index in members:
        dedicated += _in_whole_prbs(ratios[_DEDICATED, index], claims[index].prbs)
    for index in members:
        least, prbs, is_split, rivals = ratios[MINIMUM, index], claims[index].prbs, False, 0
        limits[MINIMUM, index] = _in_whole_prbs(least, prbs)
        for other in members:
            if other == index or not (limits[MINIMUM, index] and flows[index]):
                continue
            floor = _in_whole_prbs(ratios[MINIMUM, other], prbs)
            lead, is_busy = claims[other].priority - claims[index].priority, flows[other] > 0
            if floor:
                is_split |= lead < 0 or (lead == 0 and is_busy and floor > least)
            if _in_whole_prbs(ratios[MAXIMUM, other], prbs) > floor:
                is_split |= lead > 0 or (lead == 0 and (floor > 0 or not is_busy))
                can_take_the_rest = ratios[MAXIMUM, other] + least >= 1
                rivals += lead == 0 and is_busy and not floor and can_take_the_rest
        # A dedicated ratio bounds each later turn, but not their sum.
        own = 0.0 if is_split else _in_whole_prbs(ratios[_DEDICATED, index], prbs)
        most = min(_in_whole_prbs(ratios[MAXIMUM, index], prbs), 1 - dedicated + own)
        # Of two rivals that can each take all the rest, one has always waited longer.
        is_held = (is_split and flows[index] == 1) or rivals > 1
        limits[MAXIMUM, index] = max(0.0 if is_held else most, limits[MINIMUM, index])


@inlined
def _in_whole_prbs(fraction: float, prbs: float) -> float:
    return np.floor(fraction * prbs + 1e-6) / prbs if prbs else fraction


@inner
def _fill_evenly(
    members: IntArray,
    ratios: FloatArray,
    flows: IntArray,
    as_slices: bool,
    room: float,
    shares: FloatArray,
) -> None:
    """Raise the share per flow from one slice's limit to the next, until the room is used up.

    Args:
        as_slices: Each slice counts as one flow.
    """
    per_flow = 0.0
    while True:
        rising, next_limit = 0, np.inf
        for index in members:
            if flows[index]:
                count = 1 if as_slices else flows[index]
                low, high = ratios[MINIMUM, index] / count, ratios[MAXIMUM, index] / count
                if per_flow < low:
                    next_limit = min(next_limit, low)
                elif per_flow < high:
                    rising, next_limit = rising + count, min(next_limit, high)
        if next_limit == np.inf:
            break
        needed = rising * (next_limit - per_flow)
        if needed >= room:
            per_flow += room / rising
            break
        per_flow, room = next_limit, room - needed
    for index in members:
        if flows[index]:
            share = max(per_flow * (1 if as_slices else flows[index]), ratios[MINIMUM, index])
            shares[index] = min(share, ratios[MAXIMUM, index])


@kernel
def _share_all(cells: Cells, ratios: FloatArray, flows: IntArray, shares: FloatArray) -> None:
    for row in range(len(shares)):
        held, counts = ratios[min(row, len(ratios) - 1)], flows[min(row, len(flows) - 1)]
        for cell in range(len(cells.cells)):
            share_cell(cells, cell, held, counts, shares[row])


def service_rates(rate_model: RateModel, cells: Cells, shares: FloatArray) -> FloatArray:
    """Flows per second that each slice completes, in the shape of `shares`: (states, slices)."""
    rates, utilisation = np.empty(shares.shape), np.zeros(len(cells.cells))
    _fill_rates(rate_model, cells, shares, utilisation, np.zeros(shares.shape[1]), rates)
    return rates


@kernel
def _fill_rates(
    rate_model: RateModel,
    cells: Cells,
    shares: FloatArray,
    utilisation: FloatArray,
    known_mbps: FloatArray,
    rates: FloatArray,
) -> None:
    """Most states have the utilisations of the one before, so its `known_mbps` are kept."""
    for row in range(len(shares)):
        has_changed = False
        for number, cell in enumerate(cells.cells):
            used = 0.0
            for index in cells.members[cell.first_member : cell.end_member]:
                used += shares[row, index]
            if abs(used - utilisation[number]) > NO_ROOM:
                utilisation[number], has_changed = used, True
        if has_changed:
            known_mbps[:] = 0.0
        for index, claim in enumerate(cells.claims):
            if shares[row, index] > 0 and not known_mbps[claim.users]:
                known_mbps[claim.users] = integrated_rate_mbps(rate_model, index, utilisation)
            size_mbit = rate_model.slices[index].flow_size_mbit
            rates[row, index] = shares[row, index] * known_mbps[claim.users] / size_mbit
