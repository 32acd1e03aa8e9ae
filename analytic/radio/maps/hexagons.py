"""The coverage map of a scenario with no area: a hexagon around each base station."""

from collections.abc import Hashable

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.radio import link_budget
from analytic.radio.maps.base import CoverageMap, Locations
from analytic.radio.propagation.log_distance import loss_ratio
from analytic.scenario.geometry import FULL_ORDER, ComplexArray, Users
from analytic.scenario.schema import Provider, ScenarioTables
from analytic.scenario.user_density import hexagon_cell_shares, users_in_cell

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
        from analytic.radio.maps.thinning import thin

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
