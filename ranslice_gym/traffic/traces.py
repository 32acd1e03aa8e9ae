"""Traffic that follows a schedule: a load that changes over time, or replayed arrivals."""

import math
import os
import time
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.core.errors import InputTypeError, check_choice, unknown_name
from analytic.network.network import base_stations_m
from analytic.network.scenario.geometry import ComplexArray
from analytic.tables.names import COLUMNS, METRES, PLACE, data_unit
from analytic.tables.numbers import BLANKS
from analytic.tables.reading import split_reading
from analytic.tables.table import Table
from analytic.tables.times import DATE_AND_HOUR, TIME, read_times
from ranslice_gym.settings import Steps
from ranslice_gym.traffic.schedule import SCHEDULE_ENTRY, Schedule, as_entries, first_entry_from

LoadProfile = Steps | Mapping[str, Steps]
# Times in seconds, slice indices, sizes in Mbit, and places as x + iy, or NaN if none is given.
_Flows = tuple[FloatArray, IntArray, FloatArray, ComplexArray]
_Content = TypeVar("_Content")

_MAX_LOAD_FACTOR = 1e6
# Times the distance of a cell's farthest location.
_FAR_OUTSIDE = 2
# A few such users stand at the cell's edge. More mean other coordinates.
_MOST_STRAYS = 0.1
# Two writes within one tick of a file system's clock leave the same time stamp.
_FILE_CLOCK_TICK_S = 2.0
_LEAST_UNIX_S = 1e8
_MAX_FILE_BYTES = 100_000_000
_NEEDED = "time_s", "slice", "size_mbit"
_COLUMNS = {
    "time": TIME._replace(names=f"times {TIME.names} t arrival", within=f"{TIME.within} arrival"),
    "slice": COLUMNS["flow_slice"],
    "size_mbit": COLUMNS["flow_size"],
}


class ArrivalColumns:
    """Arrivals in memory: a checked copy of a dict of arrays, a DataFrame or a structured array."""

    def __init__(self, table: Any) -> None:
        is_structured = isinstance(table, np.ndarray)
        names = table.dtype.names if is_structured else getattr(table, "columns", table)
        if not hasattr(names, "__contains__") or any(name not in names for name in _NEEDED):
            raise InputTypeError(
                "arrivals must be a table's path, or a dict of arrays or a DataFrame with the "
                f"columns {', '.join(_NEEDED)}."
            )
        wanted = (*_NEEDED, *PLACE) if any(name in names for name in PLACE) else _NEEDED
        self.columns = {name: np.array(table[name]) for name in wanted if name in names}
        shapes = {self.columns[name].shape if name in names else () for name in wanted}
        if len(shapes) > 1 or self.columns["slice"].ndim != 1 or not len(self.columns["slice"]):
            raise InputError(f"arrivals: {', '.join(wanted)} must each have one value per flow.")
        for name, values in self.columns.items():
            if name != "slice" and values.dtype.kind not in "iuf":
                raise InputError(f"arrivals: {name} must be numbers, not {values.dtype}.")
        time_s, size_mbit = self.columns["time_s"], self.columns["size_mbit"]
        self._require("time_s", np.isfinite(time_s) & (time_s >= 0), "finite, and 0 or more")
        self._require("size_mbit", np.isfinite(size_mbit) & (size_mbit > 0), "finite, and above 0")
        if "x_m" in self.columns:
            has_x, has_y = (np.isfinite(self.columns[name]) for name in PLACE)
            self._require("x_m", has_x == has_y, "given with y_m, or both NaN")
        if time_s.max().item() >= _LEAST_UNIX_S:
            is_unix = (time_s >= _LEAST_UNIX_S) & (time_s < 100 * _LEAST_UNIX_S)
            self._require("time_s", is_unix, "in seconds, and Unix times in all rows or in none")
            self.columns["time_s"] = time_s - time_s.min()

    def __str__(self) -> str:
        return "arrivals"

    def read(self, slice_names: Sequence[str]) -> _Flows:
        """As `read_arrivals` does. A slice is given by its name or its index."""
        columns, indices = self.columns, {name: n for n, name in enumerate(slice_names)}
        slices = columns["slice"]
        if slices.dtype.kind in "iuf":
            last = len(indices) - 1
            self._require("slice", np.isin(slices, range(last + 1)), f"a name, or 0 to {last}")
            slices = slices.astype(np.int64)
        else:
            for name in set(slices.tolist()) - indices.keys():
                raise InputError(f"arrivals: {unknown_name('slice', str(name), slice_names)}")
            slices = np.array([indices[name] for name in slices.tolist()])
        x_m, y_m = (columns.get(name, np.full(len(slices), np.nan)) for name in PLACE)
        return columns["time_s"], slices, columns["size_mbit"], x_m + 1j * y_m

    def _require(self, name: str, is_valid: np.ndarray, words: str) -> None:
        if not is_valid.all():
            row = is_valid.argmin()
            raise InputError(
                f"arrivals, row {row}: {name} must be {words}, not {self.columns[name][row]}."
            )


