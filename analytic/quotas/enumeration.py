"""Every set of quotas of a small network that has an effect of its own."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.network import Network
from analytic.quotas.cells import Cells, lone_cell
from analytic.quotas.ratios import MAXIMUM, Quotas, Rounding, grid, settled
from analytic.quotas.sharing import carrier_shares

# The shares that are compared to find one cell's distinct quotas: about a second's work.
_MOST_COMPARED, _MOST_REQUESTS = 8_000_000, 250_000


class CellQuotas(NamedTuple):
    """`requests` has shape (quotas, members, 2). In a fixed one, no maximum is 0."""

    members: IntArray
    requests: FloatArray
    can_be_fixed: np.ndarray


def quota_count(network: Network, cells: Cells, rounding: Rounding) -> int:
    """Where it would take long to find those with one effect, they are all counted."""
    levels, found = math.ceil(100 / rounding.step - 1e-9) + 1, []
    groups = _members(cells)
    for members in groups:
        requests = levels ** (2 * len(members))
        compared = requests * len(members) * math.prod(_counts(network, members))
        found.append((requests, requests <= _MOST_REQUESTS and compared <= _MOST_COMPARED))
    if not all(is_quick for _, is_quick in found) or len(groups) > 16:
        return math.prod(requests for requests, _ in found)
    return math.prod(len(own.requests) for own in _by_cell(network, cells, rounding))


def every_quota(network: Network, cells: Cells, rounding: Rounding, fixed: bool) -> Quotas:
    """The loosest come first."""
    whole = np.zeros((1, network.num_slices, 2))
    for members, requests, can_be_fixed in _by_cell(network, cells, rounding):
        own = requests[can_be_fixed] if fixed else requests
        whole = whole.repeat(len(own), axis=0)
        whole[:, members] = np.tile(own, (len(whole) // len(own), 1, 1))
    return Quotas(whole[..., 0].copy(), whole[..., 1].copy())


def _members(cells: Cells) -> list[IntArray]:
    homes = cells.claims["cell"]
    return [np.flatnonzero(homes == cell) for cell in np.unique(homes)]


def _counts(network: Network, members: IntArray) -> list[int]:
    return (1 + network.max_flows[members] * (network.arrival_rate[members] > 0)).tolist()


def _by_cell(network: Network, cells: Cells, rounding: Rounding) -> list[CellQuotas]:
    found = []
    for members in _members(cells):
        claims = cells.claims[members]
        columns = claims["priority"], claims["dedicated"], rounding.floors[members]
        kinds = zip(*(own.tolist() for own in columns), _counts(network, members), strict=True)
        found.append(CellQuotas(members, *_distinct(tuple(kinds), rounding.step)))
    return found


@lru_cache(maxsize=64)
def _distinct(
    slices: tuple[tuple[int, float, float, int], ...], step: float
) -> tuple[FloatArray, np.ndarray]:
    """For one cell. Each slice has its priority, dedicated share, floor and number of counts."""
    priorities, dedicated, floors, counts = map(np.array, zip(*slices, strict=True))
    cell, levels = lone_cell(priorities, dedicated), grid(step)
    choices = np.indices((len(levels),) * (2 * len(slices))).reshape(len(slices), 2, -1).T
    quotas = Quotas(levels[choices[:, 0]], levels[::-1][choices[:, 1]])
    ratios = settled(cell, Rounding(step, floors), quotas.actions())
    rows = _first_of_each(ratios.reshape(len(ratios), -1))
    states = np.indices(counts.tolist()).reshape(len(counts), -1).T
    flows = np.tile(states, (len(rows), 1))
    shares = carrier_shares(cell, ratios[rows].repeat(len(states), axis=0), flows)
    rows = rows[_first_of_each(shares.reshape(len(rows), -1))]
    can_be_fixed = (ratios[rows, MAXIMUM] > 0).all(axis=1)
    return np.stack(quotas.rows(rows), axis=-1), can_be_fixed


def _first_of_each(rows: FloatArray) -> IntArray:
    first: dict[bytes, int] = {}
    for number, row in enumerate(np.rint(rows * 1e9).astype(np.int32)):
        first.setdefault(row.tobytes(), number)
    return np.array(list(first.values()))
