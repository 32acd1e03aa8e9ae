"""The rules of a scenario that span more than one key."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, model_validator

from analytic.core.errors import ScenarioError, unknown_name
from analytic.network.scenario.geometry import GAUSSIAN_REACH, hexagon_cell_shares
from analytic.network.scenario.schema import (
    OVERLAP_TOLERANCE_MHZ,
    QUOTA_KEYS,
    SIZES_WITH_CV,
    Area,
    Cell,
    Point,
    ScenarioTables,
)
from analytic.network.scenario.shorthands import leave_out_again, traffic_shares, written_out

# Where the formulas of TR 38.901, table 7.4.1-1, apply: the carrier in MHz, the user's height in m.
_TR38901_RANGES = {
    "uma": ((500, 100_000), (1.5, 22.5)),
    "umi": ((500, 100_000), (1.5, 22.5)),
    "rma": ((500, 30_000), (1, 10)),
}


def check_area(scenario: ScenarioTables, area: Area) -> None:
    if scenario.format_version < 2:
        raise ScenarioError("format_version: an [area] needs format_version = 2.")
    if area.polygon_m is not None:
        _check_polygon(area.polygon_m)
    elif area.gains is None:
        raise ScenarioError("area: it needs polygon_m, or a gain file in gains.")
    if area.wrap_around_m:
        (x1, y1), (x2, y2) = area.wrap_around_m
        if area.gains:
            raise ScenarioError("area, wrap_around_m: a gain file cannot be wrapped. Remove one.")
        if abs(x1 * y2 - x2 * y1) < 1:
            raise ScenarioError("area, wrap_around_m: the two vectors must differ in direction.")
    if scenario.radio.propagation in _TR38901_RANGES and not area.gains:
        _check_tr38901(scenario)


def _check_polygon(vertices_m: tuple[Point, ...]) -> None:
    import shapely

    if len(set(vertices_m)) < 3:
        raise ScenarioError("area, polygon_m: it needs at least three different vertices.")
    polygon = shapely.Polygon(vertices_m)
    if not polygon.is_valid:
        raise ScenarioError(
            f"area, polygon_m: not a simple polygon: {shapely.is_valid_reason(polygon)}. "
            "List its vertices in order around the edge."
        )
    if polygon.area < 1:
        raise ScenarioError(
            f"area, polygon_m: it encloses {polygon.area:.2g} m², and the least is 1. "
            "Its vertices are in metres, not degrees."
        )


def _check_tr38901(scenario: ScenarioTables) -> None:
    radio = scenario.radio
    model = f'propagation = "{radio.propagation}"'
    ranges = _TR38901_RANGES[radio.propagation]
    for key, (least, most) in zip(("carrier_mhz", "user_height_m"), ranges, strict=True):
        if (value := getattr(radio, key)) is None:
            raise ScenarioError(f"radio, {key}: missing. {model} needs it.")
        if not least <= value <= most:
            raise ScenarioError(
                f"radio, {key}: {model} holds from {least:,g} to {most:,g}, not at {value:g}."
            )
    if radio.building_floors and radio.building_floors[0] > radio.building_floors[1]:
        raise ScenarioError("radio, building_floors: give the fewest floors, then the most.")
    for cell in scenario.cells:
        if cell.height_m is not None and cell.height_m <= 1:
            raise ScenarioError(
                f'cell "{cell.name}", height_m: {model} needs an antenna above 1 m, not at '
                f"{cell.height_m:g}."
            )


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


MAX_CHANNELS = 10_000
MAX_CROWDS = 1_500


class Scenario(ScenarioTables):
    """A validated, frozen description of a radio network and its traffic.

    Make one with `load_scenario`. To vary one, edit the result of `to_mapping` and load that.

    Attributes:
        format_version: The version of the file format.
        name: The label in results.
        radio: Propagation and link constants, common to all cells.
        cells: The base stations' antennas.
        providers: The service providers, each with its traffic.
        slices: The slices, each with its cell, its tenant and its channels.
        area: Where the users are. With None, each cell is a hexagon.
        day_s: The simulated seconds that a day of `daily_load` lasts. None stands for 720.
        fidelity: The default of the option `fidelity`. None leaves it to the task.

    Example:
        >>> from analytic import load_scenario
        >>> document = load_scenario("two-cells").to_mapping()
        >>> document["cells"][0]["power_dbm"] = 40
        >>> load_scenario(document).cells[0].power_dbm
        40.0
    """

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        _check_unique("cell", (cell.name for cell in self.cells))
        vars(self).update(written_out(self))
        _check_unique("provider", (provider.name for provider in self.providers))
        _check_unique("slice", (slice_.name for slice_ in self.slices))
        _check_unique("tenant", {(s.provider, s.mvno): s.tenant for s in self.slices}.values())
        _check_references(self)
        _check_sweeps(self)
        _check_sizes(self)
        _check_channels(self)
        _check_channel_limits(self)
        _check_ratios(self)
        _check_hot_spots(self)
        if self.area is None:
            _check_hexagons(self)
            traffic_shares(self, partial(hexagon_cell_shares, self))
        else:
            check_area(self, self.area)
            # Who is served where is known only once the coverage map is made.
            traffic_shares(self, lambda provider: None)
        return self

    def to_mapping(self) -> dict[str, Any]:
        """Give the scenario in plain JSON types.

        Returns:
            A new dictionary with the keys of a scenario file, which `load_scenario` accepts.
        """
        document = without_unused_defaults(self)
        leave_out_again(self, document)
        return document


def _check_unique(kind: str, names: Iterable[str]) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            raise ScenarioError(f'{kind} "{name}": {uses} {kind}s have this name. Rename one.')


def _check_known(place: str, kind: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise ScenarioError(f"{place}: {unknown_name(kind, name, known)}")


def _check_references(scenario: ScenarioTables) -> None:
    cells = dict.fromkeys(cell.name for cell in scenario.cells)
    providers = dict.fromkeys(provider.name for provider in scenario.providers)
    mvnos = dict.fromkeys(slice_.mvno for slice_ in scenario.slices)
    for slice_ in scenario.slices:
        _check_known(f'slice "{slice_.name}", cell', "cell", slice_.cell, cells)
        _check_known(f'slice "{slice_.name}", provider', "provider", slice_.provider, providers)
    for provider in scenario.providers:
        for name in provider.cell_shares or ():
            _check_known(f'provider "{provider.name}", cell_shares', "cell", name, cells)
        for name in provider.mvno_shares or ():
            _check_known(f'provider "{provider.name}", mvno_shares', "MVNO", name, mvnos)


def _check_sweeps(scenario: ScenarioTables) -> None:
    for provider in scenario.providers:
        if provider.sweep and provider.sweep[0] >= provider.sweep[1]:
            raise ScenarioError(
                f'provider "{provider.name}", sweep: {provider.sweep[0]:g} is not below '
                f"{provider.sweep[1]:g}. Give the lowest load, then the highest."
            )


def _check_sizes(scenario: ScenarioTables) -> None:
    for provider in scenario.providers:
        if provider.flow_size_cv and provider.flow_sizes not in SIZES_WITH_CV:
            raise ScenarioError(
                f'provider "{provider.name}", flow_size_cv: it needs flow_sizes = "lognormal" or '
                '"pareto".'
            )


def _check_hexagons(scenario: ScenarioTables) -> None:
    for setting in [line for line in ignored_settings(scenario) if WITHOUT_AREA in line][:1]:
        raise ScenarioError(f"{setting} Cells are then plain hexagons. Add one, or remove the key.")
    # Beside a foreign base station the capacity is zero, and the harmonic mean with it.
    base_stations = np.array([complex(cell.x_m, cell.y_m) for cell in scenario.cells])
    distance_m = np.abs(base_stations[:, None] - base_stations)
    for first, second in np.argwhere(np.triu(distance_m <= scenario.radio.cell_radius_m, 1))[:1]:
        raise ScenarioError(
            f'cell "{scenario.cells[second].name}", x_m and y_m: its base station is '
            f'{distance_m[first, second]:g} m from that of cell "{scenario.cells[first].name}", '
            f"within cell_radius_m = {scenario.radio.cell_radius_m:g}. "
            "Neighbouring hexagons are 1.732 radii apart. Cells that share a site need an [area]."
        )


def _check_channels(scenario: ScenarioTables) -> None:
    total = sum(len(slice_.channel_starts_mhz) for slice_ in scenario.slices)
    if total > MAX_CHANNELS:
        raise ScenarioError(f"slices: {total:,} channels in all. The limit is {MAX_CHANNELS:,}.")
    bands = defaultdict(list)
    for slice_ in scenario.slices:
        for start in slice_.channel_starts_mhz:
            bands[slice_.cell].append((start, start + slice_.channel_width_mhz, slice_.name))
    for cell, cell_bands in bands.items():
        for (_, lower_end, lower), (start, end, name) in pairwise(sorted(cell_bands)):
            if lower_end - start > OVERLAP_TOLERANCE_MHZ:
                other = "another of its channels" if lower == name else f'slice "{lower}"'
                raise ScenarioError(
                    f'slice "{name}", channel_starts_mhz: {start:g} to {end:g} MHz overlaps '
                    f'{other} in the same cell, "{cell}". Channels may overlap only across cells.'
                )


def _check_channel_limits(scenario: ScenarioTables) -> None:
    needed, pooled = Counter[str](), Counter[str]()
    for slice_ in scenario.slices:
        least = 1 if slice_.min_channels is None else slice_.min_channels
        if slice_.max_channels and least > slice_.max_channels:
            raise ScenarioError(
                f'slice "{slice_.name}", min_channels: {least} is above max_channels, '
                f"{slice_.max_channels}. No division can meet both."
            )
        needed[slice_.cell] += least
        pooled[slice_.cell] += len(slice_.channel_starts_mhz)
    for cell in needed - pooled:
        raise ScenarioError(
            f'cell "{cell}": the min_channels of its slices add up to {needed[cell]}, and it has '
            f"{pooled[cell]} channels. No division can meet them."
        )


def _check_ratios(scenario: ScenarioTables) -> None:
    guaranteed: dict[str, float] = defaultdict(float)
    for slice_ in scenario.slices:
        stated = [(key, getattr(slice_, key)) for key in QUOTA_KEYS[:3]]
        for (lower, low), (upper, high) in pairwise(own for own in stated if own[1] is not None):
            if low > high:
                raise ScenarioError(
                    f'slice "{slice_.name}", {lower}: {low:g} is above {upper}, {high:g}. The '
                    "dedicated ratio is at most the minimum, and the minimum at most the maximum."
                )
        guaranteed[slice_.cell] += slice_.guaranteed_ratio
    for cell, total in guaranteed.items():
        if total > 100 + 1e-9:
            raise ScenarioError(
                f'cell "{cell}": the minimum ratios of its slices add up to {total:.10g}, which is '
                "above 100. Lower a min_ratio or a dedicated_ratio."
            )


def _check_hot_spots(scenario: ScenarioTables) -> None:
    """Each crowd, a hot spot's users in one cell or the even rest there, has its own integral."""
    base_stations = np.array([complex(cell.x_m, cell.y_m) for cell in scenario.cells])
    crowds = 0
    for provider in scenario.providers:
        crowds += len(base_stations) * bool(provider.hot_spots)
        for spot in provider.hot_spots if scenario.area is None else ():
            reach_m = scenario.radio.cell_radius_m + GAUSSIAN_REACH * spot.radius_m
            crowds += int((np.abs(base_stations - complex(spot.x_m, spot.y_m)) <= reach_m).sum())
        if crowds > MAX_CROWDS:
            raise ScenarioError(
                f'provider "{provider.name}", hot_spots: they make {crowds:,} cell integrals, '
                f"and the limit is {MAX_CROWDS:,}. Use fewer cells, or fewer or narrower hot spots."
            )
