"""Set the simulator beside a network's own counters, and fit each cell's spectral efficiency."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError, Network, save_scenario
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.files import check_output, checked_plot
from analytic.network.scenario.loading import ScenarioSource
from policies.result_files import plain_json
from ranslice_gym import settings
from ranslice_gym.quota.counting import simulated_sums
from ranslice_gym.traffic.cell_counters import FIGURES, CellCounters
from ranslice_gym.traffic.days import day_numbers
from ranslice_gym.traffic.measured_load import MeasuredLoad, steps_on_days

# Past this factor either way, a unit or a carrier must be wrong, as when bytes are read as bits.
_MOST_FACTOR, _MOST_ERROR = 5, 0.2
# The flows per cell in each round. One sets aside the cells that do not fit, and the last checks.
_FLOWS = (*[4_000] * 6, 10_000, 10_000, 30_000, *[10_000] * 4, 30_000, 60_000)
_SETTING_ASIDE, _CHECK = 8, len(_FLOWS) - 1
_CHANGES_VOLUMES = ("peak_utilisation", "scale", "scale_each", "shift_h", "speed_up", "sum_rows")


@settings.Calibrate.taken_by
def calibrate(
    scenario: ScenarioSource, counters: str | os.PathLike[str] | MeasuredLoad, **options: Any
) -> dict[str, Any]:
    """Check a scenario against a network's counters, and fit it, as `ranslice calibrate` does.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        counters: A table of each cell's volume, with its PRB utilisation, its user throughput or
            both, over two days or more. A `MeasuredLoad` also says how to read it.
        **options: Those of `settings.Calibrate`.

    Returns:
        The `columns` read, the `fit_days` and `check_days`, and `out` if it was written. Of the
            check days, the `errors` before and after the fit, and `cells`: each one's
            `efficiency_factor`, `verdict`, `utilisation` (a share) and `throughput` (Mbit/s).

    Raises:
        InputError: For a wrong argument, a table that cannot be read, or an output that exists.

    Example:
        >>> import pathlib, policies
        >>> rows = "".join(f"2024-03-0{day},{day * 50},{day * 10}\\n" for day in range(1, 7))
        >>> _ = pathlib.Path("daily.csv").write_text("Date,Volume (GB),PRB use (%)\\n" + rows)
        >>> policies.calibrate("one-gnb", "daily.csv")["cells"]["gnb"]["verdict"]
        'fits'
    """
    request = settings.Calibrate(options)
    load = counters if isinstance(counters, MeasuredLoad) else MeasuredLoad(counters)
    summed = [name for name in ("cell_column", "slice_column") if getattr(load, name) == ""]
    for name in summed + [name for name in _CHANGES_VOLUMES if getattr(load, name)]:
        raise InputError(f"calibrate needs the counters as they are, so it takes no such {name}.")
    picture, out = request.plot and checked_plot(request.plot, request.force), request.out
    if out and Path(out).suffix.lower() != ".toml":
        raise InputError(f"{out}: a scenario's name must end in .toml.")
    if out:
        check_output(Path(out).expanduser(), request.force)
    network = Network(scenario)
    measured, document = CellCounters(network, load, request), network.scenario.to_mapping()
    day, is_fitted, is_checked = _split_days(load, measured, request.fit_days)

    def beside(factors: FloatArray, number: int) -> FloatArray:
        request.progress("Calibrating", sum(_FLOWS[: number + 1]), sum(_FLOWS))
        steps = is_checked if number == _CHECK else is_fitted
        flows, seed = _FLOWS[number] * len(factors), request.seed * len(_FLOWS) + number
        sums = simulated_sums(network, measured.offered_mbps[steps], factors, flows, seed)
        return _by_load(measured.sums[:, steps], sums @ measured.members)

    with np.errstate(divide="ignore", invalid="ignore"):
        factors, is_explained = _fitted(beside, len(document["cells"]))
        (truth, before, _), (_, after, _) = (beside(f, _CHECK) for f in (factors**0, factors))
        stages = {"measured": truth, "before": before, "after": after}
        means = {key: np.nansum(x, 1) / np.isfinite(truth).sum(1) for key, x in stages.items()}
        means["error"] = _error(truth, after, axis=1)
        errors = {key: _error(truth, stages[key], axis=(1, 2)) for key in ("before", "after")}
    cells = {}
    for index, cell in enumerate(document["cells"]):
        stated = cell.get("efficiency_factor") or network.scenario.radio.efficiency_factor or 1
        cell["efficiency_factor"] = factor = float(f"{stated * factors[index]:.3g}")
        verdict = _verdict(means["error"][:, index], is_explained[index])
        figures = _by_figure({key: values[:, index] for key, values in means.items()})
        cells[cell["name"]] = {"efficiency_factor": factor, "verdict": verdict} | figures
    if out := out if (factors != 1).any() else None:
        save_scenario(document, out, force=request.force)
    if picture:
        from policies.scoring.plots import plot_calibration

        plot_calibration(Path(picture), network.scenario.name, cells)
    read = {"scenario": network.scenario.name, "columns": measured.columns, "out": out and str(out)}
    days = {"fit_days": day[is_fitted], "check_days": day[is_checked]}
    read |= {key: np.unique(numbers).tolist() for key, numbers in days.items()}
    return plain_json(read | {"errors": _by_figure(errors), "cells": cells})


def _fitted(beside: Callable[..., FloatArray], cells: int) -> tuple[FloatArray, BoolArray]:
    """The factors, and the cells that one explains. The others keep a factor of 1."""
    factors, is_explained = np.ones(cells), np.ones(cells, bool)
    for number in range(_CHECK):
        truth, simulated, mbps = beside(factors, number)
        # The PRBs tell a cell's rate directly. Else it is about a user's plus the cell's traffic.
        by_prbs = np.nansum(simulated[0], axis=0) / np.nansum(truth[0], axis=0)
        by_users = np.nansum(truth[1] + mbps[1], axis=0) / np.nansum(simulated[1] + mbps[1], axis=0)
        if number > _SETTING_ASIDE // 2:
            is_explained &= (factors > 1 / _MOST_FACTOR) & (factors < _MOST_FACTOR)
        if number == _SETTING_ASIDE:
            # A rough fit is kept if it follows the load better than a constant does.
            mean = np.nansum(truth, 1, keepdims=True) / np.isfinite(truth).sum(1, keepdims=True)
            is_off = _error(truth, simulated, 1) > _error(truth, mean, 1).clip(_MOST_ERROR)
            is_explained &= ~np.where(np.isnan(by_prbs), is_off[1], is_off[0])
        # Cells that get faster also interfere less, so whole steps would never settle.
        step = np.nan_to_num(np.where(np.isnan(by_prbs), by_users, by_prbs), nan=1)
        factors = factors * step ** max(4 / (6 + number), 0.3)
        factors = factors.clip(1 / _MOST_FACTOR, _MOST_FACTOR) ** is_explained
    return factors, is_explained


def _by_figure(arrays: dict[str, FloatArray]) -> dict[str, dict[str, float]]:
    return {name: {key: arrays[key].item(n) for key in arrays} for n, name in enumerate(FIGURES)}


def _split_days(
    load: MeasuredLoad, measured: CellCounters, fit_days: str | None
) -> tuple[IntArray, BoolArray, BoolArray]:
    export = measured.export
    day = day_numbers(export.start, export.step_s * np.arange(export.values.shape[1]))
    day += (export.start.date() - export.first.date()).days
    has_figures = (np.isfinite(measured.sums[1:]) & (measured.sums[0] > 0)).any(axis=(0, 2))
    days = np.unique(day[is_used := steps_on_days(load, export) & has_figures])
    is_fitted = np.isin(day, days[: (len(days) + 1) // 2])
    if fit_days is not None:
        is_fitted = steps_on_days(replace(load, days=fit_days), export)
    if not ((is_used & is_fitted).any() and (is_used & ~is_fitted).any()):
        raise InputError(
            f"{export.path}: calibrate needs days to fit on (--fit-days) and others to check on. "
            f"Its days with traffic and counters are {days.tolist()}."
        )
    return day, is_used & is_fitted, is_used & ~is_fitted


def _by_load(measured: FloatArray, simulated: FloatArray) -> FloatArray:
    """Measured, simulated and Mbit/s, each by figure, by third of a cell's volumes, and by cell.

    The simulator's figures count per bit that it sent, which takes out the noise of its volume.
    """
    for mbps, _, users in measured, simulated:
        # A geometric mean over the bits, which the few hours of a full cell cannot rule.
        users[:] = np.where(mbps > 0, mbps * np.log(mbps / users), 0 * users)
    third = 3 * measured[0].argsort(0).argsort(0) // np.isfinite(measured[0]).sum(0).clip(1)
    counts = np.isfinite(measured[1:, None]) & (third == np.arange(3)[:, None, None])
    mbps, truth, sent_mbps, figures = (
        (np.nan_to_num(values) * counts).sum(axis=2) / counts.sum(axis=2)
        for values in (measured[0], measured[1:, None], simulated[0], simulated[1:, None])
    )
    both = np.where((mbps > 0) & (sent_mbps > 0), [truth, figures * mbps / sent_mbps], np.nan)
    both[:, 1] = np.exp(both[:, 1] / mbps[1])
    return np.array([*both, mbps])


def _error(truth: FloatArray, simulated: FloatArray, axis: int | tuple[int, int]) -> FloatArray:
    return np.nansum(abs(simulated - truth), axis) / np.nansum(truth, axis)


def _verdict(errors: FloatArray, is_explained: bool) -> str:
    wrong = " and ".join(name for name, e in zip(FIGURES, errors, strict=True) if e > _MOST_ERROR)
    if not is_explained:
        return "no factor explains it"
    return f"wrong {wrong}" if wrong else "not checked" if np.isnan(errors).all() else "fits"
