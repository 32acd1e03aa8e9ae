"""A coarse quadrature that stands in for a cell's many locations, whichever neighbours transmit.

Locations are drawn by strata. Their weights are then calibrated, as a survey's are: moved as little
as possible until the mean time per bit is right for many patterns of active neighbours.
"""

from functools import lru_cache

import numpy as np
import scipy

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.intrinsics import log1p_float32
from analytic.core.jit import vectorised
from analytic.network.radio.rate_kernels import curve_knots, seconds_and_slope, to_seconds_on_curve
from analytic.network.radio.rate_model import POINT_BLOCK
from analytic.network.scenario.schema import Radio

# Sizes are tried in turn, until every pattern that was held out of the calibration is this close.
_SIZES = tuple(POINT_BLOCK * blocks for blocks in (2, 3, 4, 6, 10))
_TOLERANCE = 0.005
_RIDGE = 2e-4
# So few neighbours get a table of rates, whose speed does not depend on the quadrature's size.
_FEW_NEIGHBOURS = 8
_CALIBRATION_ROUNDS = 4


def thin(
    radio: Radio, weights: FloatArray, noise: FloatArray, interference: FloatArray
) -> tuple[IntArray, FloatArray]:
    """The locations to keep, and their weights.

    Args:
        noise: Noise over signal at each location.
        interference: Each neighbour's power over the signal, shape (neighbours, locations).
    """
    if len(weights) <= _SIZES[0]:
        return np.arange(len(weights)), weights
    patterns, fitted = _patterns(len(interference))
    seconds = patterns @ interference.astype(np.float32)
    if radio.link_curve is None:
        _to_seconds(seconds, noise.astype(np.float32), np.float32(radio.sinr_efficiency))
    else:
        to_seconds_on_curve(curve_knots(radio), seconds, noise.astype(np.float32))
    means = np.einsum("ij,j->i", seconds, weights)
    order, chances = _strata(radio, weights, noise, interference)
    for size in _SIZES[2:] if len(interference) <= _FEW_NEIGHBOURS else _SIZES:
        if size >= len(weights):
            return np.arange(len(weights)), weights
        drawn, times = np.unique(systematic_sample(chances[order], size), return_counts=True)
        kept = order[drawn]
        ratios = seconds[:, kept] / means[:, None]
        calibrated = _calibrated(ratios[:fitted], times * weights[kept] / chances[kept])
        if np.abs(ratios @ calibrated - 1).max() <= _TOLERANCE:
            break
    return kept, calibrated


def systematic_sample(chances: FloatArray, size: int) -> IntArray:
    """Indices at even steps along the running sum of their chances."""
    running = chances.cumsum()
    # An irrational offset keeps the steps off the sums of round weights, where rounding decides.
    return np.searchsorted(running, (np.arange(size) + 0.5**0.5) / size * running[-1])


def _strata(
    radio: Radio, weights: FloatArray, noise: FloatArray, interference: FloatArray
) -> tuple[IntArray, FloatArray]:
    """An order that keeps like locations together, and a chance for each.

    A location is likelier to be drawn where it is slow, or where it hears a neighbour that few do.
    """
    clear, _ = seconds_and_slope(radio, noise)
    loaded, _ = seconds_and_slope(radio, noise + interference.sum(axis=0))
    importance = clear / (clear * weights).sum() + loaded / (loaded * weights).sum()
    dominant = np.zeros(len(weights), int)
    if len(interference):
        totals = np.einsum("ij,j->i", interference, weights)
        prominence = interference / np.sqrt(totals + 1e-300)[:, None]
        dominant, most = prominence.argmax(axis=0), prominence.max(axis=0)
        importance += most / max((most * weights).sum(), 1e-300)
    return np.lexsort((clear, dominant)), weights * importance


def _calibrated(ratios: FloatArray, weights: FloatArray) -> FloatArray:
    """Positive weights near the given ones, under which every row of `ratios` averages to 1."""
    # The total weight and the interference-free rate, the first row, matter most.
    rows = np.vstack([np.full(len(weights), 30.0), 30 * ratios[0], ratios[1:]])
    targets = np.append([30.0, 30.0], np.ones(len(ratios) - 1))
    weights = weights / weights.sum()
    products = rows.T @ rows
    for _ in range(_CALIBRATION_ROUNDS):
        penalty = np.diag(_RIDGE / weights)
        errors = targets - rows @ weights
        step = scipy.linalg.solve(products + penalty, rows.T @ errors, assume_a="pos")
        weights = np.maximum(weights + step, weights / 20)
    return weights / weights.sum()


@lru_cache(maxsize=128)
def _patterns(neighbours: int) -> tuple[FloatArray, int]:
    """Overlaps of the active neighbours, a row per pattern, and how many rows are for fitting."""
    generator = np.random.default_rng(neighbours)
    fitted, held_out = 8 + 6 * neighbours, 8 + 2 * neighbours
    shape = fitted + held_out, neighbours
    activity = 0.03 + 0.97 * generator.random((shape[0], 1)) ** 2
    overlaps = np.where(generator.random((shape[0], 1)) < 0.8, 1, generator.random(shape) ** 2)
    drawn = (generator.random(shape) < activity) * overlaps
    fixed = np.vstack([np.zeros(neighbours), np.ones(neighbours), np.eye(neighbours)])
    return np.vstack([fixed, drawn]).astype(np.float32), len(fixed) + fitted


@vectorised
def _to_seconds(interference: FloatArray, noise: FloatArray, sinr_efficiency: np.float32) -> None:
    """Replace each pattern's interference with the time that it takes to send a nat per hertz."""
    for row in interference:
        for point in range(len(row)):
            nats = log1p_float32(sinr_efficiency / (noise[point] + row[point]))
            row[point] = np.float32(1) / nats
