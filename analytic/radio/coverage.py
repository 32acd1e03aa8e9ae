"""A scenario's coverage map, from whichever source it names."""

from functools import lru_cache

from analytic.radio.maps.base import CoverageMap
from analytic.radio.maps.hexagons import HexagonMap
from analytic.scenario.schema import ScenarioTables
from analytic.scenario.shorthands import powers_dbm


def coverage_map(scenario: ScenarioTables) -> CoverageMap:
    """Scenarios that differ only in their names, traffic or slices share one map."""
    cells = tuple(
        cell if cell.power_dbm == power_dbm else cell.model_copy(update={"power_dbm": power_dbm})
        for cell, power_dbm in zip(scenario.cells, powers_dbm(scenario), strict=True)
    )
    scenario = scenario.model_copy(update={"cells": cells})
    if scenario.area is None:
        return HexagonMap(scenario)
    spots = dict.fromkeys(spot for provider in scenario.providers for spot in provider.hot_spots)
    return _area_map(_Geometry(scenario, (scenario.radio, scenario.area, scenario.cells, *spots)))


class _Geometry:
    """A scenario, compared only by what its map depends on."""

    def __init__(self, scenario: ScenarioTables, key: tuple[object, ...]) -> None:
        self.scenario, self._key = scenario, key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Geometry) and self._key == other._key


@lru_cache(maxsize=4)
def _area_map(geometry: _Geometry) -> CoverageMap:
    # Imported here, so that hexagons wait for neither shapely nor these kernels.
    from analytic.radio.maps.gain_file import GainFileMap
    from analytic.radio.maps.sites import SiteMap

    area = geometry.scenario.area
    assert area is not None
    return (GainFileMap if area.gains else SiteMap)(geometry.scenario, area)
