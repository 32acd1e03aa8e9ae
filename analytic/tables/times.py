"""When each row of a table is: from dates, a date beside an hour, Unix times, or plain seconds."""

import re
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.tables import numbers
from analytic.tables.dates import MICROSECONDS_PER_DAY, Clock, Days, moment, time_of_day
from analytic.tables.names import Column, words
from analytic.tables.reading import DATE_ORDERS, how_to_say
from analytic.tables.rows import Texts
from analytic.tables.table import Table
from analytic.tables.units import SECONDS

_NOT_A_START = "zone end stop finish finished ended duration delay elapsed response service waiting"
# "time" is the one that a table needs. The others complete it.
TIME = Column(
    "time timestamp datetime date times ts epoch day fecha datum data zeit zeitstempel 时间 日期",
    "timestamp datetime time date epoch starttime period interval zeit datum fecha 时间 日期",
    f"{_NOT_A_START} up down avail available length id granularity",
    "start begin arrival 开始",
)
DATE_AND_HOUR = {
    "date": Column("date day datum fecha data 日期", "date", _NOT_A_START, "start begin"),
    "hour": Column(
        "hour hours hr hh hourofday stunde heure hora uhrzeit 小时",
        "hour time",
        f"busy per {_NOT_A_START}",
    ),
    "minute": Column("minute minutes"),
    "year": Column("year"),
    "month": Column("month"),
}

# From 1973 to 2103. No simulated time is as long, and each finer unit has a range of its own.
_UNIX_SECONDS, _UNITS_PER_SECOND = (1e8, 4.2e9), (1, 10**3, 10**6, 10**9)
# From 1995 to 2064.
_SPREADSHEET_EPOCH, _SPREADSHEET_DAYS = datetime(1899, 12, 30), (35_000, 60_000)
UNIX_EPOCH, _UNDATED = datetime(1970, 1, 1, tzinfo=UTC), datetime(2000, 1, 1).toordinal()
_SPAN = re.compile(r"(.*\d:\d\d) ?(?:[-~\u2013]|to) ?(\d\d?:\d\d)")
_EXPECTED = "expected a date and time such as 2024-03-01 12:00:00.5, in one form for all rows"
# An order of day and month must make this much more of the time even than any other does.
_CLEAR_LEAD = 1.5


class Times(NamedTuple):
    """Each row's `seconds` from the `origin`. With none, they are the file's own plain seconds.

    Attributes:
        is_day_sure: If not, day and month could be swapped, which changes none of the `seconds`.
    """

    origin: datetime | None
    seconds: FloatArray
    is_day_sure: bool = True


def read_times(table: Table, is_series: bool) -> Times:
    """From the column "time", and those of `DATE_AND_HOUR` that the table has.

    Args:
        is_series: Rows come at even steps, and a bare number is no time unless it has a unit.
    """
    texts, name = table.texts("time"), set(words(table.label("time")))
    if {"year", "month"} <= table.columns.keys() and name == {"day"}:
        dates = table.texts("year").joined(table.texts("month"), "-")
        return _from_dates(table, "time", dates.joined(texts, "-"), is_series)
    if _holds_dates(table, "time"):
        return _from_dates(table, "time", texts, is_series)
    could_be_hours = (is_series or "hour" in name) and not name & SECONDS.keys() - {"hours", "h"}
    if could_be_hours and "date" in table.columns and (clocks := _hours(texts)):
        return _from_dates(table, "date", _as_dates(table, "date"), is_series, ("time", clocks))
    if ":" not in texts.distinct[0] and not texts.distinct[0].upper().endswith("M"):
        return _from_numbers(table, is_series)
    clocks = [time_of_day(own) for own in _starts(texts.distinct)]
    table.require("time", np.array([own is not None for own in clocks])[texts.codes], _EXPECTED)
    if "date" in table.columns:
        return _from_dates(table, "date", _as_dates(table, "date"), is_series, ("time", clocks))
    days = np.full(len(table), _UNDATED)
    times = _placed(table, "time", days, *_clock_columns(clocks, texts.codes))
    if not is_series:
        cause = "this could be the next day; give each time its date"
        table.require("time", np.diff(times.seconds, prepend=0) > -43_200, cause)
    return times


