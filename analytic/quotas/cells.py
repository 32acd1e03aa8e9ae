"""Each cell's carrier, its slices and its neighbours, as the arrays that kernels read."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records, record_type
from analytic.core.jit import kernel
from analytic.network import Network, carriers
from analytic.radio.builder import build_carrier_model
from analytic.radio.rate_model import RateModel
from analytic.scenario.shorthands import powers_dbm

# The neighbours that a measurement report lists, as in TS 38.331 (maxCellReport).
MOST_REPORTED = 8

# Its entries in `Cells.members` and `Cells.neighbours`.
CELL = record_type(
    first_member=np.uint32,
    end_member=np.uint32,
    first_neighbour=np.uint32,
    end_neighbour=np.uint32,
)
# By slice. `dedicated` is a fraction. The slices of a cell with equal `users` lie alike.
CLAIM = record_type(
    cell=np.uint32, users=np.uint32, priority=np.int32, dedicated=np.float64, first_gain=np.int64
)
# A neighbouring cell, and the place of this one among its neighbours.
NEIGHBOUR = record_type(cell=np.uint32, rank=np.uint32)
# By slice and column of its report. `power` is the neighbour's transmit power over the serving
# cell's, or 0 in a spare column, and `mean` its received power over the serving cell's.
REPORTED = record_type(cell=np.int32, rank=np.uint32, power=np.float64, mean=np.float64)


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
    claims, cells = np.zeros(len(home), CLAIM), np.zeros(count, CELL)
    claims["cell"], claims["priority"] = home, [own.priority for own in slices]
    claims["dedicated"] = [own.dedicated_ratio / 100 for own in slices]
    kinds = np.c_[home, rate_model.slices["first_location"]]
    _, firsts, users = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    claims["users"], are_neighbours = users.ravel(), np.zeros((count, count), bool)
    for index in firsts:
        are_neighbours[home[index], _overlaps(rate_model, index)["channel"]] = True
    for kind, sizes in (
        ("member", np.bincount(home, minlength=count)),
        ("neighbour", are_neighbours.sum(axis=1)),
    ):
        cells[f"end_{kind}"], cells[f"first_{kind}"] = sizes.cumsum(), sizes.cumsum() - sizes
    own, others = np.nonzero(are_neighbours)
    neighbours = np.zeros(len(own), NEIGHBOUR)
    neighbours["cell"], neighbours["rank"] = others, are_neighbours.cumsum(axis=1)[others, own] - 1
    members = np.lexsort((-claims["priority"], home)).astype(np.uint32)
    background = _background_shares(rate_model, firsts, count)
    reported = _reported(network, rate_model, firsts, users.ravel())
    gains = [_gains_by_location(rate_model, index) for index in firsts]
    claims["first_gain"] = np.cumsum([0, *map(len, gains)])[claims["users"]]
    rest = neighbours, background, reported, np.concatenate(gains, dtype=np.float32)
    return rate_model, Cells(cells, claims, members, *rest)


def lone_cell(priorities: IntArray, dedicated: FloatArray) -> Cells:
    """Enough for the sharing rule in one cell."""
    claims = np.zeros(len(priorities), CLAIM)
    claims["priority"], claims["dedicated"] = priorities, dedicated
    members = np.argsort(-claims["priority"], kind="stable").astype(np.uint32)
    rest = np.zeros(0, NEIGHBOUR), np.zeros((1, 0), np.float32), np.zeros((0, 0), REPORTED)
    only = np.array([(0, len(claims), 0, 0)], CELL)
    return Cells(only, claims, members, *rest, np.zeros(0, np.float32))


def _overlaps(rate_model: RateModel, index: int) -> Records:
    entry = rate_model.channels[index]
    return rate_model.overlaps[entry.first_overlap : entry.end_overlap]


def _gains_by_location(rate_model: RateModel, index: int) -> FloatArray:
    """A flow reads all of one location's, and the rate model has them far apart."""
    slice_, overlaps = rate_model.slices[index], _overlaps(rate_model, index)
    count = 0 if slice_.gain_exponent else slice_.end_location - slice_.first_location
    gains = rate_model.points[overlaps["first_gain"] + np.arange(count)[:, None]]
    return (gains * overlaps["relative_power"]).astype(np.float32).ravel()


def _background_shares(rate_model: RateModel, firsts: IntArray, cells: int) -> FloatArray:
    shares = np.zeros((cells, len(firsts) * bool(len(rate_model.background))), np.float32)
    for users, index in enumerate(firsts[: shares.shape[1]]):
        entry = rate_model.channels[index]
        far = rate_model.background[entry.first_background : entry.end_background]
        own = rate_model.points[rate_model.slices[index].first_background_share :]
        shares[far["cell"], users] = far["overlap"] * own[far["cell"]]
    return shares


def _reported(
    network: Network, rate_model: RateModel, firsts: IntArray, users: IntArray
) -> Records:
    """The neighbours that a cell's users receive most strongly, on average."""
    home = carriers(network)[0]
    power_mw = np.array([10 ** (own / 10) for own in powers_dbm(network.scenario)])
    gains = [np.zeros(len(_overlaps(rate_model, index))) for index in firsts]
    for index, own in zip(firsts, gains, strict=True):
        _fill_mean_gains(rate_model, index, own)
    reported = np.zeros((len(firsts), np.clip(max(map(len, gains)), 1, MOST_REPORTED)), REPORTED)
    reported["cell"] = -1
    for cell in np.unique(home):
        rows = np.flatnonzero(home[firsts] == cell)
        others = _overlaps(rate_model, firsts[rows[0]])["channel"]
        power = power_mw[others] / power_mw[cell]
        means = np.array([gains[row] for row in rows]) * power
        ranks = np.argsort(-means.sum(axis=0), kind="stable")[:MOST_REPORTED]
        columns = others[ranks], ranks, power[ranks], means[:, ranks]
        for name, values in zip(REPORTED.names or (), columns, strict=True):
            reported[name][rows, : len(ranks)] = values
    return reported[users]


@kernel
def _fill_mean_gains(rate_model: RateModel, index: int, means: FloatArray) -> None:
    slice_, first = rate_model.slices[index], rate_model.channels[index].first_overlap
    for rank in range(len(means)):
        overlap = rate_model.overlaps[first + rank]
        # The short quadrature, which the averaged rates use too.
        for point in range(slice_.point_count):
            weight = rate_model.points[slice_.first_point + point]
            means[rank] += weight * rate_model.points[overlap.first_gain + point]
