"""A scenario, the reading of a site list, and a measured load as text."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from analytic import Scenario, SiteImport
from analytic.core.arrays import FloatArray
from analytic.core.number_text import counted, number, percent
from analytic.network.scenario.spectrum import cell_radio
from analytic.tables.names import printable
from ranslice_cli.terminal import print_table
from ranslice_gym.traffic.measured_factors import some_of
from ranslice_gym.traffic.measured_load import MeasuredLoad, export_of

_BAND_COLUMNS = 60
_MOST_SERIES, _SKETCH_COLUMNS, _LEVELS = 40, 48, " .:-=+*#"
_FILLS = "#=*+%~"
_SLICE_FIGURES = {
    "arrival_rate": "flows/s",
    "clear_rate_mbps": "Mbit/s,\ninterference-\nfree",
    "interfered_rate_mbps": "Mbit/s,\nall on",
    "clear_load": "load,\ninterference-\nfree",
    "interfered_load": "load,\nall on",
}


def print_list(entries: Sequence[Mapping[str, int | str]]) -> None:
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
    title = "Channel rates and offered loads, interference-free and with all channels on"
    print_table(title, header, rows, text_columns=3)
    rows = [
        [textwrap.fill(", ".join(g["slices"]), 50), _text(g["states"]), _text(g["lt_rows"])]
        for g in summary["groups"]
    ]
    print_table("Interacting groups", ["slices", "states", "LT rows"], rows)
    if scenario.area is not None:
        print(f"{percent(summary['uncovered_share'])} of users have no coverage, and are left out.")


def _print_layout(scenario: Scenario) -> None:
    tenants = sorted({slice_.tenant for slice_ in scenario.slices})
    fills = dict(zip(tenants, cycle(_FILLS)))
    low = min(min(slice_.channel_starts_mhz) for slice_ in scenario.slices)
    high = max(max(s.channel_starts_mhz) + s.channel_width_mhz for s in scenario.slices)
    bands = {cell.name: [" "] * (_BAND_COLUMNS + 1) for cell in scenario.cells}
    for slice_ in scenario.slices:
        fill = fills[slice_.tenant]
        for start in slice_.channel_starts_mhz:
            edges = (start, start + slice_.channel_width_mhz)
            first, end = (round((edge - low) / (high - low) * _BAND_COLUMNS) for edge in edges)
            width = max(end - first, 1)
            # A narrow channel has no room for its edges.
            marks = f"|{fill * (width - 1)}|" if width > 2 else fill * width
            bands[slice_.cell][first : first + len(marks)] = marks
    rows = [
        [cell.name, f"{cell.x_m:.0f}, {cell.y_m:.0f}"]
        + ["" if cell.azimuth_deg is None else f"{cell.azimuth_deg:g}", "".join(bands[cell.name])]
        for cell in scenario.cells
    ]
    key = "  ".join(f"{fill} {tenant}" for tenant, fill in fills.items())
    band = f"{low:g} to {high:g} MHz\n{textwrap.fill(key, _BAND_COLUMNS)}"
    print_table(scenario.name, ["cell", "x, y (m)", "azimuth", band], rows, text_columns=4)
    if any(cell_radio(scenario.radio, cell).prbs for cell in scenario.cells):
        _print_carriers(scenario)


def _print_carriers(scenario: Scenario) -> None:
    counts: Counter[tuple[str, ...]] = Counter()
    for radio in (cell_radio(scenario.radio, cell) for cell in scenario.cells):
        curve = "own" if isinstance(radio.link_curve, tuple) else radio.link_curve or "Shannon"
        figures = radio.carrier_mhz, radio.prbs, radio.subcarrier_spacing_khz or 15
        figures_text = (f"{n:g}" if n else "" for n in (*figures, radio.layers or 1))
        counts[curve, *figures_text, f"{radio.downlink_share or 1:.0%}"] += 1
    header = ["link curve", "MHz", "PRBs", "spacing (kHz)", "layers", "downlink share", "cells"]
    print_table("Carriers", header, [[*row, f"{n:,}"] for row, n in counts.most_common()])


def _text(value: int | str) -> str:
    return value if isinstance(value, str) else f"{value:,}"


def print_import(result: SiteImport) -> None:
    rows = [[field, read["column"], read["unit"]] for field, read in result.columns.items()]
    print_table("Columns read", ["field", "column", "unit"], rows, text_columns=3)
    counts = {
        "in the list": result.rows,
        **{f"dropped: {reason}": count for reason, count in result.dropped_rows.items()},
        "kept": result.kept_rows,
        "of those, merged into another with the same site, azimuth and carrier": result.merged_rows,
    }
    print_table("Rows", ["", "rows"], [[text, f"{count:,}"] for text, count in counts.items()])
    _print_carriers(result.scenario)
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


def print_load(load: MeasuredLoad, facts: Mapping[str, Any]) -> None:
    print_table("Columns read", ["field", "column"], facts["columns"].items(), text_columns=2)
    series, values = facts["series"], export_of(load).values
    shown = sorted(range(len(series)), key=lambda index: -series[index]["total"])[:_MOST_SERIES]
    rows = [_row(series[index], values[index]) for index in sorted(shown)]
    header = ["cell", "slice", "drives", "from start to end", "total", "mean", "peak", "at"]
    title = "Series"
    if len(shown) < len(series):
        title = f"The {len(shown)} largest of {len(series):,} series"
    print_table(title, [*header, "filled", "lacking"], rows, text_columns=4)
    print(
        f"{facts['rows']:,} rows at {facts['times']:,} times make {facts['steps']:,} steps of "
        f"{facts['step_s']:,.6g} s, from {facts['start']} to {facts['end']}.\n"
        f"The volumes add up to {facts['total']:,.8g}."
    )
    if facts["mean_mbps"] is None:
        print("With no unit (--volume-unit), a run scales them to the scenario's stated load.")
    else:
        print(f"That is {facts['mean_mbps']:,.4g} Mbit/s on average.")
    if facts["chosen_steps"] < facts["steps"]:
        print(f"{facts['chosen_steps']:,} steps have volumes and are on the chosen days.")
    if any(one["lacking"] for one in series):
        print("A run leaves out the steps that any of its series lacks.")
    if "undriven_cells" in facts:
        matched = sum(bool(one["drives"]) for one in series)
        print(f"{matched:,} of {len(series):,} series match the scenario.")
        if left := facts["undriven_cells"]:
            print(f"Slices keep their stated load in these cells: {some_of(left)}.")
    for note in facts["notes"]:
        print(note)


def _row(series: Mapping[str, Any], values: FloatArray) -> list[str]:
    drives = series.get("drives", [""])
    return [
        *(printable(series[key] or "") for key in ("cell", "slice")),
        f"{len(drives):,} slices" if len(drives) > 1 else next(iter(drives), "nothing"),
        _sketch(values),
        f"{series['total']:,.8g}",
        *(f"{series[key]:,.5g}" for key in ("mean", "peak")),
        series["peak_time"],
        *(f"{series[key]:,}" if series[key] else "" for key in ("filled", "lacking")),
    ]


def _sketch(values: FloatArray) -> str:
    parts = np.array_split(values, min(len(values), _SKETCH_COLUMNS))
    means = np.array([part.mean() for part in parts])
    levels = np.ceil(means / (means.max() or 1) * (len(_LEVELS) - 1)).astype(int)
    return "|" + "".join(_LEVELS[level] for level in levels) + "|"
