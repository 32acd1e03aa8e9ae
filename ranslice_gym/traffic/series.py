"""A counter export as series of volumes at even steps, with its counters and gaps mended."""

import warnings
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic import InputError, ResultWarning
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.tables.names import is_rate, phrases
from ranslice_gym.traffic import counter_rows
from ranslice_gym.traffic.counter_rows import LABELS, MAX_ROWS, Filters, Label, Rows
from ranslice_gym.traffic.days import DAY_S, day_numbers, on_days

_MAX_VALUES = 5_000_000
# Clocks that are put back repeat an hour. Many more repeats mean several series in one column.
_MOST_REPEATED_S, _MOST_REPEATED_SHARE = 3_600, 0.05
# So many equal steps in a row, of another length, are another reporting period and no gaps.
_FEWEST_OTHER_STEPS, _SHORTEST_PERIOD_S = 5, 60
_MOST_MOVED_SHARE, _STEADY_SHARE = 0.02, 0.9
_FEWEST_RISES, _FEWEST_HINTED_RISES, _RISES_PER_RESET = 16, 3, 8
_HINTS = {"cumulative", "cum", "accumulated", "counter", "octets"}
_WRAPS = 2.0**32, 2.0**64
_FEWEST_NIGHTS, _SHARE_OF_NIGHTS, _LONGEST_NIGHT = 3, 0.7, 8.5 / 24
# Over a longer gap, or a larger part of a short log, a straight line would invent the load.
_LONGEST_BRIDGE_S, _LONGEST_BRIDGE_SHARE, _SURELY_BRIDGED_STEPS = 3 * 3_600, 0.1, 3


class Request(NamedTuple):
    """The arguments of `MeasuredLoad` that say how its file is read, so that loads can share it.

    The `days` matter only to a file that is too long to take whole.
    """

    time: str | None
    volume: str | None
    cell: str | None
    slice: str | None
    where: Filters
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
        is_given: Where a value is the file's own, and was not filled in.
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
    header: list[str] = field(init=False)
    labels: list[Label] = field(init=False)
    start: datetime = field(init=False)
    step_s: float = field(init=False)
    values: FloatArray = field(init=False)
    is_known: BoolArray = field(init=False)
    is_given: BoolArray = field(init=False)
    totals: FloatArray = field(init=False)
    filled: IntArray = field(init=False)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warnings.warn(f"{self.path}: {message}", ResultWarning, stacklevel=3)


def read_export(name: Path, request: Request) -> Export:
    """Rows may come in any order."""
    given = {key: getattr(request, key) for key in ("time", "volume", *LABELS)}
    named = {key: column for key, column in given.items() if column}
    # Cells and slices that are to be added up each have their own gaps and resets.
    summed = [key for key in LABELS if given[key] == ""]
    table = counter_rows.open_export(name, named, request.where)
    rows = counter_rows.export_rows(table, named)
    columns = {key: table.label(key) for key in given if key in table.columns}
    times = len(np.unique(rows.time_s))
    export = Export(
        table.path, columns, len(table), times, rows.start, rows.is_day_sure, table.notes
    )
    export.header = table.header.names
    del table
    rows, step_s = _within_limits(export, rows, request.days)
    export.labels, export.start, export.step_s = rows.labels, rows.start, step_s
    values, is_listed = _on_grid(export, rows, request.sum_rows or bool(summed))
    is_counter = request.cumulative
    if is_counter is None and (is_counter := _is_cumulative(values, columns["volume"])):
        export.warn(
            f'"{columns["volume"]}" only rises, so it was read as a cumulative counter, by its '
            "increments. Say so with --cumulative, or deny it with --no-cumulative."
        )
    is_missing = np.isnan(values)
    if is_counter:
        values, resets = _increments(values)
        is_listed = is_listed[:, 1:] & is_listed[:, :-1]
        is_missing = is_missing[:, 1:] | is_missing[:, :-1]
        export.notes.append(f"The counters were reset, or wrapped around, {resets:,} times.")
    export.values, export.totals = values, np.nansum(values, axis=1)
    export.has_one_step |= bool(is_counter)
    export.is_given = ~is_missing
    _fill(export, is_missing, is_listed, request.blanks)
    if summed:
        _add_up(export, summed)
    return export


