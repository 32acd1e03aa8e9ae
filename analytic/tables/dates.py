"""The spellings of a date and time, as arrow's formats. A text that fits none is never guessed."""

import re
from datetime import datetime, timedelta
from functools import cache
from itertools import product

from arrow.parser import DateTimeParser

DATE_ORDERS = ("dmy", "mdy", "ymd")
_SURE_DAYS = ("YYYY/M/D;", "YYYYMMDD", "D MMM YYYY;", "D MMM YY;", "MMM D YYYY;", "YYYY MMM D;")
_DAYS = {
    "dmy": ("D/M/YYYY;", "D/M/YY;", "DDMMYYYY", "DDMMYY;"),
    "mdy": ("M/D/YYYY;", "M/D/YY;", "MMDDYYYY", "MMDDYY;"),
    "ymd": ("YY/M/D;", "YYMMDD;"),
}
_CLOCKS = ("H:m:s", "H:m:s,S", "H:m", "H.mm", "H.mm.ss", "H.mm.ss,S", "HHmm", "HHmmss", "HHmmss,S")
_ENDINGS = ("", "_ZZ", "_Z", "_A", "_A_ZZ")
# An hour alone takes no zone, since 10-15 is no time at 15 hours west.
_TIMES = (*(c + end for end, c in product(_ENDINGS, _CLOCKS)), "", "H", "H_A", "HH-mm-ss")
# What the marks above stand for. Arrow takes what is in brackets as a regular expression.
_MARKS = {
    "/": r"[ ?(?:-|/|\.|_|年|月|년|월) ?]",
    " ": r"[(?a:\W)*(?!(?<=\d)\d)]",
    ";": r"[(?!(?:\.|:)?\d)]",
    ".": r"[(?:\.|H|时|時|分)]",
    ",": r"[(?:\.|,|:)]",
    "_": r"[\s*]",
    "*": r"[.*]",
}
_RESPELLINGS = (
    (r"^'|^(MON|TUE|WED|THU|FRI|SAT|SUN)\w*\W+|(?<=\d)(H|时|時|分|秒| DST)$", ""),
    (r"([AP])(\. ?M\.?|$)", r"\1M"),
    # The whole day comes before the time.
    (r"^(\d\d?:[\d:.]+(?: ?[AP]M)?),? +(\d.*)", r"\2 \1"),
    (r"^([A-Z]{3} +\d+) (\d+:.*) (\d{4})$", r"\1 \3 \2"),
    # A zone is its offset alone.
    (r"(GMT|UTC)$", "Z"),
    (r"(?:GMT|UTC) ?([+-])(\d)\b", r"\g<1>0\2"),
    (r"GMT|UTC|(?<=[+-]\d\d)(:?\d\d) \(?[A-Z]{3,4}\)?$", r"\1"),
)
_PARSER = DateTimeParser(cache_size=1_000)
# A million distinct times are nearly always these, which Python reads 20 times as fast.
_ISO = re.compile(r"20\d\d-\d\d-\d\d[T ](?!24)\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]0\d:\d\d)?")


def day_format(text: str, order: str) -> str | None:
    """That of the date at the text's start. A month's name or a whole year needs no order."""
    return next((day for day in _SURE_DAYS + _DAYS[order] if moment(text, day, ("*",))), None)


def is_date(text: str) -> bool:
    return any((day := day_format(text, order)) and moment(text, day) for order in DATE_ORDERS)


def moment(text: str, day: str, times: tuple[str, ...] = _TIMES) -> datetime | None:
    try:
        if _ISO.fullmatch(text):
            return datetime.fromisoformat(text)
        text = text[:100].upper()
        for pattern, replacement in _RESPELLINGS:
            text = re.sub(pattern, replacement, text)
        parsed = _PARSER.parse(text, _formats(day, times))
    except (ValueError, OverflowError):
        return None
    is_on_earth = abs(parsed.utcoffset() or timedelta()) <= timedelta(hours=14)
    return parsed if is_on_earth and 1900 <= parsed.year < 2200 else None


@cache
def _formats(day: str, times: tuple[str, ...]) -> list[str]:
    marks = str.maketrans(_MARKS)
    day = day.translate(marks).replace("MMM", r"MMM[(?:(?!\d)\w)*]")
    return [rf"[^]{day}[(?a:\W|_|T)*]{time.translate(marks)}[$]" for time in times]
