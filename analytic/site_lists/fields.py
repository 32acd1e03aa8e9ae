"""The fields of a site list: which columns hold them, and in what units."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from analytic.core.errors import InputError, unknown_name
from analytic.tables.names import NAMES, WORDS, Column, columns_named, plain


class Field(NamedTuple):
    """An entry of names.toml, which explains the attributes. `units` are by their spellings."""

    names: list[str]
    units: Mapping[str, str]
    within: str = ""
    tells: str = ""
    telling_units: str = ""
    plausible: tuple[float, float, str] = (0, 0, "")
    stands_for: str = ""
    several: str = ""
    holds: str = ""


def _field(entry: dict[str, Any]) -> Field:
    spellings = NAMES["units"].get(entry.get("units"), {})
    units = {spelt: unit for unit, words in spellings.items() for spelt in words.split()}
    return Field(**{**entry, "names": list(map(plain, entry["names"].split())), "units": units})


FIELDS = {name: _field(entry) for name, entry in NAMES["sites"].items()}
# A site's row may give these for each of its sectors, as a list or in numbered columns.
BY_SECTOR = ("azimuth", "height", "power", "gain", "total_tilt", "electrical_tilt", "tilt")
SECTOR_NUMBER = r"[\da-d]"
_POSITION_FIELDS = (("latitude", "longitude"), ("position",), ("x", "y"))
# Our unit in each of the others.
SCALES = {"m": 1, "ft": 0.3048, "km": 1e3, "MHz": 1, "GHz": 1e3, "kHz": 1e-3, "Hz": 1e-6}
SCALES |= {"PRB": 0.2, "0.1 dBm": 0.1}


def chosen_fields(columns: Mapping[str, str]) -> dict[str, str]:
    """The user's FIELD=COLUMN pairs. A field may go by any of its names, and with its unit."""
    chosen = {}
    for given, column in columns.items():
        exact = [name for name in FIELDS if plain(name) == plain(given)]
        names = exact or [name for name in FIELDS if _pattern(name).fullmatch(plain(given))]
        if not names:
            raise InputError(f"--column {given}={column}: {unknown_name('field', given, FIELDS)}")
        if names[0] in chosen:
            raise InputError(f"--column {given}={column}: the field {names[0]} is given twice.")
        chosen[names[0]] = column.strip()
    return chosen


def find_column(header: Sequence[str], column: str) -> int | None:
    """The column of that name, or else the one that differs from it in case and punctuation."""
    return next(iter(columns_named(header, column)), None)


def find_fields(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that each field could be in, the likeliest first. A chosen "" means none."""
    fields = {}
    for name, column in chosen.items():
        if column and (index := find_column(header, column)) is not None:
            fields[name] = [index]
    taken = {indices[0] for indices in fields.values()}
    for name in (name for name in FIELDS if name not in chosen):
        ranked = sorted(
            # A site's height may be that of the ground, so an antenna's is preferred.
            (match[1] in ("site", "station"), FIELDS[name].names.index(match[2]), index)
            for index, column in enumerate(header)
            if index not in taken and (match := _pattern(name).fullmatch(plain(column)))
        )
        if ranked:
            fields[name] = [index for *_, index in ranked]
    for name, field in FIELDS.items():
        if field.within and name not in chosen and name not in fields:
            taken.update(*fields.values())
            columns = Column("", field.within, "OTHER_THING", "DOWNLINK").find(header, taken)
            if len(columns) == 1:
                fields[name] = columns
    if "structure_height" in fields and "height" in fields:
        fields["height"] = [i for i in fields["height"] if i not in fields["structure_height"]]
    return {name: indices for name, indices in fields.items() if indices}


def with_held_fields(
    header: Sequence[str], rows: list[list[str]], chosen: Mapping[str, str]
) -> dict[str, str]:
    """Add the fields that no name gives, and that most values in some column plainly are."""
    named, held = find_fields(header, chosen), {}
    for name in (name for name, field in FIELDS.items() if field.holds and name not in named):
        for index, (column, *texts) in enumerate(zip(header, *rows, strict=False)):
            fits = [re.fullmatch(FIELDS[name].holds, t) for t in {*map(plain, texts)} - {""}]
            if column and index not in named.get("name", ()) and 2 * fits.count(None) < len(fits):
                held[name] = column
    return held | dict(chosen)


def position_fields(fields: Mapping[str, object], chosen: Mapping[str, str]) -> tuple[str, ...]:
    """The fields that give the position, or none. Those that the user chose come first."""
    present = [names for names in _POSITION_FIELDS if all(name in fields for name in names)]
    return max(present, key=lambda names: any(name in chosen for name in names), default=())


def header_unit(name: str, column: str) -> str | None:
    """The unit that a column's name ends in, as in "power_dbm" or "Höhe (m)"."""
    if match := _pattern(name).fullmatch(plain(column)):
        return FIELDS[name].units.get(match[3])
    units = (FIELDS[name].units.get(plain(word)) for word in re.findall(r"[^\W_]+", column)[::-1])
    return next(filter(None, units), None)


@cache
def _pattern(name: str) -> re.Pattern[str]:
    # A "tx_name" or an "antenna_id" names no site.
    prefixes = "" if name == "name" else f"(?:{'|'.join(WORDS['PREFIX'])}){{0,3}}?"
    names, units = "|".join(FIELDS[name].names), "|".join(FIELDS[name].units)
    number = f"(?:sector|s)?{SECTOR_NUMBER}?" if name in BY_SECTOR else ""
    return re.compile(f"({prefixes}){number}({names}){number}(?:in|01)?({units}|)(?:{units}|)")
