"""Integrate channel rates over users: into tables, or into short quadratures for use on demand.

Each function also notes, in the records it is given, where their part of its result starts.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.core.errors import ScenarioError
from analytic.network.radio import link_budget
from analytic.network.radio.coverage_map import CoverageMap, Locations
from analytic.network.radio.overlaps import slice_homes
from analytic.network.radio.rate_model import LOCATION, POINT_BLOCK
from analytic.network.scenario.validation import Scenario

MAX_TABULATED_INTERFERERS = 8
# Table entries times the points of each: a few seconds' work. Later channels get no table.
_MAX_TABULATION_WORK = 2e8
_MAX_POINTS = 50_000_000


class Population(NamedTuple):
    """The slices whose users lie alike, their channels, and two quadratures over those users."""

    slices: list[int]
    channels: IntArray
    fine: Locations
    short: Locations


def find_populations(
    scenario: Scenario, coverage: CoverageMap, channels: Records, overlaps: Records
) -> list[Population]:
    homes = slice_homes(scenario)
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, home in enumerate(homes):
        alike[coverage.population(*home)].append(index)
    populations = []
    for members in alike.values():
        own = np.flatnonzero(np.isin(channels["slice"], members))
        links = np.unique(overlaps["link"][_overlaps_of(channels[own])])
        users = coverage.locations(*homes[members[0]], links, any(channels["end_background"][own]))
        populations.append(Population(members, own, *users))
    return populations


def lay_out_locations(
    scenario: Scenario, populations: list[Population], slices: Records
) -> Records:
    """The locations of each slice's users, and from them its interference-free rate."""
    blocks: list[Records] = []
    start = 0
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


def tabulate_rates(
    scenario: Scenario,
    populations: list[Population],
    slices: Records,
    channels: Records,
    overlaps: Records,
) -> FloatArray:
    """A rate for each pattern of active interferers. Channels in like surroundings share them."""
    users_of = {index: own.fine for own in populations for index in own.slices}
    tables: list[FloatArray] = [np.empty(0)]
    size = work = 0
    starts: dict[tuple[int, bytes, bytes], int] = {}
    for channel in channels:
        own, slice_ = overlaps[channel.first_overlap : channel.end_overlap], slices[channel.slice]
        surroundings = (channel.slice, own["link"].tobytes(), own["relative_power"].tobytes())
        users = users_of[channel.slice]
        needed = 2 ** len(own) * len(users.weights)
        fits = len(own) <= MAX_TABULATED_INTERFERERS and work + needed <= _MAX_TABULATION_WORK
        if fits and surroundings not in starts:
            inverse_sinr = slice_.noise_to_signal * users.relative_loss[None]
            for power, gain in zip(
                own["relative_power"], users.relative_gains(own["link"]), strict=True
            ):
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


def store_quadratures(
    scenario: Scenario,
    populations: list[Population],
    slices: Records,
    channels: Records,
    overlaps: Records,
) -> FloatArray:
    """Weights, losses and gains at a few points, for rates on demand and at single locations."""
    rows, size = [np.empty(0, np.float32)], 0
    for members, own, _, users in populations:
        if slices[members[0]].gain_exponent:
            own = own[channels["first_rate"][own] < 0]
        if not len(own):
            continue
        padding = (0, -len(users.weights) % POINT_BLOCK)
        count = len(users.weights) + padding[1]
        used = _overlaps_of(channels[own])
        links, row_of_overlap = np.unique(overlaps["link"][used], return_inverse=True)
        _check_size(scenario, size + len(links) * count)
        slices["first_point"][members], slices["point_count"][members] = size, count
        overlaps["first_gain"][used] = size + (2 + row_of_overlap) * count
        rows += [np.pad(users.weights, padding), np.pad(users.relative_loss, padding, "edge")]
        for part in np.array_split(links, 1 + len(links) // 1000):
            gains = users.relative_gains(part).astype(np.float32)
            rows.append(np.pad(gains, ((0, 0), padding)).ravel())
        size += (2 + len(links)) * count
        if background := users.background:
            slices["first_background_gain"][members], slices["first_background_share"][members] = (
                size,
                size + count,
            )
            rows += [np.pad(background.interference, padding), background.shares]
            size += count + len(background.shares)
    return np.concatenate(rows, dtype=np.float32)


def _overlaps_of(channels: Records) -> IntArray:
    return np.concatenate([np.arange(c.first_overlap, c.end_overlap) for c in channels])


def _check_size(scenario: Scenario, size: int) -> None:
    if size > _MAX_POINTS:
        raise ScenarioError(
            f"{scenario.name}: its rates need more than {_MAX_POINTS:,} integration points, which "
            "is the limit. Use fewer cells or hot spots, or reuse frequencies less."
        )
