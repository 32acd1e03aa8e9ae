"""What a file leaves implicit: PRBs, and a slice's cell, channels and share of the flows."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import ScenarioError
from analytic.network.scenario import schema
from analytic.network.scenario.schema import Cell, Provider, Radio, ScenarioTables, Slice
from analytic.network.scenario.spectrum import cell_radio, standard_prbs, stated_carrier_mhz

_CHANNEL_KEYS = {"channel_width_mhz", "channel_starts_mhz"}
# Wide enough for three shares typed as 0.333.
_SHARE_TOLERANCE = 1.5e-3
# Gives a provider's share of users in each cell.
_UserShares = Callable[[Provider], FloatArray]


def powers_dbm(scenario: ScenarioTables) -> list[float]:
    """What each cell would send over `power_bandwidth_mhz`, at its own power per hertz.

    Unless the file says otherwise, a cell with PRBs spreads its power over those alone.
    """
    widest_mhz = _widest_mhz(scenario)
    if scenario.radio.power_bandwidth_mhz != widest_mhz:
        return [cell.power_dbm for cell in scenario.cells]
    widths = ((cell, stated_carrier_mhz(scenario, cell) or widest_mhz) for cell in scenario.cells)
    return [cell.power_dbm + 10 * math.log10(widest_mhz / own_mhz) for cell, own_mhz in widths]


def with_prbs(scenario: ScenarioTables) -> dict[str, object]:
    """Its `radio` and `cells`, where link curves and PRBs replace technologies and bandwidths."""
    tables: list[Radio | Cell] = []
    for table in radio_tables(scenario):
        radio, place = cell_radio(scenario.radio, table), place_of(table)
        keys: dict[str, object] = dict.fromkeys(("technology", "bandwidth_mhz"))
        keys["link_curve"] = table.link_curve or table.technology
        if table.bandwidth_mhz and table.prbs:
            raise ScenarioError(f"{place}, bandwidth_mhz: it sets prbs, so give only one of them.")
        if radio.bandwidth_mhz and not table.prbs:
            spacing_khz, prbs = standard_prbs(radio)
            if radio.bandwidth_mhz not in prbs:
                listed = ", ".join(f"{mhz:g}" for mhz in prbs) or "none"
                raise ScenarioError(
                    f"{place}, bandwidth_mhz: 3GPP's table at {spacing_khz} kHz has no "
                    f"{radio.bandwidth_mhz:g}. It has {listed}. "
                    "Check the technology and subcarrier_spacing_khz, or give prbs."
                )
            carrier = prbs[radio.bandwidth_mhz], spacing_khz
            if not tables or carrier != (tables[0].prbs, tables[0].subcarrier_spacing_khz):
                keys["prbs"], keys["subcarrier_spacing_khz"] = carrier
        tables.append(table.model_copy(update=keys))
    return {"radio": tables[0], "cells": tuple(tables[1:])}


def radio_tables(scenario: ScenarioTables) -> list[Radio | Cell]:
    return [scenario.radio, *scenario.cells]


def place_of(table: Radio | Cell) -> str:
    return f'cell "{table.name}"' if isinstance(table, Cell) else "radio"


def written_out(scenario: ScenarioTables) -> dict[str, object]:
    """Its `radio` and `slices`, with all that the file left out."""
    slices, radio = _in_their_cells(scenario), scenario.radio
    by_cell = defaultdict(list)
    for index, slice_ in enumerate(slices):
        by_cell[slice_.cell].append(index)
    for cell in scenario.cells:
        _give_channels(slices, by_cell[cell.name], stated_carrier_mhz(scenario, cell))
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
        for key in schema.QUOTA_KEYS:
            if getattr(slice_, key) == Slice.model_fields[key].default:
                entry.pop(key, None)


def _widest_mhz(scenario: ScenarioTables) -> float:
    return max(stated_carrier_mhz(scenario, cell) or 0.0 for cell in scenario.cells)


def _in_their_cells(scenario: ScenarioTables) -> list[Slice]:
    """The slices with no cell stand cell by cell, where the first of them stood."""
    placed = [slice_ for slice_ in scenario.slices if slice_.cell]
    everywhere = [slice_ for slice_ in scenario.slices if not slice_.cell]
    if not everywhere:
        return placed
    total, most = len(placed) + len(everywhere) * len(scenario.cells), schema.MAX_SLICES
    if total > most:
        raise ScenarioError(
            f"slices: those with no cell make {total:,} in all. The limit is {most:,}."
        )
    copies = []
    for cell in scenario.cells:
        for slice_ in everywhere:
            name = f"{cell.name}-{slice_.name}" if len(scenario.cells) > 1 else slice_.name
            if len(name) > schema.MAX_NAME_LENGTH:
                raise ScenarioError(
                    f'slice "{slice_.name}", name: with that of cell "{cell.name}" it has over '
                    f"{schema.MAX_NAME_LENGTH} letters. Shorten either."
                )
            copies.append(slice_.model_copy(update={"name": name, "cell": cell.name}))
    first = scenario.slices.index(everywhere[0])
    return placed[:first] + copies + placed[first:]


def _give_channels(slices: list[Slice], in_cell: list[int], carrier_mhz: float | None) -> None:
    """A cell's slices with no channel share the widest stretch that its others leave."""
    bare, edges_mhz = [index for index in in_cell if not slices[index].channel_width_mhz], []
    for slice_ in (slices[index] for index in in_cell):
        place, width_mhz = f'slice "{slice_.name}"', slice_.channel_width_mhz
        if bool(width_mhz) != bool(slice_.channel_starts_mhz):
            key = "channel_starts_mhz" if width_mhz else "channel_width_mhz"
            raise ScenarioError(f"{place}, {key}: missing.")
        if not (width_mhz or carrier_mhz):
            raise ScenarioError(
                f"{place}, channel_width_mhz and channel_starts_mhz: missing. Give them, or give "
                f'cell "{slice_.cell}" a carrier with prbs.'
            )
        edges_mhz += [(start, start + width_mhz) for start in slice_.channel_starts_mhz]
        end_mhz = max(slice_.channel_starts_mhz, default=0) + width_mhz
        if carrier_mhz and end_mhz > carrier_mhz + schema.OVERLAP_TOLERANCE_MHZ:
            raise ScenarioError(
                f"{place}, channel_starts_mhz: a channel ends at {end_mhz:g} MHz, and the PRBs of "
                f'cell "{slice_.cell}" run from 0 to {carrier_mhz:g} MHz.'
            )
    if not (bare and carrier_mhz):
        return
    starts, ends = zip(*sorted([(0.0, 0.0), *edges_mhz, (carrier_mhz, carrier_mhz)]), strict=True)
    low_mhz, high_mhz = max(zip(ends, starts[1:], strict=False), key=lambda gap: gap[1] - gap[0])
    width_mhz = (high_mhz - low_mhz) / len(bare)
    for number, index in enumerate(bare):
        if width_mhz < schema.NARROWEST_BAND_MHZ:
            raise ScenarioError(
                f'slice "{slices[index].name}": it lists no channels, and the carrier of cell '
                f'"{slices[index].cell}" has no room left for one.'
            )
        start_mhz = low_mhz + number * width_mhz
        channel = {"channel_width_mhz": width_mhz, "channel_starts_mhz": (start_mhz,)}
        slices[index] = slices[index].model_copy(update=channel)
        # The keys still count as unstated, which is how `leave_out_again` knows them.
        slices[index].model_fields_set.difference_update(_CHANNEL_KEYS)


