"""One text as a calendar day and a time of day, in any usual spelling."""

import re
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from dateutil import parser

from analytic.tables.reading import DATE_ORDERS

MICROSECONDS_PER_DAY = 86_400 * 10**6

_ZONE = r"(Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?: ?\(?[A-Z]{3,4}\)?)?)?"
_CLOCK = re.compile(
    rf"(\d\d?)(?:[:.h时時](\d\d)?(?:[:.分](?:(\d\d)(?:[.,:](\d+))?秒?)?)?)?"
    rf" *(?:([AP])\.?M\.?)? *{_ZONE}",
    re.IGNORECASE,
)
_COMPACT_CLOCK = re.compile(rf"(\d\d)(\d\d)(?:(\d\d)(?:[.,](\d+))?)?() *{_ZONE}", re.IGNORECASE)
_OFFSET = re.compile(r"([+-])(\d\d?):?(\d\d)?(?!\d)")
_DAY = (
    r"\d{1,4}(?P<mark>[-/._])\d\d?(?P=mark)\d{1,4}\.?|\d{4} ?[年년] ?\d\d? ?[月월] ?\d\d? ?[日일]|"
    r"\d\d?\. \d\d?\. \d{4}|\d{4}\. \d\d?\. \d\d?\."
)
_DAY_FIRST = re.compile(rf"(?P<day>{_DAY})(?:(?:[T,_ -]+|(?<=[日일]))(?P<clock>.+))?")
_CLOCK_FIRST = re.compile(rf"(?P<clock>\d\d?:.+?),? +(?P<day>{_DAY})")
_COMPACT = re.compile(r"(?P<day>\d{8}|\d{6}(?=$|[T _-]))[T _.-]?(?P<clock>\d.*)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)
_DOTTED_CLOCK = re.compile(r" (\d\d?)\.(\d\d)\.(\d\d)")
_YEARS = range(1970, 2100)


class Clock(NamedTuple):
    """`offset_s` is that of its time zone, if it has one."""

    microseconds: int = 0
    offset_s: int | None = None


# The day's ordinal under each of `DATE_ORDERS`, or 0 where it is no date.
Days = tuple[int, ...]


def moment(text: str) -> tuple[Days, Clock | None] | None:
    """With no time of day, its `Clock` is None."""
    text = _WEEKDAY.sub("", text[:100].removeprefix("'"))
    match = _DAY_FIRST.fullmatch(text) or _COMPACT.fullmatch(text) or _CLOCK_FIRST.fullmatch(text)
    if not match:
        return _spelt_out(text) if _MONTH_NAME.search(text) else None
    days, own = _days(match["day"]), time_of_day(match["clock"]) if match["clock"] else None
    return (days, own) if any(days) and (own or not match["clock"]) else None


def time_of_day(text: str) -> Clock | None:
    """Such as 15:30:00.5+01:00, 3:30 PM, 1530 or 15. The day's end may be 24:00."""
    if not (match := _CLOCK.fullmatch(text) or _COMPACT_CLOCK.fullmatch(text)):
        return None
    hour, minute, second, fraction, half, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    seconds = 3_600 * hours + 60 * int(minute or 0) + int(second or 0)
    if seconds > 86_400 or int(minute or 0) > 59 or int(second or 0) > 60:
        return None
    offset_s = 0 if zone else None
    if offset := _OFFSET.search(zone):
        offset_s = int(offset[1] + "1") * (3_600 * int(offset[2]) + 60 * int(offset[3] or 0))
        if abs(offset_s) > 14 * 3_600:
            return None
    return Clock(10**6 * seconds + int(fraction[:6].ljust(6, "0")), offset_s)


@lru_cache(maxsize=4_096)
def _days(text: str) -> Days:
    return tuple(_ordinal(text, order) for order in DATE_ORDERS)


def _ordinal(text: str, order: str) -> int:
    parts = re.findall(r"\d+", text)
    if len(parts) == 1:
        cuts = (4, 6) if len(text) == 8 and order == "ymd" else (2, 4)
        parts = [text[: cuts[0]], text[cuts[0] : cuts[1]], text[cuts[1] :]]
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return 0
    full_year = int(year) + 2000 * (len(year) == 2)
    try:
        # Digits with no marks could be any number, so they need a likely year.
        return date(full_year, int(month), int(day)).toordinal() * (
            full_year in _YEARS or not text.isdigit()
        )
    except ValueError:
        return 0


def _spelt_out(text: str) -> tuple[Days, Clock | None] | None:
    """A zone's name is refused, but for UTC's: CST, say, is three different offsets."""

    def zone(name: str | None, offset_s: int | None) -> tzinfo | None:
        if name and offset_s is None:
            raise ValueError(name)
        return None if offset_s is None else timezone(timedelta(seconds=offset_s))

    # To dateutil, GMT+1 is an hour behind.
    text = re.sub(r"(?:GMT|UTC)(?=[+-])", "", _DOTTED_CLOCK.sub(r" \1:\2:\3", text))
    try:
        # Whatever the text leaves out differs between the two.
        found, other = (
            parser.parse(text, default=default, tzinfos=zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3, 1))
        )
    except (ValueError, OverflowError):
        return None
    if found.date() != other.date():
        return None
    offset, midnight = found.utcoffset(), found.replace(hour=0, minute=0, second=0, microsecond=0)
    own = Clock(
        (found - midnight) // timedelta(microseconds=1),
        None if offset is None else int(offset.total_seconds()),
    )
    return (0, 0, found.toordinal()), own if found.hour == other.hour else None
