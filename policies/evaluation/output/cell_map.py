"""A map of the cells, coloured by a KPI. Drawing it loads matplotlib."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic.core.errors import InputError, check_choice
from analytic.core.files import checked_plot
from analytic.metrics.kpis import KPIS, SOLVED_KPIS
from analytic.metrics.sla import has_sla
from analytic.scenario.validation import Scenario
from policies.evaluation.output.labels import label
from policies.evaluation.scores import Score
from policies.resolving import Call, needs_solving


class CellMap(NamedTuple):
    path: Path
    kpi: str

    @property
    def needs_simulation(self) -> bool:
        return self.kpi not in SOLVED_KPIS

    def draw(self, scenario: Scenario, scores: Sequence[Score], title: str) -> None:
        from ranslice_gym.scenario_plots.cell_values import draw_cell_values

        kpi, panels = KPIS[self.kpi], []
        for score in scores:
            found = [getattr(score.cells.get(own.name), self.kpi, None) for own in scenario.cells]
            values = np.array([math.nan if own is None else own for own in found])
            panels.append((label(score), values if kpi.unit else 100 * values))
        heading = kpi.heading if kpi.unit else f"{kpi.label} (%)"
        draw_cell_values(self.path, scenario, panels, heading, title, kpi.unit == "Mbit/s")


def checked_map(
    name: str | os.PathLike[str] | None, kpi: str | None, call: Call, method: str, force: bool
) -> CellMap | None:
    """Before the scoring, so that none is lost to a slip."""
    if name is None:
        if kpi is not None:
            raise InputError("map_kpi colours the map, so it needs map (--map).")
        return None
    usual = "violations" if has_sla(call.network) else "tenant_mean_delay_s"
    chosen = CellMap(checked_plot(name, force), kpi or usual)
    check_choice("map_kpi", chosen.kpi, KPIS)
    for is_missing, need in (
        (
            chosen.kpi in ("late", "violations") and not has_sla(call.network),
            "a provider with an SLA",
        ),
        (chosen.kpi == "spectrum" and not call.options.task.is_periodic, "a periodic task"),
        (chosen.needs_simulation and needs_solving(method), "a simulation"),
    ):
        if is_missing:
            raise InputError(f'map_kpi "{chosen.kpi}" needs {need}. Choose another (--map-kpi).')
    return chosen
