"""Each row's carrier, with NaN for no value, and from those the carriers of the scenario."""

import math
import re
from collections import Counter
from typing import Any

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.number_text import counted
from analytic.network.layouts.sites import CARRIER_WIDTH_MHZ
from analytic.network.radio.rate_tables import components
from analytic.network.scenario import spectrum
from analytic.network.scenario.geometry import ComplexArray
from analytic.network.scenario.schema import MAX_BANDS, Radio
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
# What stands in for a missing value, and its report, which takes the number of cells.
_ASSUMED = {
    "downlink_share": (0.67, "downlink_share = 0.67 in {} with TDD (--downlink-share)"),
    "layers": (2, "layers = 2 in {} (--layers)"),
}
_MOST_LAYERS = 4
# Of a bandwidth. The rest is its guard.
_USED_SHARE = 0.9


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


def joined_carriers(sectors: ComplexArray, mhz: FloatArray, width_mhz: FloatArray) -> FloatArray:
    """Give frequencies that overlap on any sector the commonest of them.

    A regulator lists a carrier once for each licensed block that it covers.
    """
    distinct, index, rows = np.unique(mhz, return_inverse=True, return_counts=True)
    order = np.lexsort((mhz, sectors.imag, sectors.real))
    low, high = order[:-1], order[1:]
    joins = sectors[low] == sectors[high]
    joins &= mhz[high] - mhz[low] < _USED_SHARE * (width_mhz[low] + width_mhz[high]) / 2 - 1e-6
    labels = components(len(distinct), index[low[joins]], index[high[joins]])
    return distinct[[np.argmax(rows * (labels == label)) for label in labels]][index]


def with_carriers(
    layout: dict[str, Any],
    known: list[dict[str, float]],
    needs_prbs: bool,
    technology: str | None,
    layers: int | None,
    downlink_share: float | None,
) -> tuple[dict[str, Any], Counter[str]]:
    """`[radio]` gets the commonest carrier. Also counts the cells of each assumption.

    The last three arguments overrule what is known. A TDD cell may lack its `downlink_share`.
    """
    has_tdd = any(values.get("downlink_share") != 1 for values in known)
    for values in known:
        if technology:
            values["is_nr"] = technology == "nr"
        if layers or "layers" in values:
            values["layers"] = layers or min(int(values["layers"]), _MOST_LAYERS)
        if downlink_share and (values.get("downlink_share") != 1 or not has_tdd):
            values["downlink_share"] = downlink_share
    widths_mhz = {values["bandwidth_mhz"] for values in known}
    if len(widths_mhz) == 1 and not needs_prbs:
        bare = {"carrier_mhz": known[0]["carrier_mhz"], "power_bandwidth_mhz": widths_mhz.pop()}
        layout = layout | {"radio": layout["radio"] | bare}
        if all(c == known[0] and c.get("downlink_share") == 1 and len(c) == 3 for c in known):
            return layout, Counter({"Shannon's formula in {} (--technology)": len(known)})
    is_nr = Counter(c["is_nr"] for c in known if "is_nr" in c)
    name = "lte" if is_nr[False] > is_nr[True] else "nr"
    rules = _ASSUMED | {"is_nr": (name == "nr", f'link_curve = "{name}" in {{}} (--technology)')}
    assumed = Counter(text for key, (_, text) in rules.items() for c in known if key not in c)
    defaults = {key: value for key, (value, _) in rules.items()}
    carriers = [_carrier_keys(defaults | values) for values in known]
    usual = Counter(tuple(keys.items()) for keys in carriers).most_common(1)[0][0]
    cells = [
        cell | {key: value for key, value in keys.items() if (key, value) not in usual}
        for cell, keys in zip(layout["cells"], carriers, strict=True)
    ]
    return layout | {"radio": layout["radio"] | dict(usual), "cells": cells}, assumed


def _carrier_keys(values: dict[str, Any]) -> dict[str, Any]:
    """A bandwidth that is not in 3GPP's tables gets the PRBs that fit."""
    is_nr, bandwidth_mhz = values.pop("is_nr"), values.pop("bandwidth_mhz")
    values |= {"link_curve": "nr"} if is_nr else {"link_curve": "lte", "subcarrier_spacing_khz": 15}
    spacing_khz, listed = spectrum.standard_prbs(Radio(**values, bandwidth_mhz=bandwidth_mhz))
    fitting = max(1, int(_USED_SHARE * bandwidth_mhz / spectrum.prb_mhz(spacing_khz) + 1e-9))
    prbs = listed.get(round(bandwidth_mhz, 1), fitting)
    return dict(sorted((values | {"prbs": prbs, "subcarrier_spacing_khz": spacing_khz}).items()))
