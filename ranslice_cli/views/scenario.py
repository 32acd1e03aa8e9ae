"""A scenario, the reading of a site list, and a measured load as text."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from analytic import Scenario, SiteImport
from analytic.core.arrays import FloatArray
from analytic.core.number_text import number, percent
from analytic.site_lists.report import counted
from analytic.tables.names import printable
from ranslice_cli.views.tables import print_table
from ranslice_gym.traffic.measured_factors import some_of
from ranslice_gym.traffic.measured_load import MeasuredLoad, export_of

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


def import_document(result: SiteImport) -> dict[str, Any]:
    facts = {field.name: getattr(result, field.name) for field in fields(result)}
    return facts | {"scenario": result.scenario.name}


def print_import(result: SiteImport) -> None:
    rows = [[field, read["column"], read["unit"]] for field, read in result.columns.items()]
    print_table("Columns read", ["field", "column", "unit"], rows, text_columns=3)
    counts = {
        "in the list": result.rows,
        **{f"dropped: {reason}": count for reason, count in result.dropped_rows.items()},
        "kept": result.kept_rows,
        "of those, merged into another with the same site and azimuth": result.merged_rows,
    }
    print_table("Rows", ["", "rows"], [[text, f"{count:,}"] for text, count in counts.items()])
    for title, lines in (("Defaults filled in", result.defaults), ("Notes", result.notes)):
        if lines:
            print(title, *(f"  {line}" for line in lines), "", sep="\n")
    area, centre = result.scenario.area, ""
    if area and area.origin:
        centre = f" around latitude {area.origin.latitude:g}, longitude {area.origin.longitude:g}"
    print(
        f"{counted(result.cells, 'cell')} on {counted(result.sites, 'site')}{centre}, from "
        f"{counted(result.positions, 'position')}.\n"
        f"{percent(result.uncovered_share)} of users have no coverage, and are left out."
    )


_MOST_SERIES, _SKETCH_COLUMNS, _LEVELS = 40, 48, " .:-=+*#"


def print_load(load: MeasuredLoad, found: Mapping[str, Any]) -> None:
    print_table("Columns read", ["field", "column"], found["columns"].items(), text_columns=2)
    series, values = found["series"], export_of(load).values
    shown = sorted(range(len(series)), key=lambda index: -series[index]["total"])[:_MOST_SERIES]
    rows = [_row(series[index], values[index]) for index in sorted(shown)]
    header = [
        "cell",
        "slice",
        "drives",
        "from start to end",
        "total",
        "mean",
        "peak",
        "at",
        "filled",
        "lacking",
    ]
    title = (
        f"The {len(shown)} largest of {len(series):,} series"
        if len(shown) < len(series)
        else "Series"
    )
    print_table(title, header, rows, text_columns=4)
    print(
        f"{found['rows']:,} rows at {found['times']:,} times make {found['steps']:,} steps of "
        f"{found['step_s']:,.6g} s, from {found['start']} to {found['end']}.\n"
        f"The volumes add up to {found['total']:,.8g}."
    )
    if found["mean_mbps"] is None:
        print("With no unit (--volume-unit), a run scales them to the scenario's stated load.")
    else:
        print(f"That is {found['mean_mbps']:,.4g} Mbit/s on average.")
    if found["chosen_steps"] < found["steps"]:
        print(f"{found['chosen_steps']:,} steps have volumes and are on the chosen days.")
    if any(own["lacking"] for own in series):
        print("A run leaves out the steps that any of its series lacks.")
    if "undriven_cells" in found:
        matched = sum(bool(own["drives"]) for own in series)
        print(f"{matched:,} of {len(series):,} series match the scenario.")
        if left := found["undriven_cells"]:
            print(f"Slices keep their stated load in these cells: {some_of(left)}.")
    for note in found["notes"]:
        print(note)


def _row(own: Mapping[str, Any], values: FloatArray) -> list[str]:
    drives = own.get("drives")
    driven = "" if drives is None else {0: "nothing", 1: "".join(drives)}.get(len(drives))
    return [
        *(printable(own[key] or "") for key in ("cell", "slice")),
        f"{len(drives or ()):,} slices" if driven is None else driven,
        _sketch(values),
        f"{own['total']:,.8g}",
        *(f"{own[key]:,.5g}" for key in ("mean", "peak")),
        own["peak_time"],
        *(f"{own[key]:,}" if own[key] else "" for key in ("filled", "lacking")),
    ]


def _sketch(values: FloatArray) -> str:
    means = np.array(
        [own.mean() for own in np.array_split(values, min(len(values), _SKETCH_COLUMNS))]
    )
    levels = np.ceil(means / (means.max() or 1) * (len(_LEVELS) - 1)).astype(int)
    return "|" + "".join(_LEVELS[level] for level in levels) + "|"