def traffic_shares(scenario: ScenarioTables, user_shares: _UserShares | None) -> FloatArray:
    """The share of its provider's flows that each slice gets, shape (slices,).

    It is the MVNO's share, times the cell's share, times the slice's share among that MVNO's
    slices in that cell. With no `user_shares` it only checks what the file states.
    """
    siblings: dict[str, dict[tuple[str, str], list[Slice]]] = defaultdict(dict)
    for slice_ in scenario.slices:
        siblings[slice_.provider].setdefault((slice_.mvno, slice_.cell), []).append(slice_)
    shares = {}
    for provider in scenario.providers:
        place, routes = f'provider "{provider.name}"', siblings[provider.name]
        if not routes:
            raise ScenarioError(
                f"{place}: its traffic has no slice to go to. Add one, or remove it."
            )
        if provider.mvno_shares is None:
            mvnos = dict.fromkeys(mvno for mvno, _ in routes)
            by_mvno = dict.fromkeys(mvnos, 1 / len(mvnos))
        else:
            by_mvno = _normalised(f"{place}, mvno_shares", provider.mvno_shares)
        by_cell = _cell_shares(place, scenario, provider, user_shares)
        for mvno, cell in product(by_mvno, by_cell):
            if by_mvno[mvno] * by_cell[cell] > 0 and (mvno, cell) not in routes:
                raise ScenarioError(
                    f'{place}: its traffic through MVNO "{mvno}" in cell "{cell}" has no slice to '
                    "go to. Add one, or give that cell or MVNO no share in cell_shares or "
                    "mvno_shares."
                )
        for (mvno, cell), slices in routes.items():
            for name, share in _sibling_shares(slices).items():
                shares[name] = by_mvno.get(mvno, 0.0) * by_cell.get(cell, 0.0) * share
    return np.array([shares[slice_.name] for slice_ in scenario.slices])


def _cell_shares(
    place: str, scenario: ScenarioTables, provider: Provider, user_shares: _UserShares | None
) -> dict[str, float]:
    if provider.hot_spots and provider.cell_shares is not None and scenario.area is None:
        raise ScenarioError(f"{place}: hot_spots set the cell shares. Remove them or cell_shares.")
    if (total := sum(spot.share for spot in provider.hot_spots)) > 1 + _SHARE_TOLERANCE:
        raise ScenarioError(
            f"{place}, hot_spots: the shares add up to {total:g}, which is above 1."
        )
    names = [cell.name for cell in scenario.cells]
    by_users = dict(zip(names, user_shares(provider).tolist(), strict=True)) if user_shares else {}
    if provider.cell_shares is None:
        return _normalised(f"{place}, hot_spots", by_users) if by_users else {}
    given = _normalised(f"{place}, cell_shares", provider.cell_shares)
    served = {name: share for name, share in given.items() if by_users.get(name) != 0}
    if len(served) == len(given):
        return given
    if not (left := sum(served.values())):
        raise ScenarioError(f"{place}, cell_shares: none of these cells serves any of its users.")
    return {name: share / left for name, share in served.items()}


def _sibling_shares(siblings: Sequence[Slice]) -> dict[str, float]:
    """Slices with no `share` divide equally what the others leave."""
    given = {slice_.name: slice_.share for slice_ in siblings if slice_.share is not None}
    rest = [slice_.name for slice_ in siblings if slice_.share is None]
    left = max(0.0, 1 - sum(given.values()))
    names = ", ".join(f'"{slice_.name}"' for slice_ in siblings)
    return _normalised(f"slice {names}, share", given | {name: left / len(rest) for name in rest})


def _normalised(place: str, shares: Mapping[str, float]) -> dict[str, float]:
    total = sum(shares.values())
    if abs(total - 1) > _SHARE_TOLERANCE:
        raise ScenarioError(f"{place}: the shares add up to {total:g}. They must add up to 1.")
    return {name: share / total for name, share in shares.items()}
