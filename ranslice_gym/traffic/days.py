"""A file's calendar days, and several measured loads side by side at their true times."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from analytic import InputError, ResultWarning
from analytic.core.arrays import BoolArray, FloatArray, IntArray

DAY_S = 86_400
_DAY = r"\s*(\d{4}-\d\d-\d\d|\d{1,5})\s*"
_DAYS = re.compile(rf"{_DAY}(?:(?:-|\.\.|:|/){_DAY})?")
# Stretches of time, as seconds from the first file's start.
_Spans = list[tuple[float, float]]


class Timing(NamedTuple):
    """A load's rows from `start` on, of which those that are `chosen` are joined."""

    path: object
    start: datetime
    step_s: float
    chosen: BoolArray
    shift_s: float
    speed_up: float


class Layout(NamedTuple):
    """A cycle that is joined from stretches of time.

    Attributes:
        stretches: The hour of the day at which each begins, and its simulated seconds.
        steps: For each load, when in the cycle each of its chosen rows begins, and which.
    """

    stretches: list[tuple[float, float]]
    cycle_s: float
    steps: list[tuple[FloatArray, IntArray]]


def check_days(days: str) -> None:
    if not all(map(_DAYS.fullmatch, days.split(","))):
        raise InputError(f'days must be like "1-4", "5,6" or "2018-03-29..2018-03-31", not {days}.')


def has_dates(days: str | None) -> bool:
    return bool(re.search(r"\d{4}-\d\d-", days or ""))


def day_numbers(first: datetime, time_s: FloatArray) -> IntArray:
    """`time_s` counts from `first`, which is on day 1."""
    first_s = (first - first.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    return ((first_s + time_s + 1e-3) // DAY_S).astype(np.int64) + 1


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


def laid_out(timings: Sequence[Timing]) -> Layout:
    """Files that share some time are cut to it. Others must last alike, and meet by the hour."""
    first = timings[0]
    spans = [_spans(timing, first.start) for timing in timings]
    common, slack_s = spans[0], max(timing.step_s for timing in timings)
    for other in spans[1:]:
        common = [
            (max(a, c), min(b, d)) for a, b in common for c, d in other if max(a, c) < min(b, d)
        ]
    lengths_s = [sum(end - begin for begin, end in each) for each in (common, *spans)]
    is_true_time = lengths_s[0] >= min(2 * slack_s, *lengths_s[1:])
    if is_true_time and all(timing.speed_up == first.speed_up for timing in timings):
        if max(lengths_s) - lengths_s[0] > slack_s:
            message = (
                f"{timings[int(np.argmax(lengths_s[1:]))].path}: only the "
                f"{lengths_s[0] / 3_600:,.4g} hours that all measured loads have are used."
            )
            warnings.warn(message, ResultWarning, stacklevel=3)
        stretches = [[(_joined_s(each, a), b - a) for a, b in common] for each in spans]
        cycle_s = round(lengths_s[0] / first.step_s, 6) * (first.step_s / first.speed_up)
    else:
        common, cycle_s = spans[0], first.chosen.sum() * (first.step_s / first.speed_up)
        stretches = []
        for timing, its_spans, length_s in zip(timings, spans, lengths_s[1:], strict=True):
            _check_length(timing, first, cycle_s)
            lag_s = (common[0][0] - its_spans[0][0]) % DAY_S
            stretches.append([(lag_s if timing.speed_up == first.speed_up else 0, length_s)])
    steps = [_steps(*each, cycle_s) for each in zip(timings, stretches, strict=True)]
    starts = [first.start + timedelta(seconds=begin) for begin, _ in common]
    lasting_s = [(end - begin) / first.speed_up for begin, end in common]
    hours = [start.hour + start.minute / 60 for start in starts]
    return Layout(list(zip(hours, lasting_s, strict=True)), float(cycle_s), steps)


def _spans(timing: Timing, origin: datetime) -> _Spans:
    """A time with no zone is taken to be in the other's."""
    start = timing.start
    if (start.tzinfo is None) != (origin.tzinfo is None):
        start = start.replace(tzinfo=origin.tzinfo)
    edges = np.flatnonzero(np.diff(timing.chosen, prepend=False, append=False))
    edges_s = ((start - origin).total_seconds() + timing.step_s * edges).tolist()
    return list(zip(edges_s[::2], edges_s[1::2], strict=True))


def _joined_s(spans: _Spans, time_s: float) -> float:
    return sum(min(end, time_s) - begin for begin, end in spans if begin < time_s)


def _check_length(timing: Timing, first: Timing, cycle_s: float) -> None:
    step_s = timing.step_s / timing.speed_up
    length_s = timing.chosen.sum() * step_s
    if abs(length_s - cycle_s) > step_s + first.step_s / first.speed_up:
        raise InputError(
            f"{timing.path}: it lasts {length_s:g} simulated seconds, and {first.path} lasts "
            f"{cycle_s:g}. Give them the same days and speed_up."
        )


def _steps(timing: Timing, stretches: _Spans, cycle_s: float) -> tuple[FloatArray, IntArray]:
    """Each stretch is its start among the joined rows, and its length. A shift wraps around."""
    begins, rows, passed = [], [], 0.0
    for start_s, length_s in stretches:
        first = round((start_s - timing.shift_s) / timing.step_s, 6)
        count = round(length_s / timing.step_s, 6)
        numbers = np.arange(np.floor(first), first + count - 1e-6)
        begins.append(passed + (numbers - first).clip(0))
        rows.append(numbers.astype(np.int64) % timing.chosen.sum())
        passed += count
    return np.concatenate(begins) * cycle_s / passed, np.concatenate(rows)
