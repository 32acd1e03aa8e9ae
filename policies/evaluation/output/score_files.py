"""Scores as CSV."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from analytic.core.csv_files import write_csv
from analytic.core.errors import InputError
from analytic.core.files import check_output, checked_plot
from analytic.metrics.isolation import ISOLATION_KPIS
from analytic.metrics.kpis import KPIS
from analytic.scenario.validation import Scenario
from policies.evaluation.json_files import RESULTS_FORMAT_VERSION
from policies.evaluation.scores import Capacity, IsolationScore, Score
from policies.tasks.registry import toolkit_of

# Programs may rely on the places of columns, so later figures stand apart from earlier ones.
_KPI_PLACES = slice(8), slice(8, 15), slice(15, None)
_ESTIMATES = ("reassignments_per_event", "sla_violations")
_TASK = ("period_s", "reslice", "report_delay", "task", "ratio_step", "action_delay")
_LEADING = ("format_version", "scenario", "policy", "method", "idle", "converged")


def checked_outputs(
    csv: str | os.PathLike[str] | None, plot: str | os.PathLike[str] | None, force: bool
) -> tuple[Path | None, Path | None]:
    table = None if csv is None else Path(csv).expanduser()
    picture = None if plot is None else checked_plot(plot, force)
    if table and picture and table.resolve() == picture.resolve():
        raise InputError(f"{picture}: the plot and the CSV need different files.")
    if table:
        check_output(table, force)
    return table, picture


def write_scores(path: Path, scenario: Scenario, scores: Sequence[Score]) -> None:
    """A row for the network, for each tenant and slice, and for any two regimes. Cells last."""
    rows = []
    for score in scores:
        spread, common = score.half_width, _leading(scenario, score)
        whole = common | _of_network(score, spread) | {"starved": bool(score.starved)}
        for name in _ESTIMATES:
            if found := getattr(score, name):
                whole |= {name: found.value, f"{name}_half_width": found.half_width}
        rows.append(whole | {"level": "network", "name": ""})
        for level in ("tenants", "slices", "cells"):
            for name, kpis in getattr(score, level).items():
                row = common | _values(kpis, spread and getattr(spread, level)[name])
                row |= {"starved": name in score.starved} if level == "slices" else {}
                rows.append(row | {"level": level.removesuffix("s"), "name": name})
        for start, regime in (score.regimes or {}).items():
            rows.append(
                common | _of_network(regime, regime.half_width) | {"level": "regime", "name": start}
            )
    # Programs may rely on the places of the other rows.
    rows.sort(key=lambda row: row["level"] == "cell")
    first, later, last = (list(KPIS)[own] for own in _KPI_PLACES)
    columns = [*_LEADING, "level", "name", *_with_spreads(["isolation_cost"])]
    columns += [*_with_spreads(first), "starved"]
    columns += [column for name in (*_ESTIMATES, *later) for column in _with_spreads([name])]
    _write(path, columns, rows, _with_spreads(last))


def write_isolation(path: Path, scenario: Scenario, scores: Sequence[IsolationScore]) -> None:
    rows = [
        _leading(scenario, s)
        | _values(kpis, s.half_width and s.half_width.tenants[tenant])
        | {"tenant": tenant}
        for s in scores
        for tenant, kpis in s.tenants.items()
    ]
    _write(path, [*_LEADING, "tenant", *_with_spreads(list(ISOLATION_KPIS))], rows)


def write_capacities(path: Path, scenario: Scenario, found: Sequence[Capacity]) -> None:
    """A row for each policy's capacity, and then one for each multiple that it was scored at."""
    names, base = ["multiple", "low", "high", "offered_mbps"], ["multiple_of", "base_mbps"]
    rows = []
    for own in found:
        common, limit = _leading(scenario, own), {"violations": own.max_violations}
        common |= {name: getattr(own, name) for name in base}
        rows.append(common | {"level": "capacity"} | {n: getattr(own, n) for n in names} | limit)
        for multiple, share in zip(own.multiples, own.violations, strict=True):
            figures = {"violations": share.value, "violations_half_width": share.half_width}
            rows.append(common | {"level": "point", "multiple": multiple} | figures)
    _write(path, [*_LEADING, "level", *names, *_with_spreads(["violations"])], rows, base)


def _write(
    path: Path, columns: list[str], rows: list[dict[str, Any]], last: Sequence[str] = ()
) -> None:
    columns = [*columns, *_TASK, "fidelity", *last]
    write_csv(path, columns, ([row.get(column) for column in columns] for row in rows))


def _leading(scenario: Scenario, score: Score | IsolationScore | Capacity) -> dict[str, Any]:
    point = next(iter(score.sweeps.values()))[0] if isinstance(score, IsolationScore) else score
    row = {"format_version": RESULTS_FORMAT_VERSION, "scenario": scenario.name}
    return (
        row
        | {name: getattr(score, name) for name in (*_LEADING[2:], "fidelity")}
        | (asdict(point.task) if point.task else {})
        | {"task": toolkit_of(point.task).task_type.name}
    )


def _with_spreads(names: Sequence[str]) -> list[str]:
    return [name + suffix for suffix in ("", "_half_width") for name in names]


def _of_network(figures: Any, spread: Any) -> dict[str, Any]:
    cost = {
        "isolation_cost": figures.isolation_cost,
        "isolation_cost_half_width": spread and spread.isolation_cost,
    }
    return cost | _values(figures.network, spread and spread.network)


def _values(kpis: Any, half_widths: Any) -> dict[str, Any]:
    spreads = asdict(half_widths) if half_widths else {}
    return asdict(kpis) | {f"{name}_half_width": value for name, value in spreads.items()}
