"""A valid scenario: the rules that span more than one key, and the keys that have no effect."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, model_validator

from analytic.core.errors import ScenarioError, unknown_name
from analytic.network.scenario import schema, shorthands
from analytic.network.scenario.geometry import GAUSSIAN_REACH, hexagon_cell_shares, positions_m
from analytic.network.scenario.schema import Area, Cell, ScenarioTables
from analytic.network.scenario.shorthands import place_of, radio_tables, traffic_shares
from analytic.network.scenario.spectrum import bands

MAX_CHANNELS = 10_000
_MAX_CROWDS = 1_500
# Where the formulas of TR 38.901, table 7.4.1-1, apply: the carrier in MHz, the user's height in m.
_TR38901_RANGES = {
    "uma": ((500, 100_000), (1.5, 22.5)),
    "umi": ((500, 100_000), (1.5, 22.5)),
    "rma": ((500, 30_000), (1, 10)),
}
_WITHOUT_AREA = "without an [area]"
_LOG_DISTANCE = ("path_loss_db_at_1km", "path_loss_db_per_decade")
_SHANNON = ("bandwidth_efficiency", "sinr_efficiency")
_BUILDINGS = ("high_loss_share", "building_floors")
_TR38901 = ("carrier_mhz", "indoor_share", *_BUILDINGS, "seed")
_PROPAGATION = ("propagation", "user_height_m", *_TR38901)
_PATTERN = ("downtilt_deg", "beamwidth_deg", "vertical_beamwidth_deg", "vertical_elements")
_ANTENNA = ("height_m", "antenna_gain_dbi", *_PATTERN)


class Scenario(ScenarioTables):
    """A validated, frozen description of a radio network and its traffic.

    Make one with `load_scenario`. To vary one, edit the result of `to_mapping` and load that. Its
    attributes are the file's keys, such as `radio`, `cells`, `providers` and `slices`, which
    the manual's page "Scenario keys" lists.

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
        vars(self).update(shorthands.with_prbs(self))
        vars(self).update(shorthands.written_out(self))
        _check_unique("provider", (provider.name for provider in self.providers))
        _check_unique("slice", (slice_.name for slice_ in self.slices))
        _check_unique("tenant", {(s.provider, s.mvno): s.tenant for s in self.slices}.values())
        _check_references(self)
        _check_traffic(self)
        _check_carriers(self)
        _check_channels(self)
        _check_channel_limits(self)
        _check_ratios(self)
        _check_hot_spots(self)
        if self.area is None:
            _check_hexagons(self)
            traffic_shares(self, partial(hexagon_cell_shares, self))
        else:
            _check_area(self, self.area)
            # Who is served where is known only once the coverage map is made.
            traffic_shares(self, None)
        return self

    def to_mapping(self) -> dict[str, Any]:
        """Give the scenario in plain JSON types.

        Returns:
            A new dictionary with the keys of a scenario file, which `load_scenario` accepts.
        """
        document = self.model_dump(mode="json", exclude_none=True)
        entries = [document["radio"], *document["cells"]]
        for table, entry in zip((self.radio, *self.cells), entries, strict=True):
            for key in _unused_keys(self, table):
                if _has_default(table, key):
                    entry.pop(key, None)
        shorthands.leave_out_again(self, document)
        return document


def ignored_settings(scenario: ScenarioTables) -> list[str]:
    """A line for each key that was set to no effect, at its first place."""
    lines: dict[str, str] = {}
    for table in radio_tables(scenario):
        for key, reason in _unused_keys(scenario, table).items():
            if not _has_default(table, key):
                lines.setdefault(key, f"{place_of(table)}, {key}: it has no effect {reason}.")
    return list(lines.values())


def _has_default(table: BaseModel, key: str) -> bool:
    return getattr(table, key) == type(table).model_fields[key].default


