"""Link curves: the bits per second per hertz that a user gets at each SINR."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import InputError
from analytic.tables.names import DECIBELS, Column
from analytic.tables.table import Table

# Pairs of SINR in dB and bit/s/Hz.
CurvePoints = tuple[tuple[float, float], ...]

_MAX_POINTS = 2_000
_MAX_FILE_BYTES = 1_000_000
_MAX_SINR_DB, _FEWEST_BITS, _MOST_BITS = 200, 1e-6, 1_000
_COLUMNS = {
    "sinr_db": Column("sinrdb snrdb sinr snr", "sinr snr cinr", "ul uplink"),
    "bits_per_hz": Column(
        "bitsperhz spectralefficiency se",
        "bitsperhz spectralefficiency efficiency bpshz bitshz bitperhz",
        "ul uplink",
    ),
}
# A measured curve wavers. One that falls further would make interference a help.
_DEEPEST_DIP = 0.2

# By bits per symbol, the code rates in 1024ths of CQI 1 to 15.
_CQI_TABLES = {
    # TS 36.213, table 7.2.3-1
    "lte": {
        2: (78, 120, 193, 308, 449, 602),
        4: (378, 490, 616),
        6: (466, 567, 666, 772, 873, 948),
    },
    # TS 38.214, table 5.2.2.1-3
    "nr": {
        2: (78, 193, 449),
        4: (378, 490, 616),
        6: (466, 567, 666, 772, 873),
        8: (711, 797, 885, 948),
    },
}
BUILT_IN_CURVES = tuple(_CQI_TABLES)
# The share of resource elements that control and reference signals take.
_OVERHEAD = {"lte": 0.25, "nr": 0.14}
# 14 symbols a millisecond on a subcarrier of 15 kHz, and the same ratio at any other spacing.
_SYMBOLS_PER_HZ = 14 / 15
# A CQI is reached where this share of the Shannon capacity equals its efficiency.
_SHARE_OF_SHANNON = 0.75


def curve_points(curve: str | CurvePoints, layers: int | None = None) -> CurvePoints:
    """Of a loaded scenario's `link_curve`: a built-in name, or the points themselves.

    Each of r layers has 1 / r² of the SINR, since they share the power and the receiver's array
    gain. A user gets the rank that carries the most.
    """
    if layers and layers > 1:
        sinr_db, bits = np.array(curve_points(curve)).T
        by_rank = {rank: sinr_db + 20 * math.log10(rank) for rank in range(1, layers + 1)}
        knots_db = np.unique(list(by_rank.values()))
        rates = [rank * np.interp(knots_db, at_db, bits, left=0) for rank, at_db in by_rank.items()]
        return tuple(zip(knots_db.tolist(), np.max(rates, axis=0).tolist(), strict=True))
    if not isinstance(curve, str):
        return curve
    table = _CQI_TABLES[curve]
    efficiencies = [bits * rate / 1024 for bits in table for rate in table[bits]]
    thresholds_db = [10 * math.log10(2 ** (each / _SHARE_OF_SHANNON) - 1) for each in efficiencies]
    useful_bits = [each * _SYMBOLS_PER_HZ * (1 - _OVERHEAD[curve]) for each in efficiencies]
    return tuple(zip(thresholds_db, useful_bits, strict=True))


def checked_curve(value: object) -> str | CurvePoints:
    """The value of the key `link_curve`: a built-in name, a path, or valid points."""
    if isinstance(value, str | os.PathLike):
        text = str(value).strip()
        if not text:
            raise ValueError("may not be empty")
        return text.lower() if text.lower() in BUILT_IN_CURVES else text
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(rows, list | tuple) or not all(map(_is_point, rows)):
        raise ValueError('expected "lte", "nr", the path of a CSV, or [sinr_db, bits_per_hz] pairs')
    _check_count(len(rows))
    sinr_db, bits = np.array(rows, float).T
    for _, valid, cause in _conditions(sinr_db, bits):
        if not valid.all():
            row = valid.argmin()
            raise ValueError(f"point {row + 1}, [{sinr_db[row]:g}, {bits[row]:g}]: {cause}")
    return tuple(zip(sinr_db.tolist(), bits.tolist(), strict=True))


def read_curve(path: Path) -> CurvePoints:
    table = Table.read(path, _COLUMNS, _MAX_FILE_BYTES)
    _check_count(len(table), f"{path}: ")
    sinr_db, bits = table.numbers(*_COLUMNS)
    table.factor("sinr_db", DECIBELS)
    for condition in _conditions(sinr_db, bits):
        table.require(*condition)
    return tuple(zip(sinr_db.tolist(), bits.tolist(), strict=True))


def _is_point(row: object) -> bool:
    return isinstance(row, list | tuple) and len(row) == 2 and all(map(_is_number, row))


def _is_number(value: float) -> bool:
    is_real = isinstance(value, int | float | np.integer | np.floating)
    return is_real and not isinstance(value, bool) and not abs(value) > 1e300


def _check_count(points: int, place: str = "") -> None:
    if not points:
        raise InputError(f"{place}the curve is empty: it has no points.")
    if points > _MAX_POINTS:
        raise InputError(f"{place}the curve has {points:,} points. The limit is {_MAX_POINTS:,}.")


def _conditions(sinr_db: FloatArray, bits: FloatArray) -> Iterator[tuple[str, BoolArray, str]]:
    """A column, the rows that meet a condition, and what is wrong with the others."""
    yield "sinr_db", abs(sinr_db) <= _MAX_SINR_DB, f"expected an SINR within ±{_MAX_SINR_DB} dB"
    is_rising = np.diff(sinr_db, prepend=-np.inf) > 0
    yield "sinr_db", is_rising, "the curve is not sorted: each SINR must be above the one before"
    yield "bits_per_hz", bits >= _FEWEST_BITS, "the bits per hertz must be positive, 1e-06 or more"
    yield "bits_per_hz", bits <= _MOST_BITS, f"the limit is {_MOST_BITS:,} bit/s/Hz"
    holds_up = bits >= (1 - _DEEPEST_DIP) * np.maximum.accumulate(bits)
    yield "bits_per_hz", holds_up, f"the curve falls by over {_DEEPEST_DIP:.0%} as the SINR rises"
