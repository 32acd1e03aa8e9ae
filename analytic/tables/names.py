"""Find a column by its name, however that is spelt, and whatever stands around it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

from analytic.core.files import as_inert_text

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
