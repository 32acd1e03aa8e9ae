"""Build a scenario's coverage map and `RateModel`. Those of large areas are kept on disk."""

import hashlib
import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.core.errors import InputError
from analytic.core.files import cache_folder, whole_file
from analytic.network.radio import link_budget
from analytic.network.radio.coverage_map import CoverageMap, HexagonMap
from analytic.network.radio.overlaps import (
    find_carrier_overlaps,
    find_overlaps,
    shared_carriers_mhz,
    slice_homes,
)
from analytic.network.radio.rate_kernels import curve_knots
from analytic.network.radio.rate_model import ARRAY_TYPES, SLICE, RateModel
from analytic.network.radio.rate_tables import (
    find_populations,
    lay_out_locations,
    store_quadratures,
    tabulate_rates,
)
from analytic.network.scenario.loading import by_content
from analytic.network.scenario.schema import QUOTA_KEYS, ScenarioTables, Slice
from analytic.network.scenario.shorthands import powers_dbm
from analytic.network.scenario.validation import Scenario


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
    from analytic.network.radio.gain_file import GainFileMap
    from analytic.network.radio.site_map import SiteMap

    area = geometry.scenario.area
    assert area is not None
    return (GainFileMap if area.gains else SiteMap)(geometry.scenario, area)


FEWEST_CACHED_CELLS = 15
_MOST_FILES = 24


def cached_rate_model(scenario: Scenario, build: Callable[[Scenario], RateModel]) -> RateModel:
    """A damaged entry is built again, and a cache that cannot be written is done without."""
    if scenario.area is None or len(scenario.cells) < FEWEST_CACHED_CELLS:
        return build(scenario)
    content = by_content(scenario).to_mapping() | {"name": build.__name__ + _source_digest()}
    key = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    path = cache_folder() / f"rates-{key[:32]}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
        return _read(path)
    rate_model = build(scenario)
    with suppress(InputError, OSError):
        with whole_file(path) as file:
            np.savez(file, **rate_model._asdict())
        by_age = sorted(path.parent.glob("rates-*.npz"), key=lambda old: old.stat().st_mtime)
        for old in by_age[:-_MOST_FILES]:
            old.unlink()
    return rate_model


def _read(path: Path) -> RateModel:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        pairs = zip(RateModel._fields, ARRAY_TYPES, strict=True)
        return RateModel(*(arrays[name].astype(kind) for name, kind in pairs))


