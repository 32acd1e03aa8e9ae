"""The units that a column's name, or the row under it, may give."""

import math
import re

from analytic.tables.names import plain

METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048, "feet": 0.3048, "cm": 0.01, "deg": math.nan}
SECONDS = {"ms": 1e-3, "msec": 1e-3, "millis": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6}
SECONDS |= {"usec": 1e-6, "microseconds": 1e-6, "ns": 1e-9, "nanoseconds": 1e-9}
SECONDS |= dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
SECONDS |= {"min": 60.0, "minutes": 60.0, "h": 3_600.0, "hours": 3_600.0}
DECIBELS = dict.fromkeys(("dbm", "lin", "linear", "mw", "w"), math.nan)

_SIZE = re.compile(
    r"(?<![a-z])(?:(k|m|g|t)(?:ilo|ega|iga|era)?|(ki|mi|gi|ti))?[ _]?"
    r"(bits?|bytes?|octets?|b)(?![a-z])",
    re.IGNORECASE,
)
_KNOWN = re.compile(
    r"[kmgt]?i?(b|bits?|bytes?|octets?)(p?s(hz)?|hz)?|[kmg]?hz|db[mwid]?|[km]?w|watts?|deg(rees?)?|"
    r"grad|met(er|re)s?|linear|utc|[ymdhs]{4,}"
)


def is_unit(text: str) -> bool:
    """Whether it can only be a unit, or the form of a date."""
    word, is_bracketed = plain(text), text[:1] + text[-1:] in ("()", "[]")
    is_known = word in METRES or word in SECONDS or bool(_KNOWN.fullmatch(word))
    return is_bracketed or is_known or text in ("%", "°", "º")


def mbit_per_unit(name: str) -> tuple[float, bool] | None:
    """By the last unit of size in a name, if any. Also whether it leaves no doubt, as "mb" does."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    if not (found := _SIZE.findall(spaced)):
        return None
    decimal, binary, unit = found[-1]
    power = " kmgt".index((decimal + binary + " ")[0].lower())
    is_unsure = unit == "b" and (decimal + binary).islower() and not binary
    is_bits = unit.lower().startswith("bit") or (unit == "b" and not is_unsure and not binary)
    return (1024 if binary else 1000) ** power * (1 if is_bits else 8) / 1e6, not is_unsure