def _unused_keys(scenario: ScenarioTables, table: BaseModel) -> dict[str, str]:
    """The keys of a cell, or of `[radio]`, that can have no effect, each with the reason."""
    radio, no_carrier = scenario.radio, {"subcarrier_spacing_khz": "without prbs"}
    if isinstance(table, Cell):
        return ({} if table.prbs or radio.prbs else no_carrier) | _unused_antenna(scenario, table)
    reasons = _unused_propagation(scenario)
    if any(cell.carrier_mhz for cell in scenario.cells):
        reasons.pop("carrier_mhz", None)
    if radio.link_curve or all(cell.link_curve for cell in scenario.cells):
        reasons |= dict.fromkeys(_SHANNON, "with a link_curve")
    has_prbs = radio.prbs or any(cell.prbs for cell in scenario.cells)
    return reasons if has_prbs else reasons | no_carrier


def _unused_propagation(scenario: ScenarioTables) -> dict[str, str]:
    radio = scenario.radio
    if scenario.area is None:
        return dict.fromkeys((*_PROPAGATION, "min_distance_m", "min_snr_db"), _WITHOUT_AREA)
    reasons = {"cell_radius_m": "with an [area]"}
    if scenario.area.gains:
        return reasons | dict.fromkeys(_LOG_DISTANCE + _PROPAGATION, "with a gain file")
    others: tuple[str, ...] = _TR38901 if radio.propagation == "log-distance" else _LOG_DISTANCE
    if radio.propagation == "rma":
        others += _BUILDINGS
    elif radio.indoor_share == 0:
        reasons |= dict.fromkeys(_BUILDINGS, "while indoor_share is 0")
    return reasons | dict.fromkeys(others, f'with propagation = "{radio.propagation}"')


def _unused_antenna(scenario: ScenarioTables, cell: Cell) -> dict[str, str]:
    if scenario.area is None:
        return dict.fromkeys((*_ANTENNA, "azimuth_deg", "carrier_mhz"), _WITHOUT_AREA)
    if scenario.area.gains:
        # The azimuth is still drawn on maps.
        return dict.fromkeys(_ANTENNA, "with a gain file, whose gains include the antenna")
    reasons = {"beamwidth_deg": "without azimuth_deg"} if cell.azimuth_deg is None else {}
    if cell.vertical_elements == 1:
        reasons["vertical_elements"] = "for a single element"
        if cell.vertical_beamwidth_deg is None:
            reasons["downtilt_deg"] = "without vertical_beamwidth_deg"
    return reasons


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


def _check_traffic(scenario: ScenarioTables) -> None:
    for provider in scenario.providers:
        if provider.sweep and provider.sweep[0] >= provider.sweep[1]:
            raise ScenarioError(
                f'provider "{provider.name}", sweep: {provider.sweep[0]:g} is not below '
                f"{provider.sweep[1]:g}. Give the lowest load, then the highest."
            )
        if provider.flow_size_cv and provider.flow_sizes not in schema.SIZES_WITH_CV:
            raise ScenarioError(
                f'provider "{provider.name}", flow_size_cv: it needs flow_sizes = "lognormal" or '
                '"pareto".'
            )


def _check_hexagons(scenario: ScenarioTables) -> None:
    for line in ignored_settings(scenario):
        if _WITHOUT_AREA in line:
            raise ScenarioError(
                f"{line} Cells are then plain hexagons. Add one, or remove the key."
            )
    # Beside a foreign base station the capacity is zero, and the harmonic mean with it.
    base_stations_m = positions_m(scenario.cells)
    distance_m = np.abs(base_stations_m[:, None] - base_stations_m)
    for first, second in np.argwhere(np.triu(distance_m <= scenario.radio.cell_radius_m, 1)):
        raise ScenarioError(
            f'cell "{scenario.cells[second].name}", x_m and y_m: its base station is '
            f'{distance_m[first, second]:g} m from that of cell "{scenario.cells[first].name}", '
            f"within cell_radius_m = {scenario.radio.cell_radius_m:g}. "
            "Neighbouring hexagons are 1.732 radii apart. Cells that share a site need an [area]."
        )