ArrivalsSource = str | os.PathLike[str] | ArrivalColumns


def profile_schedule(network: Network, profile: LoadProfile) -> Schedule:
    """From (time in seconds, factor on the load) steps, for all providers or by provider."""
    providers = [provider.name for provider in network.scenario.providers]
    by_provider = profile if isinstance(profile, Mapping) else dict.fromkeys(providers, profile)
    entries = dict.fromkeys(providers, np.zeros(0, SCHEDULE_ENTRY))
    for name, steps in by_provider.items():
        check_choice("provider in load_profile", name, providers)
        entries[name] = _profile_entries(steps)
    return Schedule([entries[slice_.provider] for slice_ in network.scenario.slices], replays=False)


def profile_horizon_s(
    profile: LoadProfile, stated_s: float | None, least_s: float = 200.0
) -> float:
    """A time that takes in every step. By default the last lasts as long as the one before it."""
    each = profile.values() if isinstance(profile, Mapping) else [profile]
    times_s = sorted({0.0}.union(*(_profile_entries(steps)["time_s"].tolist() for steps in each)))
    if stated_s is None:
        return max(least_s, 2 * times_s[-1] - times_s[-2:][0])
    if isinstance(stated_s, Real) and 0 < stated_s <= times_s[-1]:
        raise InputError(
            f"load_profile has a step at {times_s[-1]:g} s, which a horizon_s (--seconds) of "
            f"{stated_s:g} never reaches."
        )
    return stated_s


def _profile_entries(steps: Steps) -> Records:
    try:
        time_s, factor = np.array(steps, dtype=float, ndmin=2).T
    except (TypeError, ValueError):
        time_s = factor = np.empty((0, 0))
    if time_s.ndim != 1:
        raise InputError("load_profile must be a list of (time in seconds, load factor) pairs.")
    if not (np.isfinite(time_s).all() and time_s[0] >= 0 and (np.diff(time_s) > 0).all()):
        raise InputError("load_profile: the times must be finite, 0 or more, and increasing.")
    if not ((factor >= 0) & (factor <= _MAX_LOAD_FACTOR)).all():
        raise InputError(f"load_profile: a load factor must be from 0 to {_MAX_LOAD_FACTOR:g}.")
    if time_s[0] > 0:
        time_s, factor = np.append(0, time_s), np.append(1, factor)
    return as_entries(time_s, np.abs(factor))


def whole_trace(network: Network, arrivals: ArrivalsSource) -> Schedule:
    names = tuple(slice_.name for slice_ in network.scenario.slices)
    origins_m, reaches_m = tuple(base_stations_m(network).tolist()), _reaches_m(network)
    if isinstance(arrivals, ArrivalColumns):
        return _read_trace(arrivals, names, origins_m, reaches_m)
    return read_once(_read_trace, Path(arrivals).expanduser(), names, origins_m, reaches_m)


@lru_cache(maxsize=64)
def _reaches_m(network: Network) -> tuple[float, ...]:
    """How far each slice's farthest location is from its base station."""
    distance_m = np.abs(network.rate_model.locations["point_m"])
    spans = network.rate_model.slices[["first_location", "end_location"]].tolist()
    return tuple(float(distance_m[first:end].max()) for first, end in spans)


def window(
    trace: Schedule, path: ArrivalsSource, horizon_s: float, start_s: float | str | None
) -> Schedule:
    """The trace from `start_s`, which may be "random". With None, warns of what is cut off."""
    if start_s == "random":
        return trace._replace(start_s=None)
    first_s = float(start_s or 0)
    if _next_arrival_s(trace, first_s) - first_s >= horizon_s:
        earliest_s = _next_arrival_s(trace, 0)
        raise InputError(
            f"{path}: no arrival falls in the episode, from {first_s:g} to "
            f"{first_s + horizon_s:g} s. They run from {earliest_s:.12g} to "
            f"{_last_arrival_s(trace):.12g} s, so set trace_start_s (--trace-start) in that range."
        )
    late = sum(len(_from(arrivals, horizon_s)) for arrivals in trace.entries)
    if late and start_s is None:
        message = f"{path}: an episode ends at {horizon_s:g} s, before {late:,} of its arrivals."
        warnings.warn(message, ResultWarning, stacklevel=2)
    return trace._replace(start_s=first_s)


