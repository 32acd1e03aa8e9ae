"""Read a table of arrivals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, unknown_name
from analytic.scenario.geometry import ComplexArray
from analytic.tables.names import Column
from analytic.tables.numbers import BLANKS
from analytic.tables.places import PLACE
from analytic.tables.table import Table
from analytic.tables.times import DATE_AND_HOUR, TIME, read_times
from analytic.tables.units import METRES, data_unit

MAX_FILE_BYTES = 100_000_000
_COLUMNS = {
    "time": TIME._replace(names=f"times {TIME.names} t arrival", within=f"{TIME.within} arrival"),
    "slice": Column("slice slicename sliceid", "slice", "prb prbs", "name"),
    "size_mbit": Column(
        "sizembit size",
        "size bytes bits octets volume length mbit",
        "up ul uplink upload packet header buffer",
        "down dl downlink download flow",
    ),
}


def read_arrivals(
    path: Path, slice_names: Sequence[str]
) -> tuple[FloatArray, IntArray, FloatArray, ComplexArray]:
    """Times in seconds, slice indices, sizes in Mbit and places as x + iy, in the file's order.

    Unix times and dates count from the earliest. A place that is not given is NaN.
    """
    table = Table.read(path, _COLUMNS, MAX_FILE_BYTES, DATE_AND_HOUR | PLACE)
    if not len(table):
        raise InputError(f"{path}: it has a header but no arrivals.")
    time_s = read_times(table, is_series=False).seconds
    return time_s, _slice_indices(table, slice_names), _sizes_mbit(table), _places_m(table)


def _sizes_mbit(table: Table) -> FloatArray:
    (sizes,), label = table.numbers("size_mbit"), table.label("size_mbit")
    table.require("size_mbit", sizes > 0, "a size must be above 0")
    unit = data_unit(label, table.path, 'Write "bit" or "byte" there, as in size_mbyte.')
    if unit and unit.per_s:
        raise InputError(f'{table.path}: "{label}" is a rate, and a flow needs its size.')
    per_unit = unit.mbit if unit else 1.0
    # So that 125,000 bytes are 1 Mbit to the last digit.
    return sizes / (1 / per_unit) if per_unit < 1 else sizes * per_unit


def _places_m(table: Table) -> ComplexArray:
    missing = [name for name in PLACE if name not in table.columns]
    if len(missing) == len(PLACE):
        return np.full(len(table), np.nan, complex)
    if missing:
        raise InputError(
            f'{table.path}: a place needs x_m and y_m, and it has no column "{missing[0]}".'
        )
    x_m, y_m = (
        own * (table.factor(name, METRES) or 1)
        for name, own in zip(PLACE, table.numbers(*PLACE, blanks=BLANKS), strict=True)
    )
    for name, own, other in zip(PLACE, (x_m, y_m), (y_m, x_m), strict=True):
        table.require(name, ~np.isnan(own) | np.isnan(other), "give both x_m and y_m, or neither")
        table.require(name, ~(np.abs(own) > 1e8), "expected a position in metres")
    return x_m + 1j * y_m


def _slice_indices(table: Table, slice_names: Sequence[str]) -> IntArray:
    (names, codes), indices = table.texts("slice"), []
    for code, name in enumerate(names):
        matches = [i for i, known in enumerate(slice_names) if name in (known, f"'{known}")] or [
            i for i, known in enumerate(slice_names) if known.casefold() == name.casefold()
        ]
        if len(matches) != 1:
            place = table.place("slice", int(np.argmax(codes == code)))
            raise InputError(f"{place}: {unknown_name('slice', name, slice_names)}")
        indices.append(matches[0])
    return np.array(indices)[codes]
