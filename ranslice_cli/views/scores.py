"""Scores, capacities, benchmarks and episodes as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

from analytic import Scenario
from analytic.core.number_text import number, percent
from analytic.queueing.isolation import ISOLATION_KPIS
from analytic.queueing.kpis import HEADLINE_KPIS, KPIS, Kpi
from policies import Capacity, IsolationScore, Score, TrainingRun
from policies.experiments.benchmarking import BenchmarkRow, Interval, by_scenario, row_label
from policies.scoring.files import MODEL_NAMES, heading, label, task_words
from policies.scoring.scores import Regime, WorstTenant
from policies.toolkit.base import ControlGap, Estimate, Gap
from ranslice_cli.terminal import print_table
from ranslice_cli.views.planning import print_headroom
from ranslice_gym.traffic.options import has_daily_load

_CELL_KPIS = {
    "violations": KPIS["violations"],
    "tenant_mean_delay_s": KPIS["delay_s"],
    "tenant_mean_blocking": KPIS["blocking"],
    "throughput_mbps": KPIS["throughput_mbps"],
    "prb_utilisation": KPIS["prb_utilisation"],
}
_MOST_CELLS = 8


def sweep_notes(scenario: Scenario) -> list[str]:
    notes = [
        f"{p.name} is swept from {p.load_range[0]:g} to {p.load_range[1]:g} flows/s."
        for p in scenario.providers
    ]
    if len(scenario.providers) == 1:
        notes.append("It is the only provider, so the isolation KPIs follow its own load.")
    return notes


def print_scores(
    scenario: Scenario, scores: Sequence[Score], keywords: Mapping[str, object]
) -> None:
    summaries = [_summary(scenario, score, "first") for score in scores]
    header = list(dict.fromkeys(name for summary in summaries for name in summary))
    rows = [
        [label(score), *(summary.get(name, "") for name in header)]
        for score, summary in zip(scores, summaries, strict=True)
    ]
    print_table(heading(scenario, scores, keywords), ["policy", *header], rows, text_columns=2)
    _print_regimes(scores)
    for title in dict.fromkeys(kpi.table for kpi in KPIS.values() if kpi.table):
        _print_by_tenant(title, scores)
    _print_by_cell(scores)
    _print_notes(scores, _gap_notes(scores[0].gap))


def print_isolation(scenario: Scenario, scores: Sequence[IsolationScore]) -> None:
    rows = [
        [tenant, label(score), _method(score), *_cells(score, ISOLATION_KPIS, "tenants", tenant)]
        for tenant in scores[0].tenants
        for score in scores
    ]
    title = f"{scenario.name}: isolation KPIs (ideally 1, 0, 1, 0){task_words(_points(scores[0]))}"
    header = ["tenant", "policy", "method", *_two_lines(ISOLATION_KPIS)]
    print_table(title, header, rows, text_columns=3)
    _print_notes(scores, sweep_notes(scenario))


def print_run(run: TrainingRun) -> None:
    """A column per policy, so that it fits a terminal."""
    scenario = run.network.scenario
    columns = []
    for score, swept in zip_longest(run.scores, run.isolation):
        column = _summary(scenario, score, run.scores[0].policy)
        cells = _cells(score, HEADLINE_KPIS, "network")
        column |= zip(_two_lines(HEADLINE_KPIS), cells, strict=True)
        if swept:
            cells = _cells(swept, ISOLATION_KPIS, "mean")
            column |= zip(_two_lines(ISOLATION_KPIS), cells, strict=True)
        columns.append(column)
    rows = [
        [name.replace("\n", " "), *cells]
        for name in dict.fromkeys(name for column in columns for name in column)
        if any(cells := [column.get(name, "") for column in columns])
    ]
    print_table(heading(scenario, run.scores, run.settings), ["", *map(label, run.scores)], rows)
    notes = _gap_notes(run.scores[0].gap) + (sweep_notes(scenario) if run.isolation else [])
    if run.settings["measured_load"]:
        notes += ["These are the days of the training. Score others with: ranslice evaluate --days"]
    changes = any(run.settings.get(name) for name in ("measured_load", "load_profile", "arrivals"))
    if run.isolation and (changes or has_daily_load(scenario)):
        notes.append("The isolation KPIs are for constant loads.")
    if run.isolation and len(run.scores[0].tenants) > 1:
        notes.append("ADD, VDD, ATD and VTD are means over the tenants; results.json has each.")
    _print_notes(run.scores, notes)


def _summary(scenario: Scenario, score: Score, first: str) -> dict[str, str]:
    """The cells of the first table, by their headings."""
    excess, moves = score.cost_over_lt or score.cost_over_first, score.reassignments_per_event
    more = score.sla_violations_over_first
    starved = (slice_.tenant for slice_ in scenario.slices if slice_.name in score.starved)
    (held,) = _cells(score, {"spectrum": KPIS["spectrum"]}, "network")
    # Between exact costs a difference is plain subtraction, so it is left out.
    paired = (
        number(excess.value, excess.half_width, signed=True) if excess and excess.half_width else ""
    )
    moved = number(moves.value, moves.half_width or None, digits=3) if moves else ""
    return {
        "method": _method(score),
        "isolation\ncost": _cost(score),
        f"Δ vs {first if score.cost_over_first else 'LT'}": paired,
        "gap\nclosed": _percent(score.gap_closed, decimals=1, signed=True),
        "SLA\nviolations": _percent(score.sla_violations),
        f"Δ violations\nvs {first}": _percent(more, signed=True) if more and more.value else "",
        **_worst_tenant_cells(score.worst_tenant),
        "starves": ", ".join(dict.fromkeys(starved)),
        # It stands beside the violations, which less of it would raise.
        "spectrum\nheld": held if score.sla_violations else "",
        "reassignments\nper event": moved,
        "residual": number(score.residual, digits=2) if score.method == "algorithm1" else "",
    }


def _worst_tenant_cells(worst: WorstTenant | None) -> dict[str, str]:
    """Blocking is only a part of the violations, so it never stands under their heading."""
    cells = {"worst tenant's\nviolations": "", "worst tenant's\nblocking": "", "which is": ""}
    if worst:
        cells |= {f"worst tenant's\n{worst.figure}": _percent(worst), "which is": worst.name}
    return cells


def _percent(share: Estimate | WorstTenant | None, decimals: int = 2, signed: bool = False) -> str:
    return percent(share.value, share.half_width, decimals, signed) if share else ""


def _print_regimes(scores: Sequence[Score]) -> None:
    rows = [
        [label(score), start.removeprefix("from_"), _cost(regime)]
        + _cells(regime, HEADLINE_KPIS, "network")
        for score in scores
        for start, regime in (score.regimes or {}).items()
    ]
    if rows:
        kpis = _two_lines(HEADLINE_KPIS)
        print_table("Two regimes", ["policy", "start", "isolation\ncost", *kpis], rows, 2)


def _print_by_tenant(title: str, scores: Sequence[Score]) -> None:
    kpis = {name: kpi for name, kpi in KPIS.items() if kpi.table == title}
    rows = [
        [tenant, label(s), *cells]
        for tenant in scores[0].tenants
        for s in scores
        if any(cells := _cells(s, kpis, "tenants", tenant))
    ]
    if rows:
        print_table(title, ["tenant", "policy", *_two_lines(kpis)], rows, text_columns=2)


def _print_by_cell(scores: Sequence[Score]) -> None:
    """The worst under the first policy come first."""
    cells = scores[0].cells
    by = "violations" if scores[0].sla_violations else "delay"
    badness = {name: (k.violations or 0, k.tenant_mean_delay_s) for name, k in cells.items()}
    order = sorted(cells, key=badness.__getitem__, reverse=True)
    rows = [
        [cell, label(s), *_cells(s, _CELL_KPIS, "cells", cell)]
        for cell in order[:_MOST_CELLS]
        for s in scores
    ]
    title = f"By cell, with tenants weighed equally, and the worst in {by} first"
    if len(cells) > _MOST_CELLS:
        title += f": {_MOST_CELLS} of {len(cells):,}; --csv and --json have all"
    if len(cells) > 1:
        print_table(title, ["cell", "policy", *_two_lines(_CELL_KPIS)], rows, text_columns=2)


def _cells(
    score: Score | IsolationScore | Regime,
    kpis: dict[str, Kpi],
    level: str,
    name: str | None = None,
) -> list[str]:
    """The figures of a `level`, such as "network", or of one `name` in a level such as "cells"."""
    values, spreads = getattr(score, level), getattr(score.half_width, level, None)
    if name is not None:
        values, spreads = values[name], spreads and spreads[name]
    return [
        number(getattr(values, key), spreads and getattr(spreads, key), kpi.digits)
        for key, kpi in kpis.items()
    ]


def _cost(figures: Score | Regime) -> str:
    spread = figures.half_width
    return number(figures.isolation_cost, spread.isolation_cost if spread else None)


def _two_lines(kpis: dict[str, Kpi]) -> list[str]:
    return [kpi.heading.replace(" (", "\n(") for kpi in kpis.values()]


def _method(score: Score | IsolationScore) -> str:
    if any(point.regimes for point in _points(score)):
        return f"{score.method} (two regimes)"
    return _marked(score.method, score.converged)


def _marked(method: str, converged: bool) -> str:
    return method if converged else f"{method} (not converged)"


def _points(score: Score | IsolationScore) -> list[Score]:
    if isinstance(score, Score):
        return [score]
    return [point for sweep in score.sweeps.values() for point in sweep]


def _gap_notes(gap: Gap | ControlGap | None) -> list[str]:
    if gap is None:
        return []
    idle, start = (gap.idle, "the LT") if isinstance(gap, Gap) else (False, "best-static")
    cost, bound = number(gap.optimal_cost), number(gap.lower_bound)
    optimum = f"The optimum{' with idling' if idle else ''} is {cost} (proven bound {bound})."
    if gap.closed_by(gap.baseline_cost) is None:
        start = start.replace("the", "The")
        return [f"{optimum} {start} is within 0.1%: there is no gap to close."]
    if not isinstance(gap, Gap):
        start += f", tuned for the cost ({number(gap.baseline_cost)}),"
    return [f"{optimum} The gap runs from {start} to it."]


def _print_notes(scores: Sequence[Score | IsolationScore], notes: list[str]) -> None:
    points = [point for score in scores for point in _points(score)]
    for note in notes:
        print(note)
    if any(point.sla_violations for point in points):
        print("SLA violations are late or blocked flows, simulated, with tenants weighed equally.")
    if any(point.task and point.task.report_delay for point in points):
        print("Policies that read flow counts, not reports, see them with no delay.")
    if any(score.half_width for score in scores):
        print("± is half a 95% confidence interval. One that reaches 0 or 100% is in brackets.")
    for score in scores:
        if starved := dict.fromkeys(name for point in _points(score) for name in point.starved):
            print(f"{label(score)} starves {', '.join(starved)}.")


def print_capacities(
    scenario: Scenario, capacities: Sequence[Capacity], keywords: Mapping[str, object]
) -> None:
    rows, first = [], capacities[0]
    for result in capacities:
        is_exact = not result.low < result.high
        ends = f"{number(result.low, digits=3)} to {number(result.high, digits=3)}"
        rows.append(
            [label(result), _marked(result.method, result.converged)]
            + [number(result.multiple, digits=5 if is_exact else 3), "" if is_exact else ends]
            + [number(result.offered_mbps, digits=3)]
            + list(_worst_tenant_cells(result.worst_tenant).values())
        )
    header = ["policy", "method", "multiple\nof the load", "95% interval", "offered\n(Mbit/s)"]
    header += _worst_tenant_cells(None)
    print_table(heading(scenario, capacities, keywords), header, rows, text_columns=2)
    print(
        f"A multiple of 1 is {first.multiple_of}: {number(first.base_mbps, digits=3)} Mbit/s "
        f"on average.\nAt a policy's multiple, {100 * first.max_violations:g}% of flows are "
        "late or blocked, with tenants weighed equally.\n"
    )
    print_headroom(capacities)


def print_rows(rows: Sequence[BenchmarkRow], traffic: Mapping[str, str]) -> None:
    reference = "LT" if rows[0].reference == "lt" else rows[0].reference
    header = ["policy", "method", "seeds", "isolation cost", f"Δ vs {reference}", "gap\nclosed"]
    header += ["SLA violations", *_worst_tenant_cells(None), "starves"]
    for scenario, its_rows in by_scenario(rows).items():
        title = f"{scenario}{traffic[scenario]}; {MODEL_NAMES[its_rows[0].fidelity]}"
        print_table(title, header, map(_benchmark_cells, its_rows), text_columns=2)
        for row in its_rows:
            if len(row.runs) > 1:
                costs = ", ".join(number(run["isolation_cost"]) for run in row.runs)
                print(f"{row_label(row)}, by seed: {costs}")
        for note in _gap_notes(its_rows[0].gap):
            print(note, end="\n\n")
    if any(len(row.runs) > 1 for row in rows):
        print("Over seeds: the interquartile mean [95% confidence interval].")
    else:
        print("One seed is its own interquartile mean, and says nothing of the spread over seeds.")


def _benchmark_cells(row: BenchmarkRow) -> list[str]:
    """The worst tenant is that of all seeds."""
    worst = [WorstTenant(**run["worst_tenant"]) for run in row.runs if "worst_tenant" in run]
    violations = [run["sla_violations"] for run in row.runs if "sla_violations" in run]
    return [
        row_label(row),
        _marked(row.method, all(run["converged"] for run in row.runs)),
        str(len(row.runs)) if "seed" in row.runs[0] else "",
        _interval(row.isolation_cost),
        _interval(row.over_lt, digits=3),
        "" if row.gap_closed is None else percent(row.gap_closed),
        ", ".join(percent(share, decimals=2) for share in violations),
        *_worst_tenant_cells(max(worst, key=lambda tenant: tenant.value, default=None)).values(),
        ", ".join(dict.fromkeys(name for run in row.runs for name in run.get("starved", ()))),
    ]


def _interval(interval: Interval, digits: int = 5) -> str:
    iqm, low, high = (number(value, digits=digits) for value in asdict(interval).values())
    return iqm if interval.low == interval.high else f"{iqm} [{low}, {high}]"


def print_episode(title: str, summary: Mapping[str, Any], out: Path) -> None:
    shown = {key: summary[key] for key in summary if not key.startswith(("ref_", "dataset"))}
    row = [str(v) if isinstance(v, int | str) else number(v) for v in shown.values()]
    print_table(title, list(shown), [row])
    if "dataset" in summary:
        print(f"With MINARI_DATASETS_PATH={out / 'minari'}, the dataset is {summary['dataset']}.")
    if "ref_min_score" in summary:
        for score, end in enumerate(("min", "max")):
            policy, mean = summary[f"ref_{end}_policy"], summary[f"ref_{end}_score"]
            print(f"A return of {mean:.5g}, that of {policy}, is a normalised score of {score}.")
