"""A reproduction as a Markdown page: the paper's numbers beside ours, and the plots.

Each plot is a PNG and an SVG, with the CSV behind it. Importing this module loads matplotlib.
"""

from collections.abc import Callable, Iterable
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from analytic import Figures
from analytic.core.files import write_csv, write_whole
from policies.experiments.paper.results import (
    AGREEMENT_POINTS,
    PAGE,
    PAPER_OPERATIONS,
    ZERO_INTERFERENCE,
    Claim,
    Reproduction,
    ReproductionPoint,
)
from policies.jobs import Progress
from policies.scoring.diagnostics import is_below_bound
from ranslice_gym.rendering.plots import colour, drawing, grouped_bars, legend_below

_Points = list[ReproductionPoint]
_Key = TypeVar("_Key")

_CLAIM_HEADER = ["quantity", "paper", "ours", f"within {AGREEMENT_POINTS:g} points"]
_CURVE_HEADER = ["panel", "kpi", "swept", "load", "policy", "method", "value", "half_width"]
_AXIS_LABELS = {
    "delay_s": "delay (s)",
    "waiting_s": "waiting (s)",
    "service_s": "service (s)",
    "throughput_mbps": "throughput (Mbit/s)",
}
_LINES = {"algorithm1": "--", "averaged-interference": ":", "zero-interference": ":"}


