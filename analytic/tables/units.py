"""The units that a column's name, or the row under it, may give."""

import math
import re
from typing import NamedTuple

from analytic.core.errors import InputError
from analytic.tables.names import plain

METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048, "feet": 0.3048, "cm": 0.01, "deg": math.nan}
SECONDS = {"ms": 1e-3, "msec": 1e-3, "millis": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6}
SECONDS |= {"usec": 1e-6, "microseconds": 1e-6, "ns": 1e-9, "nanoseconds": 1e-9}
SECONDS |= dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
SECONDS |= {"min": 60.0, "minutes": 60.0, "h": 3_600.0, "hours": 3_600.0}
DECIBELS = dict.fromkeys(("dbm", "lin", "linear", "mw", "w"), math.nan)

_AMOUNT = re.compile(
    r"(?<![a-z])(?:(k|m|g|t)(?:ilo|ega|iga|era)?|(ki|mi|gi|ti))?"
    r"([ _-]?(?:bits?|bytes?|octets?)|b|o)"
    r"(?:(?:[ _]?(?:/|per)[ _]?(0*[1-9]\d*)? ?|_|p)"
    r"(s|secs?|seconds?|min|minutes?|h|hr|hours?|d|days?))?"
    r"(?![a-z\d])",
    re.IGNORECASE,
)
_PERIODS_S = {"s": 1.0, "m": 60.0, "h": 3_600.0, "d": 86_400.0}
_PER_SECOND = re.compile(r"(/s|bps)\b", re.IGNORECASE)
# A factor before a unit, or a divisor after it.
_FACTOR = re.compile(r"([(\[][\d x*^.,e]*\d|thousands?|millions?|billions?)( of)?[ _]*$", re.I)
_DIVISOR = re.compile(r"[ _]*(/|per(?![a-z])|s\^?-1)", re.IGNORECASE)
_KNOWN = re.compile(
    r"[kmgt]?i?(b|bits?|bytes?|octets?)(p?s(hz)?|hz)?|[kmg]?hz|db[mwid]?|[km]?w|watts?|deg(rees?)?|"
    r"grad|met(er|re)s?|linear|utc|[ymdhs]{4,}"
)

# The last is Windows' sign as Shift JIS reads it, which a file with little other text passes for.
DEGREE_SIGNS = ("°", "º", "\uff70")


def is_unit(text: str) -> bool:
    """Whether it can only be a unit, or the form of a date."""
    word, is_bracketed = plain(text), text[:1] + text[-1:] in ("()", "[]")
    is_known = word in METRES or word in SECONDS or bool(_KNOWN.fullmatch(word))
    return is_bracketed or is_known or text in ("%", *DEGREE_SIGNS)


class DataUnit(NamedTuple):
    """So many Mbit, or for a rate so many in each `per_s` seconds."""

    mbit: float
    per_s: float | None


def data_unit(name: str, place: object, advice: str) -> DataUnit | None:
    """The last unit of data in a name, if any. One whose size is in doubt is refused."""
    if not (last := _last_amount(name)):
        return None
    (decimal, binary, unit, count, per), written = last.groups(""), last[0].strip(" _-")
    if _FACTOR.search(last.string[: last.start()]) or _DIVISOR.match(last.string, last.end()):
        raise InputError(f'{place}: the unit of "{name}" is not one that is known. {advice}')
    per_s = int(count or 1) * _PERIODS_S[per[0].lower()] if per else None
    if unit.lower() != "b":
        is_bits = "bit" in unit.lower()
    elif written.lower().endswith("bps"):
        is_bits = not written.endswith("Bps")
    elif unit == "B" or binary or not decimal.islower() or per_s == 1:
        is_bits = unit == "b" and not binary
    elif decimal in "km":
        raise InputError(f'{place}: the "{written}" of "{name}" could be bits or bytes. {advice}')
    else:
        is_bits = False
    size = (1024 if binary else 1000) ** " kmgt".index((decimal + binary + " ")[0].lower())
    return DataUnit(size * (1 if is_bits else 8) / 1e6, per_s)


def is_rate(name: str) -> bool:
    """Of data in any period, or of anything else in a second."""
    last = _last_amount(name)
    return bool((last and last[5]) or _PER_SECOND.search(name))


def _last_amount(name: str) -> re.Match[str] | None:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    amounts = list(filter(_is_a_unit, _AMOUNT.finditer(spaced)))
    return amounts[-1] if amounts else None


def _is_a_unit(amount: re.Match[str]) -> bool:
    """Some count only in brackets: "Node B" has none, and a "TB" may be a transport block."""
    written, before = amount[0].lower(), amount.string[: amount.start()].rstrip()
    if before.endswith(("(", "[")):
        return written != "o"
    is_last = amount.end() == len(amount.string)
    return amount[3].lower() != "o" and written != "b" and (written != "tb" or is_last)
