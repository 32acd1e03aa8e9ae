"""A scenario and a measured load, to look at before anyone trains on them."""

import os
from datetime import timedelta
from typing import Any

from analytic import InputError, Network, load_scenario
from analytic.core.files import checked_plot
from analytic.network.scenario.loading import ScenarioSource
from analytic.tables.reading import how_to_say
from ranslice_gym.traffic.counter_rows import label_text
from ranslice_gym.traffic.measured_factors import matches_of, undriven_cells
from ranslice_gym.traffic.measured_load import (
    MeasuredLoadSource,
    always_missing,
    export_of,
    mbps_per_value,
    measured_loads,
    rows_on_days,
)


def describe_load(
    load: MeasuredLoadSource,
    scenario: ScenarioSource | None = None,
    *,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Tell what a file of traffic counters holds, as `ranslice load show` does.

    Args:
        load: A `MeasuredLoad`, or just its path.
        scenario: One to match the file's cells and slices to. By default none are matched.
        plot: A .png, .svg or .pdf file for the volumes over time. By default none is drawn.
        force: Replace that file if it exists.

    Returns:
        The `columns` and `rows` that were read, their distinct `times`, the `start`, `end` and
            `step_s`, the `steps` and `chosen_steps`, the `total` volume, its `mean_mbps` if it has
            a unit, and any `notes` and `warnings`. Each of its `series` has a `cell`, a `slice`, a
            `total` as the file gives it, a `mean`, a `peak`, a `peak_time`, and the steps that were
            `filled` or are `lacking`. With a scenario each also has the slices that it `drives`,
            and `undriven_cells` lists the others.

    Raises:
        InputError: If the file cannot be read, or the plot exists.

    Example:
        >>> from pathlib import Path
        >>> import ranslice_gym
        >>> _ = Path("load.csv").write_text("time,GB\\n2024-03-14 00:00,5\\n2024-03-14 01:00,7")
        >>> ranslice_gym.describe_load(ranslice_gym.MeasuredLoad("load.csv", "GB"))["total"]
        12.0
    """
    if len(loads := measured_loads(load)) != 1:
        raise InputError(f"It describes one measured load at a time, not {len(loads)}.")
    (measured,) = loads
    picture = None if plot is None else checked_plot(plot, force)
    if scenario is None and (measured.match or measured.provider or measured.cell):
        raise InputError(
            "match, provider and cell name parts of a scenario, so give one (--scenario)."
        )
    export = export_of(measured)
    if not export.is_known.any(axis=1).all():
        raise always_missing(export)
    chosen, step = rows_on_days(measured, export), timedelta(seconds=export.step_s)
    series: list[dict[str, Any]] = [
        {"cell": cell, "slice": slice_, "total": float(total)}
        | {"mean": float(values.sum() / known.sum()), "peak": float(values.max())}
        | {"filled": int(filled), "lacking": int((~known).sum())}
        | {"peak_time": (export.start + int(values.argmax()) * step).isoformat(" ", "seconds")}
        for (cell, slice_), values, known, total, filled in zip(
            export.labels, export.values, export.is_known, export.totals, export.filled, strict=True
        )
    ]
    notes = list(export.notes)
    if not export.is_day_sure:
        advice = how_to_say("date_order", "mdy")
        notes.append(f"Day and month could be swapped. If they are, say {advice}.")
    try:
        unit = mbps_per_value(measured, export)
    except InputError as error:
        unit, notes = None, [*notes, str(error)]
    description = {
        "file": str(export.path),
        "columns": dict(export.columns),
        "rows": export.rows,
        "times": export.times,
        "start": export.start.isoformat(" ", "seconds"),
        "end": (export.start + len(chosen) * step).isoformat(" ", "seconds"),
        "step_s": export.step_s,
        "steps": len(chosen),
        "chosen_steps": int(chosen.sum()),
        "total": float(export.totals.sum()),
        "mean_mbps": unit and unit * sum(entry["mean"] for entry in series),
        "series": series,
        "notes": notes,
        "warnings": list(export.warnings),
    }
    providers: list[set[str]] = [set()] * len(series)
    if network := None if scenario is None else Network(scenario):
        matches = matches_of(network, measured, export, is_strict=False)
        slices = network.scenario.slices
        description["undriven_cells"] = undriven_cells(network, measured, matches)
        providers = [{slices[index].provider for index in row} for row in matches.slices]
        for entry, indices in zip(series, matches.slices, strict=True):
            entry["drives"] = [slices[index].name for index in sorted(indices)]
    if picture:
        from ranslice_gym.rendering.plots import provider_colours
        from ranslice_gym.rendering.scenario_plots import draw_load

        is_by_service = network and len({cell for cell, _ in export.labels}) == 1
        known = provider_colours(network.scenario) if network and is_by_service else {}
        colours = [known.get(min(served)) if len(served) == 1 else None for served in providers]
        column = export.columns.get("cell") or export.columns.get("slice")
        texts = map(label_text, export.labels)
        names = [f"{column} {text}" if text.isdigit() else text for text in texts]
        draw_load(picture, export, chosen, names, colours)
    return description


def plot_scenario(
    scenario: ScenarioSource, out: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Draw a scenario, as `ranslice scenario map` and `scenario show --plot` do.

    One with an area gets its coverage map: the serving cells, the signal to interference and noise
    ratio (SINR), and the holes. Any other gets its hexagons and each tenant's channels.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        out: A .png, .svg or .pdf file.
        force: Replace the file if it exists.

    Raises:
        InputError: If the scenario is not valid, or the file exists or has another ending.

    Example:
        >>> import ranslice_gym
        >>> ranslice_gym.plot_scenario("two-cells", "layout.png")
    """
    from ranslice_gym.rendering.scenario_plots import draw_coverage, draw_hexagons

    loaded = load_scenario(scenario)
    draw = draw_hexagons if loaded.area is None else draw_coverage
    draw(loaded, checked_plot(out, force))
