"""Arrivals that are given in memory, by a traffic model of the user's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputTypeError, unknown_name
from analytic.network.scenario.geometry import ComplexArray

_NEEDED, _PLACE = ("time_s", "slice", "size_mbit"), ("x_m", "y_m")


class ArrivalColumns:
    """A checked copy of a dict of arrays, a DataFrame or a structured array."""

    def __init__(self, table: Any) -> None:
        is_structured = isinstance(table, np.ndarray)
        names = table.dtype.names if is_structured else getattr(table, "columns", table)
        if not hasattr(names, "__contains__") or any(name not in names for name in _NEEDED):
            raise InputTypeError(
                "arrivals must be a table's path, or a dict of arrays or a DataFrame with the "
                f"columns {', '.join(_NEEDED)}."
            )
        wanted = (*_NEEDED, *_PLACE) if any(name in names for name in _PLACE) else _NEEDED
        self.columns = {name: np.array(table[name]) for name in wanted if name in names}
        shapes = {self.columns[name].shape if name in names else () for name in wanted}
        if len(shapes) > 1 or self.columns["slice"].ndim != 1 or not len(self.columns["slice"]):
            raise InputError(f"arrivals: {', '.join(wanted)} must each have one value per flow.")
        for name, values in self.columns.items():
            if name != "slice" and values.dtype.kind not in "iuf":
                raise InputError(f"arrivals: {name} must be numbers, not {values.dtype}.")
        time_s, size_mbit = self.columns["time_s"], self.columns["size_mbit"]
        self._require("time_s", np.isfinite(time_s) & (time_s >= 0), "finite, and 0 or more")
        self._require("size_mbit", np.isfinite(size_mbit) & (size_mbit > 0), "finite, and above 0")

    def __str__(self) -> str:
        return "arrivals"

    def read(
        self, slice_names: Sequence[str]
    ) -> tuple[FloatArray, IntArray, FloatArray, ComplexArray]:
        """As `read_arrivals` does. A slice is given by its name or its index."""
        columns, indices = self.columns, {name: n for n, name in enumerate(slice_names)}
        slices = columns["slice"]
        if slices.dtype.kind in "iu":
            last = len(indices) - 1
            self._require("slice", (slices >= 0) & (slices <= last), f"a name, or 0 to {last}")
        else:
            for name in set(slices.tolist()) - indices.keys():
                raise InputError(f"arrivals: {unknown_name('slice', str(name), slice_names)}")
            slices = np.array([indices[name] for name in slices.tolist()])
        x_m, y_m = (columns.get(name, np.full(len(slices), np.nan)) for name in _PLACE)
        return columns["time_s"], slices, columns["size_mbit"], x_m + 1j * y_m

    def _require(self, name: str, is_valid: np.ndarray, words: str) -> None:
        if not is_valid.all():
            row = is_valid.argmin()
            raise InputError(
                f"arrivals, row {row}: {name} must be {words}, not {self.columns[name][row]}."
            )
