"""Calendar days of a file, by their number or their date."""

import math
import re
from datetime import date, datetime, timedelta

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError

DAY_S = 86_400
_DAY = r"\s*(\d{4}-\d\d-\d\d|\d{1,5})\s*"
_DAYS = re.compile(rf"{_DAY}(?:(?:-|\.\.|:|/){_DAY})?")


def check_days(days: str) -> None:
    if not all(map(_DAYS.fullmatch, days.split(","))):
        raise InputError(f'days must be like "1-4", "5,6" or "2018-03-29..2018-03-31", not {days}.')


def has_dates(days: str | None) -> bool:
    return bool(re.search(r"\d{4}-\d\d-", days or ""))


def day_numbers(first: datetime, time_s: FloatArray) -> IntArray:
    """`time_s` counts from `first`, which is on day 1."""
    return ((seconds_of_day(first) + time_s + 1e-3) // DAY_S).astype(np.int64) + 1


def seconds_of_day(time: datetime) -> float:
    return (time - time.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()


def on_days(days: str | None, first: datetime, time_s: FloatArray, place: object) -> BoolArray:
    """`place` begins an error."""
    day = day_numbers(first, time_s)
    chosen, count = np.full(len(day), days is None), int(day.max())
    for part in days.split(",") if days else ():
        match = _DAYS.fullmatch(part)
        assert match
        low, high = (_day_number(end or match[1], first.date()) for end in match.groups())
        if not 1 <= low <= high <= count:
            raise InputError(
                f'{place}: days "{part.strip()}" is not in its days 1 to {count}, '
                f"which are {first.date()} to {first.date() + timedelta(count - 1)}."
            )
        chosen |= (low <= day) & (day <= high)
    if not chosen.any():
        raise InputError(f'{place}: it has no row on the days "{days}".')
    return chosen


def _day_number(text: str, first: date) -> float:
    try:
        return int(text) if text.isdigit() else (date.fromisoformat(text) - first).days + 1
    except ValueError:
        return math.nan
