"""Scores as CSV and as a map of the cells, and the labels that tables and plots give them."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic import Figures, InputError, IsolationKpis, Kpis, Network, Scenario
from analytic.core.errors import check_choice
from analytic.core.files import check_output, checked_plot, write_csv
from analytic.queueing.isolation import ISOLATION_KPIS
from analytic.queueing.kpis import KPIS, SOLVED_KPIS
from analytic.queueing.measurements import has_sla
from policies.loading import Call, needs_solving
from policies.registry import TOOLKITS
from policies.result_files import RESULTS_FORMAT_VERSION
from policies.scoring.scores import Capacity, IsolationScore, Score
from policies.toolkit.config import Keywords
from ranslice_gym.settings import Evaluate, Scoring
from ranslice_gym.traffic.measured_factors import load_words
from ranslice_gym.traffic.measured_load import measured_loads
from ranslice_gym.traffic.options import has_daily_load

# Programs may rely on the places of columns, so later figures stand apart from earlier ones.
_KPI_PLACES = slice(8), slice(8, 15), slice(15, None)
_ESTIMATES = ("reassignments_per_event", "sla_violations")
_TASK = ("period_s", "reslice", "report_delay", "task", "ratio_step", "action_delay")
MODEL_NAMES = {"averaged": "averaged model", "flow": "flow-level model"}
_LEADING = ("format_version", "scenario", "policy", "method", "idle", "converged")


def checked_outputs(request: Scoring) -> tuple[Path | None, Path | None]:
    """The CSV file and the plot."""
    table = None if request.csv is None else Path(request.csv).expanduser()
    picture = None if request.plot is None else checked_plot(request.plot, request.force)
    if table and picture and table.resolve() == picture.resolve():
        raise InputError(f"{picture}: the plot and the CSV need different files.")
    if table:
        check_output(table, request.force)
    return table, picture


def write_scores(path: Path, scenario: Scenario, scores: Sequence[Score]) -> None:
    """A row for the network, for each tenant and slice, and for any two regimes. Cells last."""
    rows = []
    for score in scores:
        spread, common = score.half_width, _leading(scenario, score)
        whole = common | _of_network(score, spread) | {"starved": bool(score.starved)}
        for name in _ESTIMATES:
            if estimate := getattr(score, name):
                whole |= {name: estimate.value, f"{name}_half_width": estimate.half_width}
        rows.append(whole | {"level": "network", "name": ""})
        for level in ("tenants", "slices", "cells"):
            for name, kpis in getattr(score, level).items():
                row = common | _values(kpis, getattr(spread, level)[name] if spread else None)
                row |= {"starved": name in score.starved} if level == "slices" else {}
                rows.append(row | {"level": level.removesuffix("s"), "name": name})
        for start, regime in (score.regimes or {}).items():
            row = common | _of_network(regime, regime.half_width)
            rows.append(row | {"level": "regime", "name": start})
    # Programs may rely on the places of the other rows.
    rows.sort(key=lambda row: row["level"] == "cell")
    first, later, last = (list(KPIS)[places] for places in _KPI_PLACES)
    columns = [*_LEADING, "level", "name", *_with_spreads(["isolation_cost"])]
    columns += [*_with_spreads(first), "starved"]
    columns += [column for name in (*_ESTIMATES, *later) for column in _with_spreads([name])]
    _write(path, columns, rows, _with_spreads(last))


def write_isolation(path: Path, scenario: Scenario, scores: Sequence[IsolationScore]) -> None:
    rows = [
        _leading(scenario, s)
        | _values(kpis, s.half_width.tenants[tenant] if s.half_width else None)
        | {"tenant": tenant}
        for s in scores
        for tenant, kpis in s.tenants.items()
    ]
    _write(path, [*_LEADING, "tenant", *_with_spreads(list(ISOLATION_KPIS))], rows)


def write_capacities(path: Path, scenario: Scenario, capacities: Sequence[Capacity]) -> None:
    """A row for each policy's capacity, and then one for each multiple that it was scored at."""
    names, base = ["multiple", "low", "high", "offered_mbps"], ["multiple_of", "base_mbps"]
    rows = []
    for result in capacities:
        common, limit = _leading(scenario, result), {"violations": result.max_violations}
        common |= {name: getattr(result, name) for name in base}
        rows.append(common | {"level": "capacity"} | {n: getattr(result, n) for n in names} | limit)
        for multiple, share in zip(result.multiples, result.violations, strict=True):
            figures = {"violations": share.value, "violations_half_width": share.half_width}
            rows.append(common | {"level": "point", "multiple": multiple} | figures)
    _write(path, [*_LEADING, "level", *names, *_with_spreads(["violations"])], rows, base)


