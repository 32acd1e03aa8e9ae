"""Maps in which each cell has the colour of a number."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba

from analytic.core.arrays import FloatArray
from analytic.scenario.validation import Scenario
from ranslice_gym.rendering.coverage import coverage_raster, draw_borders, draw_layer, draw_sites
from ranslice_gym.rendering.figure import draw_cells
from ranslice_gym.rendering.plots import drawing, title_above
from ranslice_gym.scenario_plots.coverage import PIXELS, label_cells

_MOST_COLUMNS, _NAMED_CELLS, _NO_VALUE = 3, 5, "#dddddd"


def draw_cell_values(
    path: Path,
    scenario: Scenario,
    panels: Sequence[tuple[str, FloatArray]],
    heading: str,
    title: str,
    is_more_better: bool,
) -> None:
    """A map for each panel, on one scale. The worst cells are the darkest, and are named."""
    finite = np.concatenate([values[np.isfinite(values)] for _, values in panels])
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 1)
    shades = colormaps["YlOrRd" + "_r" * is_more_better].with_extremes(bad=_NO_VALUE)
    scale = ScalarMappable(Normalize(least, max(most, least + 1e-9)), shades)
    columns = 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    rows = -(-len(panels) // columns)
    with drawing(path, size=(2 + 5.2 * columns, 0.9 + 5 * rows)) as figure:
        grid = figure.subplots(rows, columns, squeeze=False).ravel()
        for axes, (name, values) in zip(grid, panels, strict=False):
            colours = scale.to_rgba(values.clip(max=most))
            if scenario.area is None:
                draw_cells(axes, scenario).set_facecolor(list(colours))
            else:
                raster = coverage_raster(scenario, PIXELS)
                # The last two stand for no area and no coverage.
                colours = np.vstack([colours, to_rgba("none"), to_rgba(_NO_VALUE)])
                draw_layer(axes, raster, colours[raster.serving])
                draw_borders(axes, raster)
                draw_sites(axes, scenario, raster)
                worst = np.argsort(values if is_more_better else -values)[:_NAMED_CELLS]
                label_cells(axes, scenario, raster, worst)
            axes.set_title(name)
            axes.grid(False)
        for axes in grid[len(panels) :]:
            axes.remove()
        figure.colorbar(scale, ax=list(grid[: len(panels)]), label=heading, shrink=0.8)
        title_above(figure, title)
