"""Build a scenario's coverage map and `RateModel`. Those of large areas are kept on disk."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.files import cached_arrays, source_digest
from analytic.network.radio import rate_tables
from analytic.network.radio.coverage_map import CoverageMap, HexagonMap
from analytic.network.radio.rate_model import ARRAY_TYPES, RateModel
from analytic.network.scenario.loading import by_content
from analytic.network.scenario.schema import QUOTA_KEYS, Area, Provider, ScenarioTables, Slice
from analytic.network.scenario.shorthands import powers_dbm
from analytic.network.scenario.validation import Scenario

FEWEST_CACHED_CELLS = 15
_MOST_FILES = 24
# The code that makes a rate model, under `analytic`. A cached one is valid only for the same code.
_SOURCES = re.compile(
    r"core/(arrays|intrinsics|jit)"
    r"|network/scenario/(geometry|link_curves|schema|shorthands|spectrum)"
    r"|network/radio/.*"
)
# The keys of a provider that a rate model depends on, or that its errors name.
_RADIO_KEYS = {"name", "flow_size_mbit", "hot_spots"}


def coverage_map(scenario: ScenarioTables) -> CoverageMap:
    """Scenarios that differ only in their names, traffic or slices share one map."""
    cells = tuple(
        cell.model_copy(update={"power_dbm": power_dbm, "efficiency_factor": None})
        for cell, power_dbm in zip(scenario.cells, powers_dbm(scenario), strict=True)
    )
    scenario = scenario.model_copy(update={"cells": cells})
    if scenario.area is None:
        return HexagonMap(scenario)
    spots = dict.fromkeys(spot for provider in scenario.providers for spot in provider.hot_spots)
    radio = scenario.radio.model_copy(update={"gnb": None})
    return _area_map(_Geometry((radio, cells, *spots), scenario), scenario.area)


def build_rate_model(scenario: Scenario) -> RateModel:
    """Scenarios that differ only in their traffic and their quotas share one rate model."""
    return _kept_rate_model(_radio_side(scenario), _of_channels)


def build_carrier_model(scenario: Scenario) -> RateModel:
    """Each slice has one channel, its cell's whole carrier, and an overlap names a cell."""
    return _kept_rate_model(_radio_side(scenario), _of_carriers)


def with_borrowed_rates(scenario: Scenario, lends: bool) -> tuple[RateModel, IntArray]:
    """The scenario's rates, followed by a copy per set of hot spots, and each slice's copy.

    Channel c of copy k is number k x channels + c. It has the rates that c gives the users of
    that copy, and its overlaps name channels of copy 0. Where all of a cell's users lie alike,
    there is copy 0 alone.
    """
    whole = build_rate_model(scenario)
    spots_of = {provider.name: provider.hot_spots for provider in scenario.providers}
    kinds = {(slice_.cell, spots_of[slice_.provider]) for slice_ in scenario.slices}
    if not lends or len(kinds) == len({cell for cell, _ in kinds}):
        return whole, np.zeros(len(scenario.slices), np.int64)
    provider_with = {spots: name for name, spots in spots_of.items()}
    for name in provider_with.values():
        slices = tuple(slice_.model_copy(update={"provider": name}) for slice_ in scenario.slices)
        whole = _appended(whole, build_rate_model(scenario.model_copy(update={"slices": slices})))
    numbers = {spots: number for number, spots in enumerate(provider_with, 1)}
    return whole, np.array([numbers[spots_of[slice_.provider]] for slice_ in scenario.slices])


def coverage_summary(scenario: Scenario) -> tuple[float, IntArray, dict[str, FloatArray]]:
    """The uncovered share, the empty cells and each provider's cell shares."""

    def build() -> list[Any]:
        coverage = coverage_map(scenario)
        shares = map(coverage.cell_shares, scenario.providers)
        return [coverage.uncovered_share, np.array(coverage.empty_cells(), int), *shares]

    uncovered, empty, *shares = _cached_if_large("coverage", _radio_side(scenario), "", build)
    names = (provider.name for provider in scenario.providers)
    return float(uncovered), empty, dict(zip(names, shares, strict=True))


