"""The service rates that shares of the carriers give, in the averaged model."""

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import kernel
from analytic.quotas.cells import Cells
from analytic.quotas.sharing import NO_ROOM
from analytic.radio.rate_kernels import integrated_rate_mbps
from analytic.radio.rate_model import RateModel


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
        for users in range(len(known_mbps) * has_changed):
            known_mbps[users] = 0.0
        for index, claim in enumerate(cells.claims):
            if shares[row, index] > 0 and not known_mbps[claim.users]:
                known_mbps[claim.users] = integrated_rate_mbps(rate_model, index, utilisation)
            size_mbit = rate_model.slices[index].flow_size_mbit
            rates[row, index] = shares[row, index] * known_mbps[claim.users] / size_mbit
