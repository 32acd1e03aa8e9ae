"""Solve x = step(x), with Anderson acceleration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray

TOLERANCE = 1e-6
MAX_STEPS = 2_000
_MEMORY_BYTES = 400e6


class FixedPoint(NamedTuple):
    """The last iterate, how far its step moved, and whether that was within the tolerance."""

    value: FloatArray
    residual: float
    converged: bool


def find_fixed_point(
    step: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    distance: Callable[[FloatArray, FloatArray], float],
    tolerance: float,
    max_steps: int,
) -> FixedPoint:
    """Iterate, each time from the mix of recent iterates whose moves cancel best.

    Args:
        step: Returns a new array. It must accept a mix that lies outside its own range.
        distance: The size of a move, given the move and where it ended.
    """
    depth = int(np.clip(_MEMORY_BYTES // (16 * len(start)), 4, 20))
    # The moves only choose the mix, so for a large chain single precision will do.
    images = np.empty((depth, len(start)))
    moves = np.empty(images.shape, np.float32 if depth < 20 else float)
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
        mix = (
            np.linalg.solve(cosines + (1e-10 if depth == 20 else 1e-6) * np.eye(held), 1 / lengths)
            / lengths
        )
        guess = (mix / mix.sum()) @ images[:held]
    return FixedPoint(image, residual, residual <= tolerance)


def find_distribution(
    improve: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    strictness: float = 1.0,
    max_steps: int = MAX_STEPS,
) -> FixedPoint:
    """A fixed point among probability vectors.

    Args:
        improve: It may overwrite its argument.
        strictness: Divides the tolerance.
    """

    def step(guess: FloatArray) -> FloatArray:
        probability = improve(np.abs(guess))
        probability /= probability.sum()
        return probability

    def distance(move: FloatArray, _: FloatArray) -> float:
        return float(np.abs(move).sum())

    return find_fixed_point(step, start, distance, TOLERANCE / strictness, max_steps)
