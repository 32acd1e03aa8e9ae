"""A measured load as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.tables.names import printable
from ranslice_cli.views.tables import print_table
from ranslice_gym.traffic.measured_load import MeasuredLoad, export_of
from ranslice_gym.traffic.volumes.matching import some_of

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
