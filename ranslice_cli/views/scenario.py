"""A scenario as tables and as a text drawing."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from analytic import Scenario
from analytic.core.number_text import number, percent
from ranslice_cli.views.tables import print_table

_BAND_COLUMNS = 60
_FILLS = "#=*+%~"
_SLICE_FIGURES = {
    "arrival_rate": "flows/s",
    "clear_rate_mbps": "Mbit/s,\ninterference-\nfree",
    "interfered_rate_mbps": "Mbit/s,\nall on",
    "clear_load": "load,\ninterference-\nfree",
    "interfered_load": "load,\nall on",
}


def print_list(entries: Sequence[Mapping[str, Any]]) -> None:
    rows = [[_text(value) for value in entry.values()] for entry in entries]
    print_table("Built-in scenarios", list(entries[0]), rows, text_columns=2)


def print_summary(scenario: Scenario, summary: Mapping[str, Any]) -> None:
    _print_layout(scenario)
    rows = [
        [name, facts["cell"], facts["tenant"], str(facts["channels"]), str(facts["max_flows"])]
        + [number(facts[key], digits=4) for key in _SLICE_FIGURES]
        for name, facts in summary["slices"].items()
    ]
    header = ["slice", "cell", "tenant", "channels", "max\nflows", *_SLICE_FIGURES.values()]
    print_table(
        "Channel rates and offered loads, interference-free and with all channels on",
        header,
        rows,
        3,
    )
    rows = [
        [
            textwrap.fill(", ".join(group["slices"]), 50),
            _text(group["states"]),
            _text(group["lt_rows"]),
        ]
        for group in summary["groups"]
    ]
    print_table("Interacting groups", ["slices", "states", "LT rows"], rows)
    if scenario.area is not None:
        print(f"{percent(summary['uncovered_share'])} of users have no coverage, and are left out.")


def _print_layout(scenario: Scenario) -> None:
    tenants = _tenants(scenario)
    low = min(min(slice_.channel_starts_mhz) for slice_ in scenario.slices)
    high = max(max(s.channel_starts_mhz) + s.channel_width_mhz for s in scenario.slices)
    bands = {cell.name: [" "] * (_BAND_COLUMNS + 1) for cell in scenario.cells}
    for slice_ in scenario.slices:
        fill = _FILLS[tenants.index(slice_.tenant) % len(_FILLS)]
        for start in slice_.channel_starts_mhz:
            edges = (start, start + slice_.channel_width_mhz)
            first, end = (round((edge - low) / (high - low) * _BAND_COLUMNS) for edge in edges)
            # A narrow channel has no room for its edges.
            marks = (
                f"|{fill * (end - first - 1)}|" if end - first > 2 else fill * max(end - first, 1)
            )
            bands[slice_.cell][first : first + len(marks)] = marks
    rows = [
        [cell.name, f"{cell.x_m:.0f}, {cell.y_m:.0f}"]
        + ["" if cell.azimuth_deg is None else f"{cell.azimuth_deg:g}", "".join(bands[cell.name])]
        for cell in scenario.cells
    ]
    key = "  ".join(
        f"{_FILLS[index % len(_FILLS)]} {tenant}" for index, tenant in enumerate(tenants)
    )
    band = f"{low:g} to {high:g} MHz\n{textwrap.fill(key, _BAND_COLUMNS)}"
    print_table(scenario.name, ["cell", "x, y (m)", "azimuth", band], rows, text_columns=4)


def _tenants(scenario: Scenario) -> list[str]:
    return sorted({slice_.tenant for slice_ in scenario.slices})


def _text(value: int | str) -> str:
    return value if isinstance(value, str) else f"{value:,}"
