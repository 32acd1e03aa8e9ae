"""Which channels and carriers interfere with which, and how strongly.

Where the coverage map knows how cells are coupled, a channel lists only its neighbours. In a city
the other cells are its background interference: one interferer, as strong as those that transmit.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray, Records
from analytic.core.errors import ScenarioError
from analytic.network.radio.coverage_map import MAX_NEIGHBOURS, Coupling, CoverageMap
from analytic.network.radio.rate_model import BACKGROUND_OVERLAP, CHANNEL, OVERLAP
from analytic.network.scenario.schema import OVERLAP_TOLERANCE_MHZ, Provider
from analytic.network.scenario.shorthands import powers_dbm, stated_carrier_mhz
from analytic.network.scenario.validation import Scenario

MAX_OVERLAPS = 2_000_000
# A channel with over `MAX_NEIGHBOURS` keeps this many, and those that keep it.
STRONGEST_NEIGHBOURS = 48
# Cells that together slow an otherwise undisturbed channel by less than this are dropped.
_NEGLIGIBLE = 5e-4


def slice_homes(scenario: Scenario) -> list[tuple[Provider, int]]:
    """Each slice's provider, and the index of its cell."""
    cells = {cell.name: index for index, cell in enumerate(scenario.cells)}
    providers = {provider.name: provider for provider in scenario.providers}
    return [(providers[slice_.provider], cells[slice_.cell]) for slice_ in scenario.slices]


def find_overlaps(scenario: Scenario, coverage: CoverageMap) -> tuple[Records, Records, Records]:
    """`CHANNEL`, `OVERLAP` and `BACKGROUND_OVERLAP` records. Overlaps go both ways."""
    homes, counts = slice_homes(scenario), [len(s.channel_starts_mhz) for s in scenario.slices]
    owner = np.repeat(np.arange(len(homes)), counts)
    cell = np.array([home[1] for home in homes])[owner]
    power_mw = np.array([10 ** (own / 10) for own in powers_dbm(scenario)])[cell]
    width_mhz = np.array([slice_.channel_width_mhz for slice_ in scenario.slices])[owner]
    couplings = [coverage.coupling(*home) for home in homes]
    are_neighbours, has_background = _neighbours(scenario, owner, cell, couplings)
    channels = np.zeros(len(owner), CHANNEL)
    channels["slice"] = owner
    found, total = [], 0
    background, background_ranges = [np.zeros(0, BACKGROUND_OVERLAP)], {}
    bands = [(at, s.channel_width_mhz) for s in scenario.slices for at in s.channel_starts_mhz]
    for index, (others, shared_mhz) in enumerate(_shared_bands(scenario)):
        kept = are_neighbours[cell[index], cell[others]]
        if has_background[index]:
            if bands[index] not in background_ranges:
                # Every channel on this band shares the list, so this one is in it too.
                heard = np.append(others, index)
                overlap = np.append(shared_mhz / width_mhz[index], 1)
                start = sum(map(len, background))
                background.append(
                    np.rec.fromarrays([heard, cell[heard], overlap], dtype=BACKGROUND_OVERLAP)
                )
                background_ranges[bands[index]] = start, start + len(heard)
            channels[index].first_background, channels[index].end_background = background_ranges[
                bands[index]
            ]
        others, shared_mhz = others[kept], shared_mhz[kept]
        channels[index].first_overlap, channels[index].end_overlap = total, total + len(others)
        total += len(others)
        check_overlap_count(scenario, total)
        records = np.zeros(len(others), OVERLAP)
        records["channel"] = others
        sent_mw = power_mw[others] * shared_mhz
        records["relative_power"] = sent_mw / (power_mw[index] * width_mhz[index])
        records["link"] = coverage.links(cell[index], cell[others])
        found.append(records)
    overlaps = np.concatenate(found).astype(OVERLAP)
    overlaps["mirror"] = np.argsort(overlaps["channel"], kind="stable")
    return channels, overlaps, np.concatenate(background).astype(BACKGROUND_OVERLAP)


def _shared_bands(scenario: Scenario) -> Iterator[tuple[IntArray, FloatArray]]:
    """For each channel, the others that overlap it, and by how many MHz."""
    start_mhz = np.concatenate([slice_.channel_starts_mhz for slice_ in scenario.slices])
    end_mhz = start_mhz + [
        s.channel_width_mhz for s in scenario.slices for _ in s.channel_starts_mhz
    ]
    for index in range(len(start_mhz)):
        shared_mhz = np.minimum(end_mhz, end_mhz[index]) - np.maximum(start_mhz, start_mhz[index])
        shared_mhz[index] = 0
        others = np.flatnonzero(shared_mhz > OVERLAP_TOLERANCE_MHZ)
        yield others, shared_mhz[others]