def _holds_dates(table: Table, key: str) -> bool:
    """Digits alone are dates only if all are. Six of them need a column that is named so."""
    texts, name = table.texts(key).distinct, set(words(table.label(key)))
    if not texts[0].isdecimal():
        if not np.isnan(numbers.number(texts[0])):
            return False
        return any(map(moment, _starts(texts[:3])))
    is_named = bool(name & {"date", "day", "datum", "fecha"})
    if len(texts[0]) not in (6, 8, 10, 12, 14) or name & SECONDS.keys():
        return False
    found = (moment(text) for text in texts)
    return all(own and (is_named or (own[0][-1] and len(texts[0]) > 6)) for own in found)


def _as_dates(table: Table, key: str) -> Texts:
    """A spreadsheet's day numbers become dates."""
    distinct, codes = table.texts(key)
    if not all(text.isdecimal() and len(text) == 5 for text in distinct):
        return Texts(distinct, codes)
    return Texts(
        [str((_SPREADSHEET_EPOCH + timedelta(int(own))).date()) for own in distinct], codes
    )


def _starts(texts: list[str]) -> list[str]:
    """Of spans such as 10:00-11:00. Their ends vary, as a time zone's offset hardly does."""
    if not _SPAN.fullmatch(texts[0]):
        return texts
    spans = [match for match in map(_SPAN.fullmatch, texts) if match]
    return (
        [own[1] for own in spans]
        if len(spans) == len(texts) and len({own[2] for own in spans}) > 2
        else texts
    )


def _hours(texts: Texts) -> list[Clock | None] | None:
    """A column of whole hours, from 0 to 23 or from 1 to 24, or of times with no colon."""
    distinct = [re.sub(r"[.,]0+$", "", text) for text in texts.distinct]
    if not all(text.isdecimal() and len(text) <= 6 for text in distinct):
        return None
    values, width = [int(text) for text in distinct], max(map(len, distinct))
    if width <= 2:
        distinct = [str(value - (24 in values and 0 not in values)) for value in values]
    clocks = [time_of_day(text.zfill(width + width % 2)) for text in distinct]
    return clocks if all(own is not None for own in clocks) else None


def _clock_columns(clocks: list[Clock | None], codes: IntArray) -> tuple[IntArray, FloatArray]:
    """Each row's microseconds into its day, and its zone's offset or NaN."""
    known = [own or Clock() for own in clocks]
    offsets_s = np.array([own.offset_s for own in known], float)
    return np.array([own.microseconds for own in known], np.int64)[codes], offsets_s[codes]


def _from_dates(
    table: Table,
    key: str,
    texts: Texts,
    is_series: bool,
    beside: tuple[str, list[Clock | None]] | None = None,
) -> Times:
    """`beside` is a column of times of day, with what its distinct texts say."""
    read = [moment(text) or ((0, 0, 0), None) for text in _starts(texts.distinct)]
    microseconds, offsets_s = _clock_columns([own for _, own in read], texts.codes)
    if not beside and "hour" in table.columns and not microseconds.any():
        hours = table.texts("hour")
        # Any other column with "time" in its name may hold a duration.
        if ":" in hours.distinct[0] or "time" not in words(table.label("hour")):
            beside = "hour", _hours(hours) or [time_of_day(own) for own in _starts(hours.distinct)]
            is_hour = np.array([own is not None for own in beside[1]])[hours.codes]
            table.require("hour", is_hour, "expected an hour of the day")
    if beside:
        microseconds, offsets_s = _clock_columns(beside[1], table.texts(beside[0]).codes)
        if "minute" in table.columns and not (microseconds % (3_600 * 10**6)).any():
            microseconds = microseconds + np.rint(6e7 * table.numbers("minute")[0]).astype(np.int64)
    orders = _possible_orders(table, key, [own for own, _ in read], texts.codes)
    found = {
        own: _placed(table, key, days, microseconds, offsets_s) for own, days in orders.items()
    }
    first, *others = found.values()
    is_dotted = "dmy" in found and "." in texts.distinct[0][:3]
    if all(np.array_equal(own.seconds, first.seconds) for own in others):
        is_sure = is_dotted or all(own.origin == first.origin for own in others)
        return first._replace(is_day_sure=is_sure)
    judge = _evenness if is_series else _has_no_idle_day
    evenness = {order: judge(own.seconds) for order, own in found.items()}
    second, best = sorted(evenness, key=evenness.__getitem__)[-2:]
    if evenness[best] >= max(0.5, _CLEAR_LEAD * evenness[second]):
        return found[best]
    advice = how_to_say("date_order", best) + f" (or {second})"
    cause = f"either the day or the month could come first; say {advice}"
    table.require(key, found[best].seconds == found[second].seconds, cause)
    return found[best]


