"""A coverage map made of many single locations, wherever their gains come from."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import ScenarioError
from analytic.network.radio import link_budget
from analytic.network.radio.coverage_map import (
    MAX_NEIGHBOURS,
    BackgroundInterference,
    Coupling,
    CoverageMap,
    Locations,
    Survey,
)
from analytic.network.radio.thinning import systematic_sample, thin
from analytic.network.scenario.geometry import GAUSSIAN_REACH, ComplexArray, even_share
from analytic.network.scenario.schema import HotSpot, Provider, ScenarioTables

# At a cell's pilot locations every other cell is heard, to find its neighbours and its background.
# Up to these bounds, their number keeps that work in proportion to the number of cells.
_PILOT_LINKS, _FEWEST_PILOTS, _MOST_PILOTS = 400_000, 700, 4_000
_SURVEY_LINKS, _FEWEST_SURVEYED, _MOST_SURVEYED = 20_000_000, 60_000, 300_000
_LINKS_AT_A_TIME = 2_000_000


class SampledMap(CoverageMap):
    """A link is the interfering cell's index.

    Args:
        weights: The area, or the number of users, that each location stands for.
        strongest, received_dbm: The cell that is strongest there, and its power.
    """

    def __init__(
        self,
        scenario: ScenarioTables,
        points_m: ComplexArray,
        weights: FloatArray,
        strongest: IntArray,
        received_dbm: FloatArray,
    ) -> None:
        self._scenario, self._radio = scenario, scenario.radio
        self._points_m, self._weights = points_m, weights
        self._power_dbm = np.array([cell.power_dbm for cell in scenario.cells])
        self._noise_dbm = link_budget.noise_dbm(self._radio)
        is_covered = received_dbm - self._noise_dbm >= self._radio.min_snr_db
        self._serving = np.where(is_covered & (weights > 0), strongest, -1)
        if (self._serving < 0).all():
            best_db = received_dbm[weights > 0].max() - self._noise_dbm
            raise ScenarioError(
                f"{scenario.name}: no location has coverage. The best SNR is {best_db:.1f} dB, "
                f"and min_snr_db is {self._radio.min_snr_db:g}. Check the area and the powers."
            )
        self.uncovered_share = float(weights[~is_covered].sum() / weights.sum())
        self._by_cell = np.argsort(self._serving, kind="stable").astype(np.int32)
        self._ends = np.bincount(self._serving + 1, minlength=len(scenario.cells) + 1).cumsum()
        self._masses: dict[HotSpot, float] = {}
        self._shares: dict[Hashable, FloatArray] = {}
        self._couplings: dict[Hashable, Coupling] = {}
        self._thinned: dict[Hashable, Locations] = {}

    @abstractmethod
    def gains_db(self, rows: IntArray, cells: IntArray) -> FloatArray:
        """The coupling gain of some cells at some locations, shape (cells, rows)."""

    def cell_shares(self, provider: Provider) -> FloatArray:
        if provider.hot_spots not in self._shares:
            cells = range(len(self._power_dbm))
            users = np.array([self._users(provider, self._rows(cell)).sum() for cell in cells])
            if not users.any():
                raise ScenarioError(f'provider "{provider.name}": none of its users has coverage.')
            self._shares[provider.hot_spots] = users / users.sum()
        return self._shares[provider.hot_spots]

    def population(self, provider: Provider, cell: int) -> Hashable:
        rows = self._rows(cell)
        near = [spot for spot in provider.hot_spots if self._gaussian(spot, rows).any()]
        return (provider.hot_spots if near else (), cell)

    def links(self, cell: int, interferers: IntArray) -> ComplexArray:
        return interferers.astype(complex)

    def coupling(self, provider: Provider, cell: int) -> Coupling:
        key = self.population(provider, cell)
        if key not in self._couplings:
            self._couplings[key] = self._find_coupling(provider, cell)
        return self._couplings[key]

    def locations(
        self, provider: Provider, cell: int, links: ComplexArray, background: bool
    ) -> tuple[Locations, Locations]:
        key = self.population(provider, cell), links.tobytes(), background
        if key not in self._thinned:
            self._thinned[key] = self._thin(provider, cell, links.real.astype(np.int64), background)
        return self._thinned[key], self._thinned[key]

    def survey(self) -> Survey:
        return self._survey

    @cached_property
    def _survey(self) -> Survey:
        cells = np.arange(len(self._power_dbm))
        wanted = np.clip(_SURVEY_LINKS // len(cells), _FEWEST_SURVEYED, _MOST_SURVEYED)
        rows = np.flatnonzero(self._weights)
        kept_share = min(1.0, wanted / len(rows))
        rows = rows[np.random.default_rng(0).random(len(rows)) < kept_share]
        sinr_db, gain_db = [], []
        for part in np.array_split(rows, 1 + len(rows) * len(cells) // _LINKS_AT_A_TIME):
            snr_db = self.gains_db(part, cells) + (self._power_dbm - self._noise_dbm)[:, None]
            strongest = snr_db.argmax(axis=0), np.arange(len(part))
            signal_db, snr_db[strongest] = snr_db[strongest], -np.inf
            sinr_db.append(signal_db - 10 * np.log10(1 + _linear(snr_db).sum(axis=0)))
            gain_db.append(signal_db + self._noise_dbm - self._power_dbm[strongest[0]])
        figures = np.concatenate(sinr_db), np.concatenate(gain_db)
        weights = self._weights[rows] / kept_share
        return Survey(self._points_m[rows], weights, self._serving[rows], *figures)

    def _rows(self, cell: int) -> IntArray:
        return self._by_cell[self._ends[cell] : self._ends[cell + 1]]

    def _gaussian(self, spot: HotSpot, rows: IntArray | slice) -> FloatArray:
        radii = np.abs(self._points_m[rows] - complex(spot.x_m, spot.y_m)) / spot.radius_m
        return np.exp(-(radii**2) / 2, where=radii <= GAUSSIAN_REACH, out=np.zeros(len(radii)))

    def _users(self, provider: Provider, rows: IntArray) -> FloatArray:
        """The share of all the provider's users, covered or not, at each of these locations."""
        density = np.full(len(rows), even_share(provider) / self._total_weight)
        for number, spot in enumerate(provider.hot_spots, 1):
            if spot not in self._masses:
                self._masses[spot] = float(
                    (self._gaussian(spot, slice(None)) * self._weights).sum()
                )
            if not self._masses[spot]:
                raise ScenarioError(
                    f'provider "{provider.name}", hot spot {number}: the area has no location '
                    f"within {GAUSSIAN_REACH} radii of ({spot.x_m:g}, {spot.y_m:g}) m."
                )
            density += spot.share / self._masses[spot] * self._gaussian(spot, rows)
        return density * self._weights[rows]

    @cached_property
    def _total_weight(self) -> float:
        return float(self._weights.sum())

    def _served(self, provider: Provider, cell: int) -> tuple[IntArray, FloatArray]:
        """The cell's locations and their shares: those of even users, if it has no others."""
        rows = self._rows(cell)
        users = self._users(provider, rows)
        if not (users.any() and self.population(provider, cell)[0]):  # type: ignore[index]
            users = self._weights[rows]
        return rows[users > 0], users[users > 0] / users.sum()

    def _over_signal(
        self, rows: IntArray, cell: int, others: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """The noise, and each other cell's power, over the cell's signal."""
        cells = np.append(cell, others)
        received_dbm = self.gains_db(rows, cells) + self._power_dbm[cells, None]
        signal_dbm = received_dbm[0]
        return _linear(self._noise_dbm - signal_dbm), _linear(received_dbm[1:] - signal_dbm)

    def _find_coupling(self, provider: Provider, cell: int) -> Coupling:
        cells = np.arange(len(self._power_dbm))
        rows, users = self._served(provider, cell)
        if not len(rows):
            return Coupling(*np.zeros((3, len(cells))))
        count = _PILOT_LINKS // len(cells) if len(cells) > MAX_NEIGHBOURS + 1 else 0
        pilots = rows[systematic_sample(users, np.clip(count, _FEWEST_PILOTS, _MOST_PILOTS))]
        noise, interference = self._over_signal(pilots, cell, cells)
        interference[cell] = 0

        def effect(inverse_sinr: FloatArray, part: slice) -> FloatArray:
            seconds, slope = link_budget.seconds_and_slope(self._radio, inverse_sinr[part])
            return (interference[:, part] * slope).sum(axis=1) / seconds.sum()

        loaded = noise + interference.sum(axis=0)
        halves = (effect(loaded, slice(first, None, 2)) for first in (0, 1))
        return Coupling(effect(noise, slice(None)), *halves)

    def _thin(self, provider: Provider, cell: int, others: IntArray, has_rest: bool) -> Locations:
        rows, users = self._served(provider, cell)
        base_station, background = self._scenario.cells[cell], None
        if len(rows):
            noise, interference = self._over_signal(rows, cell, others)
            if has_rest:
                background = self._background(
                    self.coupling(provider, cell), others, users, noise, interference
                )
                interference = np.vstack([interference, background.interference])
            kept, weights = thin(self._radio, users, noise, interference)
            noise, interference = noise[kept], interference[:, kept]
            points_m = self._points_m[rows[kept]] - complex(base_station.x_m, base_station.y_m)
        else:
            # It gets no traffic, but its slices still need a rate: that of the coverage's edge.
            points_m, weights = np.zeros(1, complex), np.ones(1)
            noise = np.full(1, 10 ** (-self._radio.min_snr_db / 10))
            interference = np.zeros((len(others), 1))
        gains = interference[: len(others)] * _linear(
            base_station.power_dbm - self._power_dbm[others, None]
        )
        return Locations(
            points_m,
            weights,
            noise / link_budget.noise_to_signal(self._radio, base_station.power_dbm),
            lambda links: gains[np.searchsorted(others, links.real)],
            background and background._replace(interference=interference[-1]),
        )

    def _background(
        self,
        coupling: Coupling,
        neighbours: IntArray,
        users: FloatArray,
        noise: FloatArray,
        interference: FloatArray,
    ) -> BackgroundInterference:
        """It varies over the cell as the weaker neighbours do, and has the far cells' effect."""
        effects = coupling.at_full_load.copy()
        effects[neighbours] = 0
        weaker = np.argsort(coupling.ranking[neighbours], kind="stable")[: len(neighbours) // 2]
        # The noise term stands in where none of those is heard.
        shape = interference[weaker].sum(axis=0) + 1e-9 * noise
        near, scale = noise + interference.sum(axis=0), 0.0
        for _ in range(3):
            seconds, slope = link_budget.seconds_and_slope(self._radio, near + scale * shape)
            scale = effects.sum() * (seconds * users).sum() / (slope * shape * users).sum()
        return BackgroundInterference(scale * shape, effects / (effects.sum() or 1.0))


def _linear(decibels: FloatArray) -> FloatArray:
    return np.exp(decibels * (np.log(10) / 10))


_SMALLEST_M = 8.0
_MOST_TILES = 2_000_000
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Tiles(NamedTuple):
    """`on_edge` marks the tiles that lie partly outside the polygon."""

    centres_m: ComplexArray
    sizes_m: FloatArray
    on_edge: BoolArray


def tile_area(
    polygon: shapely.Polygon,
    sites_m: ComplexArray,
    hot_spots: Sequence[HotSpot],
    within_m: float,
) -> Tiles:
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
        wanted_m = np.minimum(nearest_m / 2, third_m / 5).clip(min=_SMALLEST_M)
        for spot in hot_spots:
            away_m = np.abs(centres_m - complex(spot.x_m, spot.y_m))
            is_near = away_m < GAUSSIAN_REACH * spot.radius_m + size_m
            wanted_m[is_near] = wanted_m[is_near].clip(max=spot.radius_m / 2)
        splits = (size_m > wanted_m.clip(max=largest_m)) & (4 * kept.sum() <= _MOST_TILES)
        done = kept & ~splits
        levels.append(Tiles(centres_m[done], np.full(done.sum(), size_m), on_edge[done]))
        quarters_m = size_m / 4 * np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])
        centres_m = (centres_m[kept & splits, None] + quarters_m).ravel()
        size_m, on_edge = size_m / 2, on_edge[kept & splits].repeat(4)
    return Tiles(*map(np.concatenate, zip(*levels, strict=True)))


def spread_points(
    polygon: shapely.Polygon, tiles: Tiles, counts: IntArray, generator: np.random.Generator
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


def as_rows(points_m: ComplexArray) -> FloatArray:
    return np.column_stack([points_m.real, points_m.imag])
