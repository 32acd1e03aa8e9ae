"""Plots of scores. Importing this module loads matplotlib."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.lines import Line2D

from analytic import Scenario
from analytic.core.arrays import FloatArray
from analytic.core.number_text import number
from analytic.queueing.kpis import HEADLINE_KPIS, KPIS
from policies.scoring.files import heading, label, task_words
from policies.scoring.scores import Capacity, IsolationScore, Score
from policies.toolkit.base import Gap
from policies.toolkit.config import Keywords
from ranslice_gym.rendering.plots import (
    colour,
    drawing,
    finite,
    grouped_bars,
    label_rows,
    legend_below,
    line_style,
    title_above,
)

_MOST_PANELS = 8
# Bars in a panel, beyond which their values stand upright, and beyond which they would overlap.
_MOST_LEVEL_VALUES, _MOST_VALUES = 4, 48


def plot_scores(
    path: Path, scenario: Scenario, scores: Sequence[Score], keywords: Keywords
) -> None:
    """The cost and any SLA violations of the whole network, then each tenant's KPIs."""
    tenants = list(scores[0].tenants)
    has_sla = any(score.sla_violations for score in scores)
    widths = [_panel_inches(len(scores))] + ([_panel_inches(2 * len(scores))] if has_sla else [])
    widths += [_panel_inches(len(scores) * len(tenants))] * len(HEADLINE_KPIS)
    with drawing(path, size=(sum(widths), 4.6)) as figure:
        panels = figure.subplots(1, len(widths), width_ratios=widths)
        names = [f"{label(score)}, {score.method}" for score in scores]
        handles: list[BarContainer | Line2D] = [*_draw_costs(panels[0], scores)]
        if gap := scores[0].gap:
            handles.append(panels[0].axhline(gap.optimal_cost, linestyle="--", color="black", lw=1))
            idling = " with idling" if isinstance(gap, Gap) and gap.idle else ""
            names.append(f"optimum{idling}: {number(gap.optimal_cost, digits=4)}")
        if has_sla:
            _draw_violations(panels[1], scores)
        by_tenant = panels[-len(HEADLINE_KPIS) :]
        errors = [score.half_width for score in scores]
        for axes, (key, kpi) in zip(by_tenant, HEADLINE_KPIS.items(), strict=True):
            values = [[getattr(s.tenants[tenant], key) for tenant in tenants] for s in scores]
            spreads = [[getattr(w.tenants[t], key) if w else 0 for t in tenants] for w in errors]
            _bars_with_values(axes, tenants, values, spreads)
            axes.set_ylabel(kpi.heading)
        title_above(figure, heading(scenario, scores, keywords))
        legend_below(figure, handles, names)


def _panel_inches(bars: int) -> float:
    return 3.0 if bars <= _MOST_LEVEL_VALUES else max(3.0, 1 + 0.14 * min(bars, _MOST_VALUES))


def _draw_costs(axes: Axes, scores: Sequence[Score]) -> list[BarContainer]:
    costs = [[score.isolation_cost] for score in scores]
    spreads = [[s.half_width.isolation_cost if s.half_width else 0.0] for s in scores]
    axes.set_ylabel("isolation cost (1 is no interference)")
    return _bars_with_values(axes, ["network"], costs, spreads, bottom=1, digits=4)


def _draw_violations(axes: Axes, scores: Sequence[Score]) -> None:
    has_worst = all(score.worst_tenant for score in scores)
    groups = ["tenants' mean", "worst tenant"] if has_worst else ["tenants' mean"]
    shares = [[score.sla_violations, score.worst_tenant][: len(groups)] for score in scores]
    values = [[100 * share.value if share else math.nan for share in row] for row in shares]
    spreads = [[100 * ((share and share.half_width) or 0.0) for share in row] for row in shares]
    _bars_with_values(axes, groups, values, spreads)
    axes.set_ylabel("SLA violations (% of flows late or blocked)")


def _bars_with_values(
    axes: Axes,
    groups: Sequence[str],
    values: Sequence[Sequence[float]],
    half_widths: Sequence[Sequence[float]],
    bottom: float = 0.0,
    digits: int = 3,
) -> list[BarContainer]:
    """An infinite value has no bar, so its text alone tells it from a zero."""
    handles = grouped_bars(axes, groups, values, half_widths, bottom)
    count = len(groups) * len(values)
    is_upright = count > _MOST_LEVEL_VALUES
    axes.margins(y=0.18 if is_upright else 0.08)
    axes.set_xlim(-0.5, len(groups) - 0.5)
    for bars, series, spreads in zip(handles, values, half_widths, strict=True):
        tops = np.maximum(series + np.nan_to_num(finite(spreads)), bottom)
        for bar, value, top in zip(bars, series, tops, strict=True):
            if math.isinf(value) or (count <= _MOST_VALUES and not math.isnan(value)):
                axes.annotate(
                    number(value, digits=digits),
                    (bar.get_center()[0], top if math.isfinite(top) else bottom),
                    (0, 3),
                    textcoords="offset points",
                    ha="center",
                    va="bottom",
                    rotation=90 if is_upright else 0,
                    size=8,
                )
    if not (np.array(values) < bottom).any():
        # A wide confidence interval must not open up room for a negative share.
        axes.set_ylim(bottom=bottom)
    return handles


