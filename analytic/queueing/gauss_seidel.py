"""Kernels that pass once over a chain. One of flow counts needs no matrix.

Arrays by state are in C order; `service` has shape (slices, states), and is 0 for an empty slice.
The states of the last few slices form a tile. Whatever does not hang on a tile's own new values
is done for the whole tile at once, in SIMD.
"""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inner_vectorised, kernel, vectorised
from analytic.queueing.state_space import StateSpace

# In a smaller tile, starting the SIMD loops takes longer than running them.
_FEWEST_TILE_STATES = 48


class Grid(NamedTuple):
    """The states' layout.

    Attributes:
        cycles: For each slice outside a tile, the states in which it goes through all its counts.
        admitted: Each of the tile's slices' arrival rate in each of its states, 0 where it is full.
        scratch: Shape (3, 3 tiles).
    """

    cycles: IntArray
    strides: IntArray
    arrival: FloatArray
    admitted: FloatArray
    scratch: FloatArray


def grid_of(space: StateSpace) -> Grid:
    strides, arrival = space.strides, space.network.arrival_rate[space.slices]
    outer = int((strides >= _FEWEST_TILE_STATES).sum())
    tile = space.shape[outer:]
    counts = np.indices(tile).reshape(len(tile), -1)
    admitted = arrival[outer:, None] * (counts < np.array(tile)[:, None] - 1)
    cycles = (strides * space.shape)[:outer].astype(np.uint32)
    return Grid(cycles, strides, arrival, admitted, np.zeros((3, 3 * counts.shape[1])))


@inner_vectorised
def _add_scaled(total: FloatArray, factor: float, values: FloatArray) -> None:
    for index in range(len(total)):
        total[index] += factor * values[index]


@inner_vectorised
def add_products(total: FloatArray, left: FloatArray, right: FloatArray) -> None:
    for index in range(len(total)):
        total[index] += left[index] * right[index]


@vectorised
def balance_sweep(
    probability: FloatArray, grid: Grid, service: FloatArray, outflow: FloatArray
) -> None:
    """One Gauss-Seidel pass over the balance equations, in place."""
    outer, size = len(grid.cycles), grid.admitted.shape[1]
    inflow, stay_s = grid.scratch[0], grid.scratch[1]
    for first in range(0, len(probability), size):
        tile, tile_outflow = probability[first:], outflow[first:]
        for index in range(size):
            inflow[index], stay_s[index] = 0.0, 1 / tile_outflow[index]
        for axis, stride in enumerate(grid.strides):
            ended = service[axis, first + stride :]
            if axis >= outer:
                add_products(inflow[: size - stride], tile[stride:], ended)
                continue
            place = np.uint32(first) % grid.cycles[axis]
            if place + stride < grid.cycles[axis]:
                add_products(inflow[:size], tile[stride:], ended)
            if place >= stride:
                _add_scaled(inflow[:size], grid.arrival[axis], probability[first - stride :])
        value = 0.0
        for index in range(size):
            tile[index] = value = (inflow[index] + value) * stay_s[index]
            for axis in range(len(grid.admitted) - 1):
                above = np.uint64(index + grid.strides[np.uint64(outer + axis)])
                inflow[above] += value * grid.admitted[axis, index]
            value *= grid.admitted[-1, index]


@vectorised
def value_sweep(
    values: FloatArray, grid: Grid, service: FloatArray, outflow: FloatArray, excess: FloatArray
) -> None:
    """One Gauss-Seidel pass over Poisson's equation, in place, from the full state down."""
    outer, size = len(grid.cycles), grid.admitted.shape[1]
    total, stay_s, fresh = grid.scratch[0], grid.scratch[1], grid.scratch[2]
    for first in range(len(values) - size, -1, -size):
        tile, tile_outflow, tile_excess = values[first:], outflow[first:], excess[first:]
        for index in range(size):
            total[index], stay_s[index] = tile_excess[index], 1 / tile_outflow[index]
        for axis, stride in enumerate(grid.strides):
            if axis >= outer:
                add_products(total[stride:size], tile, service[axis, first + stride :])
                continue
            place = np.uint32(first) % grid.cycles[axis]
            if place >= stride:
                add_products(total[:size], values[first - stride :], service[axis, first:])
            if place + stride < grid.cycles[axis]:
                _add_scaled(total[:size], grid.arrival[axis], tile[stride:])
        value = 0.0
        for step in range(size):
            state, risen = np.uint64(size - 1 - step), 0.0
            for axis in range(len(grid.admitted) - 1):
                above = state + np.uint64(grid.strides[np.uint64(outer + axis)])
                risen += fresh[above] * grid.admitted[axis, state]
            value = (total[state] + risen + value * grid.admitted[-1, state]) * stay_s[state]
            tile[state] = fresh[state] = value


@kernel
def add_by_count(
    probability: FloatArray, quantity: FloatArray, stride: int, mass: FloatArray, total: FloatArray
) -> None:
    """Add up the probability, and the probability times a quantity, by one slice's count."""
    count = 0
    for start in range(0, len(probability), stride):
        run_mass, run_weighted = _sums(probability[start : start + stride], quantity[start:])
        mass[count] += run_mass
        total[count] += run_weighted
        count = count + 1 if count + 1 < len(mass) else 0


@inner_vectorised
def _sums(probability: FloatArray, quantity: FloatArray) -> tuple[float, float]:
    mass = weighted = 0.0
    for state in range(len(probability)):
        mass += probability[state]
        weighted += probability[state] * quantity[state]
    return mass, weighted


@kernel
def add_by_slot(
    probability: FloatArray, service: FloatArray, axes: IntArray, slots: IntArray, sums: FloatArray
) -> None:
    """Add each run of states into its slot: the probability, then that times some service rates.

    Args:
        sums: Shape (slots, 1 + axes, states of a run).
    """
    for run, slot in enumerate(slots):
        first = run * sums.shape[2]
        _add_scaled(sums[slot, 0], 1.0, probability[first:])
        for member, axis in enumerate(axes):
            add_products(sums[slot, 1 + member], probability[first:], service[axis, first:])


@kernel
def scale_by_slot(probability: FloatArray, slots: IntArray, factors: FloatArray) -> None:
    for run, slot in enumerate(slots):
        states, slot_factors = probability[run * factors.shape[1] :], factors[slot]
        for index in range(len(slot_factors)):
            states[index] *= slot_factors[index]


@kernel
def matrix_sweep(
    probability: FloatArray,
    row_starts: IntArray,
    sources: IntArray,
    rates: FloatArray,
    outflow: FloatArray,
) -> None:
    """`balance_sweep` for any chain, given the rates into each state as a CSR matrix."""
    for state in range(len(probability)):
        inflow = 0.0
        for entry in range(row_starts[state], row_starts[state + 1]):
            inflow += probability[sources[entry]] * rates[entry]
        probability[state] = inflow / outflow[state]
