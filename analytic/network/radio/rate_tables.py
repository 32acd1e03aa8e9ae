"""Which channels interfere with which, and their rates over users: in tables, or as quadratures.

Where the coverage map knows how cells are coupled, a channel lists only its neighbours. In a city
the other cells are its background interference: one interferer, as strong as those that transmit.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from analytic.core.arrays import BoolArray, FloatArray, IntArray, Records
from analytic.core.errors import ScenarioError
from analytic.network.radio import rate_kernels
from analytic.network.radio.coverage_map import MAX_NEIGHBOURS, Coupling, CoverageMap, Locations
from analytic.network.radio.rate_kernels import curve_knots, mean_rate_mbps
from analytic.network.radio.rate_model import (
    BACKGROUND_OVERLAP,
    CHANNEL,
    KNOT,
    LOCATION,
    OVERLAP,
    POINT_BLOCK,
    SLICE,
    RateModel,
)
from analytic.network.scenario.geometry import ComplexArray
from analytic.network.scenario.schema import OVERLAP_TOLERANCE_MHZ, Provider, Radio
from analytic.network.scenario.shorthands import powers_dbm
from analytic.network.scenario.spectrum import carrier_edges_mhz, cell_radio, stated_carrier_mhz
from analytic.network.scenario.validation import Scenario

_MAX_OVERLAPS = 2_000_000
# A channel with over `MAX_NEIGHBOURS` keeps this many, and those that keep it.
STRONGEST_NEIGHBOURS = 48
# Cells that together slow an otherwise undisturbed channel by less than this are dropped.
_NEGLIGIBLE = 5e-4
MAX_TABULATED_INTERFERERS = 8
# Table entries times the points of each: a few seconds' work. Later channels get no table.
_MAX_TABULATION_WORK = 2e8
_MOST_RAMPS = 128
_MAX_POINTS = 50_000_000


class Overlaps(NamedTuple):
    """The arrays of `RateModel` that have these names, and each slice's interacting group."""

    channels: Records
    overlaps: Records
    background: Records
    groups: IntArray


class _Parts:
    """A flat array that is put together part by part."""

    def __init__(self, kind: DTypeLike) -> None:
        self._parts, self.size = [np.empty(0, kind)], 0

    def add(self, part: np.ndarray) -> tuple[int, int]:
        """Returns where it starts and ends."""
        self._parts.append(part.ravel())
        self.size += part.size
        return self.size - part.size, self.size

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts, dtype=self._parts[0].dtype)


def slice_homes(scenario: Scenario) -> list[tuple[Provider, int]]:
    """Each slice's provider, and the index of its cell."""
    cells = {cell.name: index for index, cell in enumerate(scenario.cells)}
    providers = {provider.name: provider for provider in scenario.providers}
    return [(providers[slice_.provider], cells[slice_.cell]) for slice_ in scenario.slices]


def slice_radios(scenario: Scenario) -> list[Radio]:
    radios = {cell.name: cell_radio(scenario.radio, cell) for cell in scenario.cells}
    return [radios[slice_.cell] for slice_ in scenario.slices]


