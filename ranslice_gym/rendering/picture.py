"""Frames of a network: the cell map, each cell's spectrum, and the queues.

Matplotlib takes a tenth of a second for a figure, so it draws only the backdrop, once. Each frame
is painted on a copy of that.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colormaps, get_data_path, style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageColor, ImageDraw, ImageFont
from scipy.spatial import KDTree

from analytic import Scenario
from analytic.core.arrays import FloatArray, IntArray
from analytic.network.scenario.geometry import hexagon_vertices
from analytic.network.scenario.spectrum import bands
from ranslice_gym.rendering import coverage, plots
from ranslice_gym.rendering.text import INTERFERED, VACANT, channel_states
from ranslice_gym.sim.simulator import Simulator

Colour = tuple[int, ...]

WHITE, DARK = (255, 255, 255), (34, 34, 34)
_OUTLINE, _NEUTRAL, _HOLE_COLOUR = (150, 150, 150), (130, 130, 130), (187, 187, 187)
_CLOCK_HEIGHT, _CLOCK_WIDTH = 24, 110
_TAG_PIXELS, _STRIPE_PERIOD = 10, 8
_MAP_PIXELS = 240
_FEW_ROWS = 12
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 0.9,
}


class Picture:
    """Paints frames of a simulator's sub-environments. A tenant has one colour throughout.

    It has three panels, side by side or `upright`. A box is (top, bottom, left, right) in pixels.

    Attributes:
        channel_boxes: Shape (channels, 4), or each slice's bar where slices share a carrier.
        queue_boxes: Each slice's bar when it is full, shape (slices, 4).
        tags: What is written on each slice's channels.
    """

    def __init__(
        self, simulator: Simulator, title: str | None = None, upright: bool = False
    ) -> None:
        scenario = simulator.network.scenario
        colours = _tenant_rgb(scenario)
        self._colours = [colours[slice_.tenant] for slice_ in scenario.slices]
        cells = {cell.name: index for index, cell in enumerate(scenario.cells)}
        self._cell_of_slice = [cells[slice_.cell] for slice_ in scenario.slices]
        self._room = np.bincount(self._cell_of_slice, simulator.network.max_flows, len(cells))
        # A dark style would not go with the painted parts, but a user's font may have more letters.
        fonts = matplotlib.rcParams.find_all(r"^font\.")
        with style.context(["default", dict(fonts) | _STYLE]), plots.any_script():
            self._draw_backdrop(simulator, title or scenario.name, upright)

    def frame(self, simulator: Simulator, index: int) -> np.ndarray:
        """Sub-environment `index` as uint8, shape (height, width, 3)."""
        frame, state = self._backdrop.copy(), simulator.state
        flows = state.flows[index]
        self._shade_cells(frame, flows)
        if (use := simulator.carrier_use(index)) is None:
            states = channel_states(simulator.variant_of(index).network, state.occupied[index])
            self._paint_channels(frame, simulator.holders(index), states)
            served = flows - state.queues["waiting"][index]
        else:
            self._paint_shares(frame, use)
            served = np.where(use[2] > 0, flows, 0)
        self._paint_queues(frame, np.c_[served, flows] / simulator.network.max_flows[:, None])
        _write_clock(frame, float(state.clocks["now_s"][index]))
        return frame

    def _draw_backdrop(self, simulator: Simulator, title: str, upright: bool) -> None:
        """Axes, labels and legends. The cells are white in it."""
        scenario, shared = simulator.network.scenario, simulator.carrier_use(0) is not None
        page, (cell_map, spectrum, queues) = _panels(scenario, upright, shared)
        canvas = FigureCanvasAgg(page)
        page.suptitle(plots.short_name(title, 30), size=12, x=0.02, ha="left")
        find_cells = _draw_map(cell_map, scenario)
        if shared:
            self.tags, labels = list[str](), [slice_.name for slice_ in scenario.slices]
            corners = _bar_corners([100] * len(labels))
            spectrum.set(xlabel="share of the carrier (%)", xlim=(0, 100))
            plots.label_rows(spectrum, labels)
        else:
            corners = plots.channel_corners(scenario)
            plots.draw_channels(spectrum, scenario).set_visible(False)
            self.tags, labels = _slice_labels(scenario, _boxes(spectrum, corners))
        max_flows = [slice_.max_flows for slice_ in scenario.slices]
        queues.set(xlabel="flows", xlim=(0, max(max_flows)))
        queues.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        plots.label_rows(queues, labels)
        colours = _tenant_rgb(scenario)
        _draw_legends(spectrum, queues, colours, simulator.leaves_channels_off, shared)
        if len(colours) > 1:
            _draw_tenant_legend(page, colours, upright)
        canvas.draw()
        self._backdrop = np.asarray(canvas.buffer_rgba())[..., :3].copy()
        self.channel_boxes = _boxes(spectrum, corners, left_gap=1 if shared else 2)
        self.queue_boxes = _boxes(queues, _bar_corners(max_flows), left_gap=1)
        self.map_box = _boxes(cell_map, cell_map.viewLim.get_points()[None])[0]
        top, bottom, left, right = self.map_box
        y, x = np.mgrid[top:bottom, left:right] + 0.5
        pixels = np.c_[x.flat, page.bbox.height - y.ravel()]
        self._cell_at = find_cells(cell_map.transData.inverted().transform(pixels)).reshape(x.shape)

    def _shade_cells(self, frame: np.ndarray, flows: IntArray) -> None:
        fullness = np.bincount(self._cell_of_slice, flows, len(self._room)) / self._room.clip(1)
        shades = colormaps["Purples"](0.06 + 0.59 * fullness, bytes=True)[:, :3]
        # OUTSIDE and HOLE index the two colours at the end.
        palette = np.vstack([shades, WHITE, _HOLE_COLOUR]).astype(np.uint16) + 1
        top, bottom, left, right = self.map_box
        region = frame[top:bottom, left:right]
        # Multiplying keeps the names and borders, which are dark on white.
        region[:] = palette.take(self._cell_at, axis=0) * region >> 8

    def _paint_channels(self, frame: np.ndarray, holders: IntArray, states: IntArray) -> None:
        # A channel that is off has the holder -1.
        colours, tags = [*self._colours, None], [*self.tags, ""]
        for (top, bottom, left, right), holder, state in zip(
            self.channel_boxes.tolist(), holders.tolist(), states.tolist(), strict=True
        ):
            frame[top:bottom, left:right] = _channel_tile(
                bottom - top, right - left, colours[holder], state, tags[holder]
            )

    def _paint_shares(self, frame: np.ndarray, use: FloatArray) -> None:
        """A bar per slice: its share in full colour, pale up to its maximum, and its minimum."""
        boxes = self.channel_boxes
        ends = np.rint(use.T * (boxes[:, 3:] - boxes[:, 2:3])).astype(int).tolist()
        for (top, bottom, left, right), (least, most, share), colour in zip(
            boxes.tolist(), ends, self._colours, strict=True
        ):
            bar = frame[top:bottom, left:right]
            bar[:, :share], bar[:, share:most] = colour, pale(colour)
            bar[:, max(least - 3, 0) : least] = DARK

    def _paint_queues(self, frame: np.ndarray, shares: FloatArray) -> None:
        """`shares` are those of each bar that the served flows and all flows take."""
        boxes = self.queue_boxes
        ends = np.rint(shares * (boxes[:, 3:] - boxes[:, 2:3])).astype(int).tolist()
        for (top, bottom, left, right), (served, held), colour in zip(
            boxes.tolist(), ends, self._colours, strict=True
        ):
            line = np.empty((right - left, 3), np.uint8)
            line[:served], line[served:held], line[held:] = colour, DARK, pale(colour)
            frame[top:bottom, left:right] = line


def _write_clock(frame: np.ndarray, now_s: float) -> None:
    corner = frame[:_CLOCK_HEIGHT, -_CLOCK_WIDTH:]
    image = Image.fromarray(corner.copy())
    place = _CLOCK_WIDTH - 10, _CLOCK_HEIGHT - 7
    ImageDraw.Draw(image).text(place, f"{now_s:.1f} s", "black", _font(16), "rs")
    corner[:] = image


def _bar_corners(lengths: list[int]) -> FloatArray:
    half = plots.row_height(len(lengths)) / 2
    return np.array([[(0, row - half), (end, row + half)] for row, end in enumerate(lengths)])


def _panels(scenario: Scenario, upright: bool, shared: bool) -> tuple[Figure, Sequence[Axes]]:
    """Every size is a multiple of 16 pixels, which video encoders prefer."""
    rows = np.array([len(scenario.slices if shared else scenario.cells), len(scenario.slices)])
    if upright:
        is_large = len(scenario.cells) > 3 or scenario.area is not None
        heights = [330 if is_large else 170, *(15 * rows.clip(6, 20))]
        size = (4.8, (sum(heights) + 300) // 16 * 0.16)
    else:
        size = (12.8, 5.6 if rows.max() > _FEW_ROWS or scenario.area is not None else 4.0)
    page = Figure(figsize=tuple(np.add(size, 1e-6)), dpi=100, layout="constrained")
    # Labels are fitted to the panels before the layout is known, so this is close to it.
    margins = {"top": 0.9, "bottom": 0.11, "left": 0.06, "right": 0.99}
    if upright:
        return page, page.subplots(3, 1, height_ratios=heights, gridspec_kw=margins)
    return page, page.subplots(1, 3, width_ratios=[4, 5, 2.5], gridspec_kw=margins)


def _draw_map(axes: Axes, scenario: Scenario) -> Callable[[FloatArray], IntArray]:
    """Draw the cells' outlines, and return what finds the cell at each of some points."""
    holes = "" if scenario.area is None else "; grey has no coverage"
    # A frame has room for one map: that of the band with the most cells.
    band = int(np.argmax([len(cells) for cells in bands(scenario).values()]))
    label = coverage.band_labels(scenario)[band]
    title = f"darker cells{label} hold more flows{holes}"
    axes.set_title(title.replace("; ", "\n") if label else title, size=9)
    if scenario.area is None:
        plots.draw_cells(axes, scenario).set_facecolor("none")
        return lambda points_m: _hexagon_at(scenario, points_m)
    raster = coverage.coverage_raster(scenario, _MAP_PIXELS, band)
    coverage.draw_layer(axes, raster, np.full((1, 1), np.nan))
    coverage.draw_borders(axes, raster)
    coverage.draw_sites(axes, scenario, raster)
    return raster.serving_at


