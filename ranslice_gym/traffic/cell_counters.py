"""An export's volumes, PRB utilisation and user throughput, by the cells of a network."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import BoolArray, FloatArray
from analytic.network.network import carriers
from analytic.tables.names import COLUMNS, column_list, columns_named, data_unit, mentions
from ranslice_gym.settings import Calibrate
from ranslice_gym.traffic.measured_factors import matches_of, some_of
from ranslice_gym.traffic.measured_load import MeasuredLoad, export_of, mbps_per_value
from ranslice_gym.traffic.series import Export

FIGURES = ("utilisation", "throughput")


class CellCounters(NamedTuple):
    """What was measured, with a row for each of the export's steps.

    Attributes:
        columns: The one that each thing was read from.
        members: The slices whose traffic each cell's counters hold, shape (slices, cells).
        offered_mbps: By slice. Where the file does not tell, it follows the rest of the network.
        sums: The Mbit/s, the PRB utilisation and the active users, which all add up over slices.
            Shape (3, steps, cells), with NaN where the file does not tell.
    """

    export: Export
    columns: dict[str, str]
    members: BoolArray
    offered_mbps: FloatArray
    sums: FloatArray


def cell_counters(network: Network, load: MeasuredLoad, request: Calibrate) -> CellCounters:
    export = export_of(load)
    if not (unit_mbps := mbps_per_value(load, export)):
        raise InputError(f"{export.path}: the volumes need a unit (--volume-unit), such as GB.")
    matches, mbps = matches_of(network, load, export), export.values.T * unit_mbps
    slices_of = np.array([[n in its for n in range(network.num_slices)] for its in matches.slices])
    homes = np.eye(len(network.scenario.cells), dtype=bool)[carriers(network)[0]]
    cells_of = slices_of @ homes
    if cells_of.sum(axis=1).max() != 1 or not mbps[:, cells_of.any(axis=1)].any():
        raise InputError(
            f"{export.path}: each series must hold the traffic of one cell of "
            f"{network.scenario.name}. Name the cells with --cell-column, or with --match."
        )
    for kind, names in matches.unmatched.items():
        message = f"{export.path}: these {kind}s are not in the scenario: {some_of(names)}."
        warnings.warn(message, ResultWarning, stacklevel=3)
    columns, by_series = dict(export.columns), np.full((3, *mbps.shape), np.nan)
    for row, figure in enumerate(FIGURES, 1):
        if name := _column(export, figure, getattr(request, f"{figure}_column")):
            gauge = export_of(replace(load, column=name, cumulative=False, blanks="fill"))
            # A cumulative volume has no value before its second reading.
            values = np.where(gauge.is_given, gauge.values, np.nan).T[-len(mbps) :]
            columns[figure], unit = gauge.columns["volume"], getattr(request, f"{figure}_unit")
            by_series[row] = values * _factor(gauge, figure, unit)
    if not columns.keys() & set(FIGURES):
        raise InputError(
            f"{export.path}: found no PRB utilisation (--utilisation-column) and no user throughput"
            f" (--throughput-column). The columns are: {column_list(export.header)}."
        )
    by_series[0], by_series[2] = mbps, mbps / np.where(by_series[2] > 0, by_series[2], np.nan)
    by_series[2, mbps == 0] = 0 if "throughput" in columns else np.nan
    by_series[:, ~export.is_given.T] = np.nan
    is_missing = np.isnan(by_series) @ cells_of | ~cells_of.any(axis=0)
    sums = np.where(is_missing, np.nan, np.nan_to_num(by_series) @ cells_of)
    offered_mbps = _offered_mbps(network, slices_of, mbps, export.is_known.T)
    return CellCounters(export, columns, slices_of.T @ cells_of, offered_mbps, sums)


def _column(export: Export, figure: str, stated: str | None) -> str:
    if stated and not columns_named(export.header, stated):
        raise InputError(f'--{figure}-column: {export.path} has no column "{stated}".')
    if stated is not None:
        return stated
    others = [name for name in export.header if not export.columns["volume"].startswith(name)]
    if len(names := [others[index] for index in COLUMNS[figure].find(others)]) > 1:
        advice = f"Name one with --{figure}-column."
        raise InputError(f"{export.path}: any of {column_list(names)} could be it. {advice}")
    return "".join(names)


def _factor(gauge: Export, figure: str, stated: str | None) -> float:
    """To a share of the PRBs, or to Mbit/s."""
    name, most = gauge.columns["volume"], gauge.values.max()
    doubt = f'{gauge.path}: the unit of "{name}", which reaches {most:.4g}, is in doubt.'
    if figure == "throughput":
        advice = "Give --throughput-unit, such as kbit/s."
        if not ((unit := data_unit(stated or name, gauge.path, advice)) and unit.per_s):
            raise InputError(f"{doubt} {advice}")
        return unit.mbit / unit.per_s
    is_percent = stated == "percent" if stated else most > 1.01
    # A spreadsheet keeps a share in a cell that shows a percentage.
    says_percent = not stated and ("%" in name or mentions(name, "PERCENT"))
    if most > (101 if is_percent else 1.01) or (says_percent and not is_percent):
        raise InputError(f"{doubt} It must be a percent or a share (--utilisation-unit).")
    return 0.01 if is_percent else 1.0


def _offered_mbps(
    network: Network, slices_of: BoolArray, mbps: FloatArray, is_known: BoolArray
) -> FloatArray:
    """A series' slices divide it as their stated loads do."""
    stated_mbps, is_known = network.arrival_rate * network.flow_size_mbit, is_known.copy()
    is_known[:, ~slices_of.any(axis=1)] = False
    usual_mbps = (mbps * is_known).sum(axis=0) / is_known.sum(axis=0).clip(1)
    pace = (mbps * is_known).sum(axis=1) / (is_known @ usual_mbps).clip(1e-12)
    shares = slices_of * stated_mbps / (slices_of @ stated_mbps).clip(1e-12)[:, None]
    is_counted = slices_of.any(axis=0)
    others_mbps = stated_mbps * ~is_counted * usual_mbps.sum() / stated_mbps[is_counted].sum()
    filled_mbps = np.where(is_known, mbps, np.outer(pace, usual_mbps))
    return filled_mbps @ shares + np.outer(pace, others_mbps)