def plot_sweeps(path: Path, scenario: Scenario, results: Sequence[IsolationScore]) -> None:
    """A row per swept provider, and in it each tenant's delay."""
    loads = dict(list(results[0].loads.items())[:_MOST_PANELS])
    tenants = list(results[0].tenants)[:_MOST_PANELS]
    with drawing(path, size=(max(7, 3.3 * len(tenants)), 1.2 + 2.9 * len(loads))) as figure:
        grid = figure.subplots(len(loads), len(tenants), squeeze=False)
        for (row, column), axes in np.ndenumerate(grid):
            provider, tenant, handles = list(loads)[row], tenants[column], []
            for index, result in enumerate(results):
                sweep = result.sweeps[provider]
                delays_s = finite([point.tenants[tenant].delay_s for point in sweep])
                widths = [point.half_width for point in sweep]
                spread = finite([w.tenants[tenant].delay_s if w else np.nan for w in widths])
                handles += _curve(axes, index, loads[provider], delays_s, spread)
            axes.set(title=tenant, xlabel=f"load of {provider} (flows/s)")
            axes.set_ylabel(KPIS["delay_s"].heading)
        is_cut = len(loads) < len(results[0].loads) or len(tenants) < len(results[0].tenants)
        title = scenario.name + task_words(next(iter(results[0].sweeps.values())))
        cut = f" (the first {_MOST_PANELS} tenants and sweeps)" if is_cut else ""
        title_above(figure, title + cut)
        legend_below(figure, handles, [f"{label(result)}, {result.method}" for result in results])


def plot_capacities(path: Path, title: str, results: Sequence[Capacity]) -> None:
    """Each policy's violations against the load, and its interval on the line of the limit."""
    limit, handles = 100 * results[0].max_violations, list[Line2D]()
    with drawing(path, size=(9, 5.2)) as figure:
        axes = figure.subplots()
        for index, result in enumerate(results):
            values = 100 * np.array([each.value for each in result.violations])
            spread = 100 * finite([each.half_width or 0.0 for each in result.violations])
            handles += _curve(axes, index, result.multiples, values, spread)
            interval = finite([result.low, result.high])
            axes.plot(interval, [limit, limit], "|-", color=colour(index), lw=3, ms=10)
        handles.append(axes.axhline(limit, linestyle="--", color="black", lw=1))
        highest = max(100 * each.value for result in results for each in result.violations)
        least = max(min(100 * each.value for each in result.violations) for result in results)
        base = f"{number(results[0].base_mbps, digits=3)} Mbit/s"
        axes.set_xlabel(f"multiple of that load, which offers {base}")
        axes.set_ylabel("late or blocked flows (%)")
        axes.set_ylim(0, 1.1 * max(min(highest, 4 * limit), least, limit))
        names = [f"{label(result)}: {number(result.multiple, digits=3)}" for result in results]
        title_above(figure, title)
        legend_below(figure, handles, [*names, f"limit: {limit:g}%"])


def _curve(
    axes: Axes, index: int, x: list[float], y: FloatArray, spread: FloatArray
) -> list[Line2D]:
    """With its confidence interval as a band."""
    lines = axes.plot(x, y, marker="o", **line_style(index))
    axes.fill_between(x, (y - spread).clip(0), y + spread, color=colour(index), alpha=0.2, lw=0)
    return lines


def plot_calibration(path: Path, name: str, cells: Mapping[str, Mapping[str, Any]]) -> None:
    """A row for each cell, shaded unless it fits."""
    units = {"utilisation": ("PRB utilisation (%)", 100), "throughput": ("user's Mbit/s", 1)}
    marks = {"measured": ("black", "|", 160), "before": ("grey", "x", 20), "after": ("C0", "o", 25)}
    with drawing(path, size=(10, min(2 + 0.22 * len(cells), 40))) as figure:
        for axes, key in zip(figure.subplots(1, 2), units, strict=True):
            (heading, scale), handles = units[key], list[object]()
            for stage, (shade, marker, size) in marks.items():
                values = [scale * cell[key][stage] for cell in cells.values()]
                handles.append(axes.scatter(values, range(len(cells)), size, shade, marker=marker))
            for row in np.flatnonzero([cell["verdict"] != "fits" for cell in cells.values()]):
                axes.axhspan(row - 0.5, row + 0.5, color=colour(4), alpha=0.15, lw=0)
            axes.set(xlabel=heading + " was not measured" * all(np.isnan(values)), xlim=(0, None))
            label_rows(axes, list(cells))
        title = f"{name}, on the days that were not fitted on. Shaded cells do not fit."
        title_above(figure, title)
        legend_below(figure, handles, ["measured", "simulated before the fit", "and after it"])
