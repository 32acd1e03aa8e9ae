"""What a file may leave out: a slice's cell and channels, where carriers are given in PRBs."""

import math
from collections import defaultdict
from typing import Any

from analytic.core.errors import ScenarioError
from analytic.scenario.schema import (
    MAX_NAME_LENGTH,
    MAX_SLICES,
    NARROWEST_BAND_MHZ,
    OVERLAP_TOLERANCE_MHZ,
    QUOTA_KEYS,
    Cell,
    ScenarioTables,
    Slice,
)

_SUBCARRIERS_PER_PRB, _USUAL_SPACING_KHZ = 12, 15
_CHANNEL_KEYS = {"channel_width_mhz", "channel_starts_mhz"}


def stated_carrier_mhz(scenario: ScenarioTables, cell: Cell) -> float | None:
    """The width of the cell's carrier, if it is given in PRBs."""
    prbs = cell.prbs or scenario.radio.prbs
    spacing_khz = cell.subcarrier_spacing_khz or scenario.radio.subcarrier_spacing_khz
    return prbs and prbs * _SUBCARRIERS_PER_PRB * (spacing_khz or _USUAL_SPACING_KHZ) / 1000


def powers_dbm(scenario: ScenarioTables) -> list[float]:
    """What each cell would send over `power_bandwidth_mhz`, at its own power per hertz.

    Unless the file says otherwise, a cell with PRBs spreads its power over those alone.
    """
    widest_mhz = _widest_mhz(scenario)
    if scenario.radio.power_bandwidth_mhz != widest_mhz:
        return [cell.power_dbm for cell in scenario.cells]
    return [
        cell.power_dbm
        + 10 * math.log10(widest_mhz / (stated_carrier_mhz(scenario, cell) or widest_mhz))
        for cell in scenario.cells
    ]


def written_out(scenario: ScenarioTables) -> dict[str, Any]:
    """Its `radio` and `slices`, with all that the file left out."""
    slices, radio = _in_their_cells(scenario), scenario.radio
    by_cell = _indices_by_cell(slices)
    for cell in scenario.cells:
        own = [slices[index] for index in by_cell[cell.name]]
        for index, slice_ in zip(
            by_cell[cell.name], _with_channels(own, stated_carrier_mhz(scenario, cell)), strict=True
        ):
            slices[index] = slice_
    if "power_bandwidth_mhz" not in radio.model_fields_set and _widest_mhz(scenario):
        radio = radio.model_copy(update={"power_bandwidth_mhz": _widest_mhz(scenario)})
    return {"radio": radio, "slices": tuple(slices)}


def leave_out_again(scenario: ScenarioTables, document: dict[str, Any]) -> None:
    """Drop from its mapping what follows from the PRBs, so that it follows an edit of those.

    Quotas at their defaults go too, so that a file keeps the format that it had.
    """
    if scenario.radio.power_bandwidth_mhz == _widest_mhz(scenario):
        del document["radio"]["power_bandwidth_mhz"]
    for slice_, entry in zip(scenario.slices, document["slices"], strict=True):
        for key in _CHANNEL_KEYS - slice_.model_fields_set:
            del entry[key]
        for key in QUOTA_KEYS:
            if getattr(slice_, key) == Slice.model_fields[key].default:
                entry.pop(key, None)


def _widest_mhz(scenario: ScenarioTables) -> float:
    return max(stated_carrier_mhz(scenario, cell) or 0.0 for cell in scenario.cells)


def _indices_by_cell(slices: list[Slice]) -> dict[str, list[int]]:
    found = defaultdict(list)
    for index, slice_ in enumerate(slices):
        found[slice_.cell].append(index)
    return found


def _in_their_cells(scenario: ScenarioTables) -> list[Slice]:
    """The slices with no cell stand cell by cell, where the first of them stood."""
    placed = [slice_ for slice_ in scenario.slices if slice_.cell]
    everywhere = [slice_ for slice_ in scenario.slices if not slice_.cell]
    if not everywhere:
        return placed
    if (total := len(placed) + len(everywhere) * len(scenario.cells)) > MAX_SLICES:
        raise ScenarioError(
            f"slices: those with no cell make {total:,} in all. The limit is {MAX_SLICES:,}."
        )
    copies = []
    for cell in scenario.cells:
        for slice_ in everywhere:
            name = f"{cell.name}-{slice_.name}" if len(scenario.cells) > 1 else slice_.name
            if len(name) > MAX_NAME_LENGTH:
                raise ScenarioError(
                    f'slice "{slice_.name}", name: with that of cell "{cell.name}" it has over '
                    f"{MAX_NAME_LENGTH} letters. Shorten either."
                )
            copies.append(slice_.model_copy(update={"name": name, "cell": cell.name}))
    first = scenario.slices.index(everywhere[0])
    return placed[:first] + copies + placed[first:]


def _with_channels(slices: list[Slice], carrier_mhz: float | None) -> list[Slice]:
    """One cell's slices. Those with no channel share the widest stretch that the others leave."""
    bare, edges_mhz = [], []
    for slice_ in slices:
        place, width_mhz = f'slice "{slice_.name}"', slice_.channel_width_mhz
        if bool(width_mhz) != bool(slice_.channel_starts_mhz):
            key = "channel_starts_mhz" if width_mhz else "channel_width_mhz"
            raise ScenarioError(f"{place}, {key}: missing.")
        if not (width_mhz or carrier_mhz):
            raise ScenarioError(
                f"{place}, channel_width_mhz and channel_starts_mhz: missing. Give them, or give "
                f'cell "{slice_.cell}" a carrier with prbs.'
            )
        bare += [] if width_mhz else [slice_]
        edges_mhz += [(start, start + width_mhz) for start in slice_.channel_starts_mhz]
        end_mhz = max(slice_.channel_starts_mhz, default=0) + width_mhz
        if carrier_mhz and end_mhz > carrier_mhz + OVERLAP_TOLERANCE_MHZ:
            raise ScenarioError(
                f"{place}, channel_starts_mhz: a channel ends at {end_mhz:g} MHz, and the PRBs of "
                f'cell "{slice_.cell}" run from 0 to {carrier_mhz:g} MHz.'
            )
    if not (bare and carrier_mhz):
        return slices
    starts, ends = zip(*sorted([(0.0, 0.0), *edges_mhz, (carrier_mhz, carrier_mhz)]), strict=True)
    low_mhz, high_mhz = max(zip(ends, starts[1:], strict=False), key=lambda gap: gap[1] - gap[0])
    if (high_mhz - low_mhz) / len(bare) < NARROWEST_BAND_MHZ:
        raise ScenarioError(
            f'slice "{bare[0].name}": it lists no channels, and the carrier of cell '
            f'"{bare[0].cell}" has no room left for one.'
        )
    width_mhz = (high_mhz - low_mhz) / len(bare)
    lows_mhz = (low_mhz + number * width_mhz for number in range(len(bare)))
    return [s if s.channel_width_mhz else _on_channel(s, next(lows_mhz), width_mhz) for s in slices]


def _on_channel(slice_: Slice, start_mhz: float, width_mhz: float) -> Slice:
    channel = {"channel_width_mhz": width_mhz, "channel_starts_mhz": (start_mhz,)}
    placed = slice_.model_copy(update=channel)
    # The keys still count as unstated, which is how `leave_out_again` knows them.
    placed.model_fields_set.difference_update(_CHANNEL_KEYS)
    return placed
