"""The rules of a scenario that span more than one key."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from analytic.core.errors import ScenarioError, unknown_name
from analytic.scenario.area_checks import check_area
from analytic.scenario.geometry import GAUSSIAN_REACH
from analytic.scenario.schema import (
    OVERLAP_TOLERANCE_MHZ,
    QUOTA_KEYS,
    SIZES_WITH_CV,
    ScenarioTables,
)
from analytic.scenario.shorthands import leave_out_again, written_out
from analytic.scenario.traffic_shares import traffic_shares
from analytic.scenario.unused_keys import WITHOUT_AREA, ignored_settings, without_unused_defaults
from analytic.scenario.user_density import hexagon_cell_shares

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
