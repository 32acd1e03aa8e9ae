"""A base station's measured volumes, as the load of cells and slices."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from datetime import timedelta
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import InputError, InputTypeError, check_choice
from analytic.tables.reading import Reading, how_to_say, with_reading
from ranslice_gym.traffic.file_cache import read_once
from ranslice_gym.traffic.volumes.columns import Chosen
from ranslice_gym.traffic.volumes.days import check_days, has_dates, on_days
from ranslice_gym.traffic.volumes.series import Export, Treatment, Volumes, read_export

# Stored runs have these first arguments always, and the others only where they were given.
_ALWAYS_STORED = 9


@dataclass(frozen=True)
class MeasuredLoad:
    """A table of dates and measured traffic volumes that drives the load. It repeats at its end.

    Pass one or a list as `measured_load`. Where a provider's and a cell's both apply, the later
    one in the list holds. If a column names cells or slices, each drives those of its name.

    Args:
        path: CSV or a workbook, packed or not. Its rows may be in any order, and have gaps.
        column: The volumes, in any unit. By default the one whose name says so.
        time_column: The dates. By default the one whose name says so.
        provider: Drive only this provider's slices. By default, every provider's.
        cell: Drive only this cell's slices. By default, every cell's.
        peak_utilisation: At the file's largest volume, the driven slices' offered traffic over the
            interference-free capacity of their own channels. By default the file's mean volume
            stands for the scenario's stated load. Either scale is set by the whole file.
        speed_up: Seconds of the file per simulated second. By default a day lasts the scenario's
            `day_s`.
        days: Use only these calendar days, counted from 1 or as dates: `"1-4"`, `[5, 6]` or
            `"2018-03-29..2018-03-31"`. By default all.
        shift_h: Make the load come this many hours later, wrapping around within those days.
        cell_column: The column that names cells. "A+B" joins two with a dash, and "" adds all
            cells up. By default the one whose name says so.
        slice_column: The same for slices, which may go by their provider or their S-NSSAI.
        match: The scenario's name for each of the file's cells or slices that has another. By
            default they are alike, but for case and punctuation.
        where: Keeps the rows in which each column has this value, or one of this list of values.
            By default all rows are kept.
        sum_rows: Add up the rows of one time, cell and slice, and all cells or slices if none
            matches.
        scale_each: Scale each series on its own. By default they share one scale, so the file
            also says which cells are the busy ones.
        cumulative: Whether the volumes are counters that only rise. By default the values decide.
        blanks: "zero" reads gaps as no traffic, and "fill" bridges them. By default those of a
            cell that sleeps are zero, and the others are bridged with a warning.
        sheet: A workbook's sheet, by name or number. By default the one with such a table.
        encoding: The text encoding. By default it is detected.
        date_order: "dmy", "mdy" or "ymd". By default the one that gives even steps.
        decimal_mark: "." or ",". By default the numbers decide.

    Raises:
        InputError: If an argument is of the wrong kind or out of range.

    Example:
        >>> from ranslice_gym import MeasuredLoad
        >>> training = MeasuredLoad("volumes.csv", "down", peak_utilisation=0.6, days="1-4")
    """

    path: str | os.PathLike[str]
    column: str | None = None
    time_column: str | None = None
    provider: str | None = None
    cell: str | None = None
    peak_utilisation: float | None = None
    speed_up: float | None = None
    days: str | int | Sequence[int | str] | None = None
    shift_h: float = 0.0
    _: KW_ONLY
    cell_column: str | None = None
    slice_column: str | None = None
    match: Any = None
    where: Any = None
    sum_rows: bool = False
    scale_each: bool = False
    cumulative: bool | None = None
    blanks: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputTypeError(f"measured_load needs a file's path, not {self.path!r}.")
        object.__setattr__(self, "path", os.fspath(self.path))
        for name, least, most in (
            ("peak_utilisation", 1e-6, 1e3),
            ("speed_up", 1e-3, 1e6),
            ("shift_h", -1e5, 1e5),
        ):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (least <= value <= most if is_number else value is None and name != "shift_h"):
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value!r}.")
        if self.days is not None:
            several = np.iterable(self.days) and not isinstance(self.days, str)
            parts: Any = self.days if several else [self.days]
            object.__setattr__(self, "days", ",".join(map(str, parts)))
            check_days(str(self.days))
        for name in ("sum_rows", "scale_each", "cumulative"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if self.blanks is not None:
            check_choice("treatment of blanks", self.blanks, ("zero", "fill"))
        Reading(date_order=self.date_order, decimal_mark=self.decimal_mark).checked()
        match = tuple((theirs, str(ours)) for theirs, ours in _pairs("match", self.match))
        where = tuple(
            (column, tuple(map(str, own if isinstance(own, list | tuple | set) else [own])))
            for column, own in _pairs("where", self.where)
        )
        object.__setattr__(self, "match", match or None)
        object.__setattr__(self, "where", where or None)

    def volumes(self) -> tuple[Volumes, FloatArray]:
        """The whole file, summed over its cells and slices, and its values on the chosen days."""
        export = export_of(self)
        whole = Volumes(export.start, export.step_s, export.values.sum(axis=0))
        shift = round(self.shift_h * 3_600 / whole.step_s)
        return whole, np.roll(whole.values[chosen_rows(self, export)], shift)

    def first_hour(self) -> float:
        """The time of day at which the chosen days begin."""
        export = export_of(self)
        start = export.start + timedelta(seconds=chosen_rows(self, export).argmax() * export.step_s)
        return start.hour + start.minute / 60


def arguments_of(load: MeasuredLoad) -> dict[str, Any]:
    """Those that make it again."""
    return {
        own.name: getattr(load, own.name)
        for number, own in enumerate(fields(load))
        if number < _ALWAYS_STORED or getattr(load, own.name) != own.default
    }


def export_of(load: MeasuredLoad) -> Export:
    reading = {name: getattr(load, name) for name in Reading._fields}
    columns = load.column, load.time_column, load.cell_column, load.slice_column
    days: Any = load.days
    treatment = Treatment(load.sum_rows, load.cumulative, load.blanks, days)
    name = with_reading(Path(load.path).expanduser(), **reading)
    return read_once(read_export, name, Chosen(*columns, load.where or ()), treatment)


def chosen_rows(load: MeasuredLoad, export: Export) -> BoolArray:
    days: Any = load.days
    if has_dates(days) and not export.is_day_sure:
        raise InputError(
            f"{export.path}: either the day or the month could come first, so days cannot go by "
            f"date. Say {how_to_say('date_order', 'dmy')} (or mdy)."
        )
    start_s = (export.start - export.first).total_seconds()
    time_s = start_s + export.step_s * np.arange(export.values.shape[1])
    chosen = on_days(days, export.first, time_s, load.path)
    if not export.values[:, chosen].any():
        raise InputError(f"{export.path}: every volume{' on those days' * bool(days)} is zero.")
    return chosen


def _pairs(name: str, given: Any) -> list[tuple[str, Any]]:
    try:
        return [(str(key), value) for key, value in dict(given or ()).items()]
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a dict, not {given!r}.") from None


MeasuredLoadSource = (
    MeasuredLoad | str | os.PathLike[str] | Mapping[str, Any] | Sequence["MeasuredLoadSource"]
)


def measured_loads(source: MeasuredLoadSource | None) -> tuple[MeasuredLoad, ...]:
    """From one, a path, a mapping of its arguments, or a list of those."""
    if isinstance(source, list | tuple):
        return tuple(each for part in source for each in measured_loads(part))
    if isinstance(source, Mapping):
        for key in source:
            check_choice("key of measured_load", key, (f.name for f in fields(MeasuredLoad)))
        return (MeasuredLoad(**dict[str, Any](path=None) | dict(source)),)
    if source is None or isinstance(source, MeasuredLoad):
        return (source,) if source else ()
    return (MeasuredLoad(source),)  # type: ignore[arg-type]
