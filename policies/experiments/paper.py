"""The results of a reproduction, set beside the paper's: claims, plots and a Markdown page.

Each plot is a PNG and an SVG, with the CSV behind it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analytic import Figures, IsolationFigures
from analytic.core.arrays import FloatArray
from analytic.core.files import write_csv, write_whole
from analytic.queueing.kpis import KPIS
from policies.jobs import Progress
from policies.scoring.diagnostics import is_below_bound

PAGE = "README.md"
POWERS_DBM = (33, 38, 43, 48)
ZERO_INTERFERENCE = "zero interference"
AGREEMENT_POINTS = 2.0
_LOW, _HIGH = 0, -1

# Quantity, powers in dBm, policy, the method that is set against simulation, and the percentage.
_ERRORS = (
    ("delay_s", (33,), "random", "algorithm1", 0.5),
    ("delay_s", (48,), "random", "algorithm1", 6.0),
    ("delay_s", (33,), "random", "averaged-interference", 0.7),
    ("delay_s", (48,), "random", "averaged-interference", 15.3),
    ("throughput_mbps", POWERS_DBM, "random", "algorithm1", 0.5),
    ("throughput_mbps", POWERS_DBM, "random", "averaged-interference", 0.5),
    ("delay_s", (33,), "lt", "algorithm1", 0.8),
    ("delay_s", (48,), "lt", "algorithm1", 2.2),
    ("throughput_mbps", POWERS_DBM, "lt", "algorithm1", 0.6),
)
_GAINS = (("delay_s", (33,), 0.9), ("delay_s", (48,), 20.9), ("throughput_mbps", POWERS_DBM, 0.1))

# Swept provider, quantity, comparison, and a provider or tenant: the paper's percentage.
_SECOND = {
    ("sp1", "delay_s", "ideal", "sp2"): 13.1,
    ("sp1", "delay_s", "ideal", "sp1"): 14.7,
    ("sp1", "delay_s", "growth", "sp2"): 24.8,
    ("sp1", "delay_s", "gain", "sp2/mvno1"): 12.0,
    ("sp1", "delay_s", "gain", "sp2/mvno2"): 19.0,
    ("sp1", "delay_s", "gain", "sp1"): 13.5,
    ("sp1", "throughput_mbps", "ideal", "sp2"): 0.5,
    ("sp1", "throughput_mbps", "growth", "sp2/mvno1"): 1.7,
    ("sp1", "throughput_mbps", "growth", "sp2/mvno2"): 1.2,
    ("sp1", "throughput_mbps", "gain", "sp2/mvno1"): 0.8,
    ("sp1", "throughput_mbps", "gain", "sp2/mvno2"): 1.2,
    ("sp2", "delay_s", "ideal", "sp1"): 20.1,
    ("sp2", "delay_s", "growth", "sp1/mvno1"): 23.4,
    ("sp2", "delay_s", "growth", "sp1/mvno2"): 33.8,
    ("sp2", "delay_s", "gain", "sp1/mvno1"): 12.8,
    ("sp2", "delay_s", "gain", "sp1/mvno2"): 12.3,
    ("sp2", "throughput_mbps", "ideal", "sp1"): 1.8,
    ("sp2", "throughput_mbps", "growth", "sp1/mvno1"): 2.9,
    ("sp2", "throughput_mbps", "growth", "sp1/mvno2"): 4.1,
    ("sp2", "throughput_mbps", "gain", "sp1"): 1.8,
}
# The policy and the end of the sweep that is measured, those it is set against, and the words.
_COMPARISONS = {
    "ideal": (
        ("random", _LOW),
        (ZERO_INTERFERENCE, _LOW),
        "worse than zero interference, at the lowest load",
    ),
    "growth": (("random", _HIGH), ("random", _LOW), "worse at the highest load than at the lowest"),
    "gain": (("lt", _HIGH), ("random", _HIGH), "better under the LT, at the highest load"),
}
PAPER_OPERATIONS = {"lt": 5.22e7, "exhaustive": 2.86e9}

_CLAIM_HEADER = ["quantity", "paper", "ours", f"within {AGREEMENT_POINTS:g} points"]
_CURVE_HEADER = ["panel", "kpi", "swept", "load", "policy", "method", "value", "half_width"]
_LINES = {"algorithm1": "--", "averaged-interference": ":", "zero-interference": ":"}


class Effort(NamedTuple):
    """How much work a reproduction spent on the paper's first and second scenario.

    Attributes:
        first_points: Loads in each curve of the first scenario.
        first_flows: Flows in each of its simulations.
        second_points: Loads in each sweep of the second scenario.
        second_flows: Flows in each of its simulations.
        table_method: How its "lt" and "exhaustive" were scored: "exact" or "simulation".
    """

    first_points: int
    first_flows: int
    second_points: int
    second_flows: int
    table_method: str


class Claim(NamedTuple):
    """A percentage that the paper states, beside the same quantity from a reproduction.

    Attributes:
        quantity: What is compared, in words.
        paper_percent: The paper's figure, in percent.
        our_percent: The reproduction's figure, in percent.
    """

    quantity: str
    paper_percent: float
    our_percent: float

    @property
    def agrees(self) -> bool:
        """Whether the two are within 2 percentage points."""
        return abs(self.our_percent - self.paper_percent) <= AGREEMENT_POINTS


class ReproductionPoint(NamedTuple):
    """One point of a curve in a reproduction.

    Attributes:
        sweep: The curve's base station power in dBm in the first scenario, and the provider whose
            load is swept in the second.
        load: The swept provider's flows per second.
        policy: The policy's name, or "zero interference".
        method: How it was scored.
        figures: The result.
        half_width: Half the width of each figure's 95% confidence interval, if it was simulated.
        converged: False if a solver stopped early, or a simulation found two regimes.
    """

    sweep: int | str
    load: float
    policy: str
    method: str
    figures: Figures
    half_width: Figures | None
    converged: bool


@dataclass(frozen=True)
class Reproduction:
    """The paper's experiments, redone, as `reproduce` returns them.

    Attributes:
        folder: Where the page and the plots are.
        effort: The numbers of loads and of simulated flows.
        first: The points of the first scenario, "paper-single", by rising load within a curve.
        second: The same for the second, "paper-multi".
        isolation: By policy, the second scenario's isolation KPIs, and their half-widths if they
            were simulated.
        operations: By policy, the rate evaluations that building its table takes.
        first_claims: The paper's percentages for the first scenario, beside ours.
        second_claims: The same for the second. Its channel layout was fitted to them, so agreement
            is no independent check.
        quick: Whether it was a quick run, whose figures are noisy.
    """

    folder: Path
    effort: Effort
    first: list[ReproductionPoint]
    second: list[ReproductionPoint]
    isolation: dict[str, tuple[IsolationFigures, IsolationFigures | None]]
    operations: dict[str, int]
    first_claims: list[Claim] = field(default_factory=list)
    second_claims: list[Claim] = field(default_factory=list)
    quick: bool = False


def first_claims(points: Sequence[ReproductionPoint]) -> Iterator[Claim]:
    """Each is a mean over the loads, and over the powers where it names several."""

    def values(key: str, powers: Sequence[int], policy: str, method: str) -> FloatArray:
        curve = [p for p in points if (p.policy, p.method) == (policy, method)]
        return np.array([getattr(p.figures.network, key) for p in curve if p.sweep in powers])

    for key, powers, policy, method, stated in _ERRORS:
        ratio = values(key, powers, policy, method) / values(key, powers, policy, "simulation")
        words = f"{KPIS[key].label} under {policy}, {_at(powers)}: {method} against simulation"
        yield Claim(words, stated, 100 * float(np.abs(ratio - 1).mean()))
    for key, powers, stated in _GAINS:
        ratio = values(key, powers, "lt", "exact") / values(key, powers, "random", "exact")
        words = f"{KPIS[key].label} better under the LT than random, {_at(powers)}"
        yield Claim(words, stated, _gain_percent(key, ratio))


def second_claims(points: Sequence[ReproductionPoint]) -> Iterator[Claim]:
    """Where the paper gives one figure for both of a provider's tenants, ours is their mean."""

    def values(sweep: str, key: str, owner: str, policy: str, end: int) -> FloatArray:
        point = [p for p in points if (p.sweep, p.policy) == (sweep, policy)][end]
        tenants = point.figures.tenants
        return np.array([getattr(tenants[name], key) for name in tenants if name.startswith(owner)])

    for (sweep, key, comparison, owner), stated in _SECOND.items():
        measured, against, words = _COMPARISONS[comparison]
        ratio = values(sweep, key, owner, *measured) / values(sweep, key, owner, *against)
        gain = _gain_percent(key, ratio)
        quantity = f"{sweep} swept: {KPIS[key].label} of {owner} {words}"
        yield Claim(quantity, stated, gain if comparison == "gain" else -gain)