def channel_overlaps(scenario: Scenario, coverage: CoverageMap) -> Overlaps:
    """Overlaps go both ways."""
    homes, cells = slice_homes(scenario), len(scenario.cells)
    owner = np.repeat(np.arange(len(homes)), [len(s.channel_starts_mhz) for s in scenario.slices])
    cell = np.array([home for _, home in homes])[owner]
    power_mw = powers_mw(scenario)[cell]
    start_mhz = np.concatenate([slice_.channel_starts_mhz for slice_ in scenario.slices])
    start_mhz += carrier_edges_mhz(scenario)[0][cell]
    width_mhz = np.array([slice_.channel_width_mhz for slice_ in scenario.slices])[owner]
    couplings = [coverage.coupling(*home) for home in homes]
    are_neighbours, has_background = np.ones((cells, cells), bool), np.zeros(len(owner), bool)
    if couplings[0] is not None:
        listeners = (
            (cell[n], couplings[owner[n]], np.bincount(cell[others], mhz, cells) / width_mhz[n])
            for n, others, mhz in _shared_bands(start_mhz, width_mhz)
        )
        are_neighbours, has_background = _find_neighbours(cells, listeners)
    channels = np.zeros(len(owner), CHANNEL)
    channels["slice"], channels["first_rate"] = owner, -1
    lists, background, spans = _Parts(OVERLAP), _Parts(BACKGROUND_OVERLAP), {}
    for index, others, shared_mhz in _shared_bands(start_mhz, width_mhz):
        channel, band = channels[index], (start_mhz[index], width_mhz[index])
        if has_background[index]:
            if band not in spans:
                # Every channel on this band shares the list, so this one is in it too.
                heard = np.append(others, index)
                fields = heard, cell[heard], np.append(shared_mhz / width_mhz[index], 1)
                spans[band] = background.add(np.rec.fromarrays(fields, dtype=BACKGROUND_OVERLAP))
            channel.first_background, channel.end_background = spans[band]
        kept = are_neighbours[cell[index], cell[others]]
        others, shared_mhz = others[kept], shared_mhz[kept]
        powers = power_mw[others] * shared_mhz / (power_mw[index] * width_mhz[index])
        listed = _overlap_list(others, powers, coverage.links(cell[index], cell[others]))
        channel.first_overlap, channel.end_overlap = lists.add(listed)
        _check_overlap_count(scenario, lists.size)
    overlaps = lists.joined()
    overlaps["mirror"] = np.argsort(overlaps["channel"], kind="stable")
    victims = np.repeat(owner, channels["end_overlap"] - channels["first_overlap"])
    groups = components(len(homes), victims, owner[overlaps["channel"]])
    return Overlaps(channels, overlaps, background.joined(), groups)


def shared_carriers_mhz(scenario: Scenario) -> FloatArray:
    """What each two cells' carriers have in common. A cell with no slice has no carrier."""
    bands: list[set[tuple[float, float]]] = [set() for _ in scenario.cells]
    lowest_mhz = carrier_edges_mhz(scenario)[0]
    for slice_, (_, cell) in zip(scenario.slices, slice_homes(scenario), strict=True):
        width_mhz = stated_carrier_mhz(scenario, scenario.cells[cell])
        starts_mhz = lowest_mhz[cell] + np.array((0.0,) if width_mhz else slice_.channel_starts_mhz)
        bands[cell] |= {(at, at + (width_mhz or slice_.channel_width_mhz)) for at in starts_mhz}
    edges_mhz = np.unique(list(set().union(*bands)))
    covers = np.zeros((len(bands), len(edges_mhz) - 1))
    for cell, carrier in enumerate(bands):
        for first, end in np.searchsorted(edges_mhz, np.reshape(list(carrier), (-1, 2))):
            covers[cell, first:end] = 1
    shared_mhz = covers * np.diff(edges_mhz) @ covers.T
    return np.where(shared_mhz > OVERLAP_TOLERANCE_MHZ, shared_mhz, 0)


def carrier_overlaps(scenario: Scenario, coverage: CoverageMap, shared_mhz: FloatArray) -> Overlaps:
    """With a channel per slice, and overlaps that name cells.

    All slices of a cell list its neighbours in one order. Those with the same users share a list.
    """
    homes, cells, power_mw = slice_homes(scenario), len(scenario.cells), powers_mw(scenario)
    users = [(coverage.population(provider, cell), cell) for provider, cell in homes]
    alike = dict(zip(users, homes, strict=True))
    covered = shared_mhz / shared_mhz.diagonal().clip(1e-300)[:, None] * (1 - np.eye(cells))
    listeners = ((cell, coverage.coupling(p, cell), covered[cell]) for p, cell in alike.values())
    are_neighbours, has_background = _find_neighbours(cells, listeners)
    _check_overlap_count(scenario, sum(are_neighbours[cell].sum() for _, cell in alike))
    lists, background, spans = _Parts(OVERLAP), _Parts(BACKGROUND_OVERLAP), {}
    for (population, cell), is_far_heard in zip(alike, has_background, strict=True):
        others = np.flatnonzero(are_neighbours[cell])
        powers = power_mw[others] / power_mw[cell] * covered[cell, others]
        span = lists.add(_overlap_list(others, powers, coverage.links(cell, others)))
        far = np.flatnonzero((covered[cell] > 0) & ~are_neighbours[cell] & is_far_heard)
        heard = np.rec.fromarrays((far, far, covered[cell, far]), dtype=BACKGROUND_OVERLAP)
        spans[population, cell] = *span, -1, *(background.add(heard) if len(far) else (0, 0))
    channels = np.array([(index, *spans[key]) for index, key in enumerate(users)], CHANNEL)
    groups = components(cells, *np.nonzero(are_neighbours))[[cell for _, cell in homes]]
    return Overlaps(channels, lists.joined(), background.joined(), groups)


