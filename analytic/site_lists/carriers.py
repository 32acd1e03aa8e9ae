"""Each row's carrier: its technology, frequency, bandwidth and duplex. NaN stands for no value."""

import math
import re
from collections import Counter

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.number_text import counted
from analytic.network.layouts.sites import CARRIER_WIDTH_MHZ
from analytic.network.scenario import spectrum
from analytic.network.scenario.schema import MAX_BANDS
from analytic.network.scenario.spectrum import BANDS, LOWEST_FR2_MHZ, bands_at, downlink_mhz
from analytic.site_lists.antennas import RowReader
from analytic.site_lists.fields import SCALES
from analytic.site_lists.table import is_blank, quantity
from analytic.tables.names import NAMES, mentions, plain, printable

_CARRIER_MHZ, _FR2_WIDTH_MHZ = 2_000, 100
_LOWEST_BAND_MHZ, _LOWEST_WIDE_BAND_MHZ, _HIGHEST_FR1_MHZ = 400, 2_300, 7_125
_BAND_NAME = re.compile(r"((?:[45]g|lte|eutra|nr|umts|gsm|band|[ft]dd|[blnug]){0,4})(\d{1,3})")
_AROUND_NAME = r"[ _-]|(?<=[ -])\d+ ?mhz|\.0$"
# Operators name a layer by its hundreds of MHz, as in L18.
_LAYERS = (6, 7, 8, 9, 15, 18, 19, 21, 23, 25, 26, 35)
_LTE_PRBS = (6, 15, 25, 50, 75, 100)


def generation(text: str) -> str:
    """Such as "4g", or "" if the text names no one technology."""
    named = [name for name, words in NAMES["technologies"].items() if mentions(text, words)]
    named = named or [name for name, start in NAMES["letters"].items() if re.match(start, text)]
    return named[0] if len(named) == 1 else ""


def row_carriers(reader: RowReader, mhz: FloatArray, width: float | None) -> dict[str, FloatArray]:
    """What the list says or implies of each row's carrier. A `width` in MHz overrules it."""
    table, channels = reader.table, reader.table.quantities("arfcn", reader.rows)[0]
    is_umts = "arfcn" in table.fields and "uarfcn" in plain(table.column("arfcn"))
    is_nr = np.where(np.isnan(channels) | is_umts, np.nan, channels >= spectrum.NR_ARFCNS[0])
    is_tdd, is_fdd = np.array([*map(_is_tdd, mhz.tolist())]), np.zeros(len(mhz), bool)
    is_tdd |= (channels >= spectrum.TDD_EARFCNS[0]) & (channels <= spectrum.TDD_EARFCNS[1])
    for field in (field for field in ("band", "technology", "duplex") if field in table.fields):
        for row, text in enumerate(table.texts(field, reader.rows)):
            if field != "band" or np.isnan(is_nr[row]):
                is_nr[row] = {"": is_nr[row], "4g": 0, "5g": 1}.get(generation(text), np.nan)
            is_tdd[row] |= mentions(text, "tdd td") or (field == "band" and _is_tdd(band_mhz(text)))
            is_fdd[row] |= mentions(text, "fdd+!tdd")
    width_mhz = np.full(len(mhz), width) if width else _bandwidths_mhz(reader, mhz, is_nr == 0)
    share, is_tdd = reader.read("downlink_share"), (is_tdd | (width_mhz > 50)) & ~is_fdd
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
    return NAMES["nominal_is_tdd"].get(f"{mhz:g}", {band.tdd for band in bands_at(mhz)} == {True})


def frequencies_mhz(reader: RowReader) -> FloatArray:
    """From the first that each row has of a frequency, a channel number and a band."""
    table, mhz = reader.table, reader.read("frequency", _unit(reader, "frequency", 100))
    (numbers, units), ratios = table.quantities("frequency", reader.rows), np.ones(len(mhz))
    for field in (field for field in ("arfcn", "band") if field in table.fields):
        named_mhz = _named_mhz(reader, field, np.isnan(mhz))
        mhz = np.where(np.isnan(mhz), named_mhz, mhz)
        ratios = np.where(named_mhz > 0, named_mhz / mhz, ratios)
    for row in np.unique(numbers + 1j * ratios, return_index=True)[1]:
        is_bare = numbers[row] > 0 and not units[row]
        if is_bare and (_could_be_channel(numbers[row], mhz[row]) or not 0.75 < ratios[row] < 1.33):
            column = table.column("frequency")
            raise reader.report.refusal(
                f'"{column}" could hold {mhz[row]:,g} MHz or a channel number. Give it its unit, '
                f'or say --column frequency= --column "arfcn={column}", or --carrier-mhz.'
            )
    return _filled(reader, "carrier_mhz", mhz, _commonest(mhz) or _CARRIER_MHZ)


def _could_be_channel(number: float, mhz: float) -> bool:
    """A band may go by its uplink's frequency."""
    is_in_band = any(0.93 * low <= mhz <= 1.01 * high for low, high, *_ in BANDS.values())
    return not is_in_band or bool(number > _HIGHEST_FR1_MHZ and bands_at(downlink_mhz(number)))


