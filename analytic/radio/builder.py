"""Build a scenario's `RateModel`."""

from functools import lru_cache

import numpy as np

from analytic.core.arrays import Records
from analytic.radio import link_budget
from analytic.radio.coverage import coverage_map
from analytic.radio.curve_kernels import curve_knots
from analytic.radio.overlaps import find_overlaps
from analytic.radio.rate_model import SLICE, RateModel
from analytic.radio.rate_model_cache import cached_rate_model
from analytic.radio.rate_tables import (
    find_populations,
    lay_out_locations,
    store_quadratures,
    tabulate_rates,
)
from analytic.scenario.validation import Scenario


def build_rate_model(scenario: Scenario) -> RateModel:
    """Scenarios that differ only in their traffic share one rate model."""
    no_traffic = {"arrival_rate": 0.0, "sweep": None, "mvno_shares": None, "cell_shares": None}
    no_traffic |= {"max_delay_s": None, "min_throughput_mbps": None, "daily_load": None}
    no_traffic |= {"flow_sizes": None, "flow_size_cv": None, "devices": None}
    unloaded = [provider.model_copy(update=no_traffic) for provider in scenario.providers]
    return _kept_rate_model(scenario.model_copy(update={"providers": tuple(unloaded)}))


@lru_cache(maxsize=16)
def _kept_rate_model(scenario: Scenario) -> RateModel:
    return cached_rate_model(scenario, _build_rate_model)


def _build_rate_model(scenario: Scenario) -> RateModel:
    coverage, slices = coverage_map(scenario), _slice_records(scenario)
    slices["gain_exponent"] = coverage.gain_exponent
    channels, overlaps, background = find_overlaps(scenario, coverage)
    # Imported after the limits are checked, so that a refusal does not wait for it.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    victims = np.repeat(channels["slice"], channels["end_overlap"] - channels["first_overlap"])
    sources = channels["slice"][overlaps["channel"]]
    graph = coo_array((np.ones(len(victims)), (victims, sources)), shape=(len(slices),) * 2)
    slices["group"] = connected_components(graph, directed=False)[1]
    populations = find_populations(scenario, coverage, channels, overlaps)
    locations = lay_out_locations(scenario, populations, slices)
    rates_mbps = tabulate_rates(scenario, populations, slices, channels, overlaps)
    points = store_quadratures(scenario, populations, slices, channels, overlaps)
    curve = curve_knots(scenario.radio)
    return RateModel(slices, channels, overlaps, rates_mbps, points, locations, background, curve)


def _slice_records(scenario: Scenario) -> Records:
    link = scenario.radio
    power_dbm = {cell.name: cell.power_dbm for cell in scenario.cells}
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
