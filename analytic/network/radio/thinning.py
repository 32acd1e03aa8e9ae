"""A coarse quadrature that stands in for a cell's many locations, whichever neighbours transmit.

Locations are drawn by strata. Their weights are then calibrated, as a survey's are: moved as little
as possible until the mean time per bit is right for many patterns of active neighbours.
"""

from functools import lru_cache

import numpy as np
import scipy

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.core.intrinsics import log1p_float32
from analytic.core.jit import kernel, vectorised
from analytic.network.radio.rate_kernels import curve_knots, nats_on_curve, seconds_and_slope
from analytic.network.radio.rate_model import POINT_BLOCK
from analytic.network.scenario.schema import Radio

# Sizes are tried in turn, until every pattern that was held out of the calibration is this close.
_SIZES = tuple(POINT_BLOCK * blocks for blocks in (2, 3, 4, 6, 10))
_TOLERANCE = 0.005
_RIDGE = 2e-4
# So few neighbours get a table of rates, whose speed does not depend on the quadrature's size.
_FEW_NEIGHBOURS = 8
_CALIBRATION_ROUNDS = 4
# The locations whose patterns fit in a core's cache, and the bits of a float that a table skips.
_AT_A_TIME, _SKIPPED_BITS = 256, 13


def thin(
    radio: Radio,
    weights: FloatArray,
    noise: FloatArray,
    interference: FloatArray,
    effort: float = 1,
) -> tuple[IntArray, FloatArray]:
    """The locations to keep, and their weights.

    Args:
        noise: Noise over signal at each location.
        interference: Each neighbour's power over the signal, shape (neighbours, locations).
        effort: Divides the tolerance.
    """
    if len(weights) <= _SIZES[0]:
        return np.arange(len(weights)), weights
    patterns, fitted = _patterns(len(interference))

    def seconds_at(places: IntArray | slice) -> FloatArray:
        seconds = patterns @ interference[:, places].astype(np.float32)
        noise_there = noise[places].astype(np.float32)
        if radio.link_curve is None:
            _to_seconds(seconds, noise_there, np.float32(radio.sinr_efficiency))
        else:
            _look_up_seconds(*_seconds_table(radio), seconds, noise_there)
        return seconds

    parts = [slice(first, first + _AT_A_TIME) for first in range(0, len(weights), _AT_A_TIME)]
    means = np.sum([np.einsum("ij,j", seconds_at(part), weights[part]) for part in parts], axis=0)
    order, chances = _strata(radio, weights, noise, interference)
    for size in _SIZES[2:] if len(interference) <= _FEW_NEIGHBOURS else _SIZES:
        if size >= len(weights):
            return np.arange(len(weights)), weights
        drawn, times = np.unique(systematic_sample(chances[order], size), return_counts=True)
        kept = order[drawn]
        ratios = seconds_at(kept) / means[:, None]
        calibrated = _calibrated(ratios[:fitted], times * weights[kept] / chances[kept])
        if np.abs(ratios @ calibrated - 1).max() <= _TOLERANCE / effort:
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
        matrix, errors = products.copy(), targets - rows @ weights
        matrix[np.diag_indices_from(matrix)] += _RIDGE / weights
        step = scipy.linalg.lapack.dposv(matrix.T, rows.T @ errors, lower=1, overwrite_a=1)[1]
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


@lru_cache(maxsize=16)
def _seconds_table(radio: Radio) -> tuple[Records, FloatArray]:
    """The link curve, and its straight pieces by the leading bits of the inverse SINR.

    A piece is its start, its time per nat there, and its slope, which is NaN if it holds a knot.
    """
    curve = curve_knots(radio)
    bins = np.exp(-curve["log_sinr"]).astype(np.float32).view(np.int32) >> _SKIPPED_BITS
    starts = (np.arange(bins.min() - 1, bins.max() + 3, dtype=np.int32) << _SKIPPED_BITS).view("f4")
    seconds = 1 / np.interp(-np.log(starts, dtype=float), curve["log_sinr"], curve["nats"])
    slopes = np.diff(seconds) / np.diff(starts)
    slopes[bins - bins.min() + 1] = np.nan
    return curve, np.c_[starts[:-1], seconds[:-1], slopes].astype(np.float32, order="C")


@kernel
def _look_up_seconds(
    curve: Records, table: FloatArray, interference: FloatArray, noise: FloatArray
) -> None:
    """As `_to_seconds`, on a link curve. The table spares a logarithm, and is as precise."""
    first = int(np.float32(table[0, 0]).view(np.int32) >> _SKIPPED_BITS)
    for row in interference:
        for point in range(len(row)):
            inverse_sinr = np.float32(noise[point] + row[point])
            leading = int(inverse_sinr.view(np.int32) >> _SKIPPED_BITS)
            piece = np.uint64(min(max(leading - first, 0), len(table) - 1))
            seconds = table[piece, 1] + table[piece, 2] * (inverse_sinr - table[piece, 0])
            if np.isnan(seconds):
                seconds = np.float32(1 / nats_on_curve(curve, np.float64(inverse_sinr)))
            row[point] = seconds


@vectorised
def _to_seconds(interference: FloatArray, noise: FloatArray, sinr_efficiency: np.float32) -> None:
    """Replace each pattern's interference with the time that it takes to send a nat per hertz."""
    for row in interference:
        for point in range(len(row)):
            nats = log1p_float32(sinr_efficiency / (noise[point] + row[point]))
            row[point] = np.float32(1) / nats