def _possible_orders(
    table: Table, key: str, days: list[Days], codes: IntArray
) -> dict[str, IntArray]:
    """Each row's day, under each order in which every row is a date."""
    ordinals, stated = np.array(days, np.int64).T, table.source.reading.date_order
    # A whole year in front, or a month's name, leaves no choice.
    is_plain = ~ordinals[:2].any(axis=0)
    by_order = dict(zip(DATE_ORDERS, np.where(is_plain, ordinals[2], ordinals), strict=True))
    if stated:
        by_order = {stated: by_order[stated]}
    elif re.match(r"\d\d?[/.]", table.texts(key).distinct[0]) and by_order["ymd"].all():
        # A short year seldom leads between these marks, unless the rows would else span years.
        spans = [np.ptp(by_order[own]) for own in DATE_ORDERS[:2] if by_order[own].all()]
        if spans and min(spans) < max(365, np.ptp(by_order["ymd"])):
            del by_order["ymd"]
    best = max(by_order.values(), key=np.count_nonzero)
    table.require(key, best[codes] > 0, f"no date in the order {stated}" if stated else _EXPECTED)
    return {order: own[codes] for order, own in by_order.items() if own.all()}


def _placed(
    table: Table, key: str, days: IntArray, microseconds: IntArray, offsets_s: FloatArray
) -> Times:
    is_zoned = ~np.isnan(offsets_s)
    table.require(key, is_zoned == is_zoned[0], "give a time zone in every row, or in none")
    local = (days - 1) * MICROSECONDS_PER_DAY + microseconds
    true = local - 10**6 * np.nan_to_num(offsets_s).astype(np.int64)
    first = int(true.argmin())
    zone = timezone(timedelta(seconds=offsets_s[first])) if is_zoned[0] else None
    origin = datetime(1, 1, 1, tzinfo=zone) + timedelta(microseconds=int(local[first]))
    return Times(origin, (true - true[first]) / 1e6)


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
    if "date" in name.casefold() or (
        has_long_fractions and len(values) > 3 and _are_whole_seconds(values)
    ):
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
    (low, high), middle = _UNIX_SECONDS, np.median(values)
    first, last = _SPREADSHEET_DAYS
    could_be_days = unit_s is None and first < values.min() and values.max() < last
    if could_be_days and (is_series or _are_days(table, values)):
        if "hour" in table.columns and not (values % 1).any():
            return _from_dates(table, "time", _as_dates(table, "time"), is_series)
        seconds = (
            np.rint(values * 86_400)
            if is_series or _are_whole_seconds(values)
            else (values * 86_400).round(3)
        )
        return Times(_SPREADSHEET_EPOCH + timedelta(seconds=seconds.min()), seconds - seconds.min())
    if middle * min(unit_s or 1, 1) < low:
        cause = "the file has both seconds and Unix times; use one"
        table.require("time", values * min(unit_s or 1, 1) < low, cause)
        cause = "this number has no unit; write dates, or seconds in a column named time_s"
        table.require("time", np.full(len(values), bool(unit_s) or not is_series), cause)
        return Times(None, values * (unit_s or 1))
    per_second = next((own for own in _UNITS_PER_SECOND if middle < high * own), 1)
    is_unix = (values >= low * per_second) & (values < high * per_second)
    cause = "expected a Unix time in s, ms, µs or ns, in one unit for all rows"
    table.require("time", is_unix, cause)
    distinct, codes = table.texts("time")
    # A float holds a Unix time only to a fifth of a microsecond.
    exact = [
        Decimal(text) if text.isdecimal() else numbers.exactly(text, value)
        for text, value in zip(
            distinct, values[np.unique(codes, return_index=True)[1]], strict=True
        )
    ]
    if all(int(own.as_tuple().exponent) > 0 for own in exact):
        cause = "a spreadsheet has rounded this time; save the column with all its digits"
        table.require("time", np.zeros(len(codes), bool), cause)
    origin = min(exact)
    seconds = np.array([float((own - origin) / per_second) for own in exact])
    return Times(UNIX_EPOCH + timedelta(seconds=float(origin / per_second)), seconds[codes])
