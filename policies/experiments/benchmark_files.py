"""A benchmark's results as files and a plot. Importing this module loads matplotlib."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from analytic.core.files import write_csv
from policies.experiments.benchmark_rows import FILES, BenchmarkRow, by_scenario, row_label
from policies.result_files import RESULTS_FORMAT_VERSION, write_results
from policies.scoring.files import MODEL_NAMES
from ranslice_gym.rendering.plots import colour, drawing

_RUN_COLUMNS = (
    "policy",
    "seed",
    "steps",
    "method",
    "idle",
    "converged",
    "isolation_cost",
    "over_lt",
)


def write_files(folder: Path, rows: Sequence[BenchmarkRow]) -> None:
    results, table, plot = (folder / name for name in FILES)
    write_results(results, {"results": [asdict(row) for row in rows]})
    runs = [
        [
            RESULTS_FORMAT_VERSION,
            row.scenario,
            *map(run.get, _RUN_COLUMNS),
            row.reference,
            row.fidelity,
        ]
        for row in rows
        for run in row.runs
    ]
    write_csv(table, ["format_version", "scenario", *_RUN_COLUMNS, "reference", "fidelity"], runs)
    scenarios = by_scenario(rows)
    with drawing(plot, size=(7.5, 0.32 * len(rows) + 1.1 * len(scenarios))) as figure:
        for axes, (scenario, own) in zip(
            figure.subplots(len(scenarios), squeeze=False)[:, 0], scenarios.items(), strict=True
        ):
            for position, row in enumerate(own):
                cost, costs = row.isolation_cost, [run["isolation_cost"] for run in row.runs]
                axes.plot([cost.low, cost.high], [position] * 2, color=colour(0), linewidth=3)
                axes.plot(costs, [position] * len(costs), "|", color="black", markersize=12)
                axes.plot(cost.iqm, position, "o", color=colour(0), markersize=6)
            if own[0].gap:
                axes.axvline(own[0].gap.optimal_cost, linestyle="--", color=colour(2))
            axes.set_yticks(range(len(own)), map(row_label, own))
            axes.set(
                title=f"{scenario}; {MODEL_NAMES[own[0].fidelity]}", ylim=(len(own) - 0.5, -0.5)
            )
        figure.supxlabel(
            "isolation cost: a tick per seed, their interquartile mean, the optimum dashed", size=10
        )
