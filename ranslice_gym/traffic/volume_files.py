"""Read a CSV of dates and volumes as evenly spaced rows."""

import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.csv_files import BLANKS, CsvTable, MissingColumnError
from analytic.core.errors import InputError, ResultWarning
from ranslice_gym.traffic import clock_times

MAX_FILE_BYTES, MAX_ROWS = 100_000_000, 1_000_000
_TIME_NAMES = ("time", "timestamp", "datetime", "date_time", "date", "time_s")
_VOLUME_NAMES = ("volume", "load", "traffic", "down", "downlink", "dl")
_BLANKS = (*BLANKS, "none")
# From 1995 to 2064.
_SPREADSHEET_EPOCH, _SPREADSHEET_DAYS = datetime(1899, 12, 30), (35_000, 60_000)
# Clocks that are put back repeat an hour. Many more repeats mean several series in one column.
_MOST_REPEATED_S, _MOST_REPEATED_SHARE = 3_600, 0.05


class Volumes(NamedTuple):
    """A volume every `step_s` seconds, the first of them at `start`."""

    start: datetime
    step_s: float
    values: FloatArray


def read_volumes(path: Path, column: str | None, time_column: str | None) -> Volumes:
    """Rows may come in any order. Gaps and blanks are bridged by a line, with a warning."""
    table = _table(path, column, time_column)
    name, time_name = table.columns[-1], table.columns[-2]
    (volumes,) = table.numbers(name, blanks=_BLANKS)
    if np.isfinite(volumes).sum() < 2:
        raise InputError(f'{path}: the column "{name}" needs at least two volumes.')
    table.require(name, ~(volumes < 0), "a volume may not be negative")
    start, time_s = _times(path, table, time_name)
    steps_s = np.diff(np.unique(time_s))
    if not len(steps_s):
        raise InputError(f'{path}: all rows of the column "{time_name}" have the same time.')
    # The usual step, refined so that a clock's jitter does not add up over the file.
    usual_s = float(np.quantile(steps_s, 0.5, method="lower"))
    step_s = float(steps_s[np.abs(steps_s / usual_s - 1) < 0.25].mean())
    if time_s.max() / step_s >= MAX_ROWS:
        raise InputError(
            f"{path}: its dates span {time_s.max() / 86_400:,.0f} days, which is over "
            f"{MAX_ROWS:,} rows of {step_s:g} s, the limit. Look for a mistyped date."
        )
    known = np.isfinite(volumes)
    slots, volumes = np.rint(time_s / step_s).astype(np.int64)[known], volumes[known]
    slots, volumes = np.unique(np.c_[slots, volumes], axis=0).T
    filled, first, repeats = np.unique(slots, return_index=True, return_counts=True)
    if (repeated := int((repeats > 1).sum())) > max(
        _MOST_REPEATED_S / step_s + 1, _MOST_REPEATED_SHARE * len(filled)
    ) or repeated > len(filled) / 2:
        raise InputError(
            f'{path}: {repeated:,} times have several volumes in the column "{name}". If it holds '
            "several cells, give each a column of its own."
        )
    every = np.arange(round(time_s.max() / step_s) + 1)
    values = np.interp(every, filled, np.add.reduceat(volumes, first) / repeats)
    if repeated:
        _warn(
            f"{path}: {repeated:,} times have several volumes, and got their mean. If the clocks "
            "were put back, give the dates a time zone."
        )
    if missing := len(every) - len(filled):
        longest_s = (np.diff(filled, prepend=-1, append=len(every)).max() - 1) * step_s
        _warn(
            f'{path}: {missing:,} of {len(every):,} rows of "{name}" are missing or blank, for '
            f"{longest_s / 60:,.4g} minutes at most. They were filled in from both sides."
        )
    return Volumes(start, step_s, values)


def _table(path: Path, column: str | None, time_column: str | None) -> CsvTable:
    """Its last two columns are the time and the volume."""
    found: dict[str, str] = {}
    for kind, given, usual in (
        ("time", time_column, _TIME_NAMES),
        ("volume", column, _VOLUME_NAMES),
    ):
        for name in usual if given is None else [given]:
            try:
                table = CsvTable(path, dict.fromkeys([*found.values(), name], ()), MAX_FILE_BYTES)
            except MissingColumnError:
                continue
            found[kind] = name
            break
        else:
            sought = f'"{given}"' if given else f"named {', '.join(usual)}"
            raise InputError(
                f"{path}: found no {kind} column {sought}. Name it with "
                + (
                    "time_column (--time-column)."
                    if kind == "time"
                    else "column (--volume-column)."
                )
            )
    if len(table.columns) < 2:
        raise InputError(f"{path}: the times and the volumes need different columns.")
    return table


def _times(path: Path, table: CsvTable, column: str) -> tuple[datetime, FloatArray]:
    """The earliest moment, and each row's seconds from it."""
    cells = table.texts(column)
    if clock_times.has_times_of_day(table, column):
        try:
            dates = CsvTable(path, {"date": (), column: ()}, MAX_FILE_BYTES).texts("date")
        except MissingColumnError:
            dates = ["2000-01-01"] * len(cells)
        cells = [f"{date} {time}" for date, time in zip(dates, cells, strict=True)]
    elif not clock_times.has_dates(table, column):
        (numbers,) = table.numbers(column)
        return _from_numbers(table, column, numbers)
    return clock_times.moments_from_dates(table, column, cells)


def _from_numbers(table: CsvTable, column: str, numbers: FloatArray) -> tuple[datetime, FloatArray]:
    """Unix times, a spreadsheet's day numbers, or seconds if the column's name says so."""
    if not column.lower().endswith("_s"):
        first, last = _SPREADSHEET_DAYS
        if first < numbers.min() and numbers.max() < last:
            time_s = np.rint(numbers * 86_400)
            return _SPREADSHEET_EPOCH + timedelta(seconds=time_s.min()), time_s - time_s.min()
        cause = "this number has no unit; write dates, or seconds in a column named time_s"
        table.require(column, numbers >= clock_times.UNIX_SECONDS[0], cause)
    return clock_times.moments_from_numbers(table, column, numbers)


def _warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=3)