@cache
def _source_digest() -> str:
    """An entry is valid only for the code that made it."""
    package = Path(__file__).parents[1]
    sources = [p for part in ("core", "scenario", "radio") for p in (package / part).rglob("*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()


def build_rate_model(scenario: Scenario) -> RateModel:
    """Scenarios that differ only in their traffic and their quotas share one rate model."""
    return _kept_rate_model(_radio_side(scenario), _of_channels)


def build_carrier_model(scenario: Scenario) -> RateModel:
    """Each slice has one channel, its cell's whole carrier, and an overlap names a cell."""
    return _kept_rate_model(_radio_side(scenario), _of_carriers)


def _radio_side(scenario: Scenario) -> Scenario:
    no_traffic = {"arrival_rate": 0.0, "sweep": None, "mvno_shares": None, "cell_shares": None}
    no_traffic |= {"max_delay_s": None, "min_throughput_mbps": None, "daily_load": None}
    no_traffic |= {"flow_sizes": None, "flow_size_cv": None, "devices": None}
    no_quotas = {key: Slice.model_fields[key].default for key in QUOTA_KEYS}
    unloaded = tuple(provider.model_copy(update=no_traffic) for provider in scenario.providers)
    slices = tuple(slice_.model_copy(update=no_quotas) for slice_ in scenario.slices)
    return scenario.model_copy(update={"providers": unloaded, "slices": slices})


_kept_rate_model = lru_cache(maxsize=16)(cached_rate_model)


def _of_channels(scenario: Scenario) -> RateModel:
    coverage = coverage_map(scenario)
    channels, overlaps, background = find_overlaps(scenario, coverage)
    victims = np.repeat(channels["slice"], channels["end_overlap"] - channels["first_overlap"])
    groups = _components(len(scenario.slices), victims, channels["slice"][overlaps["channel"]])
    return _rate_model(scenario, coverage, groups, channels, overlaps, background, True)


def _of_carriers(scenario: Scenario) -> RateModel:
    coverage, cells = coverage_map(scenario), [cell for _, cell in slice_homes(scenario)]
    shared_mhz = shared_carriers_mhz(scenario)
    found, are_neighbours = find_carrier_overlaps(scenario, coverage, shared_mhz)
    groups = _components(len(scenario.cells), *np.nonzero(are_neighbours))[cells]
    whole = tuple(
        own.model_copy(update={"channel_width_mhz": width_mhz, "channel_starts_mhz": (0.0,)})
        for own, width_mhz in zip(scenario.slices, shared_mhz[cells, cells].tolist(), strict=True)
    )
    widened = scenario.model_copy(update={"slices": whole})
    return _rate_model(widened, coverage, groups, *found, False)


def _components(size: int, first: IntArray, second: IntArray) -> IntArray:
    # Imported after the limits are checked, so that a refusal does not wait for it.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _rate_model(
    scenario: Scenario,
    coverage: CoverageMap,
    groups: IntArray,
    channels: Records,
    overlaps: Records,
    background: Records,
    has_tables: bool,
) -> RateModel:
    slices = _slice_records(scenario)
    rates_mbps: FloatArray = np.empty(0)
    slices["gain_exponent"], slices["group"] = coverage.gain_exponent, groups
    populations = find_populations(scenario, coverage, channels, overlaps)
    locations = lay_out_locations(scenario, populations, slices)
    channels["first_rate"] = -1
    if has_tables:
        rates_mbps = tabulate_rates(scenario, populations, slices, channels, overlaps)
    points = store_quadratures(scenario, populations, slices, channels, overlaps)
    curve = curve_knots(scenario.radio)
    return RateModel(slices, channels, overlaps, rates_mbps, points, locations, background, curve)


def _slice_records(scenario: Scenario) -> Records:
    link = scenario.radio
    power_dbm = dict(zip((cell.name for cell in scenario.cells), powers_dbm(scenario), strict=True))
    flow_size_mbit = {provider.name: provider.flow_size_mbit for provider in scenario.providers}
    slices = np.zeros(len(scenario.slices), SLICE)
    counts = [len(slice_.channel_starts_mhz) for slice_ in scenario.slices]
    slices["end_channel"] = np.cumsum(counts)
    slices["first_channel"] = slices["end_channel"] - counts
    for record, slice_ in zip(slices, scenario.slices, strict=True):
        record.max_flows = slice_.max_flows
        record.flow_size_mbit = flow_size_mbit[slice_.provider]
        record.mbps_per_nat = link_budget.mbps_per_nat(link, slice_.channel_width_mhz)
        record.sinr_efficiency = link.sinr_efficiency
        record.noise_to_signal = link_budget.noise_to_signal(link, power_dbm[slice_.cell])
    return slices


def with_borrowed_rates(scenario: Scenario, lends: bool) -> tuple[RateModel, IntArray]:
    """The scenario's rates, followed by a copy per set of hot spots, and each slice's copy.

    Channel c of copy k is number k x channels + c. It has the rates that c gives the users of
    that copy, and its overlaps name channels of copy 0. Where all of a cell's users lie alike,
    there is copy 0 alone.
    """
    spots = {provider.name: provider.hot_spots for provider in scenario.providers}
    kinds = {(slice_.cell, spots[slice_.provider]) for slice_ in scenario.slices}
    if not lends or len(kinds) == len({cell for cell, _ in kinds}):
        return build_rate_model(scenario), np.zeros(len(scenario.slices), np.int64)
    provider_with = {own: name for name, own in spots.items()}
    copies = [build_rate_model(scenario)]
    for name in provider_with.values():
        slices = tuple(slice_.model_copy(update={"provider": name}) for slice_ in scenario.slices)
        copies.append(build_rate_model(scenario.model_copy(update={"slices": slices})))
    numbers = {own: number for number, own in enumerate(provider_with, 1)}
    return _stacked(copies), np.array([numbers[spots[s.provider]] for s in scenario.slices])


def _stacked(copies: list[RateModel]) -> RateModel:
    whole = copies[0]
    for copy in copies[1:]:
        own = RateModel(*(array.copy() for array in copy))
        own.channels["first_rate"][own.channels["first_rate"] >= 0] += len(whole.rates_mbps)
        for records, keys, before in (
            (
                own.slices,
                ("first_point", "first_background_gain", "first_background_share"),
                whole.points,
            ),
            (own.slices, ("first_location", "end_location"), whole.locations),
            (own.channels, ("slice",), whole.slices),
            (own.channels, ("first_overlap", "end_overlap"), whole.overlaps),
            (own.overlaps, ("first_gain",), whole.points),
            (own.overlaps, ("mirror",), whole.overlaps),
        ):
            for key in keys:
                records[key] += len(before)
        has_background = own.channels["end_background"] > 0
        for key in ("first_background", "end_background"):
            own.channels[key][has_background] += len(whole.background)
        pairs = zip(whole, own, strict=True)
        whole = RateModel(*(np.concatenate(pair).astype(pair[0].dtype) for pair in pairs))
    return whole._replace(curve=copies[0].curve)
