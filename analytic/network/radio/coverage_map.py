"""The coverage map, which alone knows the geometry: of hexagons, or of many single locations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from itertools import permutations
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import ScenarioError
from analytic.network.radio.rate_kernels import loss_ratio, noise_to_signal, seconds_and_slope
from analytic.network.radio.thinning import systematic_sample, thin
from analytic.network.scenario import geometry
from analytic.network.scenario.geometry import GAUSSIAN_REACH, ComplexArray
from analytic.network.scenario.schema import HotSpot, Provider, Radio, ScenarioTables
from analytic.network.scenario.spectrum import (
    bands,
    carrier_edges_mhz,
    cell_radio,
    overlapping_cells,
)

# As many as make the standard layout of 57 sectors complete.
MAX_NEIGHBOURS = 56
_TWO_RINGS = 18
# At a cell's pilot locations every other cell is heard, to find its neighbours and its background.
# Up to these bounds, their number keeps that work in proportion to the number of cells.
_PILOT_LINKS, _FEWEST_PILOTS, _MOST_PILOTS = 400_000, 700, 4_000
_SURVEY_LINKS, _FEWEST_SURVEYED, _MOST_SURVEYED = 20_000_000, 60_000, 300_000
_LINKS_AT_A_TIME, _LOCATIONS_PER_CELL = 2_000_000, 8_000
# A band takes users where its SNR is good, or where it is nearly that of the best band.
_GOOD_SNR_DB, _NEAR_BEST_DB = 10, 3


class Locations(NamedTuple):
    """A quadrature over the users of one cell.

    Attributes:
        points_m: Where they are, as x + iy from the cell's base station.
        weights: The share of the users that each stands for.
        relative_loss: The cell's coupling loss there, over the log-distance law's at 1 km.
        relative_gains: From links to their gains over the cell's own, shape (links, points).
        background: If asked for, the power of all cells that have no link, over the signal.
        background_shares: Each cell's part in that. It is 0 for the neighbours.
    """

    points_m: ComplexArray
    weights: FloatArray
    relative_loss: FloatArray
    relative_gains: Callable[[ComplexArray], FloatArray]
    background: FloatArray | None = None
    background_shares: FloatArray | None = None


class Coupling(NamedTuple):
    """How much each cell, at full overlap, lengthens a flow of another, to first order.

    Attributes:
        alone: While no other cell transmits.
        ranking, at_full_load: Two independent estimates for while all do. Cells that were picked
            as weak by one would be underrated by the same one.
    """

    alone: FloatArray
    ranking: FloatArray
    at_full_load: FloatArray


class Sample(NamedTuple):
    """Locations, the area or users that each stands for, the strongest cell, and its power."""

    points_m: ComplexArray
    weights: FloatArray
    strongest: IntArray
    received_dbm: FloatArray


class Survey(NamedTuple):
    """A sample of locations, each weighted by the area that it stands for, to draw a map from.

    Attributes:
        serving: The serving cell's index, or -1 in a coverage hole.
        sinr_db: From the strongest cell, while every cell transmits on the same frequency.
        coupling_gain_db: From the strongest cell, antenna included.
    """

    points_m: ComplexArray
    weights: FloatArray
    serving: IntArray
    sinr_db: FloatArray
    coupling_gain_db: FloatArray


class CoverageMap(ABC):
    """User locations, each with a weight, a serving cell and a gain from each cell that matters.

    Attributes:
        uncovered_share: The share of evenly spread users who have no coverage.
        gain_exponent: If not 0, a gain at any location follows from the log-distance law with this
            exponent, so flow-level fidelity needs none stored.
    """

    uncovered_share: float = 0.0
    gain_exponent: float = 0.0

    @abstractmethod
    def cell_shares(self, provider: Provider) -> FloatArray:
        """The share of the provider's covered users that each cell serves."""

    @abstractmethod
    def population(self, provider: Provider, cell: int) -> Hashable:
        """Equal for any two providers and cells whose `locations` are the same."""

    @abstractmethod
    def links(self, cell: int, interferers: IntArray) -> ComplexArray:
        """A label for each interfering cell. Within a population, equal labels have equal gains."""

    @abstractmethod
    def locations(
        self, provider: Provider, cell: int, links: ComplexArray, background: bool
    ) -> tuple[Locations, Locations]:
        """A fine and a coarse quadrature, which hold for any activity on these links or beyond."""

    def coupling(self, provider: Provider, cell: int) -> Coupling | None:
        """None if every interferer counts, however weak."""
        return None

    def empty_cells(self) -> list[int]:
        """Those that serve nobody."""
        return []

    def survey(self, band: int = 0) -> Survey:
        """Of one band's cells, as if it were alone. Bands are numbered from the lowest."""
        raise NotImplementedError("Only a scenario with an area has a survey.")


