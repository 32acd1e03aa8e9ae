"""Counters that only rise, until they are reset or wrap around."""

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.tables.names import phrases
from analytic.tables.units import is_rate

_FEWEST_RISES, _FEWEST_HINTED_RISES, _RISES_PER_RESET = 16, 3, 8
_HINTS = {"cumulative", "cum", "accumulated", "counter", "octets"}
_WRAPS = 2.0**32, 2.0**64


def is_cumulative(values: FloatArray, name: str) -> bool:
    """From a row per series, with NaN where there is no reading. A straight ramp is no counter."""
    if is_rate(name):
        return False
    series, slots = np.nonzero(~np.isnan(values))
    readings = values[series, slots]
    is_step = np.diff(series) == 0
    before, after = readings[:-1][is_step], readings[1:][is_step]
    rises, falls = ((after - before) / np.diff(slots)[is_step])[after > before], after < before
    if len(rises) < max(_FEWEST_HINTED_RISES, _RISES_PER_RESET * falls.sum()):
        return False
    if (after[falls] > before[falls] / 2).sum() > 0.2 * falls.sum():
        return False
    if _HINTS & phrases(name):
        return True
    is_far_from_zero = rises.sum() < 0.1 * readings.min()
    is_ramp = np.isclose(rises, np.median(rises), rtol=1e-3).mean() > 0.9
    is_long = len(rises) >= _FEWEST_RISES and (readings == 0).mean() < 0.25
    return bool((is_far_from_zero and np.ptp(rises)) or (is_long and not is_ramp))


def increments(values: FloatArray) -> tuple[FloatArray, int]:
    """From each reading to the next, spread over any gap, and the number of resets."""
    found, resets = np.full((len(values), values.shape[1] - 1), np.nan), 0
    for own, row in zip(values, found, strict=True):
        slots = np.flatnonzero(~np.isnan(own))
        if len(slots) < 2:
            continue
        rises, gaps, after = np.diff(own[slots]), np.diff(slots), own[slots[1:]]
        has_fallen, most = rises < 0, 2 * (rises / gaps).max()
        # What came before a reset is lost, so the new reading is the least that it can be.
        counted = np.where(has_fallen, after, rises)
        for wrap in _WRAPS:
            has_wrapped = has_fallen & (after - rises < wrap) & (rises + wrap <= most * gaps)
            counted[has_wrapped] = rises[has_wrapped] + wrap
        row[slots[0] : slots[-1]] = np.repeat(counted / gaps, gaps)
        resets += int(has_fallen.sum())
    return found, resets
