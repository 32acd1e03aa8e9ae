"""A counter export as series of volumes at even steps."""

import warnings
from dataclasses import dataclass, field
from datetime import datetime
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, ResultWarning
from ranslice_gym.traffic import repairs as counters
from ranslice_gym.traffic import repairs as gaps
from ranslice_gym.traffic.counter_rows import (
    LABELS,
    MAX_ROWS,
    Chosen,
    Label,
    Rows,
    export_rows,
    open_export,
)
from ranslice_gym.traffic.days import DAY_S, day_numbers, on_days

MAX_VALUES = 5_000_000
# Clocks that are put back repeat an hour. Many more repeats mean several series in one column.
_MOST_REPEATED_S, _MOST_REPEATED_SHARE = 3_600, 0.05
# So many equal steps in a row, of another length, are another reporting period and no gaps.
_FEWEST_OTHER_STEPS, _SHORTEST_PERIOD_S = 5, 60
_MOST_MOVED_SHARE, _STEADY_SHARE = 0.02, 0.9


class Volumes(NamedTuple):
    """A volume every `step_s` seconds, the first of them at `start`."""

    start: datetime
    step_s: float
    values: FloatArray


class Treatment(NamedTuple):
    """As in `MeasuredLoad`. The `days` matter only to a file that is too long to take whole."""

    sum_rows: bool
    cumulative: bool | None
    blanks: str | None
    days: str | None


@dataclass
class Export:
    """What was read from a file.

    Attributes:
        columns: The column that each thing was read from.
        times: The distinct times among its `rows`.
        first: The file's earliest time, which `start` is unless days were left out.
        has_one_step: False if its rows cover periods of several lengths.
        values, is_known: A row per label. Where the file tells nothing, the value is 0.
        totals, filled: By label: the sum of what the file gave, and the steps that were filled in.
    """

    path: Path
    columns: dict[str, str]
    rows: int
    times: int
    first: datetime
    is_day_sure: bool
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    has_one_step: bool = True
    labels: list[Label] = field(init=False)
    start: datetime = field(init=False)
    step_s: float = field(init=False)
    values: FloatArray = field(init=False)
    is_known: BoolArray = field(init=False)
    totals: FloatArray = field(init=False)
    filled: IntArray = field(init=False)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warnings.warn(f"{self.path}: {message}", ResultWarning, stacklevel=3)


def read_export(name: Path, chosen: Chosen, treatment: Treatment) -> Export:
    """Rows may come in any order."""
    # Cells and slices that are to be added up each have their own gaps and resets.
    summed = [getattr(chosen, key) == "" for key in LABELS]
    chosen = chosen._replace(cell=chosen.cell or None, slice=chosen.slice or None)
    table = open_export(name, chosen)
    rows = export_rows(table, chosen)
    keys: list[str] = [key for key in ("time", "volume", "cell", "slice") if key in table.columns]
    columns, times = {key: table.label(key) for key in keys}, len(np.unique(rows.time_s))
    export = Export(
        table.path, columns, len(table), times, rows.start, rows.is_day_sure, table.notes
    )
    del table
    rows, step_s = _within_limits(export, rows, treatment.days)
    export.labels, export.start, export.step_s = rows.labels, rows.start, step_s
    values, is_listed = _on_grid(export, rows, treatment.sum_rows or any(summed))
    is_counter = treatment.cumulative
    if is_counter is None and (is_counter := counters.is_cumulative(values, columns["volume"])):
        export.warn(
            f'"{columns["volume"]}" only rises, so it was read as a cumulative counter, by its '
            "increments. Say so with --cumulative, or deny it with --no-cumulative."
        )
    is_missing = np.isnan(values)
    if is_counter:
        values, resets = counters.increments(values)
        is_listed = is_listed[:, 1:] & is_listed[:, :-1]
        is_missing = is_missing[:, 1:] | is_missing[:, :-1]
        export.notes.append(f"The counters were reset, or wrapped around, {resets:,} times.")
    export.totals = np.nansum(values, axis=1)
    export.has_one_step |= bool(is_counter)
    _fill(export, values, is_missing, is_listed, treatment.blanks)
    if any(summed):
        _add_up(export, summed)
    return export