def _gain_percent(key: str, ratio: FloatArray) -> float:
    """Less delay and more throughput are gains."""
    growth = 100 * float(ratio.mean() - 1)
    return -growth if key == "delay_s" else growth


def _at(powers: Sequence[int]) -> str:
    return f"{powers[0]} dBm" if len(powers) == 1 else "all powers"


_Points = list[ReproductionPoint]


def write_page(results: Reproduction, progress: Progress) -> None:
    effort = results.effort
    paragraphs = [
        "# The paper's numbers beside ours",
        "Hashemian and Ashtiani, *Analytical Modeling and Improvement of Interference-Coupled RAN "
        "Slicing*, arXiv 2208.07045.",
        verdict(results),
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
        lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
        paragraphs += [f"## {title}", "\n".join(lines)]
    plots = _plots(results)
    for done, (stem, (title, draw)) in enumerate(plots.items(), 1):
        title += ": a slice of paper-single" if stem.startswith("first") else ": paper-multi"
        draw(results.folder / stem, title)
        progress("Drawing", done, len(plots))
        paragraphs += [f"## {title}", f"![{title}]({stem}.png)"]
        paragraphs.append(f"[SVG]({stem}.svg), [CSV]({stem}.csv)")
    write_whole(results.folder / PAGE, "\n\n".join(paragraphs) + "\n")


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
        "First scenario": (_CLAIM_HEADER, [*map(_cells, results.first_claims)]),
        "Second scenario": (_CLAIM_HEADER, [*map(_cells, results.second_claims)]),
        "Operation counts": (["table", "paper", "from its formula"], counts),
    }


