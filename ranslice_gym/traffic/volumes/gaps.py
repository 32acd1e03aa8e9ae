"""What stands for the volumes that a file leaves out."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray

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
