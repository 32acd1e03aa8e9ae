"""The keys that have no effect, given the rest of a scenario."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from analytic.scenario.schema import Cell, ScenarioTables

WITHOUT_AREA = "without an [area]"
_LOG_DISTANCE = ("path_loss_db_at_1km", "path_loss_db_per_decade")
_SHANNON = ("bandwidth_efficiency", "sinr_efficiency")
_BUILDINGS = ("high_loss_share", "building_floors")
_TR38901 = ("carrier_mhz", "indoor_share", *_BUILDINGS, "seed")
_PROPAGATION = ("propagation", "user_height_m", *_TR38901)
_PATTERN = ("downtilt_deg", "beamwidth_deg", "vertical_beamwidth_deg", "vertical_elements")
_ANTENNA = ("height_m", "antenna_gain_dbi", *_PATTERN)


class UnusedKey(NamedTuple):
    """`cell` is the index of the cell that has the key, or None for `[radio]`."""

    cell: int | None
    key: str
    reason: str
    is_default: bool


def unused_keys(scenario: ScenarioTables) -> Iterator[UnusedKey]:
    yield from _listed(None, scenario.radio, _in_radio(scenario))
    if scenario.radio.link_curve is not None:
        yield from _listed(None, scenario.radio, dict.fromkeys(_SHANNON, "with a link_curve"))
    no_carrier = {"subcarrier_spacing_khz": "without prbs"}
    if not (scenario.radio.prbs or any(cell.prbs for cell in scenario.cells)):
        yield from _listed(None, scenario.radio, no_carrier)
    for index, cell in enumerate(scenario.cells):
        yield from _listed(index, cell, {} if cell.prbs or scenario.radio.prbs else no_carrier)
        yield from _listed(index, cell, _in_cell(scenario, cell))


def ignored_settings(scenario: ScenarioTables) -> list[str]:
    """A line for each key that was set to no effect, at its first place."""
    lines: dict[str, str] = {}
    for cell, key, reason, is_default in unused_keys(scenario):
        if not is_default:
            place = "radio" if cell is None else f'cell "{scenario.cells[cell].name}"'
            lines.setdefault(key, f"{place}, {key}: it has no effect {reason}.")
    return list(lines.values())


def without_unused_defaults(scenario: ScenarioTables) -> dict[str, Any]:
    document = scenario.model_dump(mode="json", exclude_none=True)
    for cell, key, _, is_default in unused_keys(scenario):
        if is_default:
            (document["radio"] if cell is None else document["cells"][cell]).pop(key, None)
    return document


def _listed(cell: int | None, table: BaseModel, reasons: dict[str, str]) -> Iterator[UnusedKey]:
    fields = type(table).model_fields
    for key, reason in reasons.items():
        yield UnusedKey(cell, key, reason, getattr(table, key) == fields[key].default)


def _in_radio(scenario: ScenarioTables) -> dict[str, str]:
    radio = scenario.radio
    if scenario.area is None:
        return dict.fromkeys((*_PROPAGATION, "min_distance_m", "min_snr_db"), WITHOUT_AREA)
    reasons = {"cell_radius_m": "with an [area]"}
    if scenario.area.gains:
        return reasons | dict.fromkeys(_LOG_DISTANCE + _PROPAGATION, "with a gain file")
    others: tuple[str, ...] = _TR38901 if radio.propagation == "log-distance" else _LOG_DISTANCE
    if radio.propagation == "rma":
        others += _BUILDINGS
    elif radio.indoor_share == 0:
        reasons |= dict.fromkeys(_BUILDINGS, "while indoor_share is 0")
    return reasons | dict.fromkeys(others, f'with propagation = "{radio.propagation}"')


def _in_cell(scenario: ScenarioTables, cell: Cell) -> dict[str, str]:
    if scenario.area is None:
        return dict.fromkeys((*_ANTENNA, "azimuth_deg"), WITHOUT_AREA)
    if scenario.area.gains:
        # The azimuth is still drawn on maps.
        return dict.fromkeys(_ANTENNA, "with a gain file, whose gains include the antenna")
    reasons = {"beamwidth_deg": "without azimuth_deg"} if cell.azimuth_deg is None else {}
    if cell.vertical_elements == 1:
        reasons["vertical_elements"] = "for a single element"
        if cell.vertical_beamwidth_deg is None:
            reasons["downtilt_deg"] = "without vertical_beamwidth_deg"
    return reasons
