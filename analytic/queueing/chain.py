"""The Markov chain of a group's flow counts: its stationary distribution and relative values.

Arrays by state are in C order; `service` has shape (slices, states), and is 0 for an empty slice.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inner_vectorised, kernel, vectorised
from analytic.queueing.single_queue import balanced_occupancy
from analytic.queueing.state_space import StateSpace, product_over_slices

# Of the total change of the probabilities in a step. A cost must be known well within 1e-4.
TOLERANCE = 1e-6
_MAX_STEPS, _MAX_STEPS_WITH_AGGREGATION = 2_000, 150
# For the iterates that Anderson's method mixes: from 4 to 20, as many as fit.
_MEMORY_BYTES, _DEPTHS = 400e6, (4, 20)
# Beyond this, sweeps are quicker than a factorisation.
_MAX_OPERATIONS = 2e9
_FEWEST_LARGE_STATES = 500_000
# A block's chain must be cheap beside a sweep, and a run of states long enough for SIMD.
_MAX_BLOCK_STATES, _FEWEST_RUN_STATES = 800, 64
# In a smaller tile, starting the SIMD loops takes longer than running them.
_FEWEST_TILE_STATES = 48


class Grid(NamedTuple):
    """The states' layout, in which those of the last few slices form a tile.

    Whatever does not hang on a tile's own new values is done for the whole tile at once, in SIMD.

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