def _hexagon_at(scenario: Scenario, points_m: FloatArray) -> IntArray:
    centres_m = np.array([(cell.x_m, cell.y_m) for cell in scenario.cells])
    nearest = KDTree(centres_m).query(points_m)[1]
    corners = hexagon_vertices(scenario.radio.cell_radius_m)
    inside = Path(np.c_[corners.real, corners.imag]).contains_points(points_m - centres_m[nearest])
    return np.where(inside, nearest, coverage.OUTSIDE)


def _slice_labels(scenario: Scenario, channel_boxes: IntArray) -> tuple[list[str], list[str]]:
    """For channels and for queues. Numbers tell slices of one colour apart if names do not fit."""
    names, colours = [slice_.name for slice_ in scenario.slices], _tenant_rgb(scenario)
    height, width = np.diff(channel_boxes)[:, ::2].min(axis=0)
    shares_cells = len({slice_.cell for slice_ in scenario.slices}) < len(names)
    if shares_cells and all(_tag_fits(name, height, width - 3) for name in names):
        return names, names
    if len({(s.cell, colours[s.tenant]) for s in scenario.slices}) == len(names):
        return [""] * len(names), names
    numbers = [str(number) for number in range(1, len(names) + 1)]
    return numbers, [f"{number}: {name}" for number, name in zip(numbers, names, strict=True)]


