"""What a benchmark returns: a row for each policy, over its seeds, and their files."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.files import write_csv
from policies.result_files import RESULTS_FORMAT_VERSION, write_results
from policies.scoring.files import MODEL_NAMES
from policies.toolkit.base import ControlGap, Gap

FILES = ("results.json", "runs.csv", "results.png")
_OF_A_RUN = ("policy", "seed", "steps", "method", "idle", "converged", "isolation_cost", "over_lt")


@dataclass(frozen=True)
class Interval:
    """An interquartile mean over training seeds, with its 95% confidence interval.

    A single run has its own value, with its simulation's confidence interval if it has one.

    Attributes:
        iqm: The interquartile mean (IQM): the mean without the best and the worst quarter of the
            seeds.
        low: The lower end of the confidence interval.
        high: Its upper end.
    """

    iqm: float
    low: float
    high: float


@dataclass(frozen=True)
class BenchmarkRow:
    """An algorithm or a baseline on one scenario, as `benchmark` returns it.

    Attributes:
        scenario: The scenario's name.
        policy: The algorithm's or the baseline's name.
        method: How it was scored: "exact" or "simulation".
        idle: Whether it could leave flows waiting. If not, it was work-conserving.
        isolation_cost: Its isolation cost over the seeds. Lower is better.
        over_lt: Δ vs LT: its cost minus the lookup table's, with common random numbers where it was
            simulated.
        gap: The gap from the LT, or in a periodic task from "best-static", to the optimum, if that
            is at hand.
        gap_closed: The share of that gap that it closes, if there is one to close.
        runs: Each seed's own result, as in results.json. A baseline has one.
        reference: The policy that `over_lt` is taken from: "lt", or in the quota task, which has
            no LT, "static".
        fidelity: The model that it was scored in: "averaged" or "flow".
    """

    scenario: str
    policy: str
    method: str
    idle: bool
    isolation_cost: Interval
    over_lt: Interval
    gap: Gap | ControlGap | None
    gap_closed: float | None
    runs: list[dict[str, Any]]
    reference: str = "lt"
    fidelity: str = "averaged"


def by_scenario(rows: Sequence[BenchmarkRow]) -> dict[str, list[BenchmarkRow]]:
    return {row.scenario: [r for r in rows if r.scenario == row.scenario] for row in rows}


def row_label(row: BenchmarkRow) -> str:
    return f"{row.policy} (idling)" if row.idle else row.policy


def interquartile_mean(values: Sequence[float]) -> Interval:
    """The mean without the best and worst quarters, rounded down, as in Agarwal et al. (2021).

    A bootstrap of a few seeds is far too narrow, so the confidence interval is Student's for a
    trimmed mean (Tukey and McLaughlin). The seeds that are kept may happen to lie close together,
    so it is widened to that of the plain mean, as far as the seeds themselves reach.
    """
    from scipy import stats

    ordered, cut = np.sort(values), len(values) // 4
    kept = ordered[cut : len(ordered) - cut]
    winsorised = ordered.clip(kept[0], kept[-1])
    error = np.sqrt(winsorised.var() * len(ordered) / (len(kept) * (len(kept) - 1)))
    trimmed = stats.t.ppf(0.975, len(kept) - 1) * error
    plain = stats.t.ppf(0.975, len(ordered) - 1) * stats.sem(ordered)
    mean = float(kept.mean())
    below, above = np.maximum(trimmed, np.minimum(plain, abs(ordered[[0, -1]] - mean))).tolist()
    return Interval(mean, mean - below, mean + above)


def row_of(
    scenario: str, runs: list[dict[str, Any]], reference: dict[str, Any], gap_type: type
) -> BenchmarkRow:
    """From the stored results of a policy's runs, and that of the policy that it is set against."""
    gap = gap_type(**reference["gap"]) if reference["gap"] else None
    runs = [{key: value for key, value in run.items() if key != "gap"} for run in runs]
    first, is_reference = runs[0], runs[0]["policy"] == reference["policy"]
    for run in runs:
        if run["over_lt"] is None:
            run["over_lt"] = run["isolation_cost"] - reference["isolation_cost"]
            # They were not simulated side by side, so their errors may add up.
            spread = (run["half_width"] or 0) + (reference["half_width"] or 0)
            run["over_lt_half_width"] = spread if spread and not is_reference else None
    cost = _summary(runs, "isolation_cost", "half_width")
    over_lt = _summary(runs, "over_lt", "over_lt_half_width")
    closed = gap and gap.closed_by(gap.lt_cost + over_lt.iqm if isinstance(gap, Gap) else cost.iqm)
    return BenchmarkRow(
        scenario,
        first["policy"],
        first["method"],
        first["idle"],
        cost,
        over_lt,
        gap,
        closed.value if closed else None,
        runs,
        reference["policy"],
        first["fidelity"],
    )


def _summary(runs: list[dict[str, Any]], key: str, half_width_key: str) -> Interval:
    """A single run has no spread over seeds, so it takes its simulation's confidence interval."""
    if len(runs) > 1:
        return interquartile_mean([run[key] for run in runs])
    value, spread = runs[0][key], runs[0][half_width_key] or 0.0
    return Interval(value, value - spread, value + spread)


def write_files(folder: Path, rows: Sequence[BenchmarkRow]) -> None:
    # Imported here, because matplotlib takes a second to load.
    from ranslice_gym.rendering.plots import colour, drawing

    results, table, plot = (folder / name for name in FILES)
    write_results(results, {"results": [asdict(row) for row in rows]})
    runs = [
        [RESULTS_FORMAT_VERSION, r.scenario, *map(run.get, _OF_A_RUN), r.reference, r.fidelity]
        for r in rows
        for run in r.runs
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
