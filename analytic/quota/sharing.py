"""The sharing rule: each slice's share of its carrier, and the service rates that follow."""

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio.rate_kernels import integrated_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.quota.carriers import MAXIMUM, MINIMUM, Cells

# Less of a carrier than this is left over only by rounding.
NO_ROOM = 1e-9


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
    room, used = 1.0, 0.0
    for index in members:
        shares[index] = ratios[MINIMUM, index] if flows[index] else 0.0
        room -= shares[index] if flows[index] else cells.claims[index].dedicated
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
            _fill_evenly(members[first:end], ratios, flows, room, shares)
        else:
            for index in members[first:end]:
                if flows[index]:
                    shares[index] = min(shares[index] + room, ratios[MAXIMUM, index])
        first, room, used = end, room - granted, used + granted
    return used


@inner
def _fill_evenly(
    members: IntArray, ratios: FloatArray, flows: IntArray, room: float, shares: FloatArray
) -> None:
    """Raise the share per flow from one slice's limit to the next, until the room is used up."""
    per_flow = 0.0
    while True:
        rising, next_limit = 0, np.inf
        for index in members:
            if flows[index]:
                low = ratios[MINIMUM, index] / flows[index]
                high = ratios[MAXIMUM, index] / flows[index]
                if per_flow < low:
                    next_limit = min(next_limit, low)
                elif per_flow < high:
                    rising, next_limit = rising + flows[index], min(next_limit, high)
        if next_limit == np.inf:
            break
        needed = rising * (next_limit - per_flow)
        if needed >= room:
            per_flow += room / rising
            break
        per_flow, room = next_limit, room - needed
    for index in members:
        if flows[index]:
            share = max(per_flow * flows[index], ratios[MINIMUM, index])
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