def _draw_legends(
    spectrum: Axes, queues: Axes, colours: dict[str, Colour], controlled: bool, shared: bool
) -> None:
    sample = next(iter(colours.values())) if len(colours) == 1 else _NEUTRAL
    channels = {
        "vacant": _swatch(pale(sample)),
        "interference-free": _swatch(sample),
        "interfered": _swatch(sample, hatch="/////", edgecolor="k", linewidth=0),
    }
    if controlled:
        channels = {"off": _swatch(WHITE, edgecolor="grey")} | channels
    if shared:
        channels = {"in use": _swatch(sample), "up to the maximum": channels["vacant"]}
        channels["minimum"] = _swatch(DARK)
    flows = {"served": _swatch(sample), "waiting": _swatch(DARK)}
    for axes, key in ((spectrum, channels), (queues, flows)):
        axes.legend(
            key.values(), key, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=4
        )


def _draw_tenant_legend(page: Figure, colours: dict[str, Colour], upright: bool) -> None:
    tenants = list(colours)[: len(set(colours.values()))]
    title = "tenant (provider/MVNO)"
    if others := len(colours) - len(tenants):
        title += f"; {others} more repeat these colours"
    page.legend(
        [_swatch(colours[name]) for name in tenants],
        [plots.short_name(name, 22) for name in tenants],
        title=title,
        loc="outside lower center",
        ncols=2 if upright else 5,
    )


