"""How the build of an area grows with its cells, and how close its rates are to all pairs'."""

import tempfile
from pathlib import Path

import numpy as np

from analytic import Network, load_scenario
from analytic.network.layouts.sites import town_layout
from analytic.network.layouts.slicing import cell_slices, new_providers
from analytic.network.radio import rate_kernels as link_budget
from analytic.network.radio.builder import coverage_map
from analytic.network.radio.rate_kernels import channel_rates_mbps
from analytic.network.scenario.loading import scenario_text
from benchmarks.measuring import process, report

_ACTIVITIES, _PATTERNS, _CHECKED_CELLS = (1.0, 0.5, 0.2, 0.05), 20, 20


def _town(cells: int, channels: int, propagation: str = "uma"):
    layout = town_layout(cells, 0, "uma")
    if propagation == "log-distance":
        layout["radio"] = {"noise_rise_db": 9, "power_bandwidth_mhz": 20}
    slots = np.arange(channels)[None]
    slices = [cell_slices(c["name"], i, slots, 5)[0] for i, c in enumerate(layout["cells"])]
    return load_scenario(layout | {"providers": new_providers(1, 16), "slices": slices})


def growth() -> None:
    """Each in a fresh process with an empty cache. The first, of 3 cells, compiles the kernels."""
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for cells in (3, 57, 570):
            path = Path(folder, f"{cells}.toml")
            path.write_text(scenario_text(_town(cells, 3)))
            code = f"import analytic; analytic.Network({str(path)!r})"
            costs[cells] = process("-c", code, RANSLICE_CACHE=folder)
    for cells in (57, 570):
        report(f"a town of {cells} cells, built", [costs[cells][0]], "s")
        report("its peak memory", [costs[cells][1]], "GB")
    for what, ratio in zip(("time", "memory"), np.divide(costs[570], costs[57]), strict=True):
        report(f"570 cells over 57, in {what}", [ratio], "times")


def accuracy() -> None:
    """Against the sum over all pairs of cells, at every location of the same coverage map."""
    for propagation, cells in (("uma", 57), ("log-distance", 120), ("uma", 120)):
        network, generator = Network(_town(cells, 1, propagation)), np.random.default_rng(0)
        scenario, coverage = network.scenario, coverage_map(network.scenario)
        active = generator.random((len(_ACTIVITIES) * _PATTERNS, cells))
        active = active < np.repeat(_ACTIVITIES, _PATTERNS)[:, None]
        errors = []
        for cell in generator.permutation(cells)[:_CHECKED_CELLS]:
            rows, users = coverage._served(scenario.providers[0], cell)
            noise, interference = coverage._over_signal(rows, cell, np.arange(cells))
            interference[cell] = 0
            full = link_budget.mean_rate_mbps(
                scenario.radio, 5, noise + active @ interference, users
            )
            errors.append(
                channel_rates_mbps(network.rate_model, np.array([cell]), active)[:, 0] / full - 1
            )
        by_activity = np.split(100 * np.abs(errors), len(_ACTIVITIES), axis=1)
        for activity, percents in zip(_ACTIVITIES, by_activity, strict=True):
            report(f"{propagation}, {cells} cells, {activity:.0%} on", percents.ravel(), "% off")
