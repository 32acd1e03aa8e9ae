"""A base station's measured volumes, as the load of cells and slices."""

import os
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError
from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import InputTypeError, check_choice, check_range
from analytic.tables.names import DataUnit, data_unit, phrases
from analytic.tables.numbers import filter_texts
from analytic.tables.reading import Reading, how_to_say, with_reading
from ranslice_gym.traffic.counter_rows import label_text
from ranslice_gym.traffic.days import DAY_S, check_days, has_dates, on_days
from ranslice_gym.traffic.series import Export, Request, read_export
from ranslice_gym.traffic.traces import read_once

# Stored runs have these first arguments always, and the others only where they were given.
_ALWAYS_STORED = 9
_OFF_ADVICE = "If those cells were off, say --blanks zero."
_UNIT_ADVICE = "Give it with volume_unit (--volume-unit), such as MB or Mbit."


@dataclass(frozen=True)
class MeasuredLoad:
    """A table of dates and measured traffic volumes that drives the load. It repeats at its end.

    Pass one or a list as `measured_load`. Where a provider's and a cell's both apply, the later
    one in the list holds. If a column names cells or slices, each drives those of its name.

    If the volumes have a unit, the driven slices together are offered those bits. With no unit,
    the file's mean stands for their stated load. Days that the file lacks are left out.

    Args:
        path: CSV or a workbook, packed or not. Its rows may be in any order, and have gaps.
        column: The volumes or rates. By default the one whose name says so.
        time_column: The dates, or "A+B" for dates and hours. By default the names decide.
        provider: Drive only this provider's slices. By default, every provider's.
        cell: Drive only this cell's slices. By default, every cell's.
        peak_utilisation: At the file's largest volume, the driven slices' offered traffic over the
            interference-free capacity of their own channels. It scales the load, as the whole
            file sets it. By default none.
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
        scale_each: Scale each series on its own, to its slices' stated load. By default the file
            also says which cells are the busy ones.
        scale: A factor on the measured bits, or "stated" to make the file's mean the stated load
            of the driven slices. By default 1, or "stated" if the volumes have no unit.
        volume_unit: Such as "GB", "kbit" or "Mbit/s". By default the one in the column's name.
        cumulative: Whether the volumes are counters that only rise. By default the values decide.
        blanks: "zero" reads gaps as no traffic, and "fill" bridges them. By default those of a
            cell that sleeps are zero, those of up to three hours are bridged, and longer ones are
            left out. A day that the whole file lacks is always left out.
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
    scale: float | str | None = None
    volume_unit: str | None = None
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
        object.__setattr__(self, "shift_h", self.shift_h or 0.0)
        check_range("shift_h", self.shift_h, -1e5, 1e5)
        check_range("peak_utilisation", self.peak_utilisation, 1e-6, 1e3)
        check_range("speed_up", self.speed_up, 1e-3, 1e6)
        if isinstance(self.scale, str) and self.scale != "stated":
            raise InputError(f'scale must be a factor or "stated", not "{self.scale}".')
        check_range("scale", None if self.scale == "stated" else self.scale, 1e-9, 1e9)
        if self.scale is not None and (self.peak_utilisation or self.scale_each):
            other = "scale_each" if self.scale_each else "peak_utilisation"
            raise InputError(f"scale and {other} both set the size of the load. Choose one.")
        if self.volume_unit is not None:
            _stated_unit(self.volume_unit)
        if self.days is not None:
            days = self.days
            parts = days if isinstance(days, Iterable) and not isinstance(days, str) else [days]
            object.__setattr__(self, "days", ",".join(map(str, parts)))
            check_days(str(self.days))
        for name in ("sum_rows", "scale_each", "cumulative"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if self.blanks is not None:
            check_choice("treatment of blanks", self.blanks, ("zero", "fill"))
        Reading(date_order=self.date_order, decimal_mark=self.decimal_mark).checked()
        match = tuple((theirs, str(ours)) for theirs, ours in _pairs("match", self.match))
        where = tuple((column, filter_texts(kept)) for column, kept in _pairs("where", self.where))
        object.__setattr__(self, "match", match or None)
        object.__setattr__(self, "where", where or None)

    def volumes(self) -> tuple[Export, FloatArray]:
        """The whole file, summed over its cells and slices, and its values on the chosen days."""
        whole = copy(export_of(self))
        chosen = chosen_rows(self, whole, range(len(whole.labels)))
        whole.values = whole.values.sum(axis=0)
        return whole, np.roll(whole.values[chosen], round(self.shift_h * 3_600 / whole.step_s))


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
    if source is None:
        return ()
    return (source if isinstance(source, MeasuredLoad) else MeasuredLoad(source),)  # type: ignore[arg-type]


def arguments_of(load: MeasuredLoad) -> dict[str, object]:
    """Those that make it again."""
    return {
        argument.name: getattr(load, argument.name)
        for number, argument in enumerate(fields(load))
        if number < _ALWAYS_STORED or getattr(load, argument.name) != argument.default
    }


def export_of(load: MeasuredLoad) -> Export:
    reading = {name: getattr(load, name) for name in Reading._fields}
    columns = load.time_column, load.column, load.cell_column, load.slice_column
    cumulative, days = load.cumulative, None if load.days is None else str(load.days)
    if cumulative is None and load.volume_unit and _stated_unit(load.volume_unit).per_s:
        cumulative = False
    request = Request(*columns, load.where or (), load.sum_rows, cumulative, load.blanks, days)
    return read_once(read_export, with_reading(Path(load.path).expanduser(), **reading), request)


def mbps_per_value(load: MeasuredLoad, export: Export) -> float | None:
    """The Mbit/s that a value of 1 stands for, or None if the volumes have no unit."""
    unit = _stated_unit(load.volume_unit) if load.volume_unit else None
    try:
        unit = unit or data_unit(export.columns["volume"], export.path, _UNIT_ADVICE)
    except InputError:
        if not asks_for_scaling(load):
            raise
    if unit is None and isinstance(load.scale, Real):
        raise InputError(
            f"{export.path}: scale multiplies bits, so it needs a unit. {_UNIT_ADVICE}"
        )
    if not (export.has_one_step or (unit and unit.per_s)):
        raise InputError(
            f"{export.path}: its rows cover periods of several lengths, so their volumes cannot be "
            "compared. Choose rows of one period with --where, or split the file."
        )
    is_busy_hour = export.step_s >= DAY_S and {"busyhour", "bh"} & phrases(export.columns["volume"])
    return unit and unit.mbit / (unit.per_s or (3_600 if is_busy_hour else export.step_s))


def asks_for_scaling(load: MeasuredLoad) -> bool:
    """Whether the scenario is to set the size of the load, whatever the file's unit."""
    return bool(load.peak_utilisation or load.scale_each or load.scale == "stated")


