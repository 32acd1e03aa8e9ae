"""Which channels interfere with which, and how strongly.

Where the coverage map knows how cells are coupled, a channel lists only its neighbours. In a city
the other cells are its background interference: one interferer, as strong as those that transmit.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray, Records
from analytic.core.errors import ScenarioError
from analytic.radio.maps.base import MAX_NEIGHBOURS, Coupling, CoverageMap
from analytic.radio.rate_model import BACKGROUND_OVERLAP, CHANNEL, OVERLAP
from analytic.scenario.schema import OVERLAP_TOLERANCE_MHZ, Provider
from analytic.scenario.shorthands import powers_dbm
from analytic.scenario.validation import Scenario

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
