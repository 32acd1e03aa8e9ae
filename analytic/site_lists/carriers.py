"""Each row's carrier: its technology, frequency, bandwidth and duplex. NaN stands for no value."""

import math
import re
import tomllib
from collections import Counter
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.number_text import counted
from analytic.network.scenario.schema import MAX_BANDS
from analytic.site_lists.antennas import RowReader
from analytic.site_lists.fields import SCALES
from analytic.site_lists.table import is_blank, quantity
from analytic.tables.names import NAMES, mentions, plain, printable


class Band(NamedTuple):
    low_mhz: float
    high_mhz: float
    earfcn: int | None = None
    tdd: bool = False


_BANDS_TEXT = files(__package__).joinpath("bands.toml").read_text()
BANDS = {int(number): Band(**band) for number, band in tomllib.loads(_BANDS_TEXT).items()}
# The first NR-ARFCN, its MHz and the step of each range, from TS 38.104, table 5.4.2.1-1.
_NR_RANGES = (2_016_667, 24_250.08, 0.06), (600_000, 3_000, 0.015), (0, 0, 0.005)
_NR_NUMBERS, _TDD_EARFCNS = (90_000, 3_279_165), (36_000, 60_254)
_LOWEST_BAND_MHZ, _HIGHEST_FR1_MHZ = 400, 7_125
_BAND_NAME = re.compile(r"((?:[45]g|lte|eutra|nr|umts|gsm|band|[ft]dd|[blnug]){0,4})(\d{1,3})")
# Operators name a layer by its hundreds of MHz, as in L18.
_LAYERS = (6, 7, 8, 9, 15, 18, 19, 21, 23, 25, 26, 35)
_LTE_PRBS = (6, 15, 25, 50, 75, 100)


def generation(text: str) -> str:
    """From "2g" to "5g", or "" if the text names no one technology."""
    named = [name for name, words in NAMES["technologies"].items() if mentions(text, words)]
    named = named or [name for name, start in NAMES["letters"].items() if re.match(start, text)]
    return named[0] if len(named) == 1 else ""


def row_carriers(
    reader: RowReader, mhz: FloatArray, width_mhz: FloatArray
) -> dict[str, FloatArray]:
    """To each row's frequency and bandwidth, add what the list says or implies of its carrier."""
    table, channels = reader.table, reader.table.quantities("arfcn", reader.rows)[0]
    is_umts = "arfcn" in table.fields and "uarfcn" in plain(table.column("arfcn"))
    is_nr = np.where(np.isnan(channels) | is_umts, np.nan, channels >= _NR_NUMBERS[0])
    is_tdd = np.array([*map(_is_tdd, mhz.tolist())]) | (width_mhz > 50)
    is_tdd |= (channels >= _TDD_EARFCNS[0]) & (channels <= _TDD_EARFCNS[1])
    for field in (field for field in ("band", "technology", "duplex") if field in table.fields):
        for row, text in enumerate(table.texts(field, reader.rows)):
            if field != "band" or np.isnan(is_nr[row]):
                is_nr[row] = {"": is_nr[row], "4g": 0, "5g": 1}.get(generation(text), np.nan)
            is_tdd[row] |= mentions(text, "tdd td") or (field == "band" and _is_tdd(band_mhz(text)))
            is_tdd[row] &= not mentions(text, "fdd+!tdd")
    share = reader.read("downlink_share")
    share = np.where(np.isnan(share) & ~is_tdd, 1, np.where(share > 1, share / 100, share))
    keys = {"carrier_mhz": mhz, "bandwidth_mhz": width_mhz, "is_nr": is_nr, "downlink_share": share}
    for key, pattern in NAMES["counts"].items():
        texts = table.texts(key, reader.rows) if key in table.fields else []
        if any(found := [re.search(pattern, text) for text in texts]):
            reader.report.used(key, table.column(key))
            keys[key] = np.array([float(match[1]) if match else np.nan for match in found])
    return keys


def _is_tdd(mhz: float) -> bool:
    """Where bands of both kinds overlap, FDD is the commoner."""
    kinds = {band.tdd for band in BANDS.values() if band.low_mhz <= mhz < band.high_mhz}
    return NAMES["nominal_is_tdd"].get(f"{mhz:g}", kinds == {True})


def frequencies_mhz(reader: RowReader) -> FloatArray:
    """From the first that the list has of a frequency, a channel number and a band."""
    table, mhz = reader.table, reader.read("frequency", _unit(reader, "frequency", 100))
    if (usual := commonest(mhz)) and not table.unit("frequency") and _is_off_band(reader, usual):
        column = table.column("frequency")
        raise reader.report.refusal(
            f'"{column}" could hold {usual:,g} MHz or a channel number. Give '
            f'--carrier-mhz, or --column frequency= --column "arfcn={column}".'
        )
    for field in ("arfcn", "band", "technology"):
        if field in table.fields and np.isnan(mhz).all():
            mhz = _named_mhz(reader, field)
    return mhz


