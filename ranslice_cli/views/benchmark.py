"""A benchmark's results as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from analytic.core.number_text import number, percent
from policies.evaluation.output.labels import MODEL_NAMES
from policies.evaluation.scores import WorstTenant
from policies.experiments.benchmark_rows import BenchmarkRow, Interval, by_scenario, row_label
from ranslice_cli.views.score_tables import gap_notes, worst_tenant_cells
from ranslice_cli.views.tables import print_table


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
