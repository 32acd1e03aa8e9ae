"""Where a cell's users are: points and weights over a hexagon, and a provider's hot spots.

A point is a complex number, x + iy in metres from the cell's base station.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from analytic.core.arrays import FloatArray
from analytic.core.errors import ScenarioError
from analytic.network.scenario.schema import Cell, HotSpot, Provider, ScenarioTables

ComplexArray = NDArray[np.complex128]

# Gauss-Legendre orders per triangle, outward and along the edge.
FULL_ORDER = (24, 16)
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


def uniform_users(radius_m: float, order: tuple[int, int] = FULL_ORDER) -> Users:
    """Users spread evenly over the hexagon, as six triangles that meet at the base station."""
    outward, outward_weights = _unit_rule(order[0])
    along, along_weights = _unit_rule(order[1])
    vertices = hexagon_vertices(radius_m)
    edge_points = vertices[:, None] + (np.roll(vertices, -1) - vertices)[:, None] * along
    weights = np.tile(np.outer(along_weights, outward_weights * outward).ravel(), 6)
    return Users((edge_points[..., None] * outward).ravel(), weights / weights.sum())


def gaussian_users(
    radius_m: float, centre_m: complex, spread_m: float, order: tuple[int, int]
) -> Users:
    """The part of a Gaussian that lies in the hexagon. The weights add up to that part.

    Rays leave its centre, in sectors that end at the vertices, and are cut to the hexagon.
    """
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
    far_m = (
        np.where(closing >= 0, crossing_m, np.inf).min(axis=1).clip(max=GAUSSIAN_REACH * spread_m)
    )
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


def users_in_cell(
    scenario: ScenarioTables,
    provider: Provider,
    cell: Cell,
    even_order: tuple[int, int] = FULL_ORDER,
    gaussian_order: tuple[int, int] = FULL_ORDER,
) -> Users:
    """The provider's users, given that they are in this cell."""
    radius_m = scenario.radio.cell_radius_m
    even = uniform_users(radius_m, even_order)
    points_m, weights = (
        [even.points_m],
        [even.weights * even_share(provider) / len(scenario.cells)],
    )
    for spot in provider.hot_spots:
        gaussian = _gaussian(cell, radius_m, spot, gaussian_order)
        points_m.append(gaussian.points_m)
        weights.append(
            gaussian.weights * spot.share / sum(_parts_by_cell(scenario.cells, radius_m, spot))
        )
    all_weights = np.concatenate(weights)
    kept = all_weights > 0
    if len(all_weights) == len(even.weights) or not kept.any():
        return even
    return Users(np.concatenate(points_m)[kept], all_weights[kept] / all_weights.sum())


def even_share(provider: Provider) -> float:
    """The share of its users who are in no hot spot."""
    left = 1 - sum(spot.share for spot in provider.hot_spots)
    return left if left > 1e-9 else 0.0


@lru_cache(maxsize=256)
def _parts_by_cell(cells: tuple[Cell, ...], radius_m: float, spot: HotSpot) -> tuple[float, ...]:
    return tuple(float(_gaussian(cell, radius_m, spot, FULL_ORDER).weights.sum()) for cell in cells)


def _gaussian(cell: Cell, radius_m: float, spot: HotSpot, order: tuple[int, int]) -> Users:
    centre_m = complex(spot.x_m - cell.x_m, spot.y_m - cell.y_m)
    return gaussian_users(radius_m, centre_m, spot.radius_m, order)
