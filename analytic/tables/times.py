"""When each row of a table is: from dates, a date beside an hour, Unix times, or plain seconds."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.tables.dates import DATE_ORDERS, day_format, is_date, moment
from analytic.tables.names import COLUMNS, SECONDS, mentions, words
from analytic.tables.numbers import number
from analytic.tables.reading import how_to_say
from analytic.tables.rows import Texts
from analytic.tables.table import Table

# "time" is the one that a table needs. The others complete it.
TIME = COLUMNS["time"]
DATE_AND_HOUR = {key: COLUMNS[key] for key in ("date", "hour", "minute", "year", "month")}

# From 1973 to 2103. No simulated time is as long, and each finer unit has a range of its own.
_UNIX_SECONDS, _UNITS_PER_SECOND = (1e8, 4.2e9), (1, 10**3, 10**6, 10**9)
# From 1995 to 2064.
_SPREADSHEET_EPOCH, _SPREADSHEET_DAYS = datetime(1899, 12, 30), (35_000, 60_000)
UNIX_EPOCH, _UNDATED = datetime(1970, 1, 1, tzinfo=UTC), datetime(2000, 1, 1)
_MICROSECOND, _HOUR_US, _DAY_US = timedelta(microseconds=1), 3_600 * 10**6, 86_400 * 10**6
_UNGROUPED = re.compile(r"\+?\d+([.,]\d*)?([eE][+-]?\d+)?")
_SPAN = re.compile(r"(.*\d:\d\d) ?(?:[-~\u2013]|to) ?(\d\d?:\d\d)")
_EXPECTED = "expected a date and time such as 2024-03-01 12:00:00.5, in one form for all rows"
# An order of day and month must make this much more of the time even than any other does.
_CLEAR_LEAD = 1.5


class Times(NamedTuple):
    """Each row's `seconds` from the `origin`. With none, they are the file's own plain seconds.

    Unless `is_day_sure`, day and month could be swapped, which changes none of the `seconds`.
    """

    origin: datetime | None
    seconds: FloatArray
    is_day_sure: bool = True


class _Moments(NamedTuple):
    """Each row's local time in µs from the year 1, or 0 if it has none, and its zone or NaN."""

    local_us: IntArray
    offset_s: FloatArray
    is_summer_time: BoolArray


def read_times(table: Table, is_series: bool) -> Times:
    """From the column "time", and those of `DATE_AND_HOUR` that the table has.

    Args:
        is_series: Rows come at even steps, and a bare number is no time unless it has a unit.
    """
    texts, name = table.texts("time"), set(words(table.label("time")))
    if {"year", "month"} <= table.columns.keys() and name == {"day"}:
        dates = table.texts("year").joined(table.texts("month"), "-")
        return _from_dates(table, "time", dates.joined(texts, "-"), is_series)
    if _are_dates(texts.distinct, name):
        return _from_dates(table, "time", texts, is_series)
    is_clock = ":" in texts.distinct[0] or texts.distinct[0].upper().endswith("M")
    could_be_hours = (is_series or "hour" in name) and not name & SECONDS.keys() - {"hours", "h"}
    if "date" in table.columns and (is_clock or (could_be_hours and _as_hours(texts.distinct))):
        clocks = _clocks(table, "time", _EXPECTED)
        return _from_dates(table, "date", _as_dates(table.texts("date")), is_series, clocks)
    if not is_clock:
        return _from_numbers(table, is_series)
    times = _placed(table, "time", _clocks(table, "time", _EXPECTED))
    if not is_series:
        cause = "this could be the next day; give each time its date"
        table.require("time", np.diff(times.seconds, prepend=0) > -43_200, cause)
    return times


def _are_dates(texts: list[str], name: set[str]) -> bool:
    """Digits alone are dates only if all are. Unless the column says so, a whole year must lead."""
    if not texts[0].isdecimal():
        return math.isnan(number(texts[0])) and any(map(is_date, _starts(texts[:3])))
    if len(texts[0]) not in (6, 8, 10, 12, 14) or name & SECONDS.keys():
        return False
    if not mentions(" ".join(name), "DATE day"):
        return all(re.match(r"(19[7-9]|20\d)\d[01]\d{3}", t) and is_date(t) for t in texts)
    return all(map(is_date, texts))


def _as_dates(texts: Texts) -> Texts:
    """A spreadsheet's day numbers become dates."""
    if not all(text.isdecimal() and len(text) == 5 for text in texts.distinct):
        return texts
    dates = [str(_SPREADSHEET_EPOCH + timedelta(int(text))) for text in texts.distinct]
    return Texts(dates, texts.codes)


