"""Plots of a scenario: its layout, its coverage, a figure for each cell, and its measured load."""

import math
from collections.abc import Sequence
from datetime import timedelta
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from scipy import ndimage

from analytic import Scenario
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.number_text import percent
from analytic.network.radio.builder import coverage_map
from ranslice_gym.rendering import coverage, plots
from ranslice_gym.rendering.coverage import Raster
from ranslice_gym.traffic.series import Export

_PIXELS = 480
_HOLE_COLOUR, _NO_VALUE_COLOUR = "#666666", "#dddddd"
_MOST_LABELLED_CELLS, _WORST_CELLS = 60, 5
_MOST_COLUMNS, _MOST_LINES, _MOST_POINTS = 3, 7, 1_500


def draw_coverage(scenario: Scenario, path: Path) -> None:
    """Three panels for each band."""
    labels = coverage.band_labels(scenario)
    rows, columns = coverage.coverage_raster(scenario, _PIXELS, 0).serving.shape
    height = 1.3 + 7 * np.clip(rows / columns, 0.55, 1.1) * len(labels)
    with plots.drawing(path, size=(12.5, height)) as figure:
        grid = figure.add_gridspec(2 * len(labels), 2, width_ratios=[2.15, 1])
        for band, label in enumerate(labels):
            places = grid[2 * band : 2 * band + 2, 0], grid[2 * band, 1], grid[2 * band + 1, 1]
            panels = [figure.add_subplot(place) for place in places]
            _draw_band(panels, scenario, coverage.coverage_raster(scenario, _PIXELS, band))
            panels[0].set_title(f"Serving cell{label}")
            _draw_hot_spots(panels[0], scenario, fill=False)
        key = {
            "sector": Line2D([], [], color="k", marker="<", markersize=7, linestyle=""),
            "omnidirectional": Line2D([], [], color="k", marker="o", linestyle=""),
            "most users not covered": Patch(color=_HOLE_COLOUR),
        }
        if any(provider.hot_spots for provider in scenario.providers):
            key["hot spot"] = Patch(color="red", fill=False)
        plots.legend_below(figure, list(key.values()), list(key))
        uncovered = percent(coverage_map(scenario).uncovered_share)
        figure.suptitle(f"{scenario.name}: {uncovered} of users have no coverage")


def _draw_band(panels: list[Axes], scenario: Scenario, raster: Raster) -> None:
    cells, sinr, holes = panels
    coverage.draw_layer(cells, raster, _cell_colours(raster, len(scenario.cells))[raster.serving])
    for axes, values, shades, limits, title in (
        (sinr, raster.sinr_db, "viridis", (-10, 25), "SINR with every cell on (dB)"),
        (holes, 100 * raster.uncovered_share, "YlOrRd", (0, 100), "Users not covered (%)"),
    ):
        image = coverage.draw_layer(axes, raster, values)
        image.set(cmap=shades, clim=limits)
        axes.figure.colorbar(image, ax=axes, shrink=0.85, extend="both" if axes is sinr else None)
        axes.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[], frame_on=False)
    for axes in panels:
        coverage.draw_sites(axes, scenario, raster)
        axes.grid(False)
    if len(raster.cells) <= _MOST_LABELLED_CELLS:
        _label_cells(cells, scenario, raster)


def _cell_colours(raster: Raster, cells: int) -> np.ndarray:
    """RGBA for each cell, unlike those that it borders, then for OUTSIDE and for HOLE."""
    palette = np.delete(colormaps["Set3"](np.arange(12)), 8, axis=0)
    borders = np.zeros((cells + 2, cells + 2))
    for serving in (raster.serving, raster.serving.T):
        np.add.at(borders, (serving[1:], serving[:-1]), 1)
    borders += borders.T
    chosen = np.zeros(cells, int)
    for cell in range(1, cells):
        # The small term prefers the colour that was used least.
        clashes = np.bincount(chosen[:cell], borders[cell, :cell] + 1e-3, len(palette))
        chosen[cell] = clashes.argmin()
    return np.vstack([palette[chosen], to_rgba("none"), to_rgba(_HOLE_COLOUR)])


