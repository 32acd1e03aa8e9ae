"""Where a cell's users are: points and weights over a hexagon, and a provider's hot spots.

A point is a complex number, x + iy in metres from the cell's base station.
"""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from analytic.core.arrays import FloatArray
from analytic.core.errors import ScenarioError
from analytic.network.scenario.schema import Cell, HotSpot, Provider, ScenarioTables

ComplexArray = NDArray[np.complex128]

# Gauss-Legendre orders per triangle, outward and along the edge.
_FULL_ORDER, _COARSE_EVEN_ORDER, _COARSE_GAUSSIAN_ORDER = (24, 16), (4, 4), (10, 4)
# In standard deviations. Four users in a million lie beyond, and are left out.
GAUSSIAN_REACH = 5
_WIDEST_SECTOR = 1.1


class Users(NamedTuple):
    """Locations in a cell, and the share of users that each stands for."""

    points_m: ComplexArray
    weights: FloatArray


def hexagon_vertices(radius_m: float) -> ComplexArray:
    """The six vertices, anticlockwise from the one at 30 degrees."""
    return radius_m * np.exp(1j * np.radians(30 + 60 * np.arange(6))).astype(complex)


def positions_m(places: Iterable[Cell | HotSpot]) -> ComplexArray:
    """In the scenario's own coordinates."""
    return np.array([complex(place.x_m, place.y_m) for place in places])


def as_rows(points_m: ComplexArray) -> FloatArray:
    return np.column_stack([points_m.real, points_m.imag])


def even_share(provider: Provider) -> float:
    """The share of its users who are in no hot spot."""
    left = 1 - sum(spot.share for spot in provider.hot_spots)
    return left if left > 1e-9 else 0.0


def hexagon_cell_shares(scenario: ScenarioTables, provider: Provider) -> FloatArray:
    """The share of the provider's users in each hexagon."""
    shares = np.full(len(scenario.cells), even_share(provider) / len(scenario.cells))
    for number, spot in enumerate(provider.hot_spots, 1):
        parts = np.array(_parts_by_cell(scenario.cells, scenario.radio.cell_radius_m, spot))
        if parts.sum() == 0:
            raise ScenarioError(
                f'provider "{provider.name}", hot spot {number}: ({spot.x_m:g}, {spot.y_m:g}) m '
                "lies outside every cell."
            )
        shares += spot.share * parts / parts.sum()
    return shares


def users_in_cell(scenario: ScenarioTables, provider: Provider, cell: int, coarse: bool) -> Users:
    """The provider's users, given that they are in this cell."""
    radius_m, cells = scenario.radio.cell_radius_m, scenario.cells
    even = _even_users(radius_m, _COARSE_EVEN_ORDER if coarse else _FULL_ORDER)
    parts = [Users(even.points_m, even.weights * even_share(provider) / len(cells))]
    order = _COARSE_GAUSSIAN_ORDER if coarse else _FULL_ORDER
    for spot in provider.hot_spots:
        points_m, weights = _gaussian_users(cells[cell], radius_m, spot, order)
        in_all_cells = sum(_parts_by_cell(cells, radius_m, spot))
        parts.append(Users(points_m, weights * spot.share / in_all_cells))
    points_m, weights = map(np.concatenate, zip(*parts, strict=True))
    kept = weights > 0
    if len(weights) == len(even.weights) or not kept.any():
        return even
    return Users(points_m[kept], weights[kept] / weights.sum())


def _even_users(radius_m: float, order: tuple[int, int]) -> Users:
    """Users spread evenly over the hexagon, as six triangles that meet at the base station."""
    outward, outward_weights = _unit_rule(order[0])
    along, along_weights = _unit_rule(order[1])
    vertices = hexagon_vertices(radius_m)
    edge_points = vertices[:, None] + (np.roll(vertices, -1) - vertices)[:, None] * along
    weights = np.tile(np.outer(along_weights, outward_weights * outward).ravel(), 6)
    return Users((edge_points[..., None] * outward).ravel(), weights / weights.sum())


def _gaussian_users(
    cell: Cell, radius_m: float, spot: HotSpot, order: tuple[int, int] = _FULL_ORDER
) -> Users:
    """The part of a Gaussian that lies in the hexagon. The weights add up to that part.

    Rays leave its centre, in sectors that end at the vertices, and are cut to the hexagon.
    """
    centre_m, spread_m = complex(spot.x_m - cell.x_m, spot.y_m - cell.y_m), spot.radius_m
    if abs(centre_m) > radius_m + GAUSSIAN_REACH * spread_m:
        return Users(np.empty(0, complex), np.empty(0))
    outward, outward_weights = _unit_rule(order[0])
    around, around_weights = _unit_rule(order[1])
    vertices = hexagon_vertices(radius_m)
    starts = np.sort(np.angle(vertices - centre_m))
    widths = np.diff(starts, append=starts[0] + 2 * np.pi)
    # A wide sector runs close along an edge, where the reach of a ray changes fast.
    pieces = np.ceil(widths / _WIDEST_SECTOR).astype(int).clip(min=1)
    widths = np.repeat(widths / pieces, pieces)
    starts = starts[0] + widths.cumsum() - widths
    rays = np.exp(1j * (starts[:, None] + widths[:, None] * around)).ravel()
    normals = np.exp(-1j * np.radians(60 * np.arange(6)))
    closing = (rays[:, None] * normals).real
    room_m = radius_m * np.sqrt(3) / 2 - (centre_m * normals).real
    crossing_m = room_m / np.where(closing == 0, 1e-30, closing)
    near_m = np.where(closing < 0, crossing_m, 0).max(axis=1)
    far_m = np.where(closing >= 0, crossing_m, np.inf).min(1, initial=GAUSSIAN_REACH * spread_m)
    hits = far_m > near_m + 1e-9
    length_m = (far_m - near_m)[hits, None]
    distance_m = near_m[hits, None] + length_m * outward
    density = np.exp(-((distance_m / spread_m) ** 2) / 2) / (2 * np.pi * spread_m**2)
    angles = np.outer(widths, around_weights).ravel()[hits, None]
    weights = density * distance_m * length_m * outward_weights * angles
    return Users((centre_m + distance_m * rays[hits, None]).ravel(), weights.ravel())


@cache
def _unit_rule(order: int) -> tuple[FloatArray, FloatArray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=256)
def _parts_by_cell(cells: tuple[Cell, ...], radius_m: float, spot: HotSpot) -> tuple[float, ...]:
    return tuple(float(_gaussian_users(cell, radius_m, spot).weights.sum()) for cell in cells)
