"""A coverage map made of many single locations, wherever their gains come from."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import ScenarioError
from analytic.radio import link_budget
from analytic.radio.maps.base import (
    MAX_NEIGHBOURS,
    BackgroundInterference,
    Coupling,
    CoverageMap,
    Locations,
    Survey,
)
from analytic.radio.maps.thinning import systematic_sample, thin
from analytic.scenario.geometry import GAUSSIAN_REACH, ComplexArray
from analytic.scenario.schema import HotSpot, Provider, ScenarioTables
from analytic.scenario.user_density import even_share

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