def _label_cells(
    axes: Axes, scenario: Scenario, raster: Raster, only: IntArray | None = None
) -> None:
    """Each name deep inside its cell, where it covers no site and no larger cell's name.

    If `only` some are to be named, they get a backing, and may cover anything.
    """
    taken, letter = np.zeros(raster.serving.shape, bool), _PIXELS // 120
    corner_m = np.array(raster.extent_m[::2])
    backing = None if only is None else {"color": "white", "alpha": 0.85, "pad": 1, "lw": 0}

    def take(row: int, column: int, rows: int, columns: int) -> None:
        south, west = max(0, row - rows), max(0, column - columns)
        taken[south : max(0, row + rows), west : max(0, column + columns)] = True

    for cell in (scenario.cells[index] for index in raster.cells):
        column, row = (((cell.x_m, cell.y_m) - corner_m) / raster.pixel_m).astype(int)
        size = letter * (1 if cell.azimuth_deg is None else 3)
        take(row, column, size, size)
    areas = np.bincount(raster.serving[raster.serving >= 0], minlength=len(scenario.cells))
    for index in np.argsort(-areas) if only is None else only:
        name = plots.short_name(scenario.cells[index].name)
        box = (2 * letter, letter * len(name))
        depth = ndimage.distance_transform_cdt(np.pad(raster.serving == index, 1))[1:-1, 1:-1]
        is_covered = ndimage.maximum_filter(taken, box, mode="constant", cval=True)
        depth = np.where(is_covered, 0 if only is None else 0.01 * depth, depth)
        if depth.max() > (letter if only is None else 0):
            row, column = divmod(int(depth.argmax()), depth.shape[1])
            x_m, y_m = corner_m + raster.pixel_m * np.array([column, row])
            axes.text(
                x_m, y_m, name, ha="center", va="center", size=6.5, color="#333333", bbox=backing
            )
            take(row, column, letter, box[1] // 2)


def draw_hexagons(scenario: Scenario, path: Path) -> None:
    colours = plots.tenant_colours(scenario)
    with plots.drawing(path, size=(11, 4.8)) as figure:
        cell_map, spectrum = figure.subplots(1, 2, width_ratios=[2, 3])
        plots.draw_cells(cell_map, scenario)
        _draw_hot_spots(cell_map, scenario, alpha=0.25)
        plots.draw_channels(spectrum, scenario).set_facecolor(
            [colours[s.tenant] for s in scenario.slices for _ in s.channel_starts_mhz]
        )
        for axes in (cell_map, spectrum):
            axes.grid(False)
        figure.suptitle(scenario.name)
        plots.legend_below(figure, [Patch(color=code) for code in colours.values()], list(colours))


def _draw_hot_spots(axes: Axes, scenario: Scenario, **look: Any) -> None:
    for provider in scenario.providers:
        for spot in provider.hot_spots:
            axes.add_artist(Circle((spot.x_m, spot.y_m), spot.radius_m, color="red", **look))


def draw_cell_values(
    path: Path,
    scenario: Scenario,
    panels: Sequence[tuple[str, FloatArray]],
    heading: str,
    title: str,
    is_more_better: bool,
) -> None:
    """A map for each panel and band, on one scale. The worst cells are darkest, and named."""
    finite = np.concatenate([values[np.isfinite(values)] for _, values in panels])
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 1)
    palette = "YlOrRd_r" if is_more_better else "YlOrRd"
    shades = colormaps[palette].with_extremes(bad=_NO_VALUE_COLOUR)
    scale = ScalarMappable(Normalize(least, max(most, least + 1e-9)), shades)
    maps = list(product(panels, enumerate(coverage.band_labels(scenario))))
    columns = 2 if len(maps) == 4 else min(len(maps), _MOST_COLUMNS)
    rows = math.ceil(len(maps) / columns)
    with plots.drawing(path, size=(2 + 5.2 * columns, 0.9 + 5 * rows)) as figure:
        grid = figure.subplots(rows, columns, squeeze=False).ravel()
        for axes, ((name, values), (band, label)) in zip(grid, maps, strict=False):
            colours = scale.to_rgba(values.clip(max=most))
            if scenario.area is None:
                plots.draw_cells(axes, scenario).set_facecolor(list(colours))
            else:
                raster = coverage.coverage_raster(scenario, _PIXELS, band)
                # The last two stand for no area and no coverage.
                colours = np.vstack([colours, to_rgba("none"), to_rgba(_NO_VALUE_COLOUR)])
                coverage.draw_layer(axes, raster, colours[raster.serving])
                coverage.draw_borders(axes, raster)
                coverage.draw_sites(axes, scenario, raster)
                worst = np.argsort(values if is_more_better else -values)[:_WORST_CELLS]
                _label_cells(axes, scenario, raster, worst)
            axes.set_title(name + label)
            axes.grid(False)
        for axes in grid[len(maps) :]:
            axes.remove()
        figure.colorbar(scale, ax=list(grid[: len(maps)]), label=heading, shrink=0.8)
        plots.title_above(figure, title)


def draw_load(
    path: Path, export: Export, chosen: BoolArray, names: list[str], colours: list[str | None]
) -> None:
    """A few series get a line each. Many get a row each, shaded by the share of its own peak."""
    steps = export.values.shape[1]
    pooled = math.ceil(steps / _MOST_POINTS)
    starts = np.arange(0, steps, pooled)
    values = np.add.reduceat(export.values, starts, axis=1) / np.diff(starts, append=steps)
    first, step = export.start.replace(tzinfo=None), timedelta(seconds=export.step_s)
    edges = dates.date2num([first + int(index) * step for index in (*starts, steps)])
    title = f"{export.path.name}: {export.columns['volume']}"
    if pooled > 1:
        title += f", as means of {pooled} steps"
    has_several = len(values) > 1
    with plots.drawing(path, size=(11, 7 if has_several else 4)) as figure:
        panels = figure.subplots(2 if has_several else 1, sharex=True, squeeze=False)
        whole, each = panels[0, 0], panels[-1, 0]
        whole.stairs(values.sum(axis=0), edges, color="#333333", baseline=None)
        whole.set(title=title, ylabel="all series" if has_several else "volume", ylim=(0, None))
        bounds = np.flatnonzero(np.diff(~chosen[starts], prepend=False, append=False))
        for begin, end in edges[bounds].reshape(-1, 2):
            span = whole.axvspan(begin, end, color="#000000", alpha=0.12, lw=0)
            whole.legend([span], ["left out"], loc="upper right", frameon=True)
        if len(values) > _MOST_LINES:
            shares = values / values.max(axis=1, keepdims=True).clip(1e-300)
            extent = edges[0], edges[-1], len(values) - 0.5, -0.5
            image = each.imshow(shares, cmap="Blues", aspect="auto", extent=extent, vmin=0)
            figure.colorbar(image, ax=each, label="share of its own peak")
            plots.label_rows(each, names)
            each.grid(False)
        elif has_several:
            lines = [
                each.stairs(row, edges, color=given or plots.colour(n), baseline=None, alpha=0.8)
                for n, (row, given) in enumerate(zip(values, colours, strict=True))
            ]
            each.set(ylabel="each series", ylim=(0, None))
            plots.legend_below(figure, lines, names)
        locator = dates.AutoDateLocator()
        whole.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        whole.set_xlim(edges[0], edges[-1])
