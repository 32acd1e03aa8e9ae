"""The reproduction's plots, each as PNG and SVG with the CSV behind it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from analytic.core.files import write_csv
from policies.experiments.paper.results import (
    PAPER_OPERATIONS,
    ZERO_INTERFERENCE,
    Reproduction,
    ReproductionPoint,
)
from policies.jobs import Progress
from ranslice_gym.rendering.plots import colour, drawing, grouped_bars, legend_below

_AXIS_LABELS = {
    "delay_s": "delay (s)",
    "waiting_s": "waiting (s)",
    "service_s": "service (s)",
    "throughput_mbps": "throughput (Mbit/s)",
}
_DELAYS, _THROUGHPUT = ("delay_s", "waiting_s", "service_s"), ("throughput_mbps",)
_LINES = {"algorithm1": "--", "averaged-interference": ":", "zero-interference": ":"}


class _Panel(NamedTuple):
    """Curves against load, of one KPI of one tenant or slice."""

    title: str
    level: str
    member: str
    kpi: str
    points: list[ReproductionPoint]


def draw_all(results: Reproduction, progress: Progress) -> dict[str, str]:
    """Returns each plot's title by its file's stem."""
    random = [p for p in results.first if p.policy == "random"]
    lt = [p for p in results.first if p.policy == "lt" or p.method == "exact"]
    plots: dict[str, tuple[str, Callable[[Path, str], None]]] = {
        "first-random-delay": ("Delay under random", partial(_curves, _first(random, _DELAYS))),
        "first-random-throughput": (
            "Throughput under random",
            partial(_curves, _first(random, _THROUGHPUT)),
        ),
        "first-lt-delay": ("Delay under the LT", partial(_curves, _first(lt, _DELAYS))),
        "first-lt-throughput": (
            "Throughput under the LT",
            partial(_curves, _first(lt, _THROUGHPUT)),
        ),
        "second-delay": ("Delay", partial(_curves, _second(results, "delay_s"))),
        "second-throughput": ("Throughput", partial(_curves, _second(results, "throughput_mbps"))),
        "second-isolation": (
            "Isolation from the other provider's load",
            partial(_isolation, results),
        ),
        "second-operations": ("Rate evaluations to build a table", partial(_operations, results)),
    }
    titles = {}
    for stem, (title, draw) in plots.items():
        titles[stem] = f"{title}: {'a slice of paper-single' if 'first' in stem else 'paper-multi'}"
        draw(results.folder / stem, titles[stem])
        progress("Drawing", len(titles), len(plots))
    return titles


def _first(points: list[ReproductionPoint], kpis: Sequence[str]) -> list[list[_Panel]]:
    powers = dict.fromkeys(point.sweep for point in points)
    return [
        [
            _Panel(f"{power} dBm", "slices", "s1", kpi, [p for p in points if p.sweep == power])
            for power in powers
        ]
        for kpi in kpis
    ]


def _second(results: Reproduction, kpi: str) -> list[list[_Panel]]:
    return [
        [
            _Panel(
                tenant, "tenants", tenant, kpi, [p for p in results.second if p.sweep == provider]
            )
            for tenant in results.second[0].figures.tenants
        ]
        for provider in dict.fromkeys(point.sweep for point in results.second)
    ]


def _drawing(stem: Path, size: tuple[float, float]) -> AbstractContextManager[Figure]:
    return drawing(stem.with_suffix(".png"), stem.with_suffix(".svg"), size=size)


def _curves(grid: list[list[_Panel]], stem: Path, title: str) -> None:
    rows = []
    with _drawing(stem, (13, 1 + 2.7 * len(grid))) as figure:
        every_axes = figure.subplots(len(grid), len(grid[0]), squeeze=False).ravel()
        for axes, panel in zip(every_axes, (panel for row in grid for panel in row), strict=True):
            swept = panel.points[0].sweep if isinstance(panel.points[0].sweep, str) else "sp1"
            handles = {}
            for index, (policy, method) in enumerate(dict.fromkeys(p[2:4] for p in panel.points)):
                points = [p for p in panel.points if p[2:4] == (policy, method)]
                loads = [point.load for point in points]
                values = [_value(point.figures, panel) for point in points]
                spreads = [_value(point.half_width, panel) for point in points]
                name = policy if policy == ZERO_INTERFERENCE else f"{policy}, {method}"
                style: dict[str, Any] = {
                    "color": colour(index),
                    "linestyle": _LINES.get(str(method), "-"),
                }
                if method == "simulation":
                    line = "none" if panel.level == "slices" else "-"
                    style |= {"yerr": spreads, "marker": "o", "linestyle": line, "zorder": 3}
                handles[name] = axes.errorbar(loads, values, **style)
                rows += [
                    [
                        panel.title,
                        panel.kpi,
                        swept,
                        p.load,
                        policy,
                        method,
                        value,
                        spread,
                        p.converged,
                    ]
                    for p, value, spread in zip(points, values, spreads, strict=True)
                ]
            axes.set(
                title=panel.title,
                xlabel=f"load of {swept} (flows/s)",
                ylabel=_AXIS_LABELS[panel.kpi],
            )
        figure.suptitle(title)
        legend_below(figure, list(handles.values()), list(handles))
    header = [
        "panel",
        "kpi",
        "swept",
        "load",
        "policy",
        "method",
        "value",
        "half_width",
        "converged",
    ]
    write_csv(stem.with_suffix(".csv"), header, rows)


def _value(figures: Any, panel: _Panel) -> Any:
    return figures and getattr(getattr(figures, panel.level)[panel.member], panel.kpi)


def _isolation(results: Reproduction, stem: Path, title: str) -> None:
    scores, kpis = results.isolation, ("add", "vdd", "atd", "vtd")
    tenants = list(scores["lt"][0].tenants)
    with _drawing(stem, (13, 4)) as figure:
        for axes, kpi in zip(figure.subplots(1, len(kpis)), kpis, strict=True):
            values = [
                [getattr(found.tenants[t], kpi) for t in tenants] for found, _ in scores.values()
            ]
            spreads = [
                [getattr(spread.tenants[t], kpi) for t in tenants] if spread else None
                for _, spread in scores.values()
            ]
            handles = grouped_bars(
                axes, tenants, values, spreads, bottom=float(kpi.startswith("a"))
            )
            axes.set_title(kpi.upper())
        figure.suptitle(title)
        legend_below(figure, handles, list(scores))
    rows = [
        [
            policy,
            t,
            *astuple(found.tenants[t]),
            *(astuple(spread.tenants[t]) if spread else [None] * 4),
        ]
        for policy, (found, spread) in scores.items()
        for t in tenants
    ]
    write_csv(
        stem.with_suffix(".csv"),
        ["policy", "tenant", *kpis, *(f"{k}_half_width" for k in kpis)],
        rows,
    )


def _operations(results: Reproduction, stem: Path, title: str) -> None:
    series: dict[str, Mapping[str, float]] = {
        "as the paper states": PAPER_OPERATIONS,
        "from the paper's formula": results.operations,
    }
    names = list(results.operations)
    with _drawing(stem, (6.5, 4)) as figure:
        axes = figure.subplots()
        handles = grouped_bars(
            axes, names, [[counts[n] for n in names] for counts in series.values()], [None, None]
        )
        for bars in handles:
            axes.bar_label(bars, fmt="%.3g")
        axes.set(yscale="log", ylim=(1e7, 1e10), title=title)
        # The usual labels of a log axis are mathtext, which our plots do not parse.
        axes.yaxis.set_major_formatter("{x:.0e}")
        legend_below(figure, handles, list(series))
    rows = [[name, PAPER_OPERATIONS[name], results.operations[name]] for name in names]
    write_csv(stem.with_suffix(".csv"), ["policy", "paper", "ours"], rows)