def random_start_s(trace: Schedule, horizon_s: float, share: float) -> float:
    """`share` of the way through the windows between the first arrival and the last.

    A window with no arrival would earn the best return, so it moves on to the next arrival.
    """
    if trace.cycle_s:
        return share * trace.cycle_s
    first_s = _next_arrival_s(trace, 0)
    start_s = first_s + share * max(_last_arrival_s(trace) - horizon_s - first_s, 0)
    next_s = _next_arrival_s(trace, start_s)
    return start_s if next_s - start_s < horizon_s else next_s


def _from(arrivals: Records, time_s: float) -> Records:
    return arrivals[first_entry_from(arrivals, 0, len(arrivals), float(time_s)) :]


def _next_arrival_s(trace: Schedule, time_s: float) -> float:
    rests = (_from(arrivals, time_s) for arrivals in trace.entries)
    return min((float(rest["time_s"][0]) for rest in rests if len(rest)), default=math.inf)


def _last_arrival_s(trace: Schedule) -> float:
    return max(float(arrivals["time_s"][-1]) for arrivals in trace.entries if len(arrivals))


def _read_trace(
    path: Path | ArrivalColumns,
    slice_names: tuple[str, ...],
    origins_m: tuple[complex, ...],
    reaches_m: tuple[float, ...],
) -> Schedule:
    flows = read_arrivals(path, slice_names) if isinstance(path, Path) else path.read(slice_names)
    time_s, slices, size_mbit, place_m = flows
    place_m = place_m - np.array(origins_m)[slices]
    if strays := np.count_nonzero(np.abs(place_m) > _FAR_OUTSIDE * np.array(reaches_m)[slices]):
        message = (
            f"{path}: {strays:,} of its places lie far outside their slice's cell. x_m and y_m "
            "must be in the scenario's coordinates, in metres."
        )
        if strays > _MOST_STRAYS * np.isfinite(place_m).sum():
            raise InputError(message)
        warnings.warn(message, ResultWarning, stacklevel=2)
    order = np.argsort(time_s, kind="stable")
    by_slice = [order[slices[order] == index] for index in range(len(slice_names))]
    entries = [as_entries(time_s[rows], size_mbit[rows], place_m[rows]) for rows in by_slice]
    return Schedule(entries, replays=True)


def read_arrivals(path: Path, slice_names: Sequence[str]) -> _Flows:
    """In the file's order. Unix times and dates count from the earliest."""
    table = Table.read(path, _COLUMNS, _MAX_FILE_BYTES, DATE_AND_HOUR | PLACE)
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
        values * (table.factor(name, METRES) or 1)
        for name, values in zip(PLACE, table.numbers(*PLACE, blanks=BLANKS), strict=True)
    )
    for name, values, other in zip(PLACE, (x_m, y_m), (y_m, x_m), strict=True):
        is_lacking = np.isnan(values) & ~np.isnan(other)
        table.require(name, ~is_lacking, "give both x_m and y_m, or neither")
        table.require(name, ~(np.abs(values) > 1e8), "expected a position in metres")
    return x_m + 1j * y_m


def _slice_indices(table: Table, slice_names: Sequence[str]) -> IntArray:
    (names, codes), indices = table.texts("slice"), []
    for code, name in enumerate(names):
        exact = [i for i, known in enumerate(slice_names) if name in (known, f"'{known}")]
        matches = exact or [i for i, k in enumerate(slice_names) if k.casefold() == name.casefold()]
        if len(matches) != 1:
            place = table.place("slice", int(np.argmax(codes == code)))
            raise InputError(f"{place}: {unknown_name('slice', name, slice_names)}")
        indices.append(matches[0])
    return np.array(indices)[codes]


def read_once(read: Callable[..., _Content], path: Path, *arguments: Hashable) -> _Content:
    """A file that resets name again and again is read once, unless it changes."""
    file = split_reading(path)[0]
    if os.path.isfile(file):  # noqa: PTH113 (unlike Path.is_file, it never raises)
        status = file.stat()
        changed_s = max(status.st_mtime, status.st_ctime)
        if time.time() - changed_s > _FILE_CLOCK_TICK_S:
            stamp = status.st_dev, status.st_ino, status.st_size, changed_s
            return _remembered(stamp, read, path, *arguments)
    return read(path, *arguments)


@lru_cache(maxsize=16)
def _remembered(stamp: Hashable, read: Callable[..., Any], *arguments: Hashable) -> Any:
    return read(*arguments)
