"""What all plots share: their style and files, and a scenario's hexagons and channels."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from analytic import ResultWarning, Scenario
from analytic.core.arrays import FloatArray
from analytic.core.files import whole_file
from analytic.network.scenario.geometry import hexagon_vertices
from analytic.network.scenario.spectrum import bands

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000")
# Without black, which is kept for the stripes of interference.
TENANT_COLOURS = (*COLOURS[:6], "#bbaa00", "#8855cc", "#996644", "#66cc66")
# Matplotlib's own font has no Chinese, Japanese or Korean.
_FALLBACK_FONTS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "Source Han Sans SC", "WenQuanYi Micro Hei"),
    *("WenQuanYi Zen Hei", "Microsoft YaHei", "Malgun Gothic", "PingFang SC", "Arial Unicode MS"),
    "Droid Sans Fallback",
)
_MISSING_LETTERS = "Glyph", "Matplotlib currently does not support"
_TITLE_LETTERS_PER_INCH = 11
_MANY_ROWS = 31
_ROW_PIXELS = 13
_SMALLEST_POINTS, _LARGEST_POINTS = 7, 10
_LETTER_WIDTH = 0.7
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.hashsalt": "ranslice",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.markersize": 4,
}


@contextmanager
def drawing(*paths: Path, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved whole to each path. A user's $ stays a dollar sign in it."""
    with matplotlib.rc_context(_STYLE), any_script():
        figure = Figure(figsize=size, dpi=120, layout="constrained")
        yield figure
        for path in paths:
            kind = path.suffix[1:].lower()
            metadata = {"Date": None} if kind == "svg" else None
            with whole_file(path) as file:
                figure.savefig(file, format=kind, metadata=metadata)


@contextmanager
def any_script() -> Iterator[None]:
    """Use the fonts that are installed for other scripts, and warn only once if none will do."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = [name for name in _FALLBACK_FONTS if name in installed]
    with (
        matplotlib.rc_context({"font.family": [*matplotlib.rcParams["font.family"], *fonts]}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", "|".join(_MISSING_LETTERS))
        yield
    others = [entry for entry in caught if not str(entry.message).startswith(_MISSING_LETTERS)]
    for entry in others:
        warnings.warn(entry.message, stacklevel=3)
    if len(others) < len(caught):
        message = (
            "no installed font has some letters of the names, so the picture shows boxes. Install "
            "one such as Noto Sans CJK."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)


def tenant_colours(scenario: Scenario) -> dict[str, str]:
    """For every picture. They go by name, and repeat after ten tenants."""
    tenants = sorted({slice_.tenant for slice_ in scenario.slices})
    return {name: TENANT_COLOURS[n % len(TENANT_COLOURS)] for n, name in enumerate(tenants)}


def provider_colours(scenario: Scenario) -> dict[str, str]:
    """Each has that of its first tenant."""
    colours, slices = tenant_colours(scenario), sorted(scenario.slices, key=attrgetter("tenant"))
    return {slice_.provider: colours[slice_.tenant] for slice_ in reversed(slices)}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """Dashes of different lengths keep equal curves from hiding each other."""
    dashes = "-" if index == 0 else (0, (2 + 2 * (index // len(COLOURS) + index % 3), 2))
    return {"color": colour(index), "linestyle": dashes}


def title_above(figure: Figure, title: str) -> None:
    """Matplotlib's own wrapping reads dollar signs as mathematics, whatever the style says."""
    width = int(_TITLE_LETTERS_PER_INCH * figure.get_figwidth())
    figure.suptitle(textwrap.fill(title, width, break_on_hyphens=False))


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Labels are passed by hand, since matplotlib drops its own if they begin with _."""
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5))


def grouped_bars(
    axes: Axes,
    groups: Sequence[str],
    values: Sequence[Sequence[float]],
    half_widths: Sequence[Sequence[float]],
    bottom: float = 0.0,
) -> list[BarContainer]:
    """A bar per series in each group. An infinite value gets none."""
    width, handles = 0.8 / len(values), []
    for index, (series, errors) in enumerate(zip(values, half_widths, strict=True)):
        places = np.arange(len(groups)) - 0.4 + width * (index + 0.5)
        tops, above = finite(series), finite(errors)
        spread = np.array([np.fmin(above, abs(tops)), above]) if any(errors) else None
        bars = axes.bar(places, tops - bottom, width, bottom, yerr=spread, color=colour(index))
        handles.append(bars)
    axes.set_xticks(range(len(groups)), groups, rotation=30 if len(groups) > 2 else 0)
    axes.grid(False, axis="x")
    return handles


def finite(values: Sequence[float]) -> FloatArray:
    return np.where(np.isfinite(values), values, np.nan)


def draw_cells(axes: Axes, scenario: Scenario) -> PolyCollection:
    """The hexagons, with their names where those can be read."""
    corners = hexagon_vertices(scenario.radio.cell_radius_m)
    outlines = [np.c_[corners.real + cell.x_m, corners.imag + cell.y_m] for cell in scenario.cells]
    hexagons = PolyCollection(outlines, edgecolors="#555555", facecolors="#e8e8e8")
    axes.add_collection(hexagons)
    axes.autoscale_view()
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    points_per_m = np.divide(axes.bbox.size, axes.viewLim.size).min() * 72 / axes.figure.dpi
    room = np.ptp(corners.real) * points_per_m
    names = [cell.name for cell in scenario.cells]
    # Where "cell12" does not fit, "12" may.
    stems = {name.rstrip("0123456789") for name in names}
    common = len(stems.pop()) if len(stems) == 1 else 0
    for labels in ([short_name(name[cut:], 12) for name in names] for cut in (0, common)):
        size = min(_LARGEST_POINTS, room / (_LETTER_WIDTH * max(map(len, labels)) or 1))
        if size >= _SMALLEST_POINTS:
            for cell, label in zip(scenario.cells, labels, strict=True):
                axes.text(cell.x_m, cell.y_m, label, ha="center", va="center", size=size)
            break
    return hexagons


def channel_corners(scenario: Scenario) -> FloatArray:
    """Two opposite corners of each channel's box, as (MHz, row), shape (channels, 2, 2)."""
    rows = {cell.name: row for row, cell in enumerate(scenario.cells)}
    half = row_height(len(rows)) / 2
    return np.array(
        [
            [(start, rows[s.cell] - half), (start + s.channel_width_mhz, rows[s.cell] + half)]
            for s in scenario.slices
            for start in s.channel_starts_mhz
        ]
    )