def bandwidths_mhz(reader: RowReader, carrier_mhz: FloatArray) -> FloatArray:
    table, values = reader.table, reader.without_unit("bandwidth")
    texts = table.texts("technology") if "technology" in table.fields else ()
    is_lte = set(map(generation, set(texts))) == {"4g"}
    is_lte |= "arfcn" in table.fields and "earfcn" in plain(table.column("arfcn"))
    # No LTE carrier is wider than 20 MHz.
    in_prbs = is_lte and (values > 20).any() and np.isin(values, _LTE_PRBS).all()
    # Below FR2, 200 is GSM's kHz.
    is_gsm = commonest(values) == 200 and carrier_mhz.max() < _HIGHEST_FR1_MHZ
    unit = "kHz" if is_gsm else _unit(reader, "bandwidth", 0.15)
    return reader.read("bandwidth", "PRB" if in_prbs else unit)


def _is_off_band(reader: RowReader, mhz: float) -> bool:
    """Whether a bare number is more likely an EARFCN. A band may go by its uplink's frequency."""
    is_in_band = any(0.93 * low <= mhz <= 1.01 * high for low, high, *_ in BANDS.values())
    is_bare = mhz in reader.without_unit("frequency")
    return mhz > _HIGHEST_FR1_MHZ or (is_bare and not is_in_band)


def _named_mhz(reader: RowReader, field: str) -> FloatArray:
    table = reader.table
    column, texts = table.column(field), table.texts(field, reader.rows)
    is_channel = field == "arfcn" or "arfcn" in plain(column)
    mhz = {}
    for text in set(texts):
        value, unit = quantity("band", text, table.decimal_mark)
        stated = value * SCALES[unit or table.unit(field) or "MHz"]
        if is_channel:
            mhz[text] = channel_mhz(value, plain(column))
        elif field == "band" or re.search(r"\d{3}", text):
            mhz[text] = stated if stated >= _LOWEST_BAND_MHZ else band_mhz(text)
    unknown = [text for text in texts if math.isnan(mhz.get(text, 0)) and not is_blank(text)]
    if unknown and field != "technology":
        raise reader.report.refusal(
            f'"{column}" holds no known {"downlink channel" if is_channel else "band"} in '
            f'{counted(len(unknown), "row")}, such as "{printable(unknown[0])}". Set the carrier '
            "with --carrier-mhz."
        )
    by_row = np.array([mhz.get(text, np.nan) for text in texts])
    if shown := ", ".join(f"{mhz:g}" for mhz in np.unique(by_row[by_row > 0])[:MAX_BANDS]):
        reader.report.used("band" if field == "technology" else field, column, f"{shown} MHz")
    return by_row


def _unit(reader: RowReader, field: str, least_mhz: float) -> str:
    """The unit that puts the median within a thousandfold of `least_mhz`."""
    values = reader.without_unit(field)
    median = np.median(values[values > 0]) if (values > 0).any() else least_mhz
    if field == "bandwidth" and median < 1_000:
        return "MHz"
    units = (unit for unit in ("Hz", "kHz", "MHz") if median * SCALES[unit] >= least_mhz)
    return next(units, "GHz")


def band_mhz(name: str) -> float:
    """The middle of the downlink for "B3" or "n78", 1,800 for "LTE1800" or "L18", or NaN."""
    stated = [int(mhz) for mhz in re.findall(r"\d{3,5}", name) if int(mhz) >= _LOWEST_BAND_MHZ]
    if stated:
        return stated[0] if len(stated) == 1 else math.nan
    if not (match := _BAND_NAME.fullmatch(re.sub(r"[ _-]|(?<=[ -])\d+ ?mhz", "", name.lower()))):
        return math.nan
    prefix, number = match[1], int(match[2])
    is_band = not prefix or "b" in prefix or re.search(r"n[1-9]|N[78]$", name)
    if number in _LAYERS and not is_band:
        # LTE7 could be either.
        return 100 * number if prefix in ("l", "u", "g") or number not in BANDS else math.nan
    return sum(BANDS[number][:2]) / 2 if number in BANDS else math.nan


def channel_mhz(number: float, column: str) -> float:
    """The downlink frequency of an NR-ARFCN, a UARFCN or an EARFCN, or NaN.

    Args:
        column: Its column's name, as `plain` gives it.
    """
    if _NR_NUMBERS[0] <= number <= _NR_NUMBERS[1]:
        first, first_mhz, step_mhz = next(span for span in _NR_RANGES if number >= span[0])
        return round(first_mhz + step_mhz * (number - first), 3)
    if "uarfcn" in column:
        # Only band I has no offset.
        return number / 5 if 10_562 <= number <= 10_838 else math.nan
    # GSM's channels have these numbers too.
    if number < 1_024 and "arfcn" in column and "earfcn" not in column:
        return math.nan
    for low_mhz, high_mhz, earfcn, _ in BANDS.values():
        if earfcn is not None and 0 <= number - earfcn < round(10 * (high_mhz - low_mhz)):
            return round(low_mhz + (number - earfcn) / 10, 1)
    return math.nan


def commonest(values: FloatArray) -> float | None:
    counts = Counter(values[~np.isnan(values)].round(4).tolist())
    return max(sorted(counts), key=counts.__getitem__, default=None)