def _add_up(export: Export, summed: list[bool]) -> None:
    """Over the cells, the slices or both. A sum is known where all its parts are."""
    labels = [(None if summed[0] else c, None if summed[1] else s) for c, s in export.labels]
    export.labels = list(dict.fromkeys(labels))
    parts = [[own == label for own in labels] for label in export.labels]
    export.is_known = np.array([export.is_known[own].all(axis=0) for own in parts])
    export.values = np.array([export.values[own].sum(axis=0) for own in parts]) * export.is_known
    export.totals = np.array([export.totals[own].sum() for own in parts])
    export.filled = np.array([export.filled[own].sum() for own in parts])
    for key in compress(LABELS, summed):
        export.columns.pop(key, None)


def _within_limits(export: Export, rows: Rows, days: str | None) -> tuple[Rows, float]:
    """The rows to keep, and their usual step, refined so that a clock's jitter does not add up."""
    order = np.lexsort((rows.time_s, rows.series))
    steps_s = np.diff(rows.time_s[order])[np.diff(rows.series[order]) == 0]
    if not (steps_s := steps_s[steps_s > 0]).size:
        raise InputError(
            f'{export.path}: all rows of the column "{export.columns["time"]}" have the same time.'
        )
    usual_s = float(np.quantile(steps_s, 0.5, method="lower"))
    is_usual = np.abs(steps_s / usual_s - 1) < 0.25
    step_s = float(steps_s[is_usual].mean())
    if 1.25 * DAY_S < step_s < 6.5 * DAY_S:
        # These are daily rows, of which the file lacks most.
        step_s = DAY_S
    elif _SHORTEST_PERIOD_S <= step_s < DAY_S:
        is_other = ~is_usual[1:] & (steps_s[1:] < DAY_S) & (np.diff(steps_s) == 0)
        export.has_one_step = gaps.longest(np.append(False, is_other)) < _FEWEST_OTHER_STEPS
    most = min(MAX_ROWS, MAX_VALUES // len(rows.labels))
    if rows.time_s.max() / step_s < most:
        return rows, step_s
    if days:
        export.notes.append("It is too long to take whole, so only those days set the scale.")
        return _within_limits(
            export, rows.only(on_days(days, rows.start, rows.time_s, export.path)), None
        )
    raise InputError(
        f"{export.path}: its dates span {rows.time_s.max() / DAY_S:,.0f} days, which is over "
        f"{most:,} rows of {step_s:g} s, the limit for {len(rows.labels):,} series. Choose days "
        "that lie together with --days, or look for a mistyped date."
    )


def _on_grid(export: Export, rows: Rows, is_summed: bool) -> tuple[FloatArray, BoolArray]:
    """NaN where there is no volume. Also where each series lies between its first and last row."""
    slots = np.rint(rows.time_s / export.step_s).astype(np.int64)
    size, count = int(slots.max()) + 1, len(rows.labels)
    first, last = np.full(count, size), np.zeros(count, np.int64)
    np.minimum.at(first, rows.series, slots)
    np.maximum.at(last, rows.series, slots)
    order = np.lexsort((rows.volumes, rows.time_s, rows.series))
    order = order[~np.isnan(rows.volumes[order])]
    places, volumes = (rows.series * size + slots)[order], rows.volumes[order]
    is_new_time = (np.diff(places, prepend=-1) != 0) | (np.diff(rows.time_s[order], prepend=0) != 0)
    if is_summed or _has_several_series(export, places, volumes, is_new_time):
        starts = np.flatnonzero(is_new_time)
        places, volumes = _spread(places[starts], size), np.add.reduceat(volumes, starts)
    else:
        is_kept = is_new_time | (np.diff(volumes, prepend=0) != 0)
        places = _spread(places[is_new_time], size)[is_new_time.cumsum() - 1]
        places, volumes = places[is_kept], volumes[is_kept]
        is_kept = (np.diff(places, prepend=-1) != 0) | (np.diff(volumes, prepend=0) != 0)
        places, volumes = places[is_kept], volumes[is_kept]
    repeats = np.bincount(places, minlength=count * size)
    values = np.bincount(places, volumes, count * size) / np.where(repeats, repeats, np.nan)
    if repeated := int((repeats > 1).sum()):
        export.warn(
            f"{repeated:,} times have several volumes, and got their mean. If the clocks were put "
            "back, give the dates a time zone."
        )
    is_listed = (first[:, None] <= np.arange(size)) & (np.arange(size) <= last[:, None])
    return values.reshape(count, size), is_listed


def _spread(places: IntArray, size: int) -> IntArray:
    """A logger that stalls writes several rows at once. They go back into the gap before them."""
    order = np.arange(len(places))
    moved = np.minimum.accumulate((places - order)[::-1])[::-1] + order
    is_near = (places - moved).max() <= _MOST_MOVED_SHARE * size
    return moved if is_near and (moved // size == places // size).all() else places


def _has_several_series(
    export: Export, places: IntArray, volumes: FloatArray, is_new_time: BoolArray
) -> bool:
    """Under a label, several rows that vary in number are its users. Others are refused."""
    is_repeat = np.diff(places, prepend=-1) == 0
    differing = len(np.unique(places[is_repeat & (np.diff(volumes, prepend=0) != 0)]))
    repeated, filled = len(np.unique(places[is_repeat])), int((~is_repeat).sum())
    few = max(
        (_MOST_REPEATED_S / export.step_s + 1) * len(export.labels), _MOST_REPEATED_SHARE * filled
    )
    # Idle series agree at most times, as an export that was appended twice does at all.
    if not (differing > few or (repeated > filled / 2 and differing > 0.02 * filled)):
        return False
    said = f'{repeated:,} times have several volumes in the column "{export.columns["volume"]}"'
    if export.labels == [(None, None)]:
        raise InputError(
            f"{export.path}: {said}. If they are of several cells or slices, name the column that "
            "tells which, with --cell-column or --slice-column. Or choose rows with --where, or "
            "add them up with --sum."
        )
    by_count = np.bincount(np.unique(places, return_counts=True)[1])
    if not by_count[3:].any() or by_count.max() > _STEADY_SHARE * filled:
        raise InputError(
            f"{export.path}: {said}, so another column may tell them apart, such as a direction, "
            "a carrier or a site. Choose rows with --where, join that column with --cell-column "
            "A+B, or add them up with --sum."
        )
    export.warn(f"{said}, which were added up. Say so with --sum, or choose rows with --where.")
    return True


def _fill(
    export: Export,
    values: FloatArray,
    is_missing: BoolArray,
    is_listed: BoolArray,
    blanks: str | None,
) -> None:
    """A counter's `values` are spread over its gaps already, though those steps are missing."""
    day = day_numbers(export.start, export.step_s * np.arange(values.shape[1]))
    is_missing_in_all = np.all(is_missing, axis=0)
    is_known = np.tile(~gaps.whole_days(is_missing_in_all, day), (len(values), 1))
    is_blank, sleeping, bridged, longest = np.isnan(values), 0, 0, 0
    # Cells do not all sleep at once.
    could_sleep = ~is_missing_in_all | (len(values) == 1)
    for index in np.flatnonzero(is_missing.any(axis=1)):
        own, missing, known = values[index], is_missing[index], is_known[index]
        if blanks == "zero" or is_blank[index].all():
            own[is_blank[index]] = 0
        else:
            known &= ~gaps.whole_days(missing, day)
        if blanks is None and not is_blank[index].all():
            is_asleep = gaps.asleep(missing, DAY_S / export.step_s) & is_blank[index] & known
            is_asleep &= could_sleep
            known &= ~gaps.too_long(missing & ~is_asleep, export.step_s)
            own[is_asleep | (is_blank[index] & ~is_listed[index])] = 0
            sleeping += is_asleep.sum()
        is_bridged = np.isnan(own) & known
        bridged, longest = bridged + is_bridged.sum(), max(longest, gaps.longest(is_bridged))
        gaps.bridge(own)
    export.values, export.is_known = values * is_known, is_known
    export.filled = (is_blank & is_known).sum(axis=1)
    if blanks is None and (is_late := (is_blank & is_known & ~is_listed).any(axis=1)).any():
        export.notes.append(
            "A series is zero just before its first row and after its last. That holds for "
            f"{is_late.sum():,} of them."
        )
    if blanks is None and (empty := int(is_blank.all(axis=1).sum())):
        export.warn(f"{empty:,} series have only blanks, and are zero. Say so with --blanks zero.")
    said = f'of {values.size:,} rows of "{export.columns["volume"]}" are missing or blank'
    if sleeping:
        export.warn(
            f"{sleeping:,} {said} at the same time on most days, as when a cell sleeps. They are "
            "zero. Say so with --blanks zero, or bridge them with --blanks fill."
        )
    if bridged and blanks is None:
        export.warn(
            f"{bridged:,} {said}, for {longest * export.step_s / 60:,.4g} minutes at most. They "
            "were filled in from both sides. If the cell was off, --blanks zero reads them as zero."
        )