def _write(
    path: Path, columns: list[str], rows: list[dict[str, object]], last: Sequence[str] = ()
) -> None:
    columns = [*columns, *_TASK, "fidelity", *last]
    write_csv(path, columns, ([row.get(column) for column in columns] for row in rows))


def _leading(scenario: Scenario, score: Score | IsolationScore | Capacity) -> dict[str, object]:
    point = next(iter(score.sweeps.values()))[0] if isinstance(score, IsolationScore) else score
    row = {name: getattr(score, name) for name in (*_LEADING[2:], "fidelity")}
    row |= asdict(point.task) | {"task": point.task.name} if point.task else {"task": "event"}
    return row | {"format_version": RESULTS_FORMAT_VERSION, "scenario": scenario.name}


def _with_spreads(names: Sequence[str]) -> list[str]:
    return [name + suffix for suffix in ("", "_half_width") for name in names]


def _of_network(figures: Figures, spread: Figures | None) -> dict[str, object]:
    half_width = spread and spread.isolation_cost
    cost = {"isolation_cost": figures.isolation_cost, "isolation_cost_half_width": half_width}
    return cost | _values(figures.network, spread.network if spread else None)


def _values(
    kpis: Kpis | IsolationKpis, half_widths: Kpis | IsolationKpis | None
) -> dict[str, object]:
    spreads = asdict(half_widths) if half_widths else {}
    return asdict(kpis) | {f"{name}_half_width": value for name, value in spreads.items()}


def label(score: Score | IsolationScore | Capacity) -> str:
    return f"{score.policy} (idling)" if score.idle else score.policy


def heading(scenario: Scenario, scores: Sequence[Score | Capacity], keywords: Keywords) -> str:
    traffic = traffic_words(scenario, keywords)
    is_from_a_file = keywords.get("measured_load") or keywords.get("arrivals") is not None
    name = scenario.name + " under srsRAN" * (scenario.radio.gnb == "srsran")
    return f"{name}, {'on' if is_from_a_file else 'at'} {traffic}{task_words(scores)}"


def traffic_words(scenario: Scenario, keywords: Keywords) -> str:
    """`keywords` are those of the call or the run."""
    if measured := keywords.get("measured_load"):
        return load_words(Network(scenario), measured_loads(measured))
    if keywords.get("arrivals") is not None:
        return "recorded arrivals"
    loads = ", ".join(f"{p.name} = {p.arrival_rate:g}" for p in scenario.providers) + " flows/s"
    if keywords.get("load_profile") is not None:
        return f"{loads} times a load profile"
    return f"{loads} times its daily load" if has_daily_load(scenario) else loads


def task_words(scores: Sequence[Score | Capacity]) -> str:
    """The task's settings and the model."""
    tasks = [score.task for score in scores if score.task]
    words = TOOLKITS[tasks[0].name].words(tasks) if tasks else ""
    return f"{words}; {MODEL_NAMES[scores[0].fidelity]}" if scores else words


class CellMap(NamedTuple):
    path: Path
    kpi: str

    @property
    def needs_simulation(self) -> bool:
        return self.kpi not in SOLVED_KPIS

    def draw(self, scenario: Scenario, scores: Sequence[Score], title: str) -> None:
        from ranslice_gym.rendering.scenario_plots import draw_cell_values

        kpi, panels = KPIS[self.kpi], []
        for score in scores:
            by_cell = [getattr(score.cells.get(c.name), self.kpi, None) for c in scenario.cells]
            values = np.array(by_cell, float)
            panels.append((label(score), values if kpi.unit else 100 * values))
        heading = kpi.heading if kpi.unit else f"{kpi.label} (%)"
        draw_cell_values(self.path, scenario, panels, heading, title, kpi.unit == "Mbit/s")


def checked_map(request: Evaluate, call: Call, others: Sequence[Path | None]) -> CellMap | None:
    """Before the scoring, so that none is lost to a slip. `others` are the other outputs."""
    if request.map is None:
        if request.map_kpi is not None:
            raise InputError("map_kpi colours the map, so it needs map (--map).")
        return None
    kpi = request.map_kpi or ("violations" if has_sla(call.network) else "tenant_mean_delay_s")
    chosen = CellMap(checked_plot(request.map, request.force), kpi)
    check_choice("map_kpi", kpi, KPIS)
    for is_missing, need in (
        (kpi in ("late", "violations") and not has_sla(call.network), "a provider with an SLA"),
        (kpi == "spectrum" and not call.options.task.is_periodic, "a periodic task"),
        (chosen.needs_simulation and needs_solving(request.method), "a simulation"),
    ):
        if is_missing:
            raise InputError(f'map_kpi "{kpi}" needs {need}. Choose another (--map-kpi).')
    if any(path and path.resolve() == chosen.path.resolve() for path in others):
        raise InputError(f"{chosen.path}: the map needs a file of its own.")
    return chosen
