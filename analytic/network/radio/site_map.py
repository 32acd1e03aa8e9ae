"""The coverage map of sites with antennas, under a propagation model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import ScenarioError
from analytic.network.radio import coverage_map
from analytic.network.radio.coverage_map import Sample, SampledMap, band_shares, is_covered
from analytic.network.radio.propagation import Links
from analytic.network.scenario.geometry import GAUSSIAN_REACH, ComplexArray, as_rows, positions_m
from analytic.network.scenario.schema import Area, HotSpot, ScenarioTables
from analytic.network.scenario.spectrum import bands

_DEFAULT_MIN_DISTANCE_M = 10.0
_FEWEST_LOCATIONS = 500_000
_PILOTS_PER_TILE, _SECOND_PILOT_SHARE = 8, 0.2
_SMALLEST_TILE_M, _MOST_TILES = 8.0, 2_000_000
_AT_A_TIME = 200_000
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class _Tiles(NamedTuple):
    """`on_edge` marks the tiles that lie partly outside the polygon."""

    centres_m: ComplexArray
    sizes_m: FloatArray
    on_edge: BoolArray


class SiteMap(SampledMap):
    """Two pilot samples find the small cells. Fresh locations then give each cell about as many."""

    def __init__(self, scenario: ScenarioTables, area: Area) -> None:
        self._scenario, sites_m = scenario, np.unique(positions_m(scenario.cells))
        self._bands = [
            (cells, Links(scenario.radio, area, tuple(scenario.cells[n] for n in cells), sites_m))
            for cells in bands(scenario).values()
        ]
        self._within_m = area.within_m or np.inf
        self._generator = np.random.default_rng(scenario.radio.seed)
        self._hot_spots = list(dict.fromkeys(s for p in scenario.providers for s in p.hot_spots))
        polygon = shapely.Polygon(area.polygon_m)
        shapely.prepare(polygon)
        # Under wrap-around a location may be near only to a copy of a site.
        reach_m = np.inf if area.wrap_around_m else self._within_m
        tiles = _tile_area(polygon, sites_m, self._hot_spots, reach_m)
        pilot = self._sample(polygon, tiles, np.full(len(tiles.sizes_m), _PILOTS_PER_TILE), -1)
        wanted = _SECOND_PILOT_SHARE * self._counts(tiles, *pilot)
        pilot = self._sample(polygon, tiles, wanted.clip(min=_PILOTS_PER_TILE), -1)
        sample, _ = self._sample(polygon, tiles, self._counts(tiles, *pilot).clip(min=4), 1)
        super().__init__(scenario, sample)

    def gains_db(self, rows: IntArray, cells: IntArray) -> FloatArray:
        gains_db, numbers = np.empty((len(cells), len(rows)), np.float32), rows.astype(np.int64) + 1
        for members, links in self._bands:
            if (asked := np.isin(cells, members)).any():
                ranks = np.searchsorted(members, cells[asked])
                gains_db[asked] = links.gains_db(self._points_m[rows], numbers, ranks)
        return gains_db

    def _serve(self, points_m: ComplexArray, numbers: IntArray) -> tuple[np.ndarray, ...]:
        """As `Links.serve`. Each location is dealt to one band, evenly by their shares there."""
        served = [links.serve(points_m, numbers) for _, links in self._bands]
        ranks, received_dbm, nearest_m = map(np.array, zip(*served, strict=True))
        strongest = np.array([c[rank] for (c, _), rank in zip(self._bands, ranks, strict=True)])
        ends = band_shares(self._scenario, strongest, received_dbm).cumsum(axis=0)
        dealt = (ends[:-1] <= numbers * 2**0.5 % 1).sum(axis=0), np.arange(len(numbers))
        return strongest[dealt].astype(np.int16), received_dbm[dealt], nearest_m.min(axis=0)

    def _sample(
        self, polygon: shapely.Polygon, tiles: _Tiles, wanted: FloatArray, sign: int
    ) -> tuple[Sample, IntArray]:
        """Locations, and their tiles. Pilots have negative numbers, and so draws of their own."""
        counts = np.ceil(wanted).astype(np.int64)
        points_m, tile = _spread_points(polygon, tiles, counts, self._generator)
        numbers = sign * np.arange(1, len(tile) + 1)
        parts = (np.array_split(each, 1 + len(tile) // _AT_A_TIME) for each in (points_m, numbers))
        served = zip(*map(self._serve, *parts), strict=True)
        strongest, received_dbm, nearest_m = map(np.concatenate, served)
        least_m = self._scenario.radio.min_distance_m
        least_m = _DEFAULT_MIN_DISTANCE_M if least_m is None else least_m
        has_users = (nearest_m >= least_m) & (nearest_m <= self._within_m)
        if not has_users.any():
            raise ScenarioError(
                f"{self._scenario.name}: area: no part of polygon_m is at least min_distance_m "
                "from every site and within within_m of one."
            )
        areas_m2 = (tiles.sizes_m**2 / counts)[tile] * has_users
        return Sample(points_m, areas_m2, strongest, received_dbm), tile

    def _counts(self, tiles: _Tiles, pilot: Sample, tile: IntArray) -> FloatArray:
        """The number of locations that each tile should get."""
        points_m, areas_m2, strongest, received_dbm = pilot
        covered_m2 = areas_m2 * is_covered(self._scenario.radio, received_dbm)
        budget = coverage_map.locations_per_cell(self._scenario) * len(self._scenario.cells)
        counts = max(budget, _FEWEST_LOCATIONS) * _tile_shares(tiles, tile, strongest, covered_m2)
        for spot in self._hot_spots:
            radii = np.abs(points_m - complex(spot.x_m, spot.y_m)) / spot.radius_m
            # Wider than the hot spot itself, since a cell in its tail may have no other users.
            users = covered_m2 * np.exp(-(radii**2) / 4) * (radii < GAUSSIAN_REACH)
            wanted = _FEWEST_LOCATIONS / len(self._hot_spots) ** 0.75
            counts += wanted * _tile_shares(tiles, tile, strongest, users, evenness=0.75)
        return counts


def _tile_shares(
    tiles: _Tiles, tile: IntArray, serving: IntArray, users: FloatArray, evenness: float = 1.0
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


def _tile_area(
    polygon: shapely.Polygon, sites_m: ComplexArray, hot_spots: Sequence[HotSpot], within_m: float
) -> _Tiles:
    """A quadtree: fine where sites are dense, beside each site, and in hot spots."""
    west, south, east, north = polygon.bounds
    size_m = max(east - west, north - south)
    centres_m = np.array([complex(west + east, south + north) / 2])
    largest_m, on_edge = min(polygon.area**0.5 / 24, within_m / 4), np.ones(1, bool)
    sites, levels = KDTree(as_rows(sites_m)), []
    while len(centres_m):
        nearest_m, third_m = sites.query(as_rows(centres_m), [1, 3])[0].T
        kept = nearest_m <= within_m + size_m
        corners_m = (as_rows(centres_m[on_edge] + side * size_m * (1 + 1j)) for side in (-0.5, 0.5))
        boxes = shapely.box(*np.hstack(list(corners_m)).T)
        kept[on_edge] &= shapely.intersects(polygon, boxes)
        on_edge[on_edge] = ~shapely.contains(polygon, boxes)
        wanted_m = np.minimum(nearest_m / 2, third_m / 5).clip(min=_SMALLEST_TILE_M)
        for spot in hot_spots:
            away_m = np.abs(centres_m - complex(spot.x_m, spot.y_m))
            is_near = away_m < GAUSSIAN_REACH * spot.radius_m + size_m
            wanted_m[is_near] = wanted_m[is_near].clip(max=spot.radius_m / 2)
        splits = (size_m > wanted_m.clip(max=largest_m)) & (4 * kept.sum() <= _MOST_TILES)
        done = kept & ~splits
        levels.append(_Tiles(centres_m[done], np.full(done.sum(), size_m), on_edge[done]))
        quarters_m = size_m / 4 * np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])
        centres_m = (centres_m[kept & splits, None] + quarters_m).ravel()
        size_m, on_edge = size_m / 2, on_edge[kept & splits].repeat(4)
    return _Tiles(*map(np.concatenate, zip(*levels, strict=True)))


def _spread_points(
    polygon: shapely.Polygon, tiles: _Tiles, counts: IntArray, generator: np.random.Generator
) -> tuple[ComplexArray, IntArray]:
    """A randomly shifted lattice in each tile, cut to the polygon: the points and their tiles.

    The golden ratio lines up with no border, so shares converge far faster than by random points.
    """
    tile = np.arange(len(counts), dtype=np.int32).repeat(counts)
    rank = np.arange(len(tile)) - (counts.cumsum() - counts)[tile]
    shifts = generator.random((2, len(counts)))
    points_m = np.empty(len(tile), complex)
    points_m.real = (rank + shifts[0, tile]) / counts[tile] - 0.5
    points_m.imag = (rank * _GOLDEN_RATIO + shifts[1, tile]) % 1 - 0.5
    points_m *= tiles.sizes_m[tile]
    points_m += tiles.centres_m[tile]
    outside = tiles.on_edge[tile]
    outside[outside] = ~shapely.contains_xy(polygon, as_rows(points_m[outside]))
    return points_m[~outside], tile[~outside]
