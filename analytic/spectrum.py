"""A scenario's channels, their overlaps and their rates, as the flat arrays that kernels read."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from analytic import radio
from analytic.arrays import FloatArray, IntArray, Records, record_type
from analytic.errors import ScenarioError
from analytic.geometry import uniform_users
from analytic.scenario import Scenario
from analytic.scenario_checks import OVERLAP_TOLERANCE_MHZ

MAX_OVERLAPS = 2_000_000
MAX_TABULATED_INTERFERERS = 8
MAX_TABULATED_RATES = 200_000
# The short rule for rates that are computed on demand, and the points that SIMD takes at a time.
SHORT_ORDER = (4, 4)
POINT_BLOCK = 96

SLICE = record_type(
    first_channel=np.int32,
    end_channel=np.int32,
    max_flows=np.int32,
    group=np.int32,
    flow_size_mbit=np.float64,
    clear_rate_mbps=np.float64,
    # A location's rate is `mbps_per_nat` times log(1 + `sinr_efficiency` SINR).
    mbps_per_nat=np.float64,
    sinr_efficiency=np.float64,
    noise_to_signal=np.float64,
    # In `Spectrum.points`: `point_count` weights, then as many relative losses.
    first_point=np.int64,
    point_count=np.int64,
)
CHANNEL = record_type(
    slice=np.int32,
    first_overlap=np.int32,
    end_overlap=np.int32,
    # Start of this channel's table in `Spectrum.rates_mbps`, or -1 if it has none.
    first_rate=np.int32,
)
OVERLAP = record_type(
    channel=np.int32,
    # Start of the interfering station's relative gains in `Spectrum.points`.
    first_gain=np.int32,
    # Power that the other channel sends into this one's band, over this channel's own.
    relative_power=np.float64,
)


class Spectrum(NamedTuple):
    """All that does not depend on the loads. Channels are numbered slice by slice, in file order.

    A channel's table has a rate per pattern of active interferers: bit k is its k-th overlap.
    """

    slices: Records
    channels: Records
    overlaps: Records
    rates_mbps: FloatArray
    points: FloatArray


def build_spectrum(scenario: Scenario) -> Spectrum:
    """Scenarios that differ only in their loads share one spectrum."""
    unloaded = [p.model_copy(update={"arrival_rate": 0.0}) for p in scenario.providers]
    return _build_spectrum(scenario.model_copy(update={"providers": tuple(unloaded)}))


def station_offsets_m(scenario: Scenario) -> np.ndarray:
    """The station of each slice, as x + iy."""
    stations = {cell.name: complex(cell.x_m, cell.y_m) for cell in scenario.cells}
    return np.array([stations[slice_.cell] for slice_ in scenario.slices])


@lru_cache(maxsize=16)
def _build_spectrum(scenario: Scenario) -> Spectrum:
    slices = _slice_records(scenario)
    channels, overlaps = _overlap_records(scenario, slices)
    victims = np.repeat(channels["slice"], channels["end_overlap"] - channels["first_overlap"])
    sources = channels["slice"][overlaps["channel"]]
    graph = coo_array((np.ones(len(victims)), (victims, sources)), shape=(len(slices),) * 2)
    slices["group"] = connected_components(graph, directed=False)[1]
    rates_mbps = _tabulate_rates(scenario, slices, channels, overlaps)
    points = _short_rules(scenario, slices, channels, overlaps)
    return Spectrum(slices, channels, overlaps, rates_mbps, points)


def _slice_records(scenario: Scenario) -> Records:
    link = scenario.radio
    power_dbm = {cell.name: cell.power_dbm for cell in scenario.cells}
    flow_size_mbit = {provider.name: provider.flow_size_mbit for provider in scenario.providers}
    users = uniform_users(link.cell_radius_m)
    loss = radio.relative_loss(link, users.points_m)
    slices = np.zeros(len(scenario.slices), SLICE)
    counts = [len(slice_.channel_starts_mhz) for slice_ in scenario.slices]
    slices["end_channel"] = np.cumsum(counts)
    slices["first_channel"] = slices["end_channel"] - counts
    for record, slice_ in zip(slices, scenario.slices, strict=True):
        record.max_flows = slice_.max_flows
        record.flow_size_mbit = flow_size_mbit[slice_.provider]
        record.mbps_per_nat = link.bandwidth_efficiency * slice_.channel_width_mhz / np.log(2)
        record.sinr_efficiency = link.sinr_efficiency
        record.noise_to_signal = radio.noise_to_signal(link, power_dbm[slice_.cell])
        record.clear_rate_mbps = radio.mean_rate_mbps(
            link, slice_.channel_width_mhz, record.noise_to_signal * loss, users.weights
        )
    return slices


def _overlap_records(scenario: Scenario, slices: Records) -> tuple[Records, Records]:
    owner = np.repeat(np.arange(len(slices)), slices["end_channel"] - slices["first_channel"])
    power_dbm = {cell.name: cell.power_dbm for cell in scenario.cells}
    power_mw = np.array([10 ** (power_dbm[s.cell] / 10) for s in scenario.slices])[owner]
    width_mhz = np.array([slice_.channel_width_mhz for slice_ in scenario.slices])[owner]
    start_mhz = np.concatenate([slice_.channel_starts_mhz for slice_ in scenario.slices])
    end_mhz = start_mhz + width_mhz
    channels = np.zeros(len(owner), CHANNEL)
    channels["slice"] = owner
    found, total = [], 0
    for index, channel in enumerate(channels):
        shared_mhz = np.minimum(end_mhz, end_mhz[index]) - np.maximum(start_mhz, start_mhz[index])
        shared_mhz[index] = 0
        others = np.flatnonzero(shared_mhz > OVERLAP_TOLERANCE_MHZ)
        channel.first_overlap, channel.end_overlap = total, total + len(others)
        total += len(others)
        if total > MAX_OVERLAPS:
            raise ScenarioError(
                f"{scenario.name}: its channels overlap in more than {MAX_OVERLAPS // 2:,} pairs, "
                "which is the limit. Use fewer cells or channels, or reuse frequencies less."
            )
        records = np.zeros(len(others), OVERLAP)
        records["channel"] = others
        sent_mw = power_mw[others] * shared_mhz[others]
        records["relative_power"] = sent_mw / (power_mw[index] * width_mhz[index])
        found.append(records)
    return channels, np.concatenate(found).astype(OVERLAP)


def _each_channel(
    scenario: Scenario, channels: Records, overlaps: Records
) -> Iterator[tuple[np.record, Records, np.ndarray]]:
    """Each channel, its overlaps, and their stations as seen from its own."""
    stations_m = station_offsets_m(scenario)
    for channel in channels:
        own = overlaps[channel.first_overlap : channel.end_overlap]
        sources: IntArray = channels["slice"][own["channel"]]
        yield channel, own, stations_m[sources] - stations_m[channel.slice]


def _tabulate_rates(
    scenario: Scenario, slices: Records, channels: Records, overlaps: Records
) -> FloatArray:
    link = scenario.radio
    users = uniform_users(link.cell_radius_m)
    loss = radio.relative_loss(link, users.points_m)
    tables, size = [np.empty(0)], 0
    starts: dict[tuple[int, bytes, bytes], int] = {}
    for channel, own, stations_m in _each_channel(scenario, channels, overlaps):
        surroundings = (channel.slice, stations_m.tobytes(), own["relative_power"].tobytes())
        fits = len(own) <= MAX_TABULATED_INTERFERERS and size < MAX_TABULATED_RATES
        if fits and surroundings not in starts:
            inverse_sinr = slices[channel.slice].noise_to_signal * loss[None]
            for power, station_m in zip(own["relative_power"], stations_m, strict=True):
                added = power * radio.relative_gain(link, users.points_m, station_m)
                inverse_sinr = np.concatenate([inverse_sinr, inverse_sinr + added])
            width_mhz = scenario.slices[channel.slice].channel_width_mhz
            tables.append(radio.mean_rate_mbps(link, width_mhz, inverse_sinr, users.weights))
            # Rounding must not make a clear channel differ from zero interference.
            tables[-1][0] = slices[channel.slice].clear_rate_mbps
            starts[surroundings] = size
            size += len(inverse_sinr)
        channel["first_rate"] = starts.get(surroundings, -1)
    return np.concatenate(tables)


def _short_rules(
    scenario: Scenario, slices: Records, channels: Records, overlaps: Records
) -> FloatArray:
    """Weights, losses and gains at a few points, for the channels that have no table."""
    link = scenario.radio
    users = uniform_users(link.cell_radius_m, SHORT_ORDER)
    rows = [users.weights, radio.relative_loss(link, users.points_m)]
    slices["point_count"] = len(users.weights)
    starts: dict[complex, int] = {}
    for channel, own, stations_m in _each_channel(scenario, channels, overlaps):
        if channel.first_rate >= 0:
            continue
        for station_m in stations_m.tolist():
            if station_m not in starts:
                starts[station_m] = len(rows) * len(users.weights)
                rows.append(radio.relative_gain(link, users.points_m, station_m))
        own["first_gain"] = [starts[station_m] for station_m in stations_m.tolist()]
    return np.concatenate(rows).astype(np.float32)
