"""A benchmark's results as files and a plot. Importing this module loads matplotlib."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from analytic.core.files import write_csv
from policies.experiments.benchmark_rows import FILES, BenchmarkRow, by_scenario, row_label
from policies.result_files import RESULTS_FORMAT_VERSION, write_results
from policies.scoring.files import MODEL_NAMES
from ranslice_gym.rendering.plots import colour, drawing

_OF_A_RUN = ("policy", "seed", "steps", "method", "idle", "converged", "isolation_cost", "over_lt")


def write_files(folder: Path, rows: Sequence[BenchmarkRow]) -> None:
    results, table, plot = (folder / name for name in FILES)
    write_results(results, {"results": [asdict(row) for row in rows]})
    runs = [
        [
            RESULTS_FORMAT_VERSION,
            row.scenario,
            *map(run.get, _OF_A_RUN),
            row.reference,
            row.fidelity,
        ]
        for row in rows
        for run in row.runs
    ]
    write_csv(table, ["format_version", "scenario", *_OF_A_RUN, "reference", "fidelity"], runs)
    scenarios = by_scenario(rows)
    with drawing(plot, size=(7.5, 0.32 * len(rows) + 1.1 * len(scenarios))) as figure:
        panels = figure.subplots(len(scenarios), squeeze=False)[:, 0]
        for axes, (scenario, shown) in zip(panels, scenarios.items(), strict=True):
            for position, row in enumerate(shown):
                cost, costs = row.isolation_cost, [run["isolation_cost"] for run in row.runs]
                axes.plot([cost.low, cost.high], [position] * 2, color=colour(0), linewidth=3)
                axes.plot(costs, [position] * len(costs), "|", color="black", markersize=12)
                axes.plot(cost.iqm, position, "o", color=colour(0), markersize=6)
            if shown[0].gap:
                axes.axvline(shown[0].gap.optimal_cost, linestyle="--", color=colour(2))
            axes.set_yticks(range(len(shown)), map(row_label, shown))
            axes.set_ylim(len(shown) - 0.5, -0.5)
            axes.set_title(f"{scenario}; {MODEL_NAMES[shown[0].fidelity]}")
        figure.supxlabel(
            "isolation cost: a tick per seed, their interquartile mean, the optimum dashed", size=10
        )