def _as_hours(texts: list[str]) -> list[str] | None:
    """Whole hours, from 0 to 23 or from 1 to 24, or times with no colon, with all their digits."""
    texts = [re.sub(r"[.,]0+$", "", text) for text in texts]
    if not all(text.isdecimal() and len(text) <= 6 for text in texts):
        return None
    values, width = [int(text) for text in texts], max(map(len, texts))
    if width <= 2 and 24 in values and 0 not in values:
        texts = [str(value - 1) for value in values]
    texts = [text.zfill(width + width % 2) for text in texts]
    return texts if all(is_date(f"{_UNDATED.date()} {text}") for text in texts) else None


def _starts(texts: list[str]) -> list[str]:
    """Of spans such as 10:00-11:00. Their ends vary, as a time zone's offset hardly does."""
    if _SPAN.fullmatch(texts[0]):
        spans = [span for span in map(_SPAN.fullmatch, texts) if span]
        if len(spans) == len(texts) and len({span[2] for span in spans}) > 2:
            return [span[1] for span in spans]
    return texts


def _has_hours(table: Table) -> bool:
    """Any other column with "time" in its name may hold a duration."""
    return "hour" in table.columns and (
        ":" in table.texts("hour").distinct[0] or "time" not in words(table.label("hour"))
    )


def _clocks(table: Table, key: str, expected: str) -> _Moments:
    """A column of times of day, all on the day `_UNDATED`."""
    distinct, codes = table.texts(key)
    dated = [f"{_UNDATED.date()} {text}" for text in _as_hours(distinct) or distinct]
    clocks = _moments(Texts(dated, codes), ["ymd"])["ymd"]
    table.require(key, (clocks.local_us > 0) & table.texts(key).where(bool), expected)
    return clocks


def _from_dates(
    table: Table, key: str, dates: Texts, is_series: bool, clocks: _Moments | None = None
) -> Times:
    """Day and month are taken in the order that alone is valid, or else gives the evenest times."""
    readings = _valid_readings(table, key, dates)
    has_clock = any((moments.local_us % _DAY_US).any() for moments in readings.values())
    if not (clocks or has_clock) and _has_hours(table):
        clocks = _clocks(table, "hour", "expected an hour of the day")
    if clocks:
        clock_us = clocks.local_us - (_UNDATED - datetime.min) // _MICROSECOND
        if "minute" in table.columns and not (clock_us % _HOUR_US).any():
            clock_us += np.rint(6e7 * table.numbers("minute")[0]).astype(np.int64)
        for order, (local_us, *_) in readings.items():
            readings[order] = clocks._replace(local_us=local_us - local_us % _DAY_US + clock_us)
    times = {order: _placed(table, key, moments) for order, moments in readings.items()}
    first, *others = times.values()
    if all(np.array_equal(other.seconds, first.seconds) for other in others):
        is_dotted = "dmy" in times and "." in dates.distinct[0][:3]
        is_sure = is_dotted or all(other.origin == first.origin for other in others)
        return first._replace(is_day_sure=is_sure)
    judge = _evenness if is_series else _has_no_idle_day
    evenness = {order: judge(times[order].seconds) for order in times}
    second, best = sorted(evenness, key=evenness.__getitem__)[-2:]
    if evenness[best] < max(0.5, _CLEAR_LEAD * evenness[second]):
        advice = how_to_say("date_order", best) + f" (or {second})"
        cause = f"either the day or the month could come first; say {advice}"
        table.require(key, times[best].seconds == times[second].seconds, cause)
    return times[best]


