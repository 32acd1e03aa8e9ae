"""Mend a series: counters that only rise, and the volumes that a file leaves out."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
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


_FEWEST_NIGHTS, _SHARE_OF_NIGHTS, _LONGEST_NIGHT = 3, 0.7, 8.5 / 24
# Over a longer gap, or a larger part of a short log, a straight line would invent the load.
_LONGEST_BRIDGE_S, _LONGEST_BRIDGE_SHARE, _SURELY_BRIDGED_STEPS = 3 * 3_600, 0.1, 3


def asleep(is_missing: BoolArray, slots_per_day: float) -> BoolArray:
    """The gaps of a series that come at the same time on most days."""
    per_day, size = round(slots_per_day), len(is_missing)
    if per_day < 2 or abs(slots_per_day - per_day) > 0.01 or size <= (_FEWEST_NIGHTS - 1) * per_day:
        return np.zeros(size, bool)
    by_day = np.full((-(-size // per_day), per_day), np.nan)
    by_day.flat[:size] = is_missing
    # A day with no row at all is an outage.
    is_outage = np.nanmin(by_day, axis=1) == 1
    nights, days = (
        np.nansum(by_day[~is_outage], axis=0),
        np.isfinite(by_day[~is_outage]).sum(axis=0),
    )
    is_night = nights >= np.maximum(_FEWEST_NIGHTS, _SHARE_OF_NIGHTS * days)
    # An export of office hours does not say that the rest of the day is idle.
    return is_missing & np.resize(is_night, size) & (is_night.mean() <= _LONGEST_NIGHT)


def whole_days(is_missing: BoolArray, day: IntArray) -> BoolArray:
    """The steps of the calendar days on which every step is missing."""
    return np.bincount(day, ~is_missing)[day] == 0


def too_long(is_missing: BoolArray, step_s: float) -> BoolArray:
    """The steps of the gaps that a straight line cannot stand for."""
    in_a_short_log = max(_LONGEST_BRIDGE_SHARE * len(is_missing), _SURELY_BRIDGED_STEPS)
    gap = np.cumsum(~is_missing)
    steps = np.bincount(gap, is_missing)[gap]
    return is_missing & (steps > min(_LONGEST_BRIDGE_S / step_s + 1e-3, in_a_short_log))


def longest(is_missing: BoolArray) -> int:
    """The steps of the longest gap."""
    return int(np.bincount(np.cumsum(~is_missing), is_missing).max())


def bridge(values: FloatArray) -> None:
    """Fill a series' gaps by straight lines."""
    known = np.flatnonzero(~np.isnan(values))
    values[:] = np.interp(np.arange(len(values)), known, values[known])
