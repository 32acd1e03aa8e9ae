"""The coverage map in a user's own file: from a ray tracer, a planning tool or a drive test."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, ScenarioError, unknown_name
from analytic.core.files import npz_arrays
from analytic.network.radio.coverage_map import Sample, SampledMap, band_shares
from analytic.network.scenario.geometry import ComplexArray, as_rows
from analytic.network.scenario.loading import MAX_GAIN_FILE_BYTES, table_digest
from analytic.network.scenario.schema import Area, ScenarioTables, speller
from analytic.network.scenario.spectrum import bands
from analytic.tables.names import DECIBELS, METRES, PLACE, WORDS, plain, words
from analytic.tables.numbers import BLANKS
from analytic.tables.table import Table

_FORMAT_VERSION = 1
_MAX_UNPACKED_BYTES = 800_000_000
_OUT_OF_REACH_DB, _MOST_GAIN_DB = -1e4, -20
_POSITION, _OPTIONAL = ("x_m", "y_m"), ("weight", "format_version")
# Any other column may be a cell that the scenario forgot, whose interference would be lost.
_UNUSED = ("z_m", "z", "height_m", "latitude", "longitude", "lat", "lon", "id", "time")
_BLANKS = (*BLANKS, "-inf")
_ABOUT_GAINS = set(WORDS["ABOUT_GAINS"])

_Columns = dict[str, FloatArray]
# Refuses the file at the first row of a column that is not valid, with a cause.
_Require = Callable[[str, BoolArray, str], None]


class GainFileMap(SampledMap):
    """The file's rows are the locations. The area's other keys, if given, select among them."""

    def __init__(self, scenario: ScenarioTables, area: Area) -> None:
        path, names = Path(area.gains or ""), [cell.name for cell in scenario.cells]
        try:
            if area.gains_sha256 not in (None, table_digest(path)):
                raise InputError(f"{path}: it has changed since the scenario was loaded.")
            columns = _read(path, names)
        except InputError as error:
            raise ScenarioError(f"{scenario.name}: area, gains: {error}") from None
        points_m = columns["x_m"] + 1j * columns["y_m"]
        weights = columns.get("weight", np.ones(len(points_m))).astype(float)
        weights *= _selected(scenario, area, points_m)
        if not weights.any():
            raise ScenarioError(f"{path}: no location lies in the area with a weight above 0.")
        self._gains_db = np.empty((len(names), len(points_m)), np.float32)
        shape = len(bands(scenario)), len(points_m)
        strongest, best_dbm = np.zeros(shape, np.int16), np.full(shape, -np.inf)
        for band, members in enumerate(bands(scenario).values()):
            for index, cell in ((index, scenario.cells[index]) for index in members):
                gains_db = np.fmax(columns.pop(cell.name).astype(float), _OUT_OF_REACH_DB)
                self._gains_db[index], received_dbm = gains_db, cell.power_dbm + gains_db
                strongest[band, received_dbm > best_dbm[band]] = index
                best_dbm[band] = np.maximum(best_dbm[band], received_dbm)
        # A row of the file is a location for each band that takes some of its users.
        shares = band_shares(scenario, strongest, best_dbm)
        taken = _, self._file_rows = np.nonzero(shares)
        points_m, weights = points_m[self._file_rows], (weights * shares)[taken]
        super().__init__(scenario, Sample(points_m, weights, strongest[taken], best_dbm[taken]))

    def gains_db(self, rows: IntArray, cells: IntArray) -> FloatArray:
        return self._gains_db[np.ix_(cells, self._file_rows[rows])]


def _selected(scenario: ScenarioTables, area: Area, points_m: ComplexArray) -> BoolArray:
    sites = KDTree([(cell.x_m, cell.y_m) for cell in scenario.cells])
    nearest_m = sites.query(as_rows(points_m))[0]
    selected = nearest_m >= (scenario.radio.min_distance_m or 0)
    selected &= nearest_m <= (area.within_m or np.inf)
    if area.polygon_m:
        selected &= shapely.intersects_xy(shapely.Polygon(area.polygon_m), as_rows(points_m))
    return selected


def _read(path: Path, cells: Sequence[str]) -> _Columns:
    for name in cells:
        if name.casefold() in _POSITION + _OPTIONAL:
            raise InputError(f'{path}: "{name}" is a column of its own there. Rename that cell.')
    reader = _read_npz if path.suffix.lower() == ".npz" else _read_table
    columns, require = reader(path, cells)
    if not len(columns["x_m"]):
        raise InputError(f"{path}: it has no locations.")
    if (columns.get("format_version", np.ones(1)) != _FORMAT_VERSION).any():
        raise InputError(f"{path}: this release reads only format_version {_FORMAT_VERSION}.")
    for name in _POSITION:
        require(name, np.abs(columns[name]) <= 1e8, "expected a position in metres")
    if (weights := columns.get("weight")) is not None:
        require("weight", (weights >= 0) & (weights < 1e30), "expected a weight of 0 or more")
    for name in cells:
        gains = columns[name]
        # No path loses under 20 dB, so these are linear, as a ray tracer gives them.
        if not ((gains < 0) | (gains > 10 ** (_MOST_GAIN_DB / 10))).any():
            with np.errstate(divide="ignore"):
                columns[name] = gains = 10 * np.log10(gains)
        cause = "a gain in dB is below 0. If this is a path loss, change its sign"
        require(name, ~(gains >= 0), cause)
        is_usual = (gains > _MOST_GAIN_DB).sum() <= np.isfinite(gains).sum() / 2
        cause = "no path's gain is so near to 0 dB. Give 10 log10 of a linear one"
        require(name, is_usual | ~(gains > _MOST_GAIN_DB), cause)
    return columns


def _read_table(path: Path, cells: Sequence[str]) -> tuple[_Columns, _Require]:
    required = PLACE | {name: name for name in cells}
    optional = {name: name for name in _OPTIONAL + _UNUSED if name not in cells}
    renamed = partial(_as_cell_names, cells)
    table = Table.read(path, required, MAX_GAIN_FILE_BYTES, optional, False, renamed)
    names = [name for name in table.columns if name not in _UNUSED or name in cells]
    columns = dict(zip(names, table.numbers(*names, blanks=_BLANKS), strict=True))
    for name in _POSITION:
        columns[name] *= table.factor(name, METRES) or 1
    for name in cells:
        if plain(table.header.units[table.columns[name]]) in DECIBELS.keys() - _ABOUT_GAINS:
            raise InputError(f'{path}: the column "{table.label(name)}" must hold gains in dB.')
    return columns, table.require


def _as_cell_names(cells: Sequence[str], header: list[str]) -> list[str]:
    """Such as "north" for "Path gain north (dB)". A loss, or a power in dBm, stays unknown."""
    known, exact = {words(name): name for name in cells}, set(cells)

    def cell_name(column: str) -> str:
        if column in exact or words(column) in known:
            return column
        parts = words(column.replace("dB", "db"))
        firsts = [n for n in range(4) if _ABOUT_GAINS.issuperset(parts[:n])]
        lasts = [n for n in range(4) if _ABOUT_GAINS.issuperset(parts[len(parts) - n :])]
        cores = (parts[first : len(parts) - last] for first in firsts for last in lasts)
        return next((known[core] for core in cores if core in known), column)

    return [cell_name(column) for column in header]


def _read_npz(path: Path, cells: Sequence[str]) -> tuple[_Columns, _Require]:
    known = [*_POSITION, *_OPTIONAL, *cells, *_UNUSED]
    spelt = speller(known)
    with npz_arrays(path, _MAX_UNPACKED_BYTES, ".npz file of numbers") as stored:
        arrays = {spelt(name.strip()): np.asarray(stored[name]) for name in stored}
    for name in [*arrays, *_POSITION, *cells]:
        if name not in known:
            raise InputError(f"{path}: {unknown_name('array', name, known)}")
        if name not in arrays:
            raise InputError(f'{path}: it has no array "{name}".')
    arrays = {name: arrays[name] for name in arrays if name not in _UNUSED or name in cells}
    for name, values in arrays.items():
        if values.dtype.kind not in "fiu":
            raise InputError(f'{path}: "{name}" must hold real numbers, not {values.dtype}.')
        if name != "format_version" and values.shape != arrays["x_m"].shape:
            raise InputError(
                f'{path}: "{name}" has shape {values.shape}, and "x_m" has {arrays["x_m"].shape}.'
            )
    columns = {name: values.ravel() for name, values in arrays.items()}

    def require(name: str, valid: BoolArray, cause: str) -> None:
        if not valid.all():
            row = valid.argmin()
            raise InputError(f"{path}, {name}, entry {row}: {columns[name][row]:g}: {cause}.")

    return columns, require
