"""Read a CSV of arrivals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.csv_files import BLANKS, CsvTable, MissingColumnError
from analytic.core.errors import InputError, unknown_name
from analytic.scenario.geometry import ComplexArray
from ranslice_gym.traffic import clock_times

MAX_FILE_BYTES = 100_000_000
_PLACE = "x_m", "y_m"
# In order of preference, since a log may have several of them.
_TIME_NAMES = ("time",), ("timestamp",), ("datetime",), ("date",)


def read_arrivals(
    path: Path, slice_names: Sequence[str]
) -> tuple[FloatArray, IntArray, FloatArray, ComplexArray]:
    """Times in seconds, slice indices, sizes in Mbit and places as x + iy, in the file's order.

    Unix times and dates count from the earliest. A place that is not given is NaN.
    """
    table = _table(path)
    if not len(table):
        raise InputError(f"{path}: it has a header but no arrivals.")
    if clock_times.has_dates(table, "time_s") or clock_times.has_times_of_day(table, "time_s"):
        time_s, (size_mbit,) = _from_clock(path, table), table.numbers("size_mbit")
    else:
        numbers, size_mbit = table.numbers("time_s", "size_mbit")
        time_s = clock_times.from_numbers(table, "time_s", numbers)
    table.require("size_mbit", size_mbit > 0, "a size must be above 0")
    return time_s, _slice_indices(table, slice_names), size_mbit, _places_m(path, table)


def _places_m(path: Path, table: CsvTable) -> ComplexArray:
    missing = [name for name in _PLACE if name not in table.columns]
    if len(missing) == len(_PLACE):
        return np.full(len(table), np.nan, complex)
    if missing:
        raise InputError(f'{path}: a place needs x_m and y_m, and it has no column "{missing[0]}".')
    # With the sizes, so that the file's decimal mark is judged from all three.
    x_m, y_m, _ = table.numbers(*_PLACE, "size_mbit", blanks=BLANKS)
    for name, own, other in zip(_PLACE, (x_m, y_m), (y_m, x_m), strict=True):
        table.require(name, ~np.isnan(own) | np.isnan(other), "give both x_m and y_m, or neither")
        table.require(name, ~(np.abs(own) > 1e8), "expected a position in metres")
    return x_m + 1j * y_m


def _table(path: Path) -> CsvTable:
    faults = []
    for names in _TIME_NAMES:
        try:
            columns = {"time_s": names, "slice": (), "size_mbit": ("size",)}
            return CsvTable(path, columns, MAX_FILE_BYTES, optional=_PLACE)
        except MissingColumnError as fault:
            faults.append(fault)
    raise next((fault for fault in faults if '"time_s"' not in str(fault)), faults[0])


def _from_clock(path: Path, table: CsvTable) -> FloatArray:
    cells = table.texts("time_s")
    if clock_times.has_times_of_day(table, "time_s"):
        try:
            dates = CsvTable(path, {"date": (), "slice": ()}, MAX_FILE_BYTES).texts("date")
        except MissingColumnError:
            return clock_times.from_times_of_day(table, "time_s")
        cells = [f"{date} {time}" for date, time in zip(dates, cells, strict=False)]
    return clock_times.from_dates(table, "time_s", cells)


def _slice_indices(table: CsvTable, slice_names: Sequence[str]) -> IntArray:
    names, indices = table.texts("slice"), {}
    for name in dict.fromkeys(names):
        matches = [i for i, known in enumerate(slice_names) if name in (known, f"'{known}")] or [
            i for i, known in enumerate(slice_names) if known.casefold() == name.casefold()
        ]
        if len(matches) != 1:
            place = table.place("slice", names.index(name))
            raise InputError(f"{place}: {unknown_name('slice', name, slice_names)}")
        indices[name] = matches[0]
    return np.array([indices[name] for name in names])
