"""A coverage map as pixels, and the sites and cell borders that are drawn over it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.image import AxesImage
from scipy.spatial import KDTree

from analytic import Scenario
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.radio.builder import coverage_map
from analytic.network.scenario.spectrum import bands

OUTSIDE, HOLE = -2, -1
# Under TR 38.901 each location has draws of its own, so a pixel sums up this many around it.
_POOLED_LOCATIONS = 40


class Raster(NamedTuple):
    """Arrays of shape (rows, columns), from the south-west corner.

    Attributes:
        cells: Those of the band that it shows.
        extent_m: West, east, south and north.
        serving: The commonest serving cell; HOLE where most users have none; OUTSIDE the area.
        sinr_db: The median while every cell transmits. NaN outside the area.
        uncovered_share: The share of users without coverage. NaN outside the area.
    """

    cells: IntArray
    extent_m: tuple[float, float, float, float]
    serving: IntArray
    sinr_db: FloatArray
    uncovered_share: FloatArray

    @property
    def width_m(self) -> float:
        """The longer side."""
        west, east, south, north = self.extent_m
        return max(east - west, north - south)

    @property
    def pixel_m(self) -> float:
        return self.width_m / max(self.serving.shape)

    def serving_at(self, points_m: FloatArray) -> IntArray:
        """`serving` at points of shape (points, 2), which may lie beyond the raster."""
        columns, rows = np.floor((points_m - self.extent_m[::2]) / self.pixel_m).astype(int).T
        framed = np.pad(self.serving, 1, constant_values=OUTSIDE)
        return framed.flat[np.ravel_multi_index((rows + 1, columns + 1), framed.shape, "clip")]


def band_labels(scenario: Scenario) -> list[str]:
    """What follows the title of each band's map. A lone band needs nothing."""
    return [f" at {mhz:g} MHz" * (len(bands(scenario)) > 1) for mhz in bands(scenario)]


@lru_cache(maxsize=8)
def coverage_raster(scenario: Scenario, pixels: int, band: int = 0) -> Raster:
    """The map of one band over the scenario's area, with about `pixels` along its longer side."""
    assert scenario.area is not None
    survey = coverage_map(scenario).survey(band)
    used = np.flatnonzero(survey.weights > 0)
    points_m = np.c_[survey.points_m.real, survey.points_m.imag][used]
    locations = KDTree(points_m, balanced_tree=False)
    spacing_m = _spacing_m(locations) if scenario.area.gains else 0.0
    low_m, high_m = locations.mins - spacing_m / 2, locations.maxes + spacing_m / 2
    pixel_m = max((high_m - low_m).max(), 1) / pixels
    columns, rows = np.ceil((high_m - low_m) / pixel_m).astype(int).clip(min=1)
    centres_m = low_m + pixel_m * (np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5)
    if scenario.area.gains:
        inside = locations.query(centres_m)[0] <= max(0.75 * spacing_m, pixel_m)
    else:
        inside = _in_area(scenario, centres_m, pixel_m)
    is_random = scenario.radio.propagation != "log-distance" and not scenario.area.gains
    pooled = min(_POOLED_LOCATIONS if is_random else 1, len(used))
    near = used[locations.query(centres_m[inside], list(range(1, pooled + 1)))[1]]
    servers = survey.serving[near]
    serving = np.full(len(inside), OUTSIDE)
    sinr_db, uncovered = np.full((2, len(inside)), np.nan)
    uncovered[inside] = (servers < 0).mean(axis=1)
    serving[inside] = np.where(uncovered[inside] > 0.5, HOLE, _commonest(servers))
    sinr_db[inside] = np.median(np.nan_to_num(survey.sinr_db[near]).clip(-99, 99), axis=1)
    (west, south), (east, north) = low_m, low_m + pixel_m * np.array([columns, rows])
    layers = (layer.reshape(rows, columns) for layer in (serving, sinr_db, uncovered))
    return Raster(list(bands(scenario).values())[band], (west, east, south, north), *layers)


def draw_layer(axes: Axes, raster: Raster, values: np.ndarray) -> AxesImage:
    image = axes.imshow(values, extent=raster.extent_m, origin="lower", interpolation="nearest")
    axes.use_sticky_edges = False
    axes.margins(0.02)
    axes.locator_params(nbins=5)
    unit, unit_m = ("km", 1000) if raster.width_m > 5_000 else ("m", 1)
    for axis, name in ((axes.xaxis, "x"), (axes.yaxis, "y")):
        axis.set_major_formatter(lambda value_m, _: f"{value_m / unit_m:.10g}")
        axis.set_label_text(f"{name} ({unit})")
    return image


def draw_borders(axes: Axes, raster: Raster) -> None:
    """Lines between pixels of different cells."""
    serving = np.pad(raster.serving, 1, constant_values=OUTSIDE)
    upright = np.argwhere(serving[1:-1, 1:] != serving[1:-1, :-1])[:, None, ::-1]
    level = np.argwhere(serving[1:, 1:-1] != serving[:-1, 1:-1])[:, None, ::-1]
    lines = np.r_[upright + np.array([[0, 0], [0, 1]]), level + np.array([[0, 0], [1, 0]])]
    lines_m = raster.extent_m[::2] + raster.pixel_m * lines
    axes.add_collection(LineCollection(list(lines_m), colors="#777777", linewidths=0.3))


def draw_sites(axes: Axes, scenario: Scenario, raster: Raster) -> None:
    """A wedge along each sector's azimuth, and a dot for each omnidirectional antenna."""
    length_m = raster.width_m * min(0.035, 0.2 / len(raster.cells) ** 0.5)
    if scenario.area and scenario.area.within_m:
        length_m = min(length_m, max(scenario.area.within_m / 2, length_m / 2))
    shapes = []
    for cell in (scenario.cells[index] for index in raster.cells):
        if cell.azimuth_deg is None:
            outline = 0.25 * np.exp(2j * np.pi * np.arange(12) / 12)
        else:
            edges_deg = 90 - cell.azimuth_deg + np.array([-13, 13])
            outline = np.append(0, np.exp(1j * np.radians(edges_deg)))
        shapes.append(length_m * np.c_[outline.real, outline.imag] + (cell.x_m, cell.y_m))
    axes.add_collection(PolyCollection(shapes, facecolors="k", edgecolors="w", linewidths=0.3))
    axes.autoscale_view()


def _in_area(scenario: Scenario, centres_m: FloatArray, pixel_m: float) -> BoolArray:
    area = scenario.area
    assert area is not None
    inside = np.array(shapely.intersects_xy(shapely.Polygon(area.polygon_m), centres_m))
    if area.within_m and not area.wrap_around_m:
        sites = KDTree([(cell.x_m, cell.y_m) for cell in scenario.cells])
        inside &= sites.query(centres_m)[0] <= max(area.within_m, pixel_m)
    return inside


def _spacing_m(locations: KDTree) -> float:
    """The step of a grid of locations, or a like distance among scattered ones."""
    sample_m = locations.data[:: max(1, locations.n // 2000)]
    return float(np.quantile(locations.query(sample_m, [min(4, locations.n)])[0], 0.6))


def _commonest(servers: IntArray) -> IntArray:
    """The commonest cell in each row, holes aside."""
    votes = np.zeros(servers.shape, np.int16)
    for voter in servers.T:
        votes += (servers == voter[:, None]) & (servers >= 0)
    return servers[np.arange(len(servers)), votes.argmax(axis=1)]