class HexagonMap(CoverageMap):
    """All hexagons are alike, so a link is just the offset of the interfering base station."""

    def __init__(self, scenario: ScenarioTables) -> None:
        self._scenario = scenario
        self._base_stations_m = geometry.positions_m(scenario.cells)
        self.gain_exponent = scenario.radio.path_loss_db_per_decade / 10

    def cell_shares(self, provider: Provider) -> FloatArray:
        return geometry.hexagon_cell_shares(self._scenario, provider)

    def population(self, provider: Provider, cell: int) -> Hashable:
        if provider.hot_spots:
            return provider.hot_spots, cell
        radio = cell_radio(self._scenario.radio, self._scenario.cells[cell])
        return radio.link_curve, radio.layers

    def links(self, cell: int, interferers: IntArray) -> ComplexArray:
        return self._base_stations_m[interferers] - self._base_stations_m[cell]

    def locations(
        self, provider: Provider, cell: int, links: ComplexArray, background: bool
    ) -> tuple[Locations, Locations]:
        base_station = self._scenario.cells[cell]
        radio, power_dbm = cell_radio(self._scenario.radio, base_station), base_station.power_dbm
        fine = self._located(*geometry.users_in_cell(self._scenario, provider, cell, coarse=False))
        if radio.link_curve is None:
            coarse = geometry.users_in_cell(self._scenario, provider, cell, coarse=True)
            return fine, self._located(*coarse)
        # A Gauss rule of few points needs a smooth rate, and a link curve may have steps.
        gains = fine.relative_gains(links[np.argsort(np.abs(links), kind="stable")])
        if len(gains) > _TWO_RINGS:
            gains = np.vstack([gains[:_TWO_RINGS], gains[_TWO_RINGS:].sum(axis=0)])
        noise = noise_to_signal(radio, power_dbm) * fine.relative_loss
        kept, weights = thin(radio, fine.weights, noise, gains)
        return fine, self._located(fine.points_m[kept], weights)

    def _located(self, points_m: ComplexArray, weights: FloatArray) -> Locations:
        distance_m, exponent = np.abs(points_m), self.gain_exponent

        def relative_gains(links: ComplexArray) -> FloatArray:
            return loss_ratio(distance_m, np.abs(points_m - links[:, None]), exponent)

        return Locations(points_m, weights, loss_ratio(distance_m, 1000, exponent), relative_gains)