def powers_mw(scenario: Scenario) -> FloatArray:
    return np.array([10 ** (power_dbm / 10) for power_dbm in powers_dbm(scenario)])


def _overlap_list(others: IntArray, relative_powers: FloatArray, links: ComplexArray) -> Records:
    records = np.zeros(len(others), OVERLAP)
    records["channel"], records["relative_power"], records["link"] = others, relative_powers, links
    return records


def _shared_bands(
    start_mhz: FloatArray, width_mhz: FloatArray
) -> Iterator[tuple[int, IntArray, FloatArray]]:
    """Each channel, the others that overlap it, and by how many MHz."""
    end_mhz = start_mhz + width_mhz
    for index in range(len(start_mhz)):
        shared_mhz = np.minimum(end_mhz, end_mhz[index]) - np.maximum(start_mhz, start_mhz[index])
        shared_mhz[index] = 0
        others = np.flatnonzero(shared_mhz > OVERLAP_TOLERANCE_MHZ)
        yield index, others, shared_mhz[others]


def _find_neighbours(
    cells: int, listeners: Iterable[tuple[int, Coupling | None, FloatArray]]
) -> tuple[BoolArray, BoolArray]:
    """The pairs of cells that are neighbours, and the listeners with background interference.

    Args:
        listeners: Each has its cell, its coupling, and the part of its band that each cell covers.
    """
    pairs, has_background = np.zeros((cells, cells), bool), []
    for cell, coupling, overlap in listeners:
        neighbours = np.flatnonzero(overlap)
        if coupling is not None:
            weakest_first = np.argsort(coupling.ranking * overlap, kind="stable")
            matters = (coupling.alone * overlap)[weakest_first].cumsum() > _NEGLIGIBLE
            neighbours = weakest_first[matters & (overlap[weakest_first] > 0)]
        has_background.append(coupling is not None and len(neighbours) > MAX_NEIGHBOURS)
        pairs[cell, neighbours[-STRONGEST_NEIGHBOURS if has_background[-1] else 0 :]] = True
    return pairs | pairs.T, np.array(has_background)


def _check_overlap_count(scenario: Scenario, total: int) -> None:
    if total > _MAX_OVERLAPS:
        raise ScenarioError(
            f"{scenario.name}: its channels overlap in more than {_MAX_OVERLAPS // 2:,} pairs, "
            "which is the limit. Use fewer cells or channels, or reuse frequencies less."
        )


def components(size: int, first: IntArray, second: IntArray) -> IntArray:
    """A label for each node, equal for those that these edges join directly or through others."""
    # Imported after the limits are checked, so that a refusal does not wait for it.
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1]


class _Population(NamedTuple):
    """The slices whose users lie alike, their channels, and two quadratures over those users."""

    slices: list[int]
    channels: IntArray
    fine: Locations
    coarse: Locations


def integrate_rates(
    scenario: Scenario, coverage: CoverageMap, overlapping: Overlaps, has_tables: bool
) -> RateModel:
    """Each step notes, in the records of slices, channels and overlaps, where their part starts."""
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
    curve = _curves(scenario, slices)
    return RateModel(slices, channels, overlaps, rates_mbps, points, locations, background, curve)


def _slice_records(scenario: Scenario) -> Records:
    radio, radios, power_dbm = scenario.radio, slice_radios(scenario), powers_dbm(scenario)
    slices = np.zeros(len(scenario.slices), SLICE)
    counts = [len(slice_.channel_starts_mhz) for slice_ in scenario.slices]
    slices["end_channel"], slices["sinr_efficiency"] = np.cumsum(counts), radio.sinr_efficiency
    slices["first_channel"] = slices["end_channel"] - counts
    for index, (provider, cell) in enumerate(slice_homes(scenario)):
        record, slice_ = slices[index], scenario.slices[index]
        record.max_flows, record.flow_size_mbit = slice_.max_flows, provider.flow_size_mbit
        record.mbps_per_nat = rate_kernels.mbps_per_nat(radios[index], slice_.channel_width_mhz)
        record.noise_to_signal = rate_kernels.noise_to_signal(radio, power_dbm[cell])
    return slices