def _add_up(export: Export, summed: list[str]) -> None:
    """Over the cells, the slices or both. A sum is known where all its parts are."""
    sums: dict[Label, list[int]] = {}
    for index, (cell, slice_) in enumerate(export.labels):
        label = None if "cell" in summed else cell, None if "slice" in summed else slice_
        sums.setdefault(label, []).append(index)
    export.labels = list(sums)
    export.is_known, export.is_given = (
        np.array([by_series[parts].all(axis=0) for parts in sums.values()])
        for by_series in (export.is_known, export.is_given)
    )
    export.values, export.totals, export.filled = (
        np.array([by_series[parts].sum(axis=0) for parts in sums.values()])
        for by_series in (export.values, export.totals, export.filled)
    )
    export.values *= export.is_known
    export.columns = {key: name for key, name in export.columns.items() if key not in summed}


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
        export.has_one_step = _longest_run(np.append(False, is_other)) < _FEWEST_OTHER_STEPS
    most = min(MAX_ROWS, _MAX_VALUES // len(rows.labels))
    if rows.time_s.max() / step_s < most:
        return rows, step_s
    if days:
        export.notes.append("It is too long to take whole, so only those days set the scale.")
        is_chosen = on_days(days, rows.start, rows.time_s, export.path)
        return _within_limits(export, rows.only(is_chosen), None)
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
    if is_summed or _has_several_series(export, places, volumes):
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


def _has_several_series(export: Export, places: IntArray, volumes: FloatArray) -> bool:
    """Under a label, several rows that vary in number are its users. Others are refused."""
    is_repeat = np.diff(places, prepend=-1) == 0
    differing = len(np.unique(places[is_repeat & (np.diff(volumes, prepend=0) != 0)]))
    repeated, filled = len(np.unique(places[is_repeat])), int((~is_repeat).sum())
    in_an_hour = (_MOST_REPEATED_S / export.step_s + 1) * len(export.labels)
    few = max(in_an_hour, _MOST_REPEATED_SHARE * filled)
    # Idle series agree at most times, as an export that was appended twice does at all.
    if not (differing > few or (repeated > filled / 2 and differing > 0.02 * filled)):
        return False
    said = f'{repeated:,} times have several volumes in the column "{export.columns["volume"]}"'
    if export.step_s >= DAY_S:
        said += ", perhaps for each hour (give --time-column DATE+HOUR)"
    if export.labels == [(None, None)]:
        raise InputError(
            f"{export.path}: {said}. If they are of several cells or slices, name the column that "
            "tells which, with --cell-column or --slice-column. Or choose rows with --where, or "
            "add them up with --sum."
        )
    counts = np.unique(places, return_counts=True)[1]
    # Cells of one id are as many all the time, though some ids are at fewer sites than others.
    steady = np.bincount(counts).max() if "slice" in export.columns else sum(np.diff(counts) == 0)
    if export.step_s >= DAY_S or counts.max() < 3 or steady > _STEADY_SHARE * filled:
        raise InputError(
            f"{export.path}: {said}, so another column may tell them apart, such as a direction, "
            "a carrier or a site. Choose rows with --where, join that column with --cell-column "
            "A+B, or add them up with --sum."
        )
    export.warn(f"{said}, which were added up. Say so with --sum, or choose rows with --where.")
    return True


def _fill(export: Export, is_missing: BoolArray, is_listed: BoolArray, blanks: str | None) -> None:
    """A counter's values are spread over its gaps already, though those steps are missing."""
    values = export.values
    day = day_numbers(export.start, export.step_s * np.arange(values.shape[1]))
    is_missing_in_all = np.all(is_missing, axis=0)
    is_known = np.tile(~_whole_days(is_missing_in_all, day), (len(values), 1))
    is_blank, sleeping, bridged, longest = np.isnan(values), 0, 0, 0
    # Cells do not all sleep at once.
    could_sleep = ~is_missing_in_all | (len(values) == 1)
    for index in np.flatnonzero(is_missing.any(axis=1)):
        series, missing, known = values[index], is_missing[index], is_known[index]
        if blanks == "zero" or is_blank[index].all():
            series[is_blank[index]] = 0
        else:
            known &= ~_whole_days(missing, day)
        if blanks is None and not is_blank[index].all():
            is_asleep = _asleep(missing, DAY_S / export.step_s) & is_blank[index] & known
            is_asleep &= could_sleep
            known &= ~_too_long(missing & ~is_asleep, export.step_s)
            series[is_asleep | (is_blank[index] & ~is_listed[index])] = 0
            sleeping += is_asleep.sum()
        is_bridged = np.isnan(series) & known
        bridged, longest = bridged + is_bridged.sum(), max(longest, _longest_run(is_bridged))
        steps = np.flatnonzero(~np.isnan(series))
        series[:] = np.interp(np.arange(len(series)), steps, series[steps])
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


def _is_cumulative(values: FloatArray, name: str) -> bool:
    """From a row per series, with NaN where there is no reading. A straight ramp is no counter."""
    if is_rate(name):
        return False
    series, slots = np.nonzero(~np.isnan(values))
    readings = values[series, slots]
    is_step = np.diff(series) == 0
    before, after = readings[:-1][is_step], readings[1:][is_step]
    rises, falls = ((after - before) / np.diff(slots)[is_step])[after > before], after < before
    if len(rises) < max(_FEWEST_HINTED_RISES, _RISES_PER_RESET * falls.sum()):
        return False
    if (after[falls] > before[falls] / 2).sum() > 0.2 * falls.sum():
        return False
    if _HINTS & phrases(name):
        return True
    is_far_from_zero = rises.sum() < 0.1 * readings.min()
    is_ramp = np.isclose(rises, np.median(rises), rtol=1e-3).mean() > 0.9
    is_long = len(rises) >= _FEWEST_RISES and (readings == 0).mean() < 0.25
    return bool((is_far_from_zero and np.ptp(rises)) or (is_long and not is_ramp))


def _increments(values: FloatArray) -> tuple[FloatArray, int]:
    """From each reading to the next, spread over any gap, and the number of resets."""
    steps, resets = np.full((len(values), values.shape[1] - 1), np.nan), 0
    for readings, row in zip(values, steps, strict=True):
        slots = np.flatnonzero(~np.isnan(readings))
        if len(slots) < 2:
            continue
        rises, gaps, after = np.diff(readings[slots]), np.diff(slots), readings[slots[1:]]
        has_fallen, most = rises < 0, 2 * (rises / gaps).max()
        # What came before a reset is lost, so the new reading is the least that it can be.
        counted = np.where(has_fallen, after, rises)
        for wrap in _WRAPS:
            has_wrapped = has_fallen & (after - rises < wrap) & (rises + wrap <= most * gaps)
            counted[has_wrapped] = rises[has_wrapped] + wrap
        row[slots[0] : slots[-1]] = np.repeat(counted / gaps, gaps)
        resets += int(has_fallen.sum())
    return steps, resets


def _asleep(is_missing: BoolArray, slots_per_day: float) -> BoolArray:
    """The gaps of a series that come at the same time on most days."""
    per_day, size = round(slots_per_day), len(is_missing)
    if per_day < 2 or abs(slots_per_day - per_day) > 0.01 or size <= (_FEWEST_NIGHTS - 1) * per_day:
        return np.zeros(size, bool)
    by_day = np.full((-(-size // per_day), per_day), np.nan)
    by_day.flat[:size] = is_missing
    # A day with no row at all is an outage.
    by_day = by_day[np.nanmin(by_day, axis=1) == 0]
    nights, days = np.nansum(by_day, axis=0), np.isfinite(by_day).sum(axis=0)
    is_night = nights >= np.maximum(_FEWEST_NIGHTS, _SHARE_OF_NIGHTS * days)
    # An export of office hours does not say that the rest of the day is idle.
    return is_missing & np.resize(is_night, size) & (is_night.mean() <= _LONGEST_NIGHT)


def _whole_days(is_missing: BoolArray, day: IntArray) -> BoolArray:
    """The steps of the calendar days on which every step is missing."""
    return np.bincount(day, ~is_missing)[day] == 0


def _too_long(is_missing: BoolArray, step_s: float) -> BoolArray:
    """The steps of the gaps that a straight line cannot stand for."""
    in_a_short_log = max(_LONGEST_BRIDGE_SHARE * len(is_missing), _SURELY_BRIDGED_STEPS)
    gap = np.cumsum(~is_missing)
    steps = np.bincount(gap, is_missing)[gap]
    return is_missing & (steps > min(_LONGEST_BRIDGE_S / step_s + 1e-3, in_a_short_log))


def _longest_run(is_marked: BoolArray) -> int:
    return int(np.bincount(np.cumsum(~is_marked), is_marked).max())
