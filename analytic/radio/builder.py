"""Build a scenario's `RateModel`."""

from functools import lru_cache

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.radio import link_budget
from analytic.radio.carrier_overlaps import find_carrier_overlaps, shared_carriers_mhz
from analytic.radio.coverage import coverage_map
from analytic.radio.curve_kernels import curve_knots
from analytic.radio.maps.base import CoverageMap
from analytic.radio.overlaps import find_overlaps, slice_homes
from analytic.radio.rate_model import SLICE, RateModel
from analytic.radio.rate_model_cache import cached_rate_model
from analytic.radio.rate_tables import (
    find_populations,
    lay_out_locations,
    store_quadratures,
    tabulate_rates,
)
from analytic.scenario.schema import QUOTA_KEYS, Slice
from analytic.scenario.shorthands import powers_dbm
from analytic.scenario.validation import Scenario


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