def _swatch(colour: Colour, **look: Any) -> Patch:
    return Patch(facecolor=tuple(np.divide(colour, 255)), **look)


def _boxes(axes: Axes, corners: FloatArray, left_gap: int = 0) -> IntArray:
    """From pairs of opposite corners in the axes' units. Each box keeps at least a pixel."""
    x, y = axes.transData.transform(corners.reshape(-1, 2)).T.reshape(2, -1, 2)
    top, bottom = np.sort(np.rint(axes.figure.bbox.height - y).astype(int)).T
    left, right = np.rint(x).astype(int).T
    left = np.where(right - left > 3 * left_gap, left + left_gap, left)
    return np.c_[top, np.maximum(bottom, top + 1), left, np.maximum(right, left + 1)]


def _tenant_rgb(scenario: Scenario) -> dict[str, Colour]:
    return {name: ImageColor.getrgb(code) for name, code in plots.tenant_colours(scenario).items()}


def pale(colour: Colour) -> Colour:
    return tuple(round(255 - 0.25 * (255 - part)) for part in colour)


@cache
def _font(pixels: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", pixels)


def _tag_fits(tag: str, height: int, width: int) -> bool:
    return height >= _TAG_PIXELS + 3 and width >= _font(_TAG_PIXELS).getlength(tag) + 2


@lru_cache(maxsize=4096)
def _channel_tile(
    height: int, width: int, colour: Colour | None, state: int, tag: str
) -> np.ndarray:
    """Pale if vacant, full if in use, striped if interfered, and empty if it has no colour."""
    tile = np.empty((height, width, 3), np.uint8)
    if colour is None:
        tile[:], tile[1:-1, 1:-1] = _OUTLINE, WHITE
        return tile
    tile[:] = pale(colour) if state == VACANT else colour
    if state == INTERFERED:
        tile[np.indices((height, width)).sum(axis=0) % _STRIPE_PERIOD < 3] = DARK
    if not tag or not _tag_fits(tag, height, width):
        return tile
    image = Image.fromarray(tile)
    pen, letters, x, y = ImageDraw.Draw(image), _font(_TAG_PIXELS), width / 2, height // 2
    if state != VACANT:
        half = letters.getlength(tag) / 2 + 1
        pen.rectangle((x - half, y - 6, x + half, y + 5), pale(colour))
    pen.text((x, y), tag, DARK, letters, "mm")
    return np.asarray(image)
