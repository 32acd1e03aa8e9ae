"""What all plots share."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from analytic.core.errors import ResultWarning
from analytic.core.files import whole_file
from analytic.scenario.validation import Scenario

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
_TITLE_LETTERS_PER_INCH = 11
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
            with whole_file(path) as file:
                figure.savefig(
                    file, format=kind, metadata={"Date": None} if kind == "svg" else None
                )


@contextmanager
def any_script() -> Iterator[None]:
    """Use the fonts that are installed for other scripts, and warn only once if none will do."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = [
        *matplotlib.rcParams["font.family"],
        *(own for own in _FALLBACK_FONTS if own in installed),
    ]
    with (
        matplotlib.rc_context({"font.family": fonts}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", "Glyph|Matplotlib currently does not support")
        yield
    others = [own for own in caught if not str(own.message).startswith(("Glyph", "Matplotlib cur"))]
    for own in others:
        warnings.warn(own.message, stacklevel=3)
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
    colours, slices = tenant_colours(scenario), sorted(scenario.slices, key=lambda own: own.tenant)
    return {own.provider: colours[own.tenant] for own in slices[::-1]}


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
    half_widths: Sequence[Sequence[float] | None],
    bottom: float = 0.0,
) -> list[Any]:
    """A bar per series in each group. An infinite value gets none."""
    width, handles = 0.8 / len(values), []
    for index, (series, errors) in enumerate(zip(values, half_widths, strict=True)):
        places = np.arange(len(groups)) - 0.4 + width * (index + 0.5)
        heights, spread = finite(series) - bottom, None if errors is None else finite(errors)
        handles.append(axes.bar(places, heights, width, bottom, yerr=spread, color=colour(index)))
    axes.set_xticks(range(len(groups)), groups, rotation=30 * (len(groups) > 2))
    axes.grid(False, axis="x")
    return handles


def finite(values: Sequence[float]) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
