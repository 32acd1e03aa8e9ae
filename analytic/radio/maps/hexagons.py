"""The coverage map of a scenario with no area: a hexagon around each base station."""

from collections.abc import Hashable

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.radio.maps.base import CoverageMap, Locations
from analytic.radio.propagation.log_distance import loss_ratio
from analytic.scenario.geometry import FULL_ORDER, ComplexArray, Users
from analytic.scenario.schema import Provider, ScenarioTables
from analytic.scenario.user_density import hexagon_cell_shares, users_in_cell

_COARSE_EVEN_ORDER, _COARSE_GAUSSIAN_ORDER = (4, 4), (10, 4)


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
        return (
            self._located(users_in_cell(*own, FULL_ORDER, FULL_ORDER)),
            self._located(users_in_cell(*own, _COARSE_EVEN_ORDER, _COARSE_GAUSSIAN_ORDER)),
        )

    def _located(self, users: Users) -> Locations:
        points_m, exponent = users.points_m, self.gain_exponent

        def relative_gains(links: ComplexArray) -> FloatArray:
            return loss_ratio(np.abs(points_m), np.abs(points_m - links[:, None]), exponent)

        relative_loss = loss_ratio(np.abs(points_m), 1000, exponent)
        return Locations(points_m, users.weights, relative_loss, relative_gains)