def cached_rate_model(scenario: Scenario, build: Callable[[Scenario], RateModel]) -> RateModel:
    arrays = _cached_if_large("rates", scenario, build.__name__, lambda: build(scenario))
    return RateModel(*(array.view(kind) for array, kind in zip(arrays, ARRAY_TYPES, strict=True)))


_kept_rate_model = lru_cache(maxsize=16)(cached_rate_model)


def _cached_if_large(
    kind: str, scenario: Scenario, variant: str, build: Callable[[], Sequence[Any]]
) -> Sequence[Any]:
    if scenario.area is None or len(scenario.cells) < FEWEST_CACHED_CELLS:
        return build()
    key = by_content(scenario).to_mapping() | {"name": variant}, source_digest(*source_files())
    return cached_arrays(kind, key, build, _MOST_FILES)


def source_files() -> list[Path]:
    package = Path(__file__).parents[2]
    paths = sorted(package.rglob("*.py"))
    return [path for path in paths if _SOURCES.match(path.relative_to(package).as_posix())]


@dataclass(frozen=True)
class _Geometry:
    """A scenario, compared only by what its map depends on besides the area."""

    key: Hashable
    scenario: ScenarioTables = field(compare=False)


@lru_cache(maxsize=4)
def _area_map(geometry: _Geometry, area: Area) -> CoverageMap:
    # Imported here, so that hexagons wait for neither shapely nor these kernels.
    from analytic.network.radio.gain_file import GainFileMap
    from analytic.network.radio.site_map import SiteMap

    return (GainFileMap if area.gains else SiteMap)(geometry.scenario, area)


def _radio_side(scenario: Scenario) -> Scenario:
    no_traffic = dict.fromkeys(Provider.model_fields.keys() - _RADIO_KEYS) | {"arrival_rate": 0.0}
    no_quotas = {key: Slice.model_fields[key].default for key in QUOTA_KEYS}
    unloaded = tuple(provider.model_copy(update=no_traffic) for provider in scenario.providers)
    slices = tuple(slice_.model_copy(update=no_quotas) for slice_ in scenario.slices)
    return scenario.model_copy(update={"providers": unloaded, "slices": slices})


def _of_channels(scenario: Scenario) -> RateModel:
    coverage = coverage_map(scenario)
    overlapping = rate_tables.channel_overlaps(scenario, coverage)
    return rate_tables.integrate_rates(scenario, coverage, overlapping, has_tables=True)


def _of_carriers(scenario: Scenario) -> RateModel:
    coverage, shared_mhz = coverage_map(scenario), rate_tables.shared_carriers_mhz(scenario)
    overlapping = rate_tables.carrier_overlaps(scenario, coverage, shared_mhz)
    widths_mhz = [shared_mhz.item(cell, cell) for _, cell in rate_tables.slice_homes(scenario)]
    slices = tuple(
        slice_.model_copy(update={"channel_width_mhz": width_mhz, "channel_starts_mhz": (0.0,)})
        for slice_, width_mhz in zip(scenario.slices, widths_mhz, strict=True)
    )
    widened = scenario.model_copy(update={"slices": slices})
    return rate_tables.integrate_rates(widened, coverage, overlapping, has_tables=False)


def _appended(whole: RateModel, added: RateModel) -> RateModel:
    added = RateModel(*(array.copy() for array in added))
    slices, channels = added.slices, added.channels
    for key in ("first_point", "first_background_gain", "first_background_share"):
        slices[key] += len(whole.points)
    for key in ("first_location", "end_location"):
        slices[key] += len(whole.locations)
    for key in ("first_overlap", "end_overlap"):
        channels[key] += len(whole.overlaps)
    for key in ("first_background", "end_background"):
        channels[key][channels["end_background"] > 0] += len(whole.background)
    channels["slice"] += len(whole.slices)
    channels["first_rate"][channels["first_rate"] >= 0] += len(whole.rates_mbps)
    added.overlaps["first_gain"] += len(whole.points)
    added.overlaps["mirror"] += len(whole.overlaps)
    joined = (np.concatenate(pair).astype(pair[0].dtype) for pair in zip(whole, added, strict=True))
    return RateModel(*joined)._replace(curve=whole.curve)
