"""What stands for the volumes that a file leaves out."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray

_FEWEST_NIGHTS, _SHARE_OF_NIGHTS = 3, 0.7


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
    return is_missing & np.resize(
        nights >= np.maximum(_FEWEST_NIGHTS, _SHARE_OF_NIGHTS * days), size
    )


def bridge(values: FloatArray) -> int:
    """Fill a series' gaps by straight lines. Returns the longest, in slots."""
    known = np.flatnonzero(~np.isnan(values))
    values[:] = np.interp(np.arange(len(values)), known, values[known])
    return int(np.diff(known, prepend=-1, append=len(values)).max()) - 1