def draw_channels(axes: Axes, scenario: Scenario) -> PolyCollection:
    """A row per cell, and in it a box per channel."""
    corners, is_crowded = channel_corners(scenario), len(scenario.cells) >= _MANY_ROWS
    if is_crowded:
        # Among many rows a line would cover the box, so a gap parts the channels instead.
        corners[..., 0] += np.diff(corners[..., 0]) * [0.01, -0.01]
    outlines = np.stack([corners[:, [0, 1, 1, 0], 0], corners[:, [0, 0, 1, 1], 1]], axis=-1)
    boxes = PolyCollection(list(outlines), edgecolors="white", linewidths=0 if is_crowded else 1)
    axes.add_collection(boxes)
    axes.autoscale_view()
    axes.set(xlabel="frequency (MHz)" + " in its band" * (len(bands(scenario)) > 1))
    label_rows(axes, [cell.name for cell in scenario.cells])
    return boxes


def short_name(name: str, most: int = 16) -> str:
    """Cut in the middle, since the names of a site's cells differ at the end."""
    return name if len(name) <= most else f"{name[: most - 5]}\N{HORIZONTAL ELLIPSIS}{name[-4:]}"


def row_height(rows: int) -> float:
    """Gaps of less than a pixel would show as stripes."""
    return 0.8 if rows < _MANY_ROWS else 1.0


def label_rows(axes: Axes, names: list[str]) -> None:
    """From the top down. Only every so many are named if there is no room for all."""
    step = math.ceil(len(names) / int(axes.bbox.height * 100 / axes.figure.dpi / _ROW_PIXELS))
    labels = [short_name(name, 20) for name in names[::step]]
    axes.set_yticks(range(0, len(names), step), labels, size=8.5, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
