"""Read a CSV of arrivals: time, slice, size."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from analytic.arrays import FloatArray, IntArray
from analytic.csv_files import CsvTable
from analytic.errors import InputError, unknown_name

MAX_FILE_BYTES = 100_000_000
_COLUMNS = {"time_s": ("time",), "slice": (), "size_mbit": ("size",)}


def read_arrivals(
    path: Path, slice_names: Sequence[str]
) -> tuple[FloatArray, IntArray, FloatArray]:
    """Times in seconds, slice indices and sizes in Mbit, in the file's order."""
    table = CsvTable(path, _COLUMNS, MAX_FILE_BYTES)
    if not len(table):
        raise InputError(f"{path}: it has a header but no arrivals.")
    time_s, size_mbit = table.numbers("time_s", "size_mbit")
    table.require("time_s", time_s >= 0, "a time may not be negative")
    table.require("size_mbit", size_mbit > 0, "a size must be above 0")
    names = table.texts("slice")
    indices = {}
    for name in dict.fromkeys(names):
        matches = [i for i, known in enumerate(slice_names) if name in (known, f"'{known}")] or [
            i for i, known in enumerate(slice_names) if known.casefold() == name.casefold()
        ]
        if len(matches) != 1:
            place = table.place("slice", names.index(name))
            raise InputError(f"{place}: {unknown_name('slice', name, slice_names)}")
        indices[name] = matches[0]
    return time_s, np.array([indices[name] for name in names]), size_mbit
