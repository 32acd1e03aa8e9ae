"""Find a column by its name, however that is spelt, and the unit that the name gives."""

import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

from analytic.core.errors import InputError
from analytic.core.files import as_inert_text

NAMES = tomllib.loads(files(__package__).joinpath("names.toml").read_text("utf-8"))
WORDS: dict[str, list[str]] = {group: text.split() for group, text in NAMES["words"].items()}
METRES, SECONDS, DECIBELS = (NAMES["factors"][kind] for kind in ("metres", "seconds", "decibels"))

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
_STROKED = str.maketrans("łđøŁĐØ", "ldoLDO")
_CYRILLIC = str.maketrans(*NAMES["unit_letters"])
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
    letters = unicodedata.normalize("NFKD", name[:200].casefold().translate(_STROKED))
    return "".join(filter(str.isalnum, letters))


@lru_cache(maxsize=16_384)
def words(name: str) -> tuple[str, ...]:
    """Each as `plain` gives it. A capital or a digit also begins one, as in "DlVolume2"."""
    letters = unicodedata.normalize("NFKD", name[:200].translate(_STROKED))
    unaccented = "".join(c for c in letters if not unicodedata.combining(c))
    return tuple(map(plain, _WORD.findall(unaccented)))


@lru_cache(maxsize=4096)
def phrases(name: str) -> set[str]:
    """Its words, and each two or three in a row joined, so that "d B" and "cell name" are found."""
    parts = words(name)
    return {"".join(parts[at : at + size]) for size in (1, 2, 3) for at in range(len(parts))}


def mentions(name: str, terms: str) -> bool:
    """Whether any of the terms fits. names.toml says how they are written."""
    return any(all(_fits(name, part) for part in term.split("+")) for term in terms.split())


def _fits(name: str, term: str) -> bool:
    whole, stems = _spellings(term.removeprefix("!"))
    return bool(whole & phrases(name) or stems.search(plain(name))) != term.startswith("!")


@cache
def _spellings(term: str) -> tuple[set[str], re.Pattern[str]]:
    spelt = WORDS.get(term, [term])
    stems = [plain(word) for word in spelt if word.endswith("*") or not plain(word).isascii()]
    return set(map(plain, spelt)), re.compile("|".join(stems) or "(?!)")


def column_list(header: Sequence[str], most: int = 80) -> str:
    names = [printable(name, 40) for name in header[:most] if name]
    return ", ".join(names) + (f" and {len(header) - most:,} more" if len(header) > most else "")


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
    """What a column may be called. names.toml explains the attributes."""

    names: str
    within: str = ""
    unless: str = ""
    better: str = ""

    def find(self, header: Sequence[str], taken: Collection[int] = ()) -> list[int]:
        """The likeliest columns. There are several only if nothing tells them apart."""
        free = {index: name for index, name in enumerate(header) if index not in taken}
        for wanted in self.names.split():
            if columns := [index for index, name in free.items() if plain(name) == plain(wanted)]:
                return columns
        allowed = [index for index in free if not mentions(free[index], self.unless)]
        for wanted in self.within.split():
            if columns := [index for index in allowed if mentions(free[index], wanted)]:
                return [n for n in columns if mentions(free[n], self.better)] or columns
        return []


COLUMNS = {key: Column(**entry) for key, entry in NAMES["columns"].items()}
# The columns of a place on a scenario's plane.
PLACE = {key: COLUMNS[key] for key in ("x_m", "y_m")}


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
    latin = name[:200].replace("байт", "byte").translate(_CYRILLIC)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", latin)
    amounts = list(filter(_is_a_unit, _AMOUNT.finditer(spaced)))
    return amounts[-1] if amounts else None


def _is_a_unit(amount: re.Match[str]) -> bool:
    """Some count only in brackets: "Node B" has none, and a "TB" may be a transport block."""
    written, before = amount[0].lower(), amount.string[: amount.start()].rstrip()
    if before.endswith(("(", "[")):
        return written != "o"
    is_last = amount.end() == len(amount.string)
    return amount[3].lower() != "o" and written != "b" and (written != "tb" or is_last)
