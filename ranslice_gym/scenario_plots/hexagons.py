"""The picture of a scenario with no area: its hexagons, and each tenant's channels."""

from pathlib import Path

from matplotlib.patches import Circle, Patch

from analytic.scenario.validation import Scenario
from ranslice_gym.rendering.figure import draw_cells, draw_channels
from ranslice_gym.rendering.plots import drawing, legend_below, tenant_colours


def draw_hexagons(scenario: Scenario, path: Path) -> None:
    colours = tenant_colours(scenario)
    with drawing(path, size=(11, 4.8)) as figure:
        cell_map, spectrum = figure.subplots(1, 2, width_ratios=[2, 3])
        draw_cells(cell_map, scenario)
        for provider in scenario.providers:
            for spot in provider.hot_spots:
                cell_map.add_artist(
                    Circle((spot.x_m, spot.y_m), spot.radius_m, color="red", alpha=0.25)
                )
        draw_channels(spectrum, scenario).set_facecolor(
            [colours[s.tenant] for s in scenario.slices for _ in s.channel_starts_mhz]
        )
        for axes in (cell_map, spectrum):
            axes.grid(False)
        figure.suptitle(scenario.name)
        legend_below(figure, [Patch(color=own) for own in colours.values()], list(colours))
