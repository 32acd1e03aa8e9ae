"""What a file leaves implicit: a slice's cell, its channels, and its share of the flows."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import ScenarioError
from analytic.network.scenario.schema import (
    MAX_NAME_LENGTH,
    MAX_SLICES,
    NARROWEST_BAND_MHZ,
    OVERLAP_TOLERANCE_MHZ,
    QUOTA_KEYS,
    Cell,
    Provider,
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


# Wide enough for three shares typed as 0.333.
SHARE_TOLERANCE = 1.5e-3


# A provider's share of users in each cell, or None if that is not known yet.
UserShares = Callable[[Provider], FloatArray | None]


def traffic_shares(scenario: ScenarioTables, user_shares: UserShares) -> FloatArray:
    """The share of its provider's flows that each slice gets, shape (slices,).

    It is the MVNO's share, times the cell's share, times the slice's share among that MVNO's
    slices in that cell.
    """
    carriers: dict[str, dict[tuple[str, str], list[Slice]]] = defaultdict(dict)
    for slice_ in scenario.slices:
        carriers[slice_.provider].setdefault((slice_.mvno, slice_.cell), []).append(slice_)
    shares: dict[str, float] = {}
    for provider in scenario.providers:
        shares |= _provider_shares(scenario, provider, carriers[provider.name], user_shares)
    return np.array([shares[slice_.name] for slice_ in scenario.slices])


def _provider_shares(
    scenario: ScenarioTables,
    provider: Provider,
    carriers: Mapping[tuple[str, str], list[Slice]],
    user_shares: UserShares,
) -> dict[str, float]:
    place = f'provider "{provider.name}"'
    if not carriers:
        raise ScenarioError(f"{place}: its traffic has no slice to go to. Add one, or remove it.")
    mvnos = list(dict.fromkeys(mvno for mvno, _ in carriers))
    by_mvno = _equal_unless_given(f"{place}, mvno_shares", mvnos, provider.mvno_shares)
    by_cell = _cell_shares(place, scenario, provider, user_shares)
    for mvno, mvno_share in by_mvno.items():
        for cell, cell_share in by_cell.items():
            if mvno_share * cell_share > 0 and (mvno, cell) not in carriers:
                raise ScenarioError(
                    f'{place}: its traffic through MVNO "{mvno}" in cell "{cell}" has no slice to '
                    "go to. Add one, or give that cell or MVNO no share in cell_shares or "
                    "mvno_shares."
                )
    return {
        name: by_mvno.get(mvno, 0.0) * by_cell.get(cell, 0.0) * share
        for (mvno, cell), siblings in carriers.items()
        for name, share in _sibling_shares(siblings).items()
    }


def _cell_shares(
    place: str, scenario: ScenarioTables, provider: Provider, user_shares: UserShares
) -> dict[str, float]:
    if provider.hot_spots and provider.cell_shares is not None and scenario.area is None:
        raise ScenarioError(f"{place}: hot_spots set the cell shares. Remove them or cell_shares.")
    total = sum(spot.share for spot in provider.hot_spots)
    if total > 1 + SHARE_TOLERANCE:
        raise ScenarioError(
            f"{place}, hot_spots: the shares add up to {total:g}, which is above 1."
        )
    users = user_shares(provider)
    names = [cell.name for cell in scenario.cells]
    by_users = {} if users is None else dict(zip(names, users.tolist(), strict=True))
    if provider.cell_shares is None:
        return by_users and _normalised(f"{place}, hot_spots", by_users)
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


def _equal_unless_given(
    place: str, names: Sequence[str], given: Mapping[str, float] | None
) -> dict[str, float]:
    return dict.fromkeys(names, 1 / len(names)) if given is None else _normalised(place, given)


def _normalised(place: str, shares: Mapping[str, float]) -> dict[str, float]:
    total = sum(shares.values())
    if abs(total - 1) > SHARE_TOLERANCE:
        raise ScenarioError(f"{place}: the shares add up to {total:g}. They must add up to 1.")
    return {name: share / total for name, share in shares.items()}
