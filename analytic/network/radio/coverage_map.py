"""The coverage map, which alone knows the geometry, and that of a scenario of hexagons."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.network.radio import link_budget
from analytic.network.radio.link_budget import loss_ratio
from analytic.network.scenario.geometry import (
    FULL_ORDER,
    ComplexArray,
    Users,
    hexagon_cell_shares,
    users_in_cell,
)
from analytic.network.scenario.schema import Provider, ScenarioTables

# As many as make the standard layout of 57 sectors complete.
MAX_NEIGHBOURS = 56


class BackgroundInterference(NamedTuple):
    """The cells beyond a cell's neighbours, lumped into one interferer.

    Attributes:
        interference: Their power over the signal at each location, while all of them transmit.
        shares: Each cell's part in that. It is 0 for the neighbours.
    """

    interference: FloatArray
    shares: FloatArray


class Locations(NamedTuple):
    """A quadrature over the users of one cell.

    Attributes:
        points_m: Where they are, as x + iy from the cell's base station.
        weights: The share of the users that each stands for.
        relative_loss: The cell's coupling loss there, over the log-distance law's at 1 km.
        relative_gains: From links to their gains over the cell's own, shape (links, points).
        background: The cells that have no link, if they were asked for.
    """

    points_m: ComplexArray
    weights: FloatArray
    relative_loss: FloatArray
    relative_gains: Callable[[ComplexArray], FloatArray]
    background: BackgroundInterference | None = None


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


class Survey(NamedTuple):
    """A sample of locations, to draw a map from.

    Attributes:
        weights: The area that each stands for.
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

    def survey(self) -> Survey:
        raise NotImplementedError("Only a scenario with an area has a survey.")


_COARSE_EVEN_ORDER, _COARSE_GAUSSIAN_ORDER = (4, 4), (10, 4)
_TWO_RINGS = 18


class HexagonMap(CoverageMap):
    """All hexagons are alike, so a link is just the offset of the interfering base station."""

    def __init__(self, scenario: ScenarioTables) -> None:
        self._scenario = scenario
        self._base_stations_m = np.array([complex(cell.x_m, cell.y_m) for cell in scenario.cells])
        self.gain_exponent = scenario.radio.path_loss_db_per_decade / 10

    def cell_shares(self, provider: Provider) -> FloatArray:
        return hexagon_cell_shares(self._scenario, provider)

    def population(self, provider: Provider, cell: int) -> Hashable:
        return (provider.hot_spots, cell) if provider.hot_spots else None

    def links(self, cell: int, interferers: IntArray) -> ComplexArray:
        return self._base_stations_m[interferers] - self._base_stations_m[cell]

    def locations(
        self, provider: Provider, cell: int, links: ComplexArray, background: bool
    ) -> tuple[Locations, Locations]:
        own = self._scenario, provider, self._scenario.cells[cell]
        fine = self._located(users_in_cell(*own, FULL_ORDER, FULL_ORDER))
        if self._scenario.radio.link_curve is not None:
            return fine, self._thinned(fine, cell, links)
        return fine, self._located(users_in_cell(*own, _COARSE_EVEN_ORDER, _COARSE_GAUSSIAN_ORDER))

    def _thinned(self, fine: Locations, cell: int, links: ComplexArray) -> Locations:
        """A Gauss rule of few points needs a smooth rate, and a link curve may have steps."""
        # Imported here, so that Shannon's hexagons wait for none of its kernels.
        from analytic.network.radio.thinning import thin

        radio, power_dbm = self._scenario.radio, self._scenario.cells[cell].power_dbm
        gains = fine.relative_gains(links[np.argsort(np.abs(links), kind="stable")])
        if len(gains) > _TWO_RINGS:
            gains = np.vstack([gains[:_TWO_RINGS], gains[_TWO_RINGS:].sum(axis=0)])
        noise = link_budget.noise_to_signal(radio, power_dbm) * fine.relative_loss
        kept, weights = thin(radio, fine.weights, noise, gains)
        return self._located(Users(fine.points_m[kept], weights))

    def _located(self, users: Users) -> Locations:
        points_m, exponent = users.points_m, self.gain_exponent

        def relative_gains(links: ComplexArray) -> FloatArray:
            return loss_ratio(np.abs(points_m), np.abs(points_m - links[:, None]), exponent)

        relative_loss = loss_ratio(np.abs(points_m), 1000, exponent)
        return Locations(points_m, users.weights, relative_loss, relative_gains)
