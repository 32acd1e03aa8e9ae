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
    r"(?<![a-z])(?:(k|m|g|t)(?:ilo|ega|iga|era)?|(ki|mi|gi|ti))?[ _-]?(bits?|bytes?|octets?|b)"
    r"(?:(?:[ _]?(?:/|per)[ _]?|_|p)(s|secs?|seconds?|min|minutes?|h|hr|hours?|d|days?))?(?![a-z])",
    re.IGNORECASE,
)
_PERIODS_S = {"s": 1.0, "m": 60.0, "h": 3_600.0, "d": 86_400.0}
_KNOWN = re.compile(
    r"[kmgt]?i?(b|bits?|bytes?|octets?)(p?s(hz)?|hz)?|[kmg]?hz|db[mwid]?|[km]?w|watts?|deg(rees?)?|"
    r"grad|met(er|re)s?|linear|utc|[ymdhs]{4,}"
)


def is_unit(text: str) -> bool:
    """Whether it can only be a unit, or the form of a date."""
    word, is_bracketed = plain(text), text[:1] + text[-1:] in ("()", "[]")
    is_known = word in METRES or word in SECONDS or bool(_KNOWN.fullmatch(word))
    return is_bracketed or is_known or text in ("%", "°", "º")


class DataUnit(NamedTuple):
    """So many Mbit, or for a rate so many in each `per_s` seconds."""

    mbit: float
    per_s: float | None


def data_unit(name: str, place: object, advice: str) -> DataUnit | None:
    """The last unit of data in a name, if any. One that could be bits or bytes is refused."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    # A lone letter is a unit only in brackets or on its own: "Node B" and "cell_b" have none.
    found = [
        own
        for own in _AMOUNT.finditer(spaced)
        if own[0].strip(" _-").lower() != "b" or spaced[: own.end() - 1].rstrip()[-1:] in "(["
    ]
    if not found:
        return None
    decimal, binary, unit, per = found[-1].groups("")
    written = found[-1][0].strip(" _-")
    if unit.lower() != "b":
        is_bits = unit.lower().startswith("bit")
    elif written.lower().endswith("bps"):
        is_bits = not written.endswith("Bps")
    elif not per and written in ("kb", "mb"):
        raise InputError(f'{place}: the "{written}" of "{name}" could be bits or bytes. {advice}')
    else:
        # Nobody counts volumes in "gb" of bits, or rates in "mb/s" of bytes.
        is_bits = unit == "b" and not binary and (bool(per) or written not in ("gb", "tb"))
    size = (1024 if binary else 1000) ** " kmgt".index((decimal + binary + " ")[0].lower())
    return DataUnit(size * (1 if is_bits else 8) / 1e6, _PERIODS_S.get(per[:1].lower()))