def find_neighbours(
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


def check_overlap_count(scenario: Scenario, total: int) -> None:
    if total > MAX_OVERLAPS:
        raise ScenarioError(
            f"{scenario.name}: its channels overlap in more than {MAX_OVERLAPS // 2:,} pairs, "
            "which is the limit. Use fewer cells or channels, or reuse frequencies less."
        )


def _neighbours(
    scenario: Scenario, owner: IntArray, cell: IntArray, couplings: list[Coupling | None]
) -> tuple[BoolArray, BoolArray]:
    cells = len(scenario.cells)
    if couplings[0] is None:
        return np.ones((cells, cells), bool), np.zeros(len(owner), bool)
    widths_mhz = [slice_.channel_width_mhz for slice_ in scenario.slices]
    listeners = (
        (home, couplings[own], np.bincount(cell[others], shared_mhz, cells) / widths_mhz[own])
        for home, own, (others, shared_mhz) in zip(
            cell, owner, _shared_bands(scenario), strict=True
        )
    )
    return find_neighbours(cells, listeners)


def shared_carriers_mhz(scenario: Scenario) -> FloatArray:
    """What each two cells' carriers have in common. A cell with no slice has no carrier."""
    bands: list[set[tuple[float, float]]] = [set() for _ in scenario.cells]
    for slice_, (_, cell) in zip(scenario.slices, slice_homes(scenario), strict=True):
        width_mhz = stated_carrier_mhz(scenario, scenario.cells[cell])
        starts_mhz = (0.0,) if width_mhz else slice_.channel_starts_mhz
        bands[cell] |= {(at, at + (width_mhz or slice_.channel_width_mhz)) for at in starts_mhz}
    edges_mhz = np.unique(list(set().union(*bands)))
    covers = np.zeros((len(bands), len(edges_mhz) - 1))
    for cell, own in enumerate(bands):
        for first, end in np.searchsorted(edges_mhz, np.reshape(list(own), (-1, 2))):
            covers[cell, first:end] = 1
    shared_mhz = covers * np.diff(edges_mhz) @ covers.T
    return np.where(shared_mhz > OVERLAP_TOLERANCE_MHZ, shared_mhz, 0)


def find_carrier_overlaps(
    scenario: Scenario, coverage: CoverageMap, shared_mhz: FloatArray
) -> tuple[tuple[Records, Records, Records], BoolArray]:
    """The records of `find_overlaps` with a channel per slice, and which cells are neighbours.

    All slices of a cell list its neighbours in one order. Those with the same users share a list.
    """
    homes, cells = slice_homes(scenario), len(scenario.cells)
    alike = {(coverage.population(*home), home[1]): home for home in homes}
    covered = shared_mhz / shared_mhz.diagonal().clip(1e-300)[:, None] * (1 - np.eye(cells))
    listeners = ((own[1], coverage.coupling(*own), covered[own[1]]) for own in alike.values())
    are_neighbours, has_background = find_neighbours(cells, listeners)
    check_overlap_count(scenario, sum(are_neighbours[cell].sum() for _, cell in alike))
    power_mw = np.array([10 ** (own / 10) for own in powers_dbm(scenario)])
    lists, overlaps, background, listed, heard = {}, [], [], 0, 0
    for (population, cell), is_far_heard in zip(alike, has_background, strict=True):
        others = np.flatnonzero(are_neighbours[cell])
        far = np.flatnonzero(covered[cell] * ~are_neighbours[cell] * is_far_heard)
        own = np.zeros(len(others), OVERLAP)
        own["channel"], own["link"] = others, coverage.links(cell, others)
        own["relative_power"] = power_mw[others] / power_mw[cell] * covered[cell, others]
        overlaps.append(own)
        fields = far, far, covered[cell, far]
        background.append(np.rec.fromarrays(fields, dtype=BACKGROUND_OVERLAP))
        span = (heard, heard + len(far)) if len(far) else (0, 0)
        lists[population, cell] = listed, listed + len(others), -1, *span
        listed, heard = listed + len(others), heard + len(far)
    rows = [(n, *lists[coverage.population(*home), home[1]]) for n, home in enumerate(homes)]
    return (
        np.array(rows, CHANNEL),
        np.concatenate(overlaps).astype(OVERLAP),
        np.concatenate(background).astype(BACKGROUND_OVERLAP),
    ), are_neighbours