def _grid_of(space: StateSpace) -> Grid:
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
def _balance_sweep(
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
def _value_sweep(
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
def _add_by_slot(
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
def _scale_by_slot(probability: FloatArray, slots: IntArray, factors: FloatArray) -> None:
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
    """`_balance_sweep` for any chain, given the rates into each state as a CSR matrix."""
    for state in range(len(probability)):
        inflow = 0.0
        for entry in range(row_starts[state], row_starts[state + 1]):
            inflow += probability[sources[entry]] * rates[entry]
        probability[state] = inflow / outflow[state]


class FixedPoint(NamedTuple):
    """The last iterate, how far its step moved, and whether that was within the tolerance."""

    value: FloatArray
    residual: float
    converged: bool


def _find_fixed_point(
    step: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    distance: Callable[[FloatArray, FloatArray], float],
    tolerance: float,
    max_steps: int,
) -> FixedPoint:
    """Anderson's method: iterate, each time from the mix of iterates whose moves cancel best.

    Args:
        step: Returns a new array. It must accept a mix that lies outside its own range.
        distance: The size of a move, given the move and where it ended.
    """
    depth = int(np.clip(_MEMORY_BYTES // (16 * len(start)), *_DEPTHS))
    # The moves only choose the mix, so for a large chain single precision will do.
    move_type, ridge = (np.float32, 1e-6) if depth < _DEPTHS[1] else (float, 1e-10)
    images, moves = np.empty((depth, len(start))), np.empty((depth, len(start)), move_type)
    products = np.zeros((depth, depth))
    guess, image, residual = start, start, np.inf
    for count in range(max_steps):
        slot, held = count % depth, min(count + 1, depth)
        images[slot] = image = step(guess)
        move = np.subtract(image, guess, out=moves[slot])
        residual = distance(move, image)
        if residual <= max(tolerance, 0) or not np.isfinite(residual):
            break
        products[slot, :held] = products[:held, slot] = moves[:held] @ move
        lengths = np.sqrt(np.diag(products)[:held])
        cosines = products[:held, :held] / np.outer(lengths, lengths)
        mix = np.linalg.solve(cosines + ridge * np.eye(held), 1 / lengths) / lengths
        guess = (mix / mix.sum()) @ images[:held]
    return FixedPoint(image, residual, residual <= tolerance)


def find_distribution(
    improve: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    strictness: float = 1.0,
    max_steps: int = _MAX_STEPS,
) -> FixedPoint:
    """A fixed point among probability vectors. `improve` may overwrite its argument."""

    def step(guess: FloatArray) -> FloatArray:
        probability = improve(np.abs(guess))
        probability /= probability.sum()
        return probability

    def distance(move: FloatArray, _: FloatArray) -> float:
        return float(np.abs(move).sum())

    return _find_fixed_point(step, start, distance, TOLERANCE / strictness, max_steps)


def can_factorise(shape: tuple[int, ...]) -> bool:
    """It takes about states x bandwidth**2 operations, for states on a grid of this shape."""
    states = math.prod(shape)
    return states * (states / max(shape)) ** 2 <= _MAX_OPERATIONS


class Factorisation:
    """Q is singular. A tiny shift lets it be factorised, and iterating removes the error."""

    def __init__(self, generator: sparse.sparray) -> None:
        self._shift = 1e-12 * float(-generator.diagonal().min())
        shifted = self._shift * sparse.eye_array(generator.shape[0]) - generator
        self._factors = splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def stationary(self, start: FloatArray) -> FixedPoint:
        return find_distribution(lambda guess: self._factors.solve(guess, "T"), start, max_steps=20)

    def improve_values(self, excess: FloatArray, centred: FloatArray) -> FloatArray:
        """A step towards excess + Q h = 0. The shift magnifies any mean, so both must have none."""
        return self._factors.solve(excess + self._shift * centred)


def rate_type(space: StateSpace) -> type:
    """A large chain's time goes into reading rates. Single precision is far within `TOLERANCE`."""
    return float if space.size < _FEWEST_LARGE_STATES else np.float32


class Chain:
    """Coupled queues: constant arrival rates, and service rates that depend on the whole state.

    The full state can be reached from any other, so there is one recurrent class for any policy.
    `strictness` divides the tolerance of the sweeps.
    """

    def __init__(self, space: StateSpace, service: FloatArray, strictness: float = 1.0) -> None:
        self.space, self._strictness = space, strictness
        self.service = service = service.astype(rate_type(space), copy=False)
        self.arrival = space.network.arrival_rate[space.slices]
        has_room = (np.arange(size) < size - 1 for size in space.shape)
        admitted = [rate * room for rate, room in zip(self.arrival, has_room, strict=True)]
        self.outflow = space.sum_over_slices(admitted) + service.sum(axis=0, dtype=float)
        self._factorisation = None
        if can_factorise(space.shape):
            self._factorisation = Factorisation(self.generator())
        else:
            self._sweep_arguments = _grid_of(space), service, self.outflow
            self._events_per_s = self.arrival + service.mean(axis=1)

    def stationary(self, start: FloatArray | None = None) -> FixedPoint:
        """The probability of each state. The residual is the total change in the last step."""
        if self.outflow[-1] == 0:
            return FixedPoint(np.append(np.zeros(self.space.size - 1), 1.0), 0.0, True)
        if start is None:
            marginals = self.marginals(np.ones(self.space.size))
            start = product_over_slices(marginals) + 1e-200
        if self._factorisation:
            return self._factorisation.stationary(start)
        # A sweep moves the slowest slices least, so a small step proves less when paces differ.
        spread = self._events_per_s.max() / self._events_per_s.min()
        strictness = self._strictness * max(1.0, spread / 30)
        fast = find_distribution(self._aggregated, start, strictness, _MAX_STEPS_WITH_AGGREGATION)
        if fast.converged:
            return fast
        # Aggregation can overshoot where slices move in step, whereas plain sweeps always converge.
        start = fast.value if np.isfinite(fast.residual) else start
        return find_distribution(self._swept, start, 30 * strictness)

    def marginals(self, probability: FloatArray) -> list[FloatArray]:
        """Each slice's distribution of flows."""
        marginals, by_count = [], self.space.by_count
        for axis, service in enumerate(self.service):
            mass, completions = by_count(axis, probability), by_count(axis, probability * service)
            marginals.append(balanced_occupancy(self.arrival[axis], mass, completions))
        return marginals

    def relative_values(
        self, probability: FloatArray, cost: FloatArray, start: FloatArray
    ) -> FixedPoint:
        """h, zero in the empty state, with cost - J + Q h = 0. `probability` is `stationary`."""
        excess = cost - probability @ cost

        def step(guess: FloatArray) -> FloatArray:
            if self._factorisation:
                values = self._factorisation.improve_values(excess, guess - probability @ guess)
            else:
                values = guess.copy()
                _value_sweep(values, *self._sweep_arguments, excess)
            values -= values[0]
            return values

        def distance(move: FloatArray, values: FloatArray) -> float:
            return float(max(move.max(), -move.min()) / max(values.max(), -values.min(), 1e-300))

        # Callers use differences of h, which are far smaller than h itself.
        tolerance = TOLERANCE / 10 / self._strictness
        return _find_fixed_point(step, start, distance, tolerance, _MAX_STEPS)

    def generator(self) -> sparse.csc_array:
        """Q, the matrix of transition rates."""
        diagonals, offsets = [-self.outflow], [0]
        states = np.arange(self.space.size)
        for axis, stride in enumerate(self.space.strides):
            has_room = states // stride % self.space.shape[axis] < self.space.shape[axis] - 1
            diagonals += [self.arrival[axis] * has_room[:-stride], self.service[axis, stride:]]
            offsets += [stride, -stride]
        return sparse.diags_array(diagonals, offsets=offsets, format="csc")

    def _swept(self, probability: FloatArray) -> FloatArray:
        _balance_sweep(probability, *self._sweep_arguments)
        return probability

    def _aggregated(self, probability: FloatArray) -> FloatArray:
        """Sweeps are slow to move probability far. The small chain of a block does it at once."""
        self._swept(self._swept(probability))
        for block, axes, slots, rows in self._blocks:
            sums = np.zeros((len(rows), 1 + len(axes), rows.shape[1]))
            _add_by_slot(probability, self.service, axes, slots, sums)
            tallies = sums.swapaxes(0, 1)
            mass, *completions = (np.bincount(rows.ravel(), tally.ravel()) for tally in tallies)
            if (mass > 1e-280).all():
                balanced = Chain(block, np.array(completions) / mass).stationary().value
                factors = np.clip(balanced / mass, 1e-10, 1e10)
                _scale_by_slot(probability, slots, factors[rows])
        return probability

    @cached_property
    def _blocks(self) -> list[tuple[StateSpace, IntArray, IntArray, IntArray]]:
        """Slices of like speed, slowest last: their space and their axes, and where states fall.

        Runs of states that fall alike share a slot. A slot has the block's row for each state.
        """
        shape = np.array(self.space.shape)
        members: list[list[int]] = [[]]
        for axis in np.argsort(self._events_per_s, kind="stable").tolist():
            if members[-1] and shape[members[-1]].prod() * shape[axis] > _MAX_BLOCK_STATES:
                members.append([])
            members[-1].append(axis)
        blocks: list[tuple[StateSpace, IntArray, IntArray, IntArray]] = []
        for axes in map(np.array, reversed(members)):
            block_shape = tuple(shape[axes].tolist())
            block = StateSpace(self.space.network, self.space.slices[axes], block_shape)
            strides = np.bincount(axes, block.strides, len(shape))
            terms = [np.arange(n) * int(step) for n, step in zip(shape, strides, strict=True)]
            outer = int((self.space.strides >= _FEWEST_RUN_STATES).sum())
            starts, within = (
                reduce(np.add.outer, part, np.zeros(1, np.int64)).ravel()
                for part in (terms[:outer], terms[outer:])
            )
            distinct, slots = np.unique(starts, return_inverse=True)
            blocks.append((block, axes, slots, distinct[:, None] + within))
        return blocks
