"""The coverage map of a scenario with an area: serving cells, SINR and holes."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from scipy import ndimage

from analytic import Scenario
from analytic.core.arrays import IntArray
from analytic.core.number_text import percent
from analytic.radio.coverage import coverage_map
from ranslice_gym.rendering.coverage import Raster, coverage_raster, draw_layer, draw_sites
from ranslice_gym.rendering.figure import short_name
from ranslice_gym.rendering.plots import drawing, legend_below

PIXELS = 480
_HOLE_COLOUR = "#666666"
_MOST_LABELLED_CELLS = 60


def draw_coverage(scenario: Scenario, path: Path) -> None:
    raster = coverage_raster(scenario, PIXELS)
    rows, columns = raster.serving.shape
    with drawing(path, size=(12.5, 1.3 + 7 * np.clip(rows / columns, 0.55, 1.1))) as figure:
        panels = figure.subplot_mosaic("ab;ac", width_ratios=[2.15, 1])
        cells, sinr, holes = panels.values()
        draw_layer(cells, raster, _cell_colours(raster, len(scenario.cells))[raster.serving])
        cells.set_title("Serving cell")
        for axes, values, shades, limits, title in (
            (sinr, raster.sinr_db, "viridis", (-10, 25), "SINR with every cell on (dB)"),
            (holes, 100 * raster.uncovered_share, "YlOrRd", (0, 100), "Users not covered (%)"),
        ):
            image = draw_layer(axes, raster, values)
            image.set(cmap=shades, clim=limits)
            figure.colorbar(image, ax=axes, shrink=0.85, extend="both" if axes is sinr else None)
            axes.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[], frame_on=False)
        for axes in panels.values():
            draw_sites(axes, scenario, raster)
            axes.grid(False)
        if len(scenario.cells) <= _MOST_LABELLED_CELLS:
            label_cells(cells, scenario, raster)
        key = {
            "sector": Line2D([], [], color="k", marker="<", markersize=7, linestyle=""),
            "omnidirectional": Line2D([], [], color="k", marker="o", linestyle=""),
            "most users not covered": Patch(color=_HOLE_COLOUR),
        }
        for spot in (spot for provider in scenario.providers for spot in provider.hot_spots):
            cells.add_artist(Circle((spot.x_m, spot.y_m), spot.radius_m, color="red", fill=False))
            key["hot spot"] = Patch(color="red", fill=False)
        legend_below(figure, list(key.values()), list(key))
        uncovered = percent(coverage_map(scenario).uncovered_share)
        figure.suptitle(f"{scenario.name}: {uncovered} of users have no coverage")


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


def label_cells(
    axes: Axes, scenario: Scenario, raster: Raster, only: IntArray | None = None
) -> None:
    """Each name deep inside its cell, where it covers no site and no larger cell's name.

    Args:
        only: Name just these cells. They get a backing, and may then cover anything.
    """
    taken, letter = np.zeros(raster.serving.shape, bool), PIXELS // 120
    corner_m = np.array(raster.extent_m[::2])
    backing = None if only is None else {"color": "white", "alpha": 0.85, "pad": 1, "lw": 0}

    def take(row: int, column: int, rows: int, columns: int) -> None:
        south, west = max(0, row - rows), max(0, column - columns)
        taken[south : max(0, row + rows), west : max(0, column + columns)] = True

    for cell in scenario.cells:
        column, row = (((cell.x_m, cell.y_m) - corner_m) / raster.pixel_m).astype(int)
        size = letter * (1 if cell.azimuth_deg is None else 3)
        take(row, column, size, size)
    areas = np.bincount(raster.serving[raster.serving >= 0], minlength=len(scenario.cells))
    for index in np.argsort(-areas) if only is None else only:
        name = short_name(scenario.cells[index].name)
        box = (2 * letter, letter * len(name))
        depth = ndimage.distance_transform_cdt(np.pad(raster.serving == index, 1))[1:-1, 1:-1]
        is_covered = ndimage.maximum_filter(taken, box, mode="constant", cval=True)
        depth = np.where(is_covered, 0.01 * depth * (only is not None), depth)
        if depth.max() > (letter if only is None else 0):
            row, column = divmod(int(depth.argmax()), depth.shape[1])
            x_m, y_m = corner_m + raster.pixel_m * np.array([column, row])
            axes.text(
                x_m, y_m, name, ha="center", va="center", size=6.5, color="#333333", bbox=backing
            )
            take(row, column, letter, box[1] // 2)
