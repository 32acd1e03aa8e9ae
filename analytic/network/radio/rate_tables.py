"""Integrate channel rates over users: into tables, or into short quadratures for use on demand.

Each step also notes, in the records of slices, channels and overlaps, where their part starts.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.core.errors import ScenarioError
from analytic.network.radio import link_budget
from analytic.network.radio.coverage_map import CoverageMap, Locations
from analytic.network.radio.overlaps import Overlaps, slice_homes
from analytic.network.radio.rate_kernels import curve_knots
from analytic.network.radio.rate_model import LOCATION, POINT_BLOCK, SLICE, RateModel
from analytic.network.scenario.shorthands import powers_dbm
from analytic.network.scenario.validation import Scenario

MAX_TABULATED_INTERFERERS = 8
# Table entries times the points of each: a few seconds' work. Later channels get no table.
_MAX_TABULATION_WORK = 2e8
_MAX_POINTS = 50_000_000


class _Population(NamedTuple):
    """The slices whose users lie alike, their channels, and two quadratures over those users."""

    slices: list[int]
    channels: IntArray
    fine: Locations
    coarse: Locations


def integrate_rates(
    scenario: Scenario, coverage: CoverageMap, overlapping: Overlaps, has_tables: bool
) -> RateModel:
    channels, overlaps, background, groups = overlapping
    slices = _slice_records(scenario)
    slices["gain_exponent"], slices["group"] = coverage.gain_exponent, groups
    homes, populations = slice_homes(scenario), []
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, home in enumerate(homes):
        alike[coverage.population(*home)].append(index)
    for members in alike.values():
        theirs = np.flatnonzero(np.isin(channels["slice"], members))
        links = np.unique(overlaps["link"][_overlaps_of(channels[theirs])])
        has_background = any(channels["end_background"][theirs])
        users = coverage.locations(*homes[members[0]], links, has_background)
        populations.append(_Population(members, theirs, *users))
    locations = _locations(scenario, populations, slices)
    rates_mbps = _tables(scenario, populations, slices, overlapping) if has_tables else np.empty(0)
    points = _quadratures(scenario, populations, slices, overlapping)
    curve = curve_knots(scenario.radio)
    return RateModel(slices, channels, overlaps, rates_mbps, points, locations, background, curve)


def _slice_records(scenario: Scenario) -> Records:
    radio, power_dbm = scenario.radio, powers_dbm(scenario)
    slices = np.zeros(len(scenario.slices), SLICE)
    counts = [len(slice_.channel_starts_mhz) for slice_ in scenario.slices]
    slices["end_channel"], slices["sinr_efficiency"] = np.cumsum(counts), radio.sinr_efficiency
    slices["first_channel"] = slices["end_channel"] - counts
    for index, (provider, cell) in enumerate(slice_homes(scenario)):
        record, slice_ = slices[index], scenario.slices[index]
        record.max_flows, record.flow_size_mbit = slice_.max_flows, provider.flow_size_mbit
        record.mbps_per_nat = link_budget.mbps_per_nat(radio, slice_.channel_width_mhz)
        record.noise_to_signal = link_budget.noise_to_signal(radio, power_dbm[cell])
    return slices


def _locations(scenario: Scenario, populations: list[_Population], slices: Records) -> Records:
    """Those of each slice's users, and from them its interference-free rate."""
    blocks, start = [], 0
    for members, _, users, _ in populations:
        locations = np.zeros(len(users.weights), LOCATION)
        locations["point_m"], locations["cumulative"] = users.points_m, users.weights.cumsum()
        locations["relative_loss"] = users.relative_loss
        blocks.append(locations)
        for index in members:
            record = slices[index]
            record.first_location, record.end_location = start, start + len(locations)
            inverse_sinr = record.noise_to_signal * users.relative_loss
            width_mhz = scenario.slices[index].channel_width_mhz
            record.clear_rate_mbps = link_budget.mean_rate_mbps(
                scenario.radio, width_mhz, inverse_sinr, users.weights
            )
        start += len(locations)
    return np.concatenate(blocks).astype(LOCATION)