def _bandwidths_mhz(reader: RowReader, mhz: FloatArray, is_lte: BoolArray) -> FloatArray:
    """A blank gets the commonest on its frequency."""
    width_mhz = reader.read("bandwidth", _unit(reader, "bandwidth", 1))
    ranges = [is_lte, mhz < _LOWEST_WIDE_BAND_MHZ, mhz < LOWEST_FR2_MHZ]
    widest_mhz = np.select(ranges, [20, 50, 100], np.inf)
    if len(reader.without_unit("bandwidth")) and (width_mhz > widest_mhz).any():
        fault = f'"{reader.table.column("bandwidth")}" is too wide for its carriers in MHz.'
        if np.isin(width_mhz[is_lte & (width_mhz > 0)], _LTE_PRBS).all():
            width_mhz[is_lte] *= SCALES["PRB"]
            reader.report.notes.append(f"{fault} It was read as LTE's PRBs.")
        if (width_mhz > widest_mhz).any():
            reader.report.blanks("bandwidth", 1, fault)
    usual_mhz = np.where(mhz < LOWEST_FR2_MHZ, float(CARRIER_WIDTH_MHZ), _FR2_WIDTH_MHZ)
    for is_on in map(mhz.__eq__, np.unique(mhz[np.isnan(width_mhz)])):
        usual_mhz[is_on] = _commonest(width_mhz[is_on]) or usual_mhz[is_on]
    return _filled(reader, "bandwidth_mhz", width_mhz, usual_mhz)


def _filled(
    reader: RowReader, key: str, values: FloatArray, usual: FloatArray | float
) -> FloatArray:
    filled, flag = np.where(np.isnan(values), usual, values), key.replace("_", "-")
    for value, rows in sorted(Counter(filled[np.isnan(values)]).items()):
        reader.report.defaults.append(f"{key} = {value:g} in {counted(rows, 'row')} (--{flag})")
    return filled


def _named_mhz(reader: RowReader, field: str, is_needed: BoolArray) -> FloatArray:
    table = reader.table
    column, texts = table.column(field), np.array(table.texts(field, reader.rows), object)
    is_channel = field == "arfcn" or "arfcn" in plain(column)
    mhz = {}
    for text in set(texts):
        value, unit = quantity("band", text, table.decimal_mark)
        stated = value * SCALES[unit or table.unit(field) or "MHz"]
        named = stated if stated >= _LOWEST_BAND_MHZ else band_mhz(text)
        mhz[text] = channel_mhz(value, plain(column)) if is_channel else named
    if unknown := [text for text in texts[is_needed] if not (mhz[text] > 0 or is_blank(text))]:
        raise reader.report.refusal(
            f'"{column}" holds no known {"downlink channel" if is_channel else "band"} in '
            f'{counted(len(unknown), "row")}, such as "{printable(unknown[0])}". Set the carrier '
            "with --carrier-mhz."
        )
    by_row = np.array([mhz[text] for text in texts], float)
    if shown := [f"{mhz:g}" for mhz in np.unique(by_row[is_needed & (by_row > 0)])[:MAX_BANDS]]:
        reader.report.used(field, column, f"{', '.join(shown)} MHz")
    return by_row


def _unit(reader: RowReader, field: str, least_mhz: float) -> str:
    """The unit that puts the median within a thousandfold of `least_mhz`."""
    values = reader.without_unit(field)
    median = np.median(values[values > 0]) if (values > 0).any() else least_mhz
    units = (unit for unit in ("Hz", "kHz", "MHz") if median * SCALES[unit] >= least_mhz)
    return next(units, "GHz")


def band_mhz(name: str) -> float:
    """The middle of the downlink for "B3" or "n78", 1,800 for "LTE1800" or "L18", or NaN."""
    stated = [int(mhz) for mhz in re.findall(r"\d{3,5}", name) if int(mhz) >= _LOWEST_BAND_MHZ]
    if stated:
        return stated[0] if len(stated) == 1 else math.nan
    if not (match := _BAND_NAME.fullmatch(re.sub(_AROUND_NAME, "", name.lower()))):
        return math.nan
    prefix, number = match[1], int(match[2])
    is_band = not prefix or "b" in prefix or re.search(r"n[1-9]|N[78]$", name)
    if number in _LAYERS and not is_band:
        # LTE7 could be either.
        return 100 * number if prefix in ("l", "u", "g") or number not in BANDS else math.nan
    return sum(BANDS[number][:2]) / 2 if number in BANDS else math.nan


def channel_mhz(number: float, column: str) -> float:
    """The downlink frequency or NaN. `column` is the name, as `plain` gives it."""
    if "uarfcn" in column:
        # Only band I has no offset.
        return number / 5 if 10_562 <= number <= 10_838 else math.nan
    is_gsm = number < 1_024 and "arfcn" in column and "earfcn" not in column
    return math.nan if is_gsm else downlink_mhz(number)


def _commonest(values: FloatArray) -> float | None:
    counts = Counter(values[~np.isnan(values)].round(4).tolist())
    return max(sorted(counts), key=counts.__getitem__, default=None)