def _valid_readings(table: Table, key: str, dates: Texts) -> dict[str, _Moments]:
    """Under each order of day, month and year in which every row is a date."""
    stated = table.source.reading.date_order
    readings = _moments(dates, [stated] if stated else DATE_ORDERS)
    best = max((moments.local_us for moments in readings.values()), key=np.count_nonzero)
    table.require(key, best > 0, f"no date in the order {stated}" if stated else _EXPECTED)
    readings = {order: moments for order, moments in readings.items() if moments.local_us.all()}
    if "ymd" in readings and re.match(r"\d\d?[/.]", table.texts(key).distinct[0]):
        # A short year seldom leads between these marks, unless the rows would else span years.
        days = {order: int(np.ptp(readings[order].local_us // _DAY_US)) for order in readings}
        if any(days[order] < max(365, days["ymd"]) for order in days.keys() - {"ymd"}):
            del readings["ymd"]
    return readings


def _moments(texts: Texts, orders: Sequence[str]) -> dict[str, _Moments]:
    """The column under each of these orders. All rows spell their day as the first does."""
    starts = _starts(texts.distinct)
    days = {order: day_format(starts[texts.codes[0]], order) for order in orders}
    readings, is_summer_time = {}, texts.where(lambda text: text.endswith(" DST"))
    for day in set(days.values()):
        moments = [(day and moment(text, day)) or datetime.min for text in starts]
        local_us = [(each.replace(tzinfo=None) - datetime.min) // _MICROSECOND for each in moments]
        offsets = map(datetime.utcoffset, moments)
        offset_s = [np.nan if offset is None else offset.total_seconds() for offset in offsets]
        by_row = np.array(local_us)[texts.codes], np.array(offset_s)[texts.codes]
        readings[day] = _Moments(*by_row, is_summer_time)
    return {order: readings[day] for order, day in days.items()}


def _placed(table: Table, key: str, moments: _Moments) -> Times:
    is_zoned = ~np.isnan(moments.offset_s)
    table.require(key, is_zoned == is_zoned[0], "give a time zone in every row, or in none")
    true_us = moments.local_us - 10**6 * np.nan_to_num(moments.offset_s).astype(np.int64)
    true_us -= _HOUR_US * (moments.is_summer_time & ~is_zoned)
    first = int(true_us.argmin())
    zone = timezone(timedelta(seconds=moments.offset_s[first])) if is_zoned[0] else None
    origin = datetime(1, 1, 1, tzinfo=zone) + int(moments.local_us[first]) * _MICROSECOND
    return Times(origin, (true_us - true_us[first]) / 1e6)


def _has_no_idle_day(seconds: FloatArray) -> float:
    return float(np.diff(np.sort(seconds)).max(initial=0) < 86_400)


def _evenness(seconds: FloatArray) -> float:
    """The share of the whole span that steps of the usual length take up."""
    steps_s = np.diff(np.unique(seconds))
    if not len(steps_s):
        return 1.0
    usual_s = float(np.quantile(steps_s, 0.5, method="lower"))
    # A clock jitters, but months are not to pass for even.
    is_usual = np.abs(steps_s - usual_s) <= min(0.25 * usual_s, 3_600)
    return float(steps_s[is_usual].sum() / steps_s.sum())


def _are_whole_seconds(days: FloatArray) -> bool:
    return bool((np.abs(days * 86_400 - np.rint(days * 86_400)) < 0.05).all())


def _are_days(table: Table, values: FloatArray) -> bool:
    """A spreadsheet's day numbers have the size of the seconds since midnight of a working day."""
    name, has_long_fractions = table.label("time"), (np.abs(values - values.round(4)) > 1e-7).any()
    fit_as_days = has_long_fractions and len(values) > 3 and _are_whole_seconds(values)
    if "date" in name.casefold() or fit_as_days:
        return True
    if has_long_fractions and np.ptp(values) < 1:
        raise InputError(
            f'{table.path}: "{name}" could hold seconds or a spreadsheet\'s day numbers. Name it '
            "time_s or date."
        )
    return False


def _from_numbers(table: Table, is_series: bool) -> Times:
    (values,), unit_s = table.numbers("time"), table.factor("time", SECONDS)
    table.require("time", values >= 0, "a time may not be negative")
    first, last = _SPREADSHEET_DAYS
    could_be_days = unit_s is None and first < values.min() and values.max() < last
    if could_be_days and (is_series or _are_days(table, values)):
        if "hour" in table.columns and not (values % 1).any():
            return _from_dates(table, "time", _as_dates(table.texts("time")), is_series)
        seconds = (values * 86_400).round(0 if is_series or _are_whole_seconds(values) else 3)
        return Times(_SPREADSHEET_EPOCH + timedelta(seconds=seconds.min()), seconds - seconds.min())
    if np.median(values) * min(unit_s or 1, 1) < _UNIX_SECONDS[0]:
        is_plain = values * min(unit_s or 1, 1) < _UNIX_SECONDS[0]
        table.require("time", is_plain, "the file has both seconds and Unix times; use one")
        cause = "this number has no unit; write dates, or seconds in a column named time_s"
        table.require("time", np.full(len(values), bool(unit_s) or not is_series), cause)
        return Times(None, values * (unit_s or 1))
    return _from_unix_times(table, values)


def _from_unix_times(table: Table, values: FloatArray) -> Times:
    (low, high), middle = _UNIX_SECONDS, np.median(values)
    per_second = next((count for count in _UNITS_PER_SECOND if middle < high * count), 1)
    is_unix = (values >= low * per_second) & (values < high * per_second)
    cause = "expected a Unix time in s, ms, µs or ns, in one unit for all rows"
    table.require("time", is_unix, cause)
    distinct, codes = table.texts("time")
    # A float holds a Unix time only to a fifth of a microsecond.
    exact = [
        Decimal(text.replace(",", ".") if _UNGROUPED.fullmatch(text) else str(values[row]))
        for text, row in zip(distinct, np.unique(codes, return_index=True)[1], strict=True)
    ]
    if all(int(time.as_tuple().exponent) > 0 for time in exact):
        cause = "a spreadsheet has rounded this time; save the column with all its digits"
        table.require("time", np.zeros(len(codes), bool), cause)
    origin = min(exact)
    seconds = np.array([float((time - origin) / per_second) for time in exact])
    return Times(UNIX_EPOCH + timedelta(seconds=float(origin / per_second)), seconds[codes])
