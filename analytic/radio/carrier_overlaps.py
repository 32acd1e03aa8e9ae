"""Which cells' carriers interfere with which, where a slice may use its cell's whole carrier."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, Records
from analytic.radio.maps.base import CoverageMap
from analytic.radio.overlaps import check_overlap_count, find_neighbours, slice_homes
from analytic.radio.rate_model import BACKGROUND_OVERLAP, CHANNEL, OVERLAP
from analytic.scenario.schema import OVERLAP_TOLERANCE_MHZ
from analytic.scenario.shorthands import powers_dbm, stated_carrier_mhz
from analytic.scenario.validation import Scenario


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