def multiplied(load: MeasuredLoad, multiple: float) -> MeasuredLoad:
    """For a scenario whose stated loads have been multiplied alike."""
    if load.peak_utilisation:
        return replace(load, peak_utilisation=multiple * load.peak_utilisation)
    if asks_for_scaling(load) or mbps_per_value(load, export_of(load)) is None:
        return load
    return replace(load, scale=multiple * float(load.scale or 1))


def steps_on_days(load: MeasuredLoad, export: Export) -> BoolArray:
    days = None if load.days is None else str(load.days)
    if has_dates(days) and not export.is_day_sure:
        raise InputError(
            f"{export.path}: either the day or the month could come first, so days cannot go by "
            f"date. Say {how_to_say('date_order', 'dmy')} (or mdy)."
        )
    start_s = (export.start - export.first).total_seconds()
    time_s = start_s + export.step_s * np.arange(export.values.shape[1])
    return on_days(days, export.first, time_s, load.path)


def always_missing(export: Export) -> InputError:
    return InputError(f"{export.path}: some series is missing at all times. {_OFF_ADVICE}")


def rows_on_days(load: MeasuredLoad, export: Export) -> BoolArray:
    """The steps of the chosen days at which the file knows some series."""
    chosen, days = steps_on_days(load, export) & export.is_known.any(axis=0), load.days
    if not chosen.any():
        if days is None:
            raise always_missing(export)
        raise InputError(f'{export.path}: it has no volume on the days "{days}".')
    if not export.values[:, chosen].any():
        raise InputError(f"{export.path}: every volume{' on those days' if days else ''} is zero.")
    return chosen


def chosen_rows(load: MeasuredLoad, export: Export, series: Sequence[int]) -> BoolArray:
    """Those at which it knows all of these series."""
    on_its_days, is_known = rows_on_days(load, export), export.is_known[series]
    chosen = on_its_days & is_known.all(axis=0)
    if 2 * chosen.sum() < on_its_days.sum():
        name = label_text(export.labels[series[is_known[:, on_its_days].sum(axis=1).argmin()]])
        raise InputError(
            f'{export.path}: for most of its time some series has no volumes, above all "{name}". '
            f"{_OFF_ADVICE} Or choose --days that all have."
        )
    return chosen


def _stated_unit(text: str) -> DataUnit:
    if not (unit := data_unit(f"({text})", "volume_unit", 'Write "bit" or "byte" in it.')):
        raise InputError(f'volume_unit must be like "GB", "kbit" or "Mbit/s", not {text!r}.')
    return unit


def _pairs(name: str, given: Any) -> list[tuple[str, object]]:
    try:
        return [(str(key), value) for key, value in dict(given or ()).items()]
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a dict, not {given!r}.") from None