def _cells(claim: Claim) -> list[str]:
    percents = f"{claim.paper_percent:.1f}%", f"{claim.our_percent:.1f}%"
    return [claim.quantity, *percents, "yes" if claim.agrees else "NO"]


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
        powers = _grouped(points, "sweep").items()
        grid = [[_Panel(f"{dbm} dBm", "sp1", None, k, at) for dbm, at in powers] for k in kpis]
        return partial(_draw_curves, grid)

    def second(kpi: str) -> Callable[[Path, str], None]:
        grid = [
            [_Panel(name, str(provider), name, kpi, points) for name in points[0].figures.tenants]
            for provider, points in _grouped(results.second, "sweep").items()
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


def _grouped(points: _Points, *fields: str) -> dict[Any, _Points]:
    key = attrgetter(*fields)
    return {value: [p for p in points if key(p) == value] for value in map(key, points)}


def _pictures(stem: Path) -> list[Path]:
    return [stem.with_suffix(".png"), stem.with_suffix(".svg")]


def _draw_curves(grid: list[list[_Panel]], stem: Path, title: str) -> None:
    # Imported here, because matplotlib takes a second to load.
    from ranslice_gym.rendering.plots import colour, drawing, legend_below

    rows = []
    with drawing(*_pictures(stem), size=(13, 1 + 2.7 * len(grid))) as figure:
        every_axes = figure.subplots(len(grid), len(grid[0]), squeeze=False).ravel()
        for axes, panel in zip(every_axes, (panel for row in grid for panel in row), strict=True):
            handles, curves = {}, _grouped(panel.points, "policy", "method")
            place = panel.title, panel.kpi, panel.swept
            for index, ((policy, method), points) in enumerate(curves.items()):
                loads = [point.load for point in points]
                values = [panel.value(point.figures) for point in points]
                spreads = [panel.value(point.half_width) for point in points]
                style: dict[str, Any] = {"linestyle": _LINES.get(method, "-")}
                if method == "simulation":
                    style["linestyle"] = "-" if panel.tenant else "none"
                    below = np.min(np.array([spreads, values]), 0)
                    style |= {"yerr": [below, spreads], "marker": "o", "zorder": 3}
                name = policy if policy == ZERO_INTERFERENCE else f"{policy}, {method}"
                handles[name] = axes.errorbar(loads, values, color=colour(index), **style)
                rows += [
                    [*place, point.load, policy, method, value, spread, point.converged]
                    for point, value, spread in zip(points, values, spreads, strict=True)
                ]
            axes.set(title=panel.title, ylabel=KPIS[panel.kpi].heading)
            axes.set_xlabel(f"load of {panel.swept} (flows/s)")
        figure.suptitle(title)
        legend_below(figure, list(handles.values()), list(handles))
    write_csv(stem.with_suffix(".csv"), [*_CURVE_HEADER, "converged"], rows)


def _draw_isolation(results: Reproduction, stem: Path, title: str) -> None:
    from ranslice_gym.rendering.plots import drawing, grouped_bars, legend_below

    scores, kpis = results.isolation, ("add", "vdd", "atd", "vtd")
    means, errors = zip(*scores.values(), strict=True)
    tenants = list(means[0].tenants)
    with drawing(*_pictures(stem), size=(13, 4)) as figure:
        for axes, kpi in zip(figure.subplots(1, len(kpis)), kpis, strict=True):
            values = [[getattr(mean.tenants[t], kpi) for t in tenants] for mean in means]
            spreads = [[getattr(e.tenants[t], kpi) if e else 0 for t in tenants] for e in errors]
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
    from ranslice_gym.rendering.plots import drawing, grouped_bars, legend_below

    names = list(results.operations)
    stated, ours = [PAPER_OPERATIONS[name] for name in names], list(results.operations.values())
    with drawing(*_pictures(stem), size=(6.5, 4)) as figure:
        axes = figure.subplots()
        handles = grouped_bars(axes, names, [stated, ours], [[0, 0]] * 2)
        for bars in handles:
            axes.bar_label(bars, fmt="%.3g")
        axes.set(yscale="log", ylim=(1e7, 1e10), title=title)
        # The usual labels of a log axis are mathtext, which our plots do not parse.
        axes.yaxis.set_major_formatter("{x:.0e}")
        legend_below(figure, handles, ["as the paper states", "from the paper's formula"])
    rows = zip(names, stated, ours, strict=True)
    write_csv(stem.with_suffix(".csv"), ["policy", "paper", "ours"], rows)
