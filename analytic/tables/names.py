"""Find a column by its name, however that is spelt, and the unit that the name gives."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

from analytic.core.errors import InputError
from analytic.core.files import as_inert_text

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

_MOST_LISTED = 20
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\da-zA-Z_]+")


def loosely(name: str) -> object:
    """Case, punctuation and leading zeros make no difference."""
    parts = words(re.sub(r"^(\d+)\.0$", r"\1", name).casefold())
    return tuple(int(word) if word.isdecimal() else word for word in parts) or name


def printable(text: str, most: int = 60) -> str:
    """A file's text on one line, with nothing in it that a terminal would act on."""
    return " ".join("".join(c if c.isprintable() else " " for c in text[:most]).split())


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Letters and digits alone, without accents or capitals."""
    letters = unicodedata.normalize("NFKD", name[:200].casefold().replace("ł", "l"))
    return "".join(filter(str.isalnum, letters))


@lru_cache(maxsize=16_384)
def words(name: str) -> tuple[str, ...]:
    """Each as `plain` gives it. A capital or a digit also begins one, as in "DlVolume2"."""
    letters = unicodedata.normalize("NFKD", name[:200])
    return tuple(
        map(plain, _WORD.findall("".join(c for c in letters if not unicodedata.combining(c))))
    )


def phrases(name: str) -> set[str]:
    """Its words, and each two or three in a row joined, so that "d B" and "cell name" are found."""
    parts = words(name)
    return {"".join(parts[at : at + size]) for size in (1, 2, 3) for at in range(len(parts))}


def mentions(name: str, word: str) -> bool:
    """Chinese and Japanese leave no space between words."""
    return word in phrases(name) if word.isascii() else word in plain(name)


def column_list(header: Sequence[str]) -> str:
    names = [printable(name, 40) for name in header[:80] if name]
    return ", ".join(names) + (", ..." if len(header) > 80 else "")


def no_such_column(flag: str, column: str, header: Sequence[str]) -> str:
    return f'{flag}: there is no column "{column}". The columns are: {column_list(header)}.'


def listing(counts: Counter[str]) -> str:
    """Values with their numbers of rows, the commonest first."""
    order = sorted(counts, key=lambda value: (-counts[value], value))
    shown = [f'"{printable(value)}" ({counts[value]:,})' for value in order[:_MOST_LISTED]]
    rest = len(order) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def columns_named(header: Sequence[str], name: str) -> list[int]:
    """Those of that name, or else those that differ from it only in case and punctuation."""
    name = unicodedata.normalize("NFC", name).strip()
    exact = name, as_inert_text(name), f"' {name}"
    for is_same in (
        lambda other: other in exact,
        lambda other: words(other) == words(name) != (),
        lambda other: plain(other) == plain(name) != "",
    ):
        if columns := [index for index, other in enumerate(header) if is_same(other)]:
            return columns
    return []


class Column(NamedTuple):
    """What a column may be called. Each text lists words as `plain` gives them, the best first.

    Attributes:
        names: Whole names.
        within: Words that make a longer name this column's, such as "size" in "flow size (kB)".
        unless: Words that keep them from it.
        better: Words that settle a tie.
    """

    names: str
    within: str = ""
    unless: str = ""
    better: str = ""

    def find(self, header: Sequence[str], taken: Collection[int] = ()) -> list[int]:
        """The likeliest columns. There are several only if nothing tells them apart."""
        free = {index: name for index, name in enumerate(header) if index not in taken}
        for wanted in self.names.split():
            if columns := [index for index, name in free.items() if plain(name) == wanted]:
                return columns
        allowed = [index for index in free if phrases(free[index]).isdisjoint(self.unless.split())]
        for wanted in self.within.split():
            if columns := [index for index in allowed if mentions(free[index], wanted)]:
                better = self.better.split()
                best = [n for n in columns if any(mentions(free[n], word) for word in better)]
                return best or columns
        return []


def _axis(letter: str, compass: str) -> Column:
    around = ("", "pos", "position", "coord", "ue", "user", "rx", "location")
    stems = [*(word + letter for word in around), *(letter + word for word in around), compass]
    units = ("m", "", "km", "ft", "feet", "metres", "meters")
    return Column(" ".join(stem + unit for stem in stems for unit in units))


# The columns of a place on a scenario's plane.
PLACE = {"x_m": _axis("x", "easting"), "y_m": _axis("y", "northing")}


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
