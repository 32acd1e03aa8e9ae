"""Where a cell's users are: points and weights that integrate over a hexagon.

A point is a complex number, x + iy in metres from the cell's station.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from analytic.arrays import FloatArray

ComplexArray = NDArray[np.complex128]

# Gauss-Legendre orders per triangle, outward and along the edge.
FULL_ORDER = (24, 16)


class Users(NamedTuple):
    """Locations in a cell, and the share of users that each stands for."""

    points_m: ComplexArray
    weights: FloatArray


def hexagon_vertices(radius_m: float) -> ComplexArray:
    """The six vertices, anticlockwise from the one at 30 degrees."""
    return radius_m * np.exp(1j * np.radians(30 + 60 * np.arange(6)))


def uniform_users(radius_m: float, order: tuple[int, int] = FULL_ORDER) -> Users:
    """Users spread evenly over the hexagon, as six triangles that meet at the station."""
    outward, outward_weights = _unit_rule(order[0])
    along, along_weights = _unit_rule(order[1])
    vertices = hexagon_vertices(radius_m)
    edge_points = vertices[:, None] + (np.roll(vertices, -1) - vertices)[:, None] * along
    weights = np.tile(np.outer(along_weights, outward_weights * outward).ravel(), 6)
    return Users((edge_points[..., None] * outward).ravel(), weights / weights.sum())


def _unit_rule(order: int) -> tuple[FloatArray, FloatArray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2
