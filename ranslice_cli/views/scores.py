"""Scores, capacities and benchmarks as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Any

from analytic import Scenario
from analytic.core.number_text import number, percent
from analytic.queueing.isolation import ISOLATION_KPIS
from analytic.queueing.kpis import HEADLINE_KPIS, KPIS, Kpi
from policies import Capacity, IsolationScore, Score, TrainingRun
from policies.experiments.benchmark_rows import BenchmarkRow, Interval, by_scenario, row_label
from policies.scoring.files import MODEL_NAMES, heading, label, task_words
from policies.scoring.scores import Regime, WorstTenant
from policies.toolkit.gaps import ControlGap, Gap
from ranslice_cli.views.tables import print_table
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


def print_scores(scenario: Scenario, scores: Sequence[Score], keywords: Mapping[str, Any]) -> None:
    summaries = [_summary(scenario, own, "first") for own in scores]
    header = list(dict.fromkeys(name for own in summaries for name in own))
    rows = [
        [label(score), *(own.get(name, "") for name in header)]
        for score, own in zip(scores, summaries, strict=True)
    ]
    print_table(heading(scenario, scores, keywords), ["policy", *header], rows, text_columns=2)
    _print_regimes(scores)
    for title in dict.fromkeys(kpi.table for kpi in KPIS.values() if kpi.table):
        _print_by_tenant(title, scores)
    _print_by_cell(scores)
    _print_notes(scores, gap_notes(scores[0].gap))


def print_isolation(scenario: Scenario, scores: Sequence[IsolationScore]) -> None:
    rows = [
        [tenant, label(s), _method(s)]
        + _cells(s.tenants[tenant], s.half_width and s.half_width.tenants[tenant], ISOLATION_KPIS)
        for tenant in scores[0].tenants
        for s in scores
    ]
    header = ["tenant", "policy", "method", *_two_lines(ISOLATION_KPIS)]
    print_table(
        f"{scenario.name}: isolation KPIs (ideally 1, 0, 1, 0){task_words(_points(scores[0]))}",
        header,
        rows,
        text_columns=3,
    )
    _print_notes(scores, sweep_notes(scenario))


def print_run(run: TrainingRun) -> None:
    """A column per policy, so that it fits a terminal."""
    scenario = run.network.scenario
    columns = []
    for score, swept in zip_longest(run.scores, run.isolation):
        spread = score.half_width and score.half_width.network
        column = _summary(scenario, score, run.scores[0].policy)
        column |= zip(
            _two_lines(HEADLINE_KPIS), _cells(score.network, spread, HEADLINE_KPIS), strict=True
        )
        if swept:
            cells = _cells(swept.mean, swept.half_width and swept.half_width.mean, ISOLATION_KPIS)
            column |= zip(_two_lines(ISOLATION_KPIS), cells, strict=True)
        columns.append(column)
    rows = [
        [name.replace("\n", " "), *cells]
        for name in dict.fromkeys(name for own in columns for name in own)
        if any(cells := [own.get(name, "") for own in columns])
    ]
    print_table(heading(scenario, run.scores, run.settings), ["", *map(label, run.scores)], rows)
    notes = gap_notes(run.scores[0].gap) + sweep_notes(scenario) * bool(run.isolation)
    if run.settings["measured_load"]:
        notes.append(
            "These are the days of the training. Score others with: ranslice evaluate --days"
        )
    changes = any(run.settings.get(name) for name in ("measured_load", "load_profile", "arrivals"))
    if run.isolation and (changes or has_daily_load(scenario)):
        notes.append("The isolation KPIs are for constant loads.")
    if run.isolation and len(run.scores[0].tenants) > 1:
        notes.append("ADD, VDD, ATD and VTD are means over the tenants; results.json has each.")
    _print_notes(run.scores, notes)


def _summary(scenario: Scenario, score: Score, first: str) -> dict[str, str]:
    """The cells of the first table, by their headings."""
    violations, over_first = _violations(score)
    starved = (own.tenant for own in scenario.slices if own.name in score.starved)
    return {
        "method": _method(score),
        "isolation\ncost": _cost(score),
        f"Δ vs {first if score.cost_over_first else 'LT'}": _over_lt(score),
        "gap\nclosed": _closed(score),
        "SLA\nviolations": violations,
        f"Δ violations\nvs {first}": over_first,
        **worst_tenant_cells(score.worst_tenant),
        "starves": ", ".join(dict.fromkeys(starved)),
        "spectrum\nheld": _spectrum(score),
        "reassignments\nper event": _reassignments(score),
        "residual": number(score.residual, digits=2) if score.method == "algorithm1" else "",
    }


def worst_tenant_cells(worst: WorstTenant | None) -> dict[str, str]:
    """Blocking is only a part of the violations, so it never stands under their heading."""
    cells = dict.fromkeys(
        ["worst tenant's\nviolations", "worst tenant's\nblocking", "which is"], ""
    )
    if worst:
        cells[f"worst tenant's\n{worst.figure}"] = percent(worst.value, worst.half_width, 2)
        cells["which is"] = worst.name
    return cells


def _print_regimes(scores: Sequence[Score]) -> None:
    rows = [
        [label(score), start.removeprefix("from_"), _cost(regime)]
        + _cells(regime.network, regime.half_width.network, HEADLINE_KPIS)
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
        if any(
            cells := _cells(s.tenants[tenant], s.half_width and s.half_width.tenants[tenant], kpis)
        )
    ]
    if rows:
        print_table(title, ["tenant", "policy", *_two_lines(kpis)], rows, text_columns=2)


def _print_by_cell(scores: Sequence[Score]) -> None:
    """The worst under the first policy come first."""
    cells = scores[0].cells
    by = "violations" if scores[0].sla_violations else "delay"
    badness = {name: (own.violations or 0, own.tenant_mean_delay_s) for name, own in cells.items()}
    order = sorted(cells, key=badness.__getitem__, reverse=True)
    rows = [
        [cell, label(s)]
        + _cells(s.cells[cell], s.half_width and s.half_width.cells[cell], _CELL_KPIS)
        for cell in order[:_MOST_CELLS]
        for s in scores
    ]
    title = f"By cell, with tenants weighed equally, and the worst in {by} first"
    if len(cells) > _MOST_CELLS:
        title += f": {_MOST_CELLS} of {len(cells):,}; --csv and --json have all"
    if len(cells) > 1:
        print_table(title, ["cell", "policy", *_two_lines(_CELL_KPIS)], rows, text_columns=2)


def _cells(values: Any, half_widths: Any, kpis: dict[str, Kpi]) -> list[str]:
    return [
        number(getattr(values, name), half_widths and getattr(half_widths, name), kpi.digits)
        for name, kpi in kpis.items()
    ]


def _cost(figures: Score | Regime) -> str:
    spread = figures.half_width
    return number(figures.isolation_cost, spread.isolation_cost if spread else None)


def _two_lines(kpis: dict[str, Kpi]) -> list[str]:
    return [kpi.heading.replace(" (", "\n(") for kpi in kpis.values()]


def _method(score: Score | IsolationScore) -> str:
    if any(point.regimes for point in _points(score)):
        return f"{score.method} (two regimes)"
    return score.method + " (not converged)" * (not score.converged)


def _points(score: Score | IsolationScore) -> list[Score]:
    if isinstance(score, Score):
        return [score]
    return [point for sweep in score.sweeps.values() for point in sweep]


def _over_lt(score: Score) -> str:
    """Shown only with its confidence interval: between exact costs it is plain subtraction."""
    excess = score.cost_over_lt or score.cost_over_first
    return number(excess.value, excess.half_width) if excess and excess.half_width else ""


def _spectrum(score: Score) -> str:
    """It stands beside the violations, which less of it would raise."""
    spread = score.half_width and score.half_width.network
    (held,) = _cells(score.network, spread, {"spectrum": KPIS["spectrum"]})
    return held if score.sla_violations else ""


def _reassignments(score: Score) -> str:
    found = score.reassignments_per_event
    return number(found.value, found.half_width or None, digits=3) if found else ""


def _closed(score: Score) -> str:
    return percent(score.gap_closed.value, score.gap_closed.half_width) if score.gap_closed else ""


def _violations(score: Score) -> list[str]:
    shares = score.sla_violations, score.sla_violations_over_first
    return [
        percent(own.value, own.half_width, 2) if own and (own.value or own is shares[0]) else ""
        for own in shares
    ]


def gap_notes(gap: Gap | ControlGap | None) -> list[str]:
    if gap is None:
        return []
    idle, start = (gap.idle, "the LT") if isinstance(gap, Gap) else (False, "best-static")
    optimum = (
        f"The optimum{' with idling' * idle} is {number(gap.optimal_cost)} "
        f"(proven bound {number(gap.lower_bound)})."
    )
    if gap.closed_by(gap.baseline_cost) is None:
        return [
            f"{optimum} {start.replace('the', 'The')} is within 0.1%: there is no gap to close."
        ]
    if not isinstance(gap, Gap):
        start += f", tuned for the cost ({number(gap.baseline_cost)}),"
    return [f"{optimum} The gap runs from {start} to it."]


def _print_notes(scores: Sequence[Score | IsolationScore], notes: list[str]) -> None:
    if any(point.sla_violations for score in scores for point in _points(score)):
        notes = [
            *notes,
            "SLA violations are late or blocked flows, simulated, with tenants weighed equally.",
        ]
    if any(point.task and point.task.report_delay for s in scores for point in _points(s)):
        notes = [*notes, "Policies that read flow counts, not reports, see them with no delay."]
    if any(score.half_width for score in scores):
        notes = [*notes, "± is half a 95% confidence interval."]
    for score in scores:
        if starved := dict.fromkeys(name for point in _points(score) for name in point.starved):
            notes = [*notes, f"{label(score)} starves {', '.join(starved)}."]
    for note in notes:
        print(note)


def print_capacities(
    scenario: Scenario, found: Sequence[Capacity], keywords: Mapping[str, Any]
) -> None:
    rows = [
        [
            label(own),
            own.method + " (not converged)" * (not own.converged),
            number(own.multiple, digits=3 if own.low < own.high else 5),
            f"{number(own.low, digits=3)} to {number(own.high, digits=3)}" * (own.low < own.high),
            number(own.offered_mbps, digits=3),
            *worst_tenant_cells(own.worst_tenant).values(),
        ]
        for own in found
    ]
    header = ["policy", "method", "multiple\nof the load", "95% interval", "offered\n(Mbit/s)"]
    header += worst_tenant_cells(None)
    print_table(heading(scenario, found, keywords), header, rows, text_columns=2)
    print(
        f"A multiple of 1 is {found[0].multiple_of}: {number(found[0].base_mbps, digits=3)} Mbit/s "
        f"on average.\nAt a policy's multiple, {100 * found[0].max_violations:g}% of flows are "
        "late or blocked, with tenants weighed equally."
    )


def print_rows(rows: Sequence[BenchmarkRow], traffic: Mapping[str, str]) -> None:
    reference = "LT" if rows[0].reference == "lt" else rows[0].reference
    header = ["policy", "method", "seeds", "isolation cost", f"Δ vs {reference}", "gap\nclosed"]
    header += ["SLA violations", *worst_tenant_cells(None), "starves"]
    for scenario, own in by_scenario(rows).items():
        cells = [
            [
                row_label(row),
                row.method + " (not converged)" * (not all(run["converged"] for run in row.runs)),
                str(len(row.runs)) if "seed" in row.runs[0] else "",
                _interval(row.isolation_cost),
                _interval(row.over_lt, digits=3),
                "" if row.gap_closed is None else percent(row.gap_closed),
                ", ".join(
                    percent(run["sla_violations"], decimals=2)
                    for run in row.runs
                    if "sla_violations" in run
                ),
                *worst_tenant_cells(_worst_tenant(row)).values(),
                ", ".join(dict.fromkeys(n for run in row.runs for n in run.get("starved", ()))),
            ]
            for row in own
        ]
        print_table(
            f"{scenario}{traffic[scenario]}; {MODEL_NAMES[own[0].fidelity]}",
            header,
            cells,
            text_columns=2,
        )
        for row in own:
            if len(row.runs) > 1:
                costs = ", ".join(number(run["isolation_cost"]) for run in row.runs)
                print(f"{row_label(row)}, by seed: {costs}")
        for note in gap_notes(own[0].gap):
            print(note, end="\n\n")
    if any(len(row.runs) > 1 for row in rows):
        print("Over seeds: the interquartile mean [95% confidence interval].")
    else:
        print("One seed is its own interquartile mean, and says nothing of the spread over seeds.")


def _worst_tenant(row: BenchmarkRow) -> WorstTenant | None:
    """Over all seeds."""
    found = [WorstTenant(**run["worst_tenant"]) for run in row.runs if "worst_tenant" in run]
    return max(found, key=lambda own: own.value, default=None)


def _interval(interval: Interval, digits: int = 5) -> str:
    iqm, low, high = (number(value, digits=digits) for value in asdict(interval).values())
    return iqm if interval.low == interval.high else f"{iqm} [{low}, {high}]"
