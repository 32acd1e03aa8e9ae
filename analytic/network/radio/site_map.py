"""The coverage map of sites with antennas, under a propagation model."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from analytic.core.arrays import FloatArray, IntArray, Records, record_type
from analytic.core.errors import ScenarioError
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio import propagation as tr38901
from analytic.network.radio.link_budget import noise_dbm
from analytic.network.radio.propagation import (
    ANTENNA,
    DEFAULT_HEIGHTS_M,
    LOG_DISTANCE,
    Draws,
    Propagation,
    User,
    antenna_gain_dbi,
    antenna_record,
    draw_link,
    draw_user,
    link_loss_db,
    median_loss,
    peak_gain_dbi,
    propagation_of,
    user_heights_m,
)
from analytic.network.radio.sampled_map import SampledMap, Tiles, as_rows, spread_points, tile_area
from analytic.network.scenario.geometry import GAUSSIAN_REACH, ComplexArray
from analytic.network.scenario.schema import Area, Cell, Radio, ScenarioTables

# The antennas at one height of one site. They are `Layout.cells[first:end]`.
_MAST = record_type(
    position_m=np.complex128,
    height_m=np.float64,
    peak_dbm=np.float64,
    site=np.int64,
    first=np.int64,
    end=np.int64,
)
# Squared distances fall into bands by the leading bits of their float: four to an octave.
_BAND_SHIFT, _FIRST_BAND, _BANDS = 21, 127 << 2, 240
# Keeps rounding from ruling out a tie.
_MARGIN_DB = 0.1


class Layout(NamedTuple):
    """The cells as kernels read them.

    Attributes:
        cells: Their indices, mast by mast.
        shifts_m: The copies of the layout around it, under wrap-around.
        least_loss_db: Bounds the loss by mast, band of distance, and whether it is in sight.
        most_in_sight: Bounds the probability of line of sight by band of distance.
    """

    masts: Records
    cells: IntArray
    mast_of_cell: IntArray
    antennas: Records
    power_dbm: FloatArray
    shifts_m: ComplexArray
    least_loss_db: FloatArray
    most_in_sight: FloatArray


class Links:
    """Gains by location. A location's `number` fixes its draws, so they can be found again."""

    def __init__(self, radio: Radio, area: Area, cells: tuple[Cell, ...]) -> None:
        self._propagation = propagation_of(radio)
        self._layout = _layout(radio, area, cells)
        heights_m = np.array(user_heights_m(self._propagation))
        _fill_bounds(self._propagation, self._layout, heights_m)

    def gains_db(self, points_m: ComplexArray, numbers: IntArray, cells: IntArray) -> FloatArray:
        """The coupling gain of some cells, antenna included, shape (cells, points)."""
        gains_db = np.empty((len(cells), len(points_m)), np.float32)
        rows = np.argsort(self._layout.mast_of_cell[cells], kind="stable")
        _fill_gains(self._propagation, self._layout, points_m, numbers, cells, rows, gains_db)
        return gains_db

    def serve(
        self, points_m: ComplexArray, numbers: IntArray
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """The strongest cell, its received power in dBm, and the distance to the nearest site."""
        serving = np.empty(len(points_m), np.int16)
        power_dbm, nearest_m = np.empty((2, len(points_m)))
        _serve(self._propagation, self._layout, points_m, numbers, serving, power_dbm, nearest_m)
        return serving, power_dbm, nearest_m


def _layout(radio: Radio, area: Area, cells: tuple[Cell, ...]) -> Layout:
    default_m = DEFAULT_HEIGHTS_M[radio.propagation]
    spots = [(c.x_m, c.y_m, default_m if c.height_m is None else c.height_m) for c in cells]
    distinct, mast_of_cell = np.unique(spots, axis=0, return_inverse=True)
    mast_of_cell = mast_of_cell.ravel()
    masts = np.zeros(len(distinct), _MAST)
    masts["position_m"], masts["height_m"] = distinct[:, 0] + 1j * distinct[:, 1], distinct[:, 2]
    masts["site"] = np.unique(masts["position_m"], return_inverse=True)[1]
    masts["end"] = np.bincount(mast_of_cell).cumsum()
    masts["first"][1:] = masts["end"][:-1]
    by_mast = np.argsort(mast_of_cell, kind="stable")
    peaks_dbm = np.array([cell.power_dbm + peak_gain_dbi(cell) for cell in cells])
    masts["peak_dbm"] = np.maximum.reduceat(peaks_dbm[by_mast], masts["first"])
    shifts_m = []
    if area.wrap_around_m:
        one, other = (complex(*vector) for vector in area.wrap_around_m)
        shifts_m = [i * one + j * other for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    return Layout(
        masts,
        by_mast,
        mast_of_cell,
        np.array([antenna_record(cell) for cell in cells], ANTENNA),
        np.array([cell.power_dbm for cell in cells]),
        np.array(shifts_m, complex),
        np.empty((len(masts), _BANDS, 2)),
        np.empty(_BANDS),
    )


@kernel
def _fill_bounds(propagation: Propagation, layout: Layout, user_heights_m: FloatArray) -> None:
    for band in range(_BANDS):
        near_m = math.sqrt((1 + band % 4 / 4) * 2.0 ** (band // 4)) if band else 0.0
        layout.most_in_sight[band] = 1.0
        if propagation.model != LOG_DISTANCE:
            # The probability can rise a little with distance, for a user on a high floor.
            layout.most_in_sight[band] = 1.1 * tr38901.los_probability(
                propagation.model, near_m - propagation.max_depth_m, user_heights_m[-1]
            )
        for index, mast in enumerate(layout.masts):
            for in_sight in range(2):
                least_db = np.inf
                for user_m in user_heights_m:
                    loss = median_loss(propagation, near_m, mast.height_m, user_m, in_sight > 0, 0)
                    least_db = min(least_db, loss[0])
                layout.least_loss_db[index, band, in_sight] = least_db - _MARGIN_DB


@inlined
def _offset_m(layout: Layout, mast: Any, point_m: complex) -> tuple[complex, float]:
    """From the mast, or its nearest copy, to the point; and that distance squared."""
    direct_m = point_m - mast.position_m
    best_m, least_m2 = direct_m, direct_m.real**2 + direct_m.imag**2
    for shift_m in layout.shifts_m:
        offset_m = direct_m - shift_m
        squared_m2 = offset_m.real**2 + offset_m.imag**2
        if squared_m2 < least_m2:
            best_m, least_m2 = offset_m, squared_m2
    return best_m, least_m2


@inner
def _path(
    propagation: Propagation, mast: Any, user: User, draws: Draws, offset_m: complex
) -> tuple[float, float, float]:
    """The loss in dB, the bearing and the angle below the horizon, in degrees."""
    ground_m = math.sqrt(offset_m.real**2 + offset_m.imag**2)
    return (
        link_loss_db(propagation, user, draws, ground_m, mast.height_m),
        math.degrees(math.atan2(offset_m.real, offset_m.imag)),
        math.degrees(math.atan2(mast.height_m - user.height_m, ground_m)),
    )


@kernel
def _fill_gains(
    propagation: Propagation,
    layout: Layout,
    points_m: ComplexArray,
    numbers: IntArray,
    cells: IntArray,
    rows: IntArray,
    gains_db: FloatArray,
) -> None:
    for point in range(len(points_m)):
        user, last = draw_user(propagation, numbers[point]), -1
        loss_db = bearing_deg = depression_deg = 0.0
        for row in rows:
            if layout.mast_of_cell[cells[row]] != last:
                last = layout.mast_of_cell[cells[row]]
                mast = layout.masts[last]
                draws = draw_link(propagation, user, mast.site)
                offset_m = _offset_m(layout, mast, points_m[point])[0]
                loss_db, bearing_deg, depression_deg = _path(
                    propagation, mast, user, draws, offset_m
                )
            gain_dbi = antenna_gain_dbi(layout.antennas[cells[row]], bearing_deg, depression_deg)
            gains_db[row, point] = gain_dbi - loss_db


@kernel
def _serve(
    propagation: Propagation,
    layout: Layout,
    points_m: ComplexArray,
    numbers: IntArray,
    serving: IntArray,
    power_dbm: FloatArray,
    nearest_m: FloatArray,
) -> None:
    """A mast is passed over, at little cost, where a bound shows that it cannot be strongest."""
    masts, best = len(layout.masts), 0
    for point in range(len(points_m)):
        user = draw_user(propagation, numbers[point])
        # The last point's server is likely to be strong here too, which rules out the most.
        start, best_dbm, nearest_m2 = layout.mast_of_cell[best], -np.inf, np.inf
        for turn in range(start, start + masts):
            index = turn - masts if turn >= masts else turn
            mast = layout.masts[index]
            offset_m, squared_m2 = _offset_m(layout, mast, points_m[point])
            nearest_m2 = min(nearest_m2, squared_m2)
            band = (np.float32(max(squared_m2, 1.0)).view(np.int32) >> _BAND_SHIFT) - _FIRST_BAND
            draws = draw_link(propagation, user, mast.site)
            least_db = layout.least_loss_db[
                index, band, int(draws.sight < layout.most_in_sight[band])
            ]
            least_db += user.penetration_db - tr38901.MAX_SHADOWING_DB * max(draws.shadowing, 0.0)
            if mast.peak_dbm - least_db < best_dbm:
                continue
            loss_db, bearing_deg, depression_deg = _path(propagation, mast, user, draws, offset_m)
            for cell in layout.cells[mast.first : mast.end]:
                gain_dbi = antenna_gain_dbi(layout.antennas[cell], bearing_deg, depression_deg)
                received_dbm = layout.power_dbm[cell] + (gain_dbi - loss_db)
                if received_dbm > best_dbm or (received_dbm == best_dbm and cell < best):
                    best, best_dbm = cell, received_dbm
        serving[point], power_dbm[point], nearest_m[point] = best, best_dbm, math.sqrt(nearest_m2)


DEFAULT_MIN_DISTANCE_M = 10.0
LOCATIONS_PER_CELL, FEWEST_LOCATIONS = 8_000, 500_000
_PILOTS_PER_TILE = 8
_SECOND_PILOT_SHARE = 0.2


class SiteMap(SampledMap):
    """Two pilot samples find the small cells. Fresh locations then give each cell about as many."""

    def __init__(self, scenario: ScenarioTables, area: Area) -> None:
        self._scenario, self._radio = scenario, scenario.radio
        self._links = Links(scenario.radio, area, scenario.cells)
        self._within_m = area.within_m or np.inf
        self._generator = np.random.default_rng(scenario.radio.seed)
        self._hot_spots = list(dict.fromkeys(s for p in scenario.providers for s in p.hot_spots))
        polygon = shapely.Polygon(area.polygon_m)
        shapely.prepare(polygon)
        sites_m = np.unique([complex(cell.x_m, cell.y_m) for cell in scenario.cells])
        # Under wrap-around a location may be near only to a copy of a site.
        reach_m = np.inf if area.wrap_around_m else self._within_m
        tiles = tile_area(polygon, sites_m, self._hot_spots, reach_m)
        pilot = self._sample(polygon, tiles, np.full(len(tiles.sizes_m), _PILOTS_PER_TILE), -1)
        counts = _at_least(_SECOND_PILOT_SHARE * self._counts(tiles, *pilot), _PILOTS_PER_TILE)
        pilot = self._sample(polygon, tiles, counts, -1)
        sample = self._sample(polygon, tiles, _at_least(self._counts(tiles, *pilot), 4), 1)
        super().__init__(scenario, *sample[1:])

    def gains_db(self, rows: IntArray, cells: IntArray) -> FloatArray:
        return self._links.gains_db(self._points_m[rows], rows.astype(np.int64) + 1, cells)

    def _sample(
        self, polygon: shapely.Polygon, tiles: Tiles, counts: IntArray, sign: int
    ) -> tuple[IntArray, ComplexArray, FloatArray, IntArray, FloatArray]:
        """Locations with their tiles, areas, strongest cells and powers. `sign` numbers them."""
        points_m, tile = spread_points(polygon, tiles, counts, self._generator)
        numbers = sign * np.arange(1, len(tile) + 1)
        strongest, received_dbm, nearest_m = self._links.serve(points_m, numbers)
        least_m = self._radio.min_distance_m
        least_m = DEFAULT_MIN_DISTANCE_M if least_m is None else least_m
        has_users = (nearest_m >= least_m) & (nearest_m <= self._within_m)
        if not has_users.any():
            raise ScenarioError(
                f"{self._scenario.name}: area: no part of polygon_m is at least min_distance_m "
                "from every site and within within_m of one."
            )
        areas_m2 = (tiles.sizes_m**2 / counts)[tile] * has_users
        return tile, points_m, areas_m2, strongest, received_dbm

    def _counts(
        self,
        tiles: Tiles,
        tile: IntArray,
        points_m: ComplexArray,
        areas_m2: FloatArray,
        strongest: IntArray,
        received_dbm: FloatArray,
    ) -> FloatArray:
        """Locations for each tile, from a pilot."""
        is_covered = received_dbm - noise_dbm(self._radio) >= self._radio.min_snr_db
        covered_m2 = areas_m2 * is_covered
        budget = max(LOCATIONS_PER_CELL * len(self._scenario.cells), FEWEST_LOCATIONS)
        counts = budget * _tile_shares(tiles, tile, strongest, covered_m2)
        for spot in self._hot_spots:
            radii = np.abs(points_m - complex(spot.x_m, spot.y_m)) / spot.radius_m
            # Wider than the hot spot itself, since a cell in its tail may have no other users.
            users = covered_m2 * np.exp(-(radii**2) / 4) * (radii < GAUSSIAN_REACH)
            wanted = FEWEST_LOCATIONS / len(self._hot_spots) ** 0.75
            counts += wanted * _tile_shares(tiles, tile, strongest, users, evenness=0.75)
        return counts


def _at_least(counts: FloatArray, fewest: int) -> IntArray:
    return np.ceil(counts).astype(np.int64).clip(min=fewest)


def _tile_shares(
    tiles: Tiles, tile: IntArray, serving: IntArray, users: FloatArray, evenness: float = 1.0
) -> FloatArray:
    """Shares of a sample. At an `evenness` of 1, each cell gets as much however few it serves."""
    if not users.any():
        return np.zeros(len(tiles.sizes_m))
    by_cell = np.bincount(serving, users)
    parts = users / np.maximum(by_cell, 1e-6 * by_cell.max())[serving] ** evenness
    density = np.bincount(tile, parts, len(tiles.sizes_m)) / tiles.sizes_m**2
    # A tile whose pilots missed a small cell, or all coverage, takes after those around it.
    centres = as_rows(tiles.centres_m)
    around = KDTree(centres).query(centres, list(range(1, min(9, len(centres)) + 1)))[1]
    shares = (density + density[around].mean(axis=1)) * tiles.sizes_m**2
    return shares / shares.sum()