def write_page(results: Reproduction, progress: Progress) -> None:
    effort = results.effort
    lines = [
        "# The paper's numbers beside ours",
        "",
        "Hashemian and Ashtiani, *Analytical Modeling and Improvement of Interference-Coupled RAN "
        "Slicing*, arXiv 2208.07045.",
        "",
        verdict(results),
        "",
        f"The paper does not give the first scenario's loads. Ours are {effort.first_points} from "
        f"{results.first[0].load:g} to {results.first[-1].load:g} flows/s, with "
        f"{effort.first_flows:,} flows per simulation. The second scenario has "
        f"{effort.second_points} loads per sweep and "
        f"{effort.second_flows:,} flows per simulation; its LT and exhaustive results are by the "
        f"method `{effort.table_method}`. Noise is 30 dB above what the paper states. "
        "Error bars are 95% confidence intervals. "
        "Simulations share one seed, so they err together.",
    ]
    for title, (header, rows) in claim_tables(results).items():
        lines += ["", f"## {title}", ""]
        lines += [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    plots = _plots(results)
    for done, (stem, (title, draw)) in enumerate(plots.items(), 1):
        title += ": a slice of paper-single" if stem.startswith("first") else ": paper-multi"
        draw(results.folder / stem, title)
        progress("Drawing", done, len(plots))
        lines += ["", f"## {title}", "", f"![{title}]({stem}.png)"]
        lines += ["", f"[SVG]({stem}.svg), [CSV]({stem}.csv)"]
    write_whole(results.folder / PAGE, "\n".join(lines) + "\n")


def verdict(results: Reproduction) -> str:
    claims, points = results.second_claims, results.first + results.second
    sentences = [
        f"{sum(claim.agrees for claim in claims)} of the second scenario's {len(claims)} "
        f"percentages are within {AGREEMENT_POINTS:g} points.",
        "The second scenario's channel layout was fitted to the paper's twenty percentages, so "
        "agreement with them is no independent check.",
    ]
    if results.quick:
        sentences.append("This was a quick run, so its figures are noisy.")
    if unsettled := sum(not point.converged for point in points):
        sentences.append(f"Solves that did not converge, as the CSVs mark: {unsettled}.")
    if too_good := sum(is_below_bound(p.method, p.figures.isolation_cost) for p in points):
        sentences.append(
            f"Algorithm 1 fell below the zero-interference bound at {too_good} points."
        )
    return "\n".join(sentences)


def claim_tables(results: Reproduction) -> dict[str, tuple[list[str], list[list[str]]]]:
    counts = [
        [name, f"{PAPER_OPERATIONS[name]:.2e}", f"{ours:,}"]
        for name, ours in results.operations.items()
    ]
    return {
        "First scenario": (_CLAIM_HEADER, _claim_rows(results.first_claims)),
        "Second scenario": (_CLAIM_HEADER, _claim_rows(results.second_claims)),
        "Operation counts": (["table", "paper", "from its formula"], counts),
    }


def _claim_rows(claims: Iterable[Claim]) -> list[list[str]]:
    return [
        [
            c.quantity,
            f"{c.paper_percent:.1f}%",
            f"{c.our_percent:.1f}%",
            "yes" if c.agrees else "NO",
        ]
        for c in claims
    ]


class _Panel(NamedTuple):
    """Curves against load, of one KPI of one tenant, or with none of the first slice."""

    title: str
    swept: str
    tenant: str | None
    kpi: str
    points: _Points

    def value(self, figures: Figures | None) -> float | None:
        if figures is None:
            return None
        kpis = figures.tenants[self.tenant] if self.tenant else figures.slices["s1"]
        return getattr(kpis, self.kpi)


def _plots(results: Reproduction) -> dict[str, tuple[str, Callable[[Path, str], None]]]:
    """By its files' stem, each plot's title and what draws it."""

    def first(points: _Points, *kpis: str) -> Callable[[Path, str], None]:
        powers = _grouped(points, lambda point: point.sweep).items()
        grid = [[_Panel(f"{dbm} dBm", "sp1", None, k, at) for dbm, at in powers] for k in kpis]
        return partial(_draw_curves, grid)

    def second(kpi: str) -> Callable[[Path, str], None]:
        grid = [
            [_Panel(name, str(provider), name, kpi, points) for name in points[0].figures.tenants]
            for provider, points in _grouped(results.second, lambda point: point.sweep).items()
        ]
        return partial(_draw_curves, grid)

    random = [point for point in results.first if point.policy == "random"]
    lt = [point for point in results.first if point.policy == "lt" or point.method == "exact"]
    delays = "delay_s", "waiting_s", "service_s"
    isolation, operations = partial(_draw_isolation, results), partial(_draw_operations, results)
    return {
        "first-random-delay": ("Delay under random", first(random, *delays)),
        "first-random-throughput": ("Throughput under random", first(random, "throughput_mbps")),
        "first-lt-delay": ("Delay under the LT", first(lt, *delays)),
        "first-lt-throughput": ("Throughput under the LT", first(lt, "throughput_mbps")),
        "second-delay": ("Delay", second("delay_s")),
        "second-throughput": ("Throughput", second("throughput_mbps")),
        "second-isolation": ("Isolation from the other provider's load", isolation),
        "second-operations": ("Rate evaluations to build a table", operations),
    }


def _grouped(points: _Points, key: Callable[[ReproductionPoint], _Key]) -> dict[_Key, _Points]:
    groups: dict[_Key, _Points] = {}
    for point in points:
        groups.setdefault(key(point), []).append(point)
    return groups


def _pictures(stem: Path) -> list[Path]:
    return [stem.with_suffix(".png"), stem.with_suffix(".svg")]


def _draw_curves(grid: list[list[_Panel]], stem: Path, title: str) -> None:
    rows = []
    with drawing(*_pictures(stem), size=(13, 1 + 2.7 * len(grid))) as figure:
        every_axes = figure.subplots(len(grid), len(grid[0]), squeeze=False).ravel()
        for axes, panel in zip(every_axes, (panel for row in grid for panel in row), strict=True):
            handles, curves = {}, _grouped(panel.points, lambda point: (point.policy, point.method))
            for index, ((policy, method), points) in enumerate(curves.items()):
                loads = [point.load for point in points]
                values = [panel.value(point.figures) for point in points]
                spreads = [panel.value(point.half_width) for point in points]
                style = {"color": colour(index), "linestyle": _LINES.get(method, "-")}
                bars = {}
                if method == "simulation":
                    style["linestyle"] = "-" if panel.tenant else "none"
                    bars = {"yerr": spreads, "marker": "o", "zorder": 3}
                name = policy if policy == ZERO_INTERFERENCE else f"{policy}, {method}"
                handles[name] = axes.errorbar(loads, values, **style, **bars)
                place = panel.title, panel.kpi, panel.swept
                for point, value, spread in zip(points, values, spreads, strict=True):
                    rows.append(
                        [*place, point.load, policy, method, value, spread, point.converged]
                    )
            axes.set(title=panel.title, ylabel=_AXIS_LABELS[panel.kpi])
            axes.set_xlabel(f"load of {panel.swept} (flows/s)")
        figure.suptitle(title)
        legend_below(figure, list(handles.values()), list(handles))
    write_csv(stem.with_suffix(".csv"), [*_CURVE_HEADER, "converged"], rows)


def _draw_isolation(results: Reproduction, stem: Path, title: str) -> None:
    scores, kpis = results.isolation, ("add", "vdd", "atd", "vtd")
    tenants = list(scores["lt"][0].tenants)
    with drawing(*_pictures(stem), size=(13, 4)) as figure:
        for axes, kpi in zip(figure.subplots(1, len(kpis)), kpis, strict=True):
            values = [
                [getattr(mean.tenants[t], kpi) for t in tenants] for mean, _ in scores.values()
            ]
            spreads = [
                [getattr(spread.tenants[t], kpi) for t in tenants] if spread else None
                for _, spread in scores.values()
            ]
            bottom = 1.0 if kpi in ("add", "atd") else 0.0
            handles = grouped_bars(axes, tenants, values, spreads, bottom=bottom)
            axes.set_title(kpi.upper())
        figure.suptitle(title)
        legend_below(figure, handles, list(scores))
    rows = []
    for policy, (mean, spread) in scores.items():
        for tenant in tenants:
            half_widths = astuple(spread.tenants[tenant]) if spread else (None,) * len(kpis)
            rows.append([policy, tenant, *astuple(mean.tenants[tenant]), *half_widths])
    header = ["policy", "tenant", *kpis, *(f"{kpi}_half_width" for kpi in kpis)]
    write_csv(stem.with_suffix(".csv"), header, rows)


def _draw_operations(results: Reproduction, stem: Path, title: str) -> None:
    names = list(results.operations)
    stated, ours = [PAPER_OPERATIONS[name] for name in names], list(results.operations.values())
    with drawing(*_pictures(stem), size=(6.5, 4)) as figure:
        axes = figure.subplots()
        handles = grouped_bars(axes, names, [stated, ours], [None, None])
        for bars in handles:
            axes.bar_label(bars, fmt="%.3g")
        axes.set(yscale="log", ylim=(1e7, 1e10), title=title)
        # The usual labels of a log axis are mathtext, which our plots do not parse.
        axes.yaxis.set_major_formatter("{x:.0e}")
        legend_below(figure, handles, ["as the paper states", "from the paper's formula"])
    rows = zip(names, stated, ours, strict=True)
    write_csv(stem.with_suffix(".csv"), ["policy", "paper", "ours"], rows)