def _check_carriers(scenario: ScenarioTables) -> None:
    radio, count = scenario.radio, len(bands(scenario))
    for cell in scenario.cells:
        if (cell.layers or radio.layers or 1) > 1 and not (cell.link_curve or radio.link_curve):
            place = place_of(cell if cell.layers else radio)
            raise ScenarioError(f"{place}, layers: they need a technology or a link_curve.")
        if cell.carrier_mhz and scenario.area and not radio.carrier_mhz:
            raise ScenarioError(f"radio, carrier_mhz: missing. {place_of(cell)} needs it.")
        if count > 1 and scenario.area and not (cell.prbs or radio.prbs):
            raise ScenarioError(f"{place_of(cell)}: among bands, it needs prbs or bandwidth_mhz.")
    if count > schema.MAX_BANDS:
        raise ScenarioError(f"cells, carrier_mhz: {count} differ. The limit is {schema.MAX_BANDS}.")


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
            if lower_end - start > schema.OVERLAP_TOLERANCE_MHZ:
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
        ratios = ((key, getattr(slice_, key)) for key in schema.QUOTA_KEYS[:3])
        for (lower, low), (upper, high) in pairwise(pair for pair in ratios if pair[1] is not None):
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
    base_stations_m, crowds = positions_m(scenario.cells), 0
    for provider in (provider for provider in scenario.providers if provider.hot_spots):
        crowds += len(scenario.cells)
        if scenario.area is None:
            radii_m = np.array([spot.radius_m for spot in provider.hot_spots])
            distance_m = np.abs(base_stations_m[:, None] - positions_m(provider.hot_spots))
            crowds += (distance_m <= scenario.radio.cell_radius_m + GAUSSIAN_REACH * radii_m).sum()
        if crowds > _MAX_CROWDS:
            raise ScenarioError(
                f'provider "{provider.name}", hot_spots: they make {crowds:,} cell integrals, and '
                f"the limit is {_MAX_CROWDS:,}. Use fewer cells, or fewer or narrower hot spots."
            )


def _check_area(scenario: ScenarioTables, area: Area) -> None:
    if scenario.format_version < 2:
        raise ScenarioError("format_version: an [area] needs format_version = 2.")
    if area.polygon_m is not None:
        _check_polygon(area.polygon_m)
    elif area.gains is None:
        raise ScenarioError("area: it needs polygon_m, or a gain file in gains.")
    if area.gains and area.locations_per_cell:
        raise ScenarioError("area, locations_per_cell: a gain file has its own. Remove one.")
    if area.wrap_around_m:
        (x1, y1), (x2, y2) = area.wrap_around_m
        if area.gains:
            raise ScenarioError("area, wrap_around_m: a gain file cannot be wrapped. Remove one.")
        if abs(x1 * y2 - x2 * y1) < 1:
            raise ScenarioError("area, wrap_around_m: the two vectors must differ in direction.")
    if scenario.radio.propagation in _TR38901_RANGES and not area.gains:
        _check_tr38901(scenario)


def _check_polygon(vertices_m: tuple[schema.Point, ...]) -> None:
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
        if getattr(radio, key) is None:
            raise ScenarioError(f"radio, {key}: missing. {model} needs it.")
        for table in radio_tables(scenario):
            if (value := getattr(table, key, None)) is not None and not least <= value <= most:
                held = f"holds from {least:,g} to {most:,g}, not at {value:g}"
                raise ScenarioError(f"{place_of(table)}, {key}: {model} {held}.")
    if radio.building_floors and radio.building_floors[0] > radio.building_floors[1]:
        raise ScenarioError("radio, building_floors: give the fewest floors, then the most.")
    for cell in scenario.cells:
        if cell.height_m is not None and cell.height_m <= 1:
            raise ScenarioError(
                f'cell "{cell.name}", height_m: {model} needs an antenna above 1 m, not at '
                f"{cell.height_m:g}."
            )