def _tables(
    scenario: Scenario, populations: list[_Population], slices: Records, overlapping: Overlaps
) -> FloatArray:
    """A rate for each pattern of active interferers. Channels in like surroundings share them."""
    users_of = {index: alike.fine for alike in populations for index in alike.slices}
    tables: list[FloatArray] = [np.empty(0)]
    size = work = 0
    starts: dict[Hashable, int] = {}
    for channel in overlapping.channels:
        heard = overlapping.overlaps[channel.first_overlap : channel.end_overlap]
        links, powers = heard["link"], heard["relative_power"]
        surroundings = channel.slice, links.tobytes(), powers.tobytes()
        slice_, users = slices[channel.slice], users_of[channel.slice]
        needed = 2 ** len(heard) * len(users.weights)
        fits = len(heard) <= MAX_TABULATED_INTERFERERS and work + needed <= _MAX_TABULATION_WORK
        if fits and surroundings not in starts:
            inverse_sinr = slice_.noise_to_signal * users.relative_loss[None]
            for power, gain in zip(powers, users.relative_gains(links), strict=True):
                inverse_sinr = np.concatenate([inverse_sinr, inverse_sinr + power * gain])
            width_mhz = scenario.slices[channel.slice].channel_width_mhz
            weights = np.diff(users.weights.cumsum(), prepend=0)
            tables.append(
                link_budget.mean_rate_mbps(scenario.radio, width_mhz, inverse_sinr, weights)
            )
            # Rounding must not make an interference-free channel differ from zero interference.
            tables[-1][0] = slice_.clear_rate_mbps
            starts[surroundings] = size
            size, work = size + len(inverse_sinr), work + needed
        channel.first_rate = starts.get(surroundings, -1)
    return np.concatenate(tables)


def _quadratures(
    scenario: Scenario, populations: list[_Population], slices: Records, overlapping: Overlaps
) -> FloatArray:
    """Weights, losses and gains at a few points, for rates on demand and at single locations."""
    channels, overlaps = overlapping.channels, overlapping.overlaps
    rows, size = [np.empty(0, np.float32)], 0
    for members, theirs, _, users in populations:
        if slices[members[0]].gain_exponent:
            theirs = theirs[channels["first_rate"][theirs] < 0]
        if not len(theirs):
            continue
        padding = (0, -len(users.weights) % POINT_BLOCK)
        count = len(users.weights) + padding[1]
        used = _overlaps_of(channels[theirs])
        links, row_of_overlap = np.unique(overlaps["link"][used], return_inverse=True)
        if size + len(links) * count > _MAX_POINTS:
            raise ScenarioError(
                f"{scenario.name}: its rates need more than {_MAX_POINTS:,} integration points, "
                "which is the limit. Use fewer cells or hot spots, or reuse frequencies less."
            )
        slices["first_point"][members], slices["point_count"][members] = size, count
        overlaps["first_gain"][used] = size + (2 + row_of_overlap) * count
        rows += [np.pad(users.weights, padding), np.pad(users.relative_loss, padding, "edge")]
        for part in np.array_split(links, 1 + len(links) // 1000):
            gains = users.relative_gains(part).astype(np.float32)
            rows.append(np.pad(gains, ((0, 0), padding)).ravel())
        size += (2 + len(links)) * count
        if background := users.background:
            slices["first_background_gain"][members] = size
            slices["first_background_share"][members] = size + count
            rows += [np.pad(background.interference, padding), background.shares]
            size += count + len(background.shares)
    return np.concatenate(rows, dtype=np.float32)


def _overlaps_of(channels: Records) -> IntArray:
    return np.concatenate([np.arange(c.first_overlap, c.end_overlap) for c in channels])
