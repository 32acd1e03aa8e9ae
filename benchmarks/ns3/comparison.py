"""A case's delays in ns-3 and in the quota task."""

import csv
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import policies
from analytic import load_scenario
from ranslice_gym.rendering.plots import colour, drawing, legend_below

_DRAIN_S = 60


class Comparison(NamedTuple):
    """By flow, in order of arrival."""

    name: str
    cell: np.ndarray
    time_s: np.ndarray
    size_mbit: np.ndarray
    theirs_s: np.ndarray
    ours_s: np.ndarray

    @property
    def mean_error(self) -> float:
        return self.ours_s.mean() / self.theirs_s.mean() - 1

    @property
    def median_error(self) -> float:
        return float(np.median(abs(self.ours_s / self.theirs_s - 1)))


def compare(folder: Path) -> Comparison:
    scenario, theirs = load_scenario(folder / "scenario.toml"), _columns(folder / "flows.csv")
    with tempfile.TemporaryDirectory() as out:
        policies.record_episode(
            scenario,
            "static",
            out,
            task="quota",
            fidelity="flow",
            arrivals=folder / "flows.csv",
            horizon_s=theirs["time_s"].astype(float).max() + _DRAIN_S,
        )
        ours = _columns(Path(out, "flows.csv"))
    figures = [theirs[key] for key in ("time_s", "size_mbit", "ns3_delay_s")] + [ours["delay_s"]]
    return Comparison(scenario.name, theirs["slice"], *np.array(figures).astype(float))


def _columns(path: Path) -> dict[str, np.ndarray]:
    with path.open(encoding="utf-8-sig") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: (float(row["time_s"]), row["slice"]))
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def by_cell(found: Comparison, delays_s: np.ndarray) -> np.ndarray:
    """Each cell's PRB utilisation, which is its time with a flow, and its user throughput."""
    rows = []
    for cell in np.unique(found.cell):
        own = found.cell == cell
        starts_s, ends_s = found.time_s[own], np.maximum.accumulate((found.time_s + delays_s)[own])
        busy_s = (ends_s - np.maximum(starts_s, np.append(0, ends_s[:-1]))).sum()
        rows.append(
            (busy_s / np.ptp(found.time_s), found.size_mbit[own].sum() / delays_s[own].sum())
        )
    return np.array(rows)


def plot(path: Path, cases: list[Comparison]) -> None:
    with drawing(path, size=(9, 4.4)) as figure:
        flows, cells = figure.subplots(1, 2)
        handles = []
        for number, own in enumerate(cases):
            look = {"color": colour(number), "linestyle": "none"}
            flows.loglog(own.theirs_s, own.ours_s, marker=".", markersize=3, alpha=0.5, **look)
            theirs, ours = (by_cell(own, each) * [100, 1] for each in (own.theirs_s, own.ours_s))
            cells.plot(*theirs.T, marker="o", markersize=8, fillstyle="none", **look)
            handles += cells.plot(*ours.T, marker="o", **look)
            cells.plot(*np.stack([theirs.T, ours.T], axis=1), color=colour(number), linewidth=0.7)
        for axis in flows.xaxis, flows.yaxis:
            axis.set_major_formatter("{x:g}")
        flows.axline((0.1, 0.1), (1, 1), color="black", linewidth=0.7)
        flows.set(title="Each flow's delay", xlabel="ns-3 (s)", ylabel="the quota task (s)")
        cells.set(title="Each cell: ns-3 as a ring, ours as a dot", xlim=(0, None), ylim=(0, None))
        cells.set(xlabel="PRB utilisation (%)", ylabel="user throughput (Mbit/s)")
        legend_below(figure, handles, [own.name for own in cases])
