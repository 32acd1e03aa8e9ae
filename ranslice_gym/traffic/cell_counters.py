"""An export's volumes, PRB utilisation and user throughput, by the cells of a network."""

import warnings
from dataclasses import replace

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import FloatArray
from analytic.network.network import carriers
from analytic.tables.names import COLUMNS, column_list, columns_named, data_unit, mentions
from ranslice_gym.settings import Calibrate
from ranslice_gym.traffic.measured_factors import matches_of, some_of
from ranslice_gym.traffic.measured_load import MeasuredLoad, export_of, mbps_per_value
from ranslice_gym.traffic.series import Export

FIGURES = ("utilisation", "throughput")


class CellCounters:
    """Its arrays have a row for each of the export's steps.

    Attributes:
        members: The slices whose traffic each cell's counters hold, shape (slices, cells).
        sums: Mbit/s, PRB utilisation and active users by cell. NaN where the file does not tell.
        offered_mbps: By slice. Where the file does not tell, it follows the rest of the network.
    """

    def __init__(self, network: Network, load: MeasuredLoad, request: Calibrate) -> None:
        self.export = export = export_of(load)
        if not (unit_mbps := mbps_per_value(load, export)):
            raise InputError(f"{export.path}: the volumes need a unit (--volume-unit), such as GB.")
        matches, mbps = matches_of(network, load, export), export.values.T * unit_mbps
        slices_of = np.array([np.isin(range(network.num_slices), [*s]) for s in matches.slices])
        cells_of = slices_of @ np.eye(len(network.scenario.cells), dtype=bool)[carriers(network)[0]]
        if cells_of.sum(axis=1).max() != 1:
            raise InputError(f"{export.path}: a series must be one cell's. Name a --cell-column.")
        for kind, names in matches.unmatched.items():
            message = f"{export.path}: these {kind}s are not in the scenario: {some_of(names)}."
            warnings.warn(message, ResultWarning, stacklevel=3)
        self.columns, self.members = dict(export.columns), slices_of.T @ cells_of
        utilisation, user_mbps = (self._gauge(load, figure, request) for figure in FIGURES)
        if not self.columns.keys() & set(FIGURES):
            raise InputError(
                f"{export.path}: found no PRB utilisation (--utilisation-column) and no user "
                f"throughput (--throughput-column). The columns are: {column_list(export.header)}."
            )
        users = mbps / np.where(user_mbps > 0, user_mbps, np.nan)
        users[(mbps == 0) & ("throughput" in self.columns)] = 0
        by_series = np.where(export.is_given.T, [mbps, utilisation, users], np.nan)
        is_missing = np.isnan(by_series) @ cells_of | ~cells_of.any(axis=0)
        self.sums = np.where(is_missing, np.nan, np.nan_to_num(by_series) @ cells_of)
        stated_mbps = network.arrival_rate * network.flow_size_mbit
        loads = mbps / (slices_of @ stated_mbps).clip(1e-12) @ slices_of
        is_known = export.is_known.T @ slices_of
        usual_load = loads @ stated_mbps / (is_known @ stated_mbps).clip(1e-12)
        self.offered_mbps = np.where(is_known, loads, usual_load[:, None]) * stated_mbps
        # A full cell was asked for more than it carried.
        self.offered_mbps *= np.where((self.sums[1] > 0.95) @ self.members.T, 1.3, 1)

    def _gauge(self, load: MeasuredLoad, figure: str, request: Calibrate) -> FloatArray:
        """By series, as a share or in Mbit/s."""
        export, stated, flag = self.export, getattr(request, f"{figure}_column"), f"--{figure}"
        others = [name for name in export.header if not export.columns["volume"].startswith(name)]
        found = COLUMNS[figure].find(others) if stated is None else columns_named(others, stated)
        found, unit = found * (stated != ""), getattr(request, f"{figure}_unit")
        if len(found) > 1 or ((stated or unit) and not found):
            choice = column_list([others[index] for index in found] or others)
            raise InputError(f"{export.path}: {flag}-column must name one of {choice}.")
        if not found:
            return np.full(export.values.T.shape, np.nan)
        gauge = export_of(replace(load, column=others[found[0]], cumulative=False, blanks="fill"))
        self.columns[figure] = gauge.columns["volume"]
        # A cumulative volume has no value before its second reading.
        values = np.where(gauge.is_given, gauge.values, np.nan).T[-export.values.shape[1] :]
        return values * _unit_factor(gauge, figure, unit)


def _unit_factor(gauge: Export, figure: str, stated: str | None) -> float:
    name, most = gauge.columns["volume"], gauge.values.max()
    doubt = f'{gauge.path}: "{name}" reaches {most:.4g}, and its unit is in doubt.'
    if figure == "throughput":
        advice = "Give a --throughput-unit, such as kbit/s."
        if not ((unit := data_unit(stated or name, gauge.path, advice)) and unit.per_s):
            raise InputError(f"{doubt} {advice}")
        return unit.mbit / unit.per_s
    whole = 100 if stated == "percent" or (not stated and most > 1.01) else 1
    # A spreadsheet keeps a share in a cell that shows a percentage.
    says_percent = not stated and ("%" in name or mentions(name, "PERCENT"))
    if most > 1.01 * whole or (says_percent and whole == 1):
        raise InputError(f"{doubt} It must be a percent or a share (--utilisation-unit).")
    return 1 / whole
