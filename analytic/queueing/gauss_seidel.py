"""Kernels that pass once over a chain. One of flow counts needs no matrix.

Arrays by state are in C order; `service` has shape (slices, states), and is 0 for an empty slice.
The states of the last few slices form a tile. Whatever does not hang on a tile's own new values
is done for the whole tile at once, in SIMD.
"""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, inner_vectorised, kernel, vectorised
from analytic.queueing.state_space import StateSpace

_FEWEST_TILE_STATES = 48


class Grid(NamedTuple):
    """The states' layout.

    Attributes:
        shape: Of the slices outside a tile.
        counts: Scratch space for their flow counts.
        admitted: Each of the tile's slices' arrival rate in each of its states, 0 where it is full.
        scratch: Shape (3, 3 tiles).
    """

    shape: IntArray
    counts: IntArray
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
    shape = np.array(space.shape[:outer], np.int64)
    return Grid(shape, 0 * shape, strides, arrival, admitted, np.zeros((3, 3 * counts.shape[1])))


@inlined
def _count_up(counts: IntArray, shape: IntArray) -> None:
    axis = len(shape) - 1
    while axis >= 0 and counts[axis] == shape[axis] - 1:
        counts[axis] = 0
        axis -= 1
    if axis >= 0:
        counts[axis] += 1


@inlined
def _count_down(counts: IntArray, shape: IntArray) -> None:
    axis = len(shape) - 1
    while axis >= 0 and counts[axis] == 0:
        counts[axis] = shape[axis] - 1
        axis -= 1
    if axis >= 0:
        counts[axis] -= 1


@inner_vectorised
def _add_scaled(total: FloatArray, factor: float, values: FloatArray) -> None:
    for index in range(len(total)):
        total[index] += factor * values[index]


@inner_vectorised
def _add_products(total: FloatArray, left: FloatArray, right: FloatArray) -> None:
    for index in range(len(total)):
        total[index] += left[index] * right[index]


@vectorised
def balance_sweep(
    probability: FloatArray, grid: Grid, service: FloatArray, outflow: FloatArray
) -> None:
    """One Gauss-Seidel pass over the balance equations, in place."""
    outer, size, counts = len(grid.shape), grid.admitted.shape[1], grid.counts
    inflow, stay_s = grid.scratch[0], grid.scratch[1]
    for axis in range(outer):
        counts[axis] = 0
    for first in range(0, len(probability), size):
        own, own_outflow = probability[first:], outflow[first:]
        for index in range(size):
            inflow[index], stay_s[index] = 0.0, 1 / own_outflow[index]
        for axis, stride in enumerate(grid.strides):
            if axis >= outer or counts[axis] < grid.shape[axis] - 1:
                reached = inflow[: size - stride * (axis >= outer)]
                _add_products(reached, own[stride:], service[axis, first + stride :])
            if axis < outer and counts[axis] > 0:
                _add_scaled(inflow[:size], grid.arrival[axis], probability[first - stride :])
        value = 0.0
        for index in range(size):
            own[index] = value = (inflow[index] + value) * stay_s[index]
            for axis in range(len(grid.admitted) - 1):
                above = np.uint64(index + grid.strides[np.uint64(outer + axis)])
                inflow[above] += value * grid.admitted[axis, index]
            value *= grid.admitted[-1, index]
        _count_up(counts, grid.shape)


@vectorised
def value_sweep(
    values: FloatArray, grid: Grid, service: FloatArray, outflow: FloatArray, excess: FloatArray
) -> None:
    """One Gauss-Seidel pass over Poisson's equation, in place, from the full state down."""
    outer, size, counts = len(grid.shape), grid.admitted.shape[1], grid.counts
    total, stay_s, fresh = grid.scratch[0], grid.scratch[1], grid.scratch[2]
    for axis in range(outer):
        counts[axis] = grid.shape[axis] - 1
    for first in range(len(values) - size, -1, -size):
        own, own_outflow, own_excess = values[first:], outflow[first:], excess[first:]
        for index in range(size):
            total[index], stay_s[index] = own_excess[index], 1 / own_outflow[index]
        for axis, stride in enumerate(grid.strides):
            if axis >= outer:
                _add_products(total[stride:size], own, service[axis, first + stride :])
                continue
            if counts[axis] > 0:
                _add_products(total[:size], values[first - stride :], service[axis, first:])
            if counts[axis] < grid.shape[axis] - 1:
                _add_scaled(total[:size], grid.arrival[axis], own[stride:])
        value = 0.0
        for step in range(size):
            state, risen = np.uint64(size - 1 - step), 0.0
            for axis in range(len(grid.admitted) - 1):
                above = state + np.uint64(grid.strides[np.uint64(outer + axis)])
                risen += fresh[above] * grid.admitted[axis, state]
            value = (total[state] + risen + value * grid.admitted[-1, state]) * stay_s[state]
            own[state] = fresh[state] = value
        _count_down(counts, grid.shape)


@kernel
def add_by_count(
    probability: FloatArray,
    quantity: FloatArray,
    size: int,
    stride: int,
    mass: FloatArray,
    weighted: FloatArray,
) -> None:
    """Add up the probability, and the probability times a quantity, by one slice's count."""
    count = 0
    for start in range(0, len(probability), stride):
        run_mass, run_weighted = _sums(probability[start : start + stride], quantity[start:])
        mass[count] += run_mass
        weighted[count] += run_weighted
        count = count + 1 if count + 1 < size else 0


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
            _add_products(sums[slot, 1 + member], probability[first:], service[axis, first:])


@kernel
def scale_by_slot(probability: FloatArray, slots: IntArray, factors: FloatArray) -> None:
    for run, slot in enumerate(slots):
        own, own_factors = probability[run * factors.shape[1] :], factors[slot]
        for index in range(len(own_factors)):
            own[index] *= own_factors[index]


@inner_vectorised
def _sums(probability: FloatArray, quantity: FloatArray) -> tuple[float, float]:
    mass = weighted = 0.0
    for state in range(len(probability)):
        mass += probability[state]
        weighted += probability[state] * quantity[state]
    return mass, weighted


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
