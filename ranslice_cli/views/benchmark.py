"""A benchmark's results as a table."""

from collections.abc import Sequence
from dataclasses import asdict

from analytic.core.number_text import number, percent
from policies.experiments.benchmark_rows import BenchmarkRow, Interval, by_scenario, row_label
from ranslice_cli.views.score_tables import gap_notes
from ranslice_cli.views.tables import print_table


def print_rows(rows: Sequence[BenchmarkRow]) -> None:
    reference = "LT" if rows[0].reference == "lt" else rows[0].reference
    header = ["policy", "method", "seeds", "isolation cost", f"Δ vs {reference}", "gap\nclosed"]
    for scenario, own in by_scenario(rows).items():
        cells = [
            [
                row_label(row),
                row.method + " (not converged)" * (not all(run["converged"] for run in row.runs)),
                str(len(row.runs)) if "seed" in row.runs[0] else "",
                _interval(row.isolation_cost),
                _interval(row.over_lt, digits=3),
                "" if row.gap_closed is None else percent(row.gap_closed),
            ]
            for row in own
        ]
        print_table(scenario, header, cells, text_columns=2)
        for row in own:
            if len(row.runs) > 1:
                costs = ", ".join(number(run["isolation_cost"]) for run in row.runs)
                print(f"{row_label(row)}, by seed: {costs}")
            if "sla_violations" in row.runs[0]:
                shares = ", ".join(percent(run["sla_violations"], decimals=2) for run in row.runs)
                print(f"{row_label(row)}, SLA violations: {shares}")
            if starved := dict.fromkeys(n for run in row.runs for n in run.get("starved", ())):
                print(f"{row_label(row)} starves {', '.join(starved)}.")
        for note in gap_notes(own[0].gap):
            print(note, end="\n\n")
    if any(len(row.runs) > 1 for row in rows):
        print("Over seeds: the interquartile mean [95% confidence interval].")
    else:
        print("One seed is its own interquartile mean, and says nothing of the spread over seeds.")


def _interval(interval: Interval, digits: int = 5) -> str:
    iqm, low, high = (number(value, digits=digits) for value in asdict(interval).values())
    return iqm if interval.low == interval.high else f"{iqm} [{low}, {high}]"