class SampledMap(CoverageMap):
    """Single locations, wherever their gains come from. A link is the interfering cell's index."""

    def __init__(self, scenario: ScenarioTables, sample: Sample) -> None:
        points_m, weights, strongest, received_dbm = sample
        self._scenario, self._radio = scenario, scenario.radio
        self._points_m, self._weights, self._total_weight = points_m, weights, float(weights.sum())
        self._power_dbm = np.array([cell.power_dbm for cell in scenario.cells])
        self._noise_dbm, self._overlaps = noise_dbm(self._radio), overlapping_cells(scenario)
        covered = is_covered(self._radio, received_dbm)
        self._serving = np.where(covered & (weights > 0), strongest, -1)
        if (self._serving < 0).all():
            best_db = received_dbm[weights > 0].max() - self._noise_dbm
            raise ScenarioError(
                f"{scenario.name}: no location has coverage. The best SNR is {best_db:.1f} dB, "
                f"and min_snr_db is {self._radio.min_snr_db:g}. Check the area and the powers."
            )
        self.uncovered_share = float(weights[~covered].sum() / self._total_weight)
        by_cell = np.argsort(self._serving, kind="stable").astype(np.int32)
        ends = np.bincount(self._serving + 1, minlength=len(scenario.cells) + 1).cumsum()
        self._rows = np.split(by_cell, ends)[1:-1]
        # With fewer locations, it takes fewer pilots and a coarser quadrature to match them.
        self._effort = locations_per_cell(scenario) / _LOCATIONS_PER_CELL
        self._masses: dict[HotSpot, float] = {}
        self._shares: dict[Hashable, FloatArray] = {}
        self._couplings: dict[Hashable, Coupling] = {}
        self._thinned: dict[Hashable, Locations] = {}

    @abstractmethod
    def gains_db(self, rows: IntArray, cells: IntArray) -> FloatArray:
        """The coupling gain of some cells at some locations, shape (cells, rows)."""

    def cell_shares(self, provider: Provider) -> FloatArray:
        if provider.hot_spots not in self._shares:
            users = np.array([self._users(provider, rows).sum() for rows in self._rows])
            if not users.any():
                raise ScenarioError(f'provider "{provider.name}": none of its users has coverage.')
            self._shares[provider.hot_spots] = users / users.sum()
        return self._shares[provider.hot_spots]

    def population(self, provider: Provider, cell: int) -> tuple[tuple[HotSpot, ...], int]:
        is_near = any(self._gaussian(spot, self._rows[cell]).any() for spot in provider.hot_spots)
        return (provider.hot_spots if is_near else (), cell)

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

    def empty_cells(self) -> list[int]:
        return [cell for cell, rows in enumerate(self._rows) if not len(rows)]

    def survey(self, band: int = 0) -> Survey:
        members = list(bands(self._scenario).values())[band]
        cells = np.r_[members, np.setdiff1d(self._overlaps[members].nonzero()[1], members)]
        wanted = np.clip(_SURVEY_LINKS // len(cells), _FEWEST_SURVEYED, _MOST_SURVEYED)
        rows = np.flatnonzero(self._weights)
        kept_share = min(1.0, wanted / len(rows))
        rows = rows[np.random.default_rng(0).random(len(rows)) < kept_share]
        serving, sinr_db, gain_db = [], [], []
        for part in np.array_split(rows, 1 + len(rows) * len(cells) // _LINKS_AT_A_TIME):
            snr_db = self.gains_db(part, cells) + (self._power_dbm - self._noise_dbm)[cells, None]
            strongest = snr_db[: len(members)].argmax(axis=0), np.arange(len(part))
            signal_db, snr_db[strongest], server = snr_db[strongest], -np.inf, cells[strongest[0]]
            serving.append(np.where(signal_db >= self._radio.min_snr_db, server, -1))
            sinr_db.append(signal_db - 10 * np.log10(1 + _linear(snr_db).sum(axis=0)))
            gain_db.append(signal_db + self._noise_dbm - self._power_dbm[server])
        figures = map(np.concatenate, (serving, sinr_db, gain_db))
        return Survey(self._points_m[rows], self._weights[rows] / kept_share, *figures)

    def _gaussian(self, spot: HotSpot, rows: IntArray | slice) -> FloatArray:
        radii = np.abs(self._points_m[rows] - complex(spot.x_m, spot.y_m)) / spot.radius_m
        return np.exp(-(radii**2) / 2, where=radii <= GAUSSIAN_REACH, out=np.zeros(len(radii)))

    def _users(self, provider: Provider, rows: IntArray) -> FloatArray:
        """The share of all the provider's users, covered or not, at each of these locations."""
        density = np.full(len(rows), geometry.even_share(provider) / self._total_weight)
        for number, spot in enumerate(provider.hot_spots, 1):
            if spot not in self._masses:
                self._masses[spot] = (self._gaussian(spot, slice(None)) * self._weights).sum()
            if not self._masses[spot]:
                raise ScenarioError(
                    f'provider "{provider.name}", hot spot {number}: the area has no location '
                    f"within {GAUSSIAN_REACH} radii of ({spot.x_m:g}, {spot.y_m:g}) m."
                )
            density += spot.share / self._masses[spot] * self._gaussian(spot, rows)
        return density * self._weights[rows]

    def _served(self, provider: Provider, cell: int) -> tuple[IntArray, FloatArray]:
        """The cell's locations and their shares: those of even users, if it has no others."""
        rows = self._rows[cell]
        users = self._users(provider, rows)
        if not (users.any() and self.population(provider, cell)[0]):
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
        links = int(self._effort * _PILOT_LINKS) if len(cells) > MAX_NEIGHBOURS + 1 else 0
        count = np.clip(links // len(cells), _FEWEST_PILOTS, _MOST_PILOTS)
        pilots = rows[systematic_sample(users, count)]
        noise, interference = self._over_signal(pilots, cell, cells)
        interference[cell] = interference[~self._overlaps[cell]] = 0

        def effect(inverse_sinr: FloatArray, part: slice) -> FloatArray:
            seconds, slope = seconds_and_slope(self._radio, inverse_sinr[part])
            return (interference[:, part] * slope).sum(axis=1) / seconds.sum()

        loaded = noise + interference.sum(axis=0)
        halves = (effect(loaded, slice(first, None, 2)) for first in (0, 1))
        return Coupling(effect(noise, slice(None)), *halves)

    def _thin(self, provider: Provider, cell: int, others: IntArray, has_rest: bool) -> Locations:
        rows, users = self._served(provider, cell)
        base_station, shares = self._scenario.cells[cell], None
        if len(rows):
            noise, interference = self._over_signal(rows, cell, others)
            if has_rest:
                coupling = self.coupling(provider, cell)
                rest, shares = self._background(coupling, others, users, noise, interference)
                interference = np.vstack([interference, rest])
            radio = cell_radio(self._radio, base_station)
            kept, weights = thin(radio, users, noise, interference, self._effort)
            noise, interference = noise[kept], interference[:, kept]
            points_m = self._points_m[rows[kept]] - complex(base_station.x_m, base_station.y_m)
        else:
            # It gets no traffic, but its slices still need a rate: that of the coverage's edge.
            points_m, weights = np.zeros(1, complex), np.ones(1)
            noise = np.full(1, 10 ** (-self._radio.min_snr_db / 10))
            interference = np.zeros((len(others), 1))
        power_ratios = _linear(base_station.power_dbm - self._power_dbm[others, None])
        gains = interference[: len(others)] * power_ratios
        return Locations(
            points_m,
            weights,
            noise / noise_to_signal(self._radio, base_station.power_dbm),
            lambda links: gains[np.searchsorted(others, links.real)],
            None if shares is None else interference[-1],
            shares,
        )

    def _background(
        self,
        coupling: Coupling,
        neighbours: IntArray,
        users: FloatArray,
        noise: FloatArray,
        interference: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """It varies over the cell as the weaker neighbours do, and has the far cells' effect."""
        effects = coupling.at_full_load.copy()
        effects[neighbours] = 0
        weaker = np.argsort(coupling.ranking[neighbours], kind="stable")[: len(neighbours) // 2]
        # The noise term stands in where none of those is heard.
        shape = interference[weaker].sum(axis=0) + 1e-9 * noise
        near, scale = noise + interference.sum(axis=0), 0.0
        for _ in range(3):
            seconds, slope = seconds_and_slope(self._radio, near + scale * shape)
            scale = effects.sum() * (seconds * users).sum() / (slope * shape * users).sum()
        return scale * shape, effects / (effects.sum() or 1.0)


def locations_per_cell(scenario: ScenarioTables) -> int:
    return (scenario.area and scenario.area.locations_per_cell) or _LOCATIONS_PER_CELL


def _linear(decibels: FloatArray) -> FloatArray:
    return np.exp(decibels * (np.log(10) / 10))


def noise_dbm(radio: Radio) -> float:
    """The noise in the bandwidth that a base station spreads its power over."""
    density_dbm_per_hz = radio.noise_dbm_per_hz + radio.noise_rise_db
    return density_dbm_per_hz + 10 * np.log10(radio.power_bandwidth_mhz * 1e6)


def is_covered(radio: Radio, received_dbm: FloatArray) -> BoolArray:
    return received_dbm - noise_dbm(radio) >= radio.min_snr_db


def band_shares(
    scenario: ScenarioTables, strongest: IntArray, received_dbm: FloatArray
) -> FloatArray:
    """Each band's share of the users, by its strongest cell. All are (bands, locations)."""
    radio, overlaps = scenario.radio, overlapping_cells(scenario)
    snr_db = received_dbm - noise_dbm(radio)
    best_db = snr_db.max(axis=0)
    least_db = np.minimum(best_db - _NEAR_BEST_DB, _GOOD_SNR_DB).clip(min=radio.min_snr_db)
    takes_users = snr_db >= np.minimum(least_db, best_db)
    for (band, cells), (other, others) in permutations(enumerate(bands(scenario).values()), 2):
        if overlaps[np.ix_(cells, others)].any():
            is_heard = overlaps[strongest[band], strongest[other]]
            takes_users[band] &= ~(is_heard & (snr_db[other] > snr_db[band]))
    low_mhz, high_mhz = carrier_edges_mhz(scenario)
    time = [cell.downlink_share or radio.downlink_share or 1 for cell in scenario.cells]
    downlink_mhz = takes_users * ((high_mhz - low_mhz) * time)[strongest]
    return downlink_mhz / downlink_mhz.sum(axis=0)