def _curves(scenario: Scenario, slices: Records) -> Records:
    """Each link curve once."""
    knots, spans = _Parts(KNOT), {}
    for record, radio in zip(slices, slice_radios(scenario), strict=True):
        if (key := (radio.link_curve, radio.layers)) not in spans:
            spans[key] = knots.add(curve_knots(radio)) if radio.link_curve else (0, 0)
        record.first_knot, record.end_knot = first, end = spans[key]
        # Ramps round otherwise, and the trajectories of one layer are released.
        record.adds_ramps = (radio.layers or 1) > 1 and end - first <= _MOST_RAMPS
    return knots.joined()


def _locations(scenario: Scenario, populations: list[_Population], slices: Records) -> Records:
    """Those of each slice's users, and from them its interference-free rate."""
    parts, radios = _Parts(LOCATION), slice_radios(scenario)
    for members, _, users, _ in populations:
        locations = np.zeros(len(users.weights), LOCATION)
        locations["point_m"], locations["cumulative"] = users.points_m, users.weights.cumsum()
        locations["relative_loss"] = users.relative_loss
        slices["first_location"][members], slices["end_location"][members] = parts.add(locations)
        for index in members:
            radio, width_mhz = radios[index], scenario.slices[index].channel_width_mhz
            noise = slices[index].noise_to_signal * users.relative_loss
            slices[index].clear_rate_mbps = mean_rate_mbps(radio, width_mhz, noise, users.weights)
    return parts.joined()


def _tables(
    scenario: Scenario, populations: list[_Population], slices: Records, overlapping: Overlaps
) -> FloatArray:
    """A rate for each pattern of active interferers. Channels in like surroundings share them."""
    users_of = {index: alike.fine for alike in populations for index in alike.slices}
    tables, work, radios = _Parts(float), 0, slice_radios(scenario)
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
            table = mean_rate_mbps(radios[channel.slice], width_mhz, inverse_sinr, weights)
            # Rounding must not make an interference-free channel differ from zero interference.
            table[0] = slice_.clear_rate_mbps
            starts[surroundings], work = tables.add(table)[0], work + needed
        channel.first_rate = starts.get(surroundings, -1)
    return tables.joined()


def _quadratures(
    scenario: Scenario, populations: list[_Population], slices: Records, overlapping: Overlaps
) -> FloatArray:
    """Weights, losses and gains at a few points, for rates on demand and at single locations."""
    channels, overlaps = overlapping.channels, overlapping.overlaps
    points = _Parts(np.float32)
    for members, theirs, _, users in populations:
        if slices[members[0]].gain_exponent:
            theirs = theirs[channels["first_rate"][theirs] < 0]
        if not len(theirs):
            continue
        padding = (0, -len(users.weights) % POINT_BLOCK)
        count = len(users.weights) + padding[1]
        used = _overlaps_of(channels[theirs])
        links, row_of_overlap = np.unique(overlaps["link"][used], return_inverse=True)
        if points.size + len(links) * count > _MAX_POINTS:
            raise ScenarioError(
                f"{scenario.name}: its rates need more than {_MAX_POINTS:,} integration points, "
                "which is the limit. Use fewer cells or hot spots, or reuse frequencies less."
            )
        slices["first_point"][members], slices["point_count"][members] = points.size, count
        points.add(np.pad(users.weights, padding))
        points.add(np.pad(users.relative_loss, padding, "edge"))
        overlaps["first_gain"][used] = points.size + row_of_overlap * count
        for part in np.array_split(links, 1 + len(links) // 1000):
            points.add(np.pad(users.relative_gains(part).astype(np.float32), ((0, 0), padding)))
        if users.background is not None and users.background_shares is not None:
            gains = np.pad(users.background, padding)
            slices["first_background_gain"][members] = points.add(gains)[0]
            slices["first_background_share"][members] = points.add(users.background_shares)[0]
    return points.joined()


def _overlaps_of(channels: Records) -> IntArray:
    return np.concatenate([np.arange(c.first_overlap, c.end_overlap) for c in channels])
