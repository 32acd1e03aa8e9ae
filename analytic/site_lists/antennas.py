"""What each row says of its antenna and carrier, in our units. NaN stands for no value."""

import math
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.number_text import counted
from analytic.site_lists.fields import SCALES
from analytic.site_lists.table import SiteTable, is_blank, says_omni
from analytic.tables.names import plain, printable

_DIPOLE_DBI = 2.15
POWER_UNITS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "dBm": lambda power: power,
    "dBW": lambda power: power + 30,
    "W": lambda power: 10 * np.log10(power) + 30,
    "kW": lambda power: 10 * np.log10(power) + 60,
    "mW": lambda power: 10 * np.log10(power),
}
TILT_SIGNS = {"down-positive": 1, "down-negative": -1}
_CONVERSIONS = POWER_UNITS | {"dBd": lambda gain: gain + _DIPOLE_DBI}
# A value outside these is a placeholder or a slip. Angles are checked before any sign is turned.
_PLAUSIBLE = {
    "azimuth": (-360, 360, "degrees"),
    "height": (2, 700, "m"),
    "structure_height": (2, 700, "m"),
    "power": (0, 80, "dBm"),
    "eirp": (0, 95, "dBm"),
    "erp": (0, 95, "dBm"),
    "total_tilt": (-90, 90, "degrees"),
    "tilt": (-90, 90, "degrees"),
    "electrical_tilt": (-90, 90, "degrees"),
    "beamwidth": (5, 360, "degrees"),
    "vertical_beamwidth": (1, 360, "degrees"),
    "gain": (-10, 40, "dBi"),
    "frequency": (100, 100_000, "MHz"),
    "bandwidth": (0.1, 2_000, "MHz"),
}
_OMNI_FROM_DEG = 300
# No transmitter feeds an antenna 500 W, and a list of radiated powers has many above that.
_MOST_FED_DBM = 57
# Those of 20, 40, 60 and 80 W. No transmitter is rated at as many watts.
_DBM_OF_ROUND_WATTS = (43, 46, 48, 49)
# Ofcom's Sitefinder lists radiated power, beside these columns.
_SITEFINDER = {"sitengr", "maxpwrdbw", "maxpwrdbm"}
# Above this, a number with no unit is more often an EARFCN than a frequency.
_HIGHEST_FR1_MHZ = 7_125

# By band: its downlink's edges in MHz, and in LTE the EARFCN of the lower one. EARFCNs are 0.1 MHz
# apart. From 3GPP TS 36.101, table 5.7.3-1, and TS 38.101. LTE and NR number bands alike.
_BANDS: dict[int, tuple[float, float, int | None]] = {
    1: (2_110, 2_170, 0),
    2: (1_930, 1_990, 600),
    3: (1_805, 1_880, 1_200),
    4: (2_110, 2_155, 1_950),
    5: (869, 894, 2_400),
    7: (2_620, 2_690, 2_750),
    8: (925, 960, 3_450),
    11: (1_475.9, 1_495.9, 4_750),
    12: (729, 746, 5_010),
    13: (746, 756, 5_180),
    14: (758, 768, 5_280),
    17: (734, 746, 5_730),
    18: (860, 875, 5_850),
    19: (875, 890, 6_000),
    20: (791, 821, 6_150),
    21: (1_495.9, 1_510.9, 6_450),
    25: (1_930, 1_995, 8_040),
    26: (859, 894, 8_690),
    28: (758, 803, 9_210),
    29: (717, 728, 9_660),
    30: (2_350, 2_360, 9_770),
    31: (462.5, 467.5, 9_870),
    32: (1_452, 1_496, 9_920),
    34: (2_010, 2_025, 36_200),
    38: (2_570, 2_620, 37_750),
    39: (1_880, 1_920, 38_250),
    40: (2_300, 2_400, 38_650),
    41: (2_496, 2_690, 39_650),
    42: (3_400, 3_600, 41_590),
    43: (3_600, 3_800, 43_590),
    46: (5_150, 5_925, 46_790),
    48: (3_550, 3_700, 55_240),
    65: (2_110, 2_200, 65_536),
    66: (2_110, 2_200, 66_436),
    71: (617, 652, 68_586),
    77: (3_300, 4_200, None),
    78: (3_300, 3_800, None),
    79: (4_400, 5_000, None),
    257: (26_500, 29_500, None),
    258: (24_250, 27_500, None),
    260: (37_000, 40_000, None),
    261: (27_500, 28_350, None),
}
# The first NR-ARFCN, its MHz and the step of each range, from TS 38.104, table 5.4.2.1-1.
_NR_RANGES = (2_016_667, 24_250.08, 0.06), (600_000, 3_000, 0.015), (0, 0, 0.005)
_NR_NUMBERS = 90_000, 3_279_165
_LOWEST_BAND_MHZ = 400
_BAND_NAME = re.compile(r"(?:[45]g|lte|nr|umts|gsm|band|[blnug]|[ _-]){0,6}(\d{1,5})")


class RowReader:
    """Reads the chosen rows, and reports each column, unit and doubt.

    Units and signs are inferred from the whole list, which tells more than the chosen rows do.
    """

    def __init__(self, table: SiteTable, rows: IntArray) -> None:
        self._table, self.rows, self.report = table, rows, table.report

    def plain_values(self, field: str) -> FloatArray:
        """A field whose unit, where the list gives none, is the usual one."""
        return self._read(field, _PLAUSIBLE[field][2])

    def omnidirectional(self, azimuth_deg: FloatArray, beamwidth_deg: FloatArray) -> BoolArray:
        table = self._table
        omni = beamwidth_deg >= _OMNI_FROM_DEG
        omni |= (table.quantities("beamwidth", self.rows)[0] == 0) & (azimuth_deg == 0)
        if "azimuth" in table.fields:
            omni |= [says_omni(text) for text in table.texts("azimuth", self.rows)]
        if "omni" in table.fields:
            # Canada's lists have D for directional and N for non-directional. Elsewhere N is no.
            marks = {plain(text) for text in set(table.texts("omni"))}
            canadian = "d" in marks or (
                marks <= {"n", ""} and plain(table.column("omni")) == "txantomniindicator"
            )
            yes = {"n", "o"} if canadian else {"y", "yes", "true", "1", "o"}
            texts = table.texts("omni", self.rows)
            omni |= [plain(text) in yes or says_omni(text) for text in texts]
            meaning = "N is omnidirectional" if canadian else "yes is omnidirectional"
            self.report.used("omni", table.column("omni"), meaning)
        return omni

    def power_dbm(self, unit: str | None, is_named: bool) -> tuple[FloatArray, bool]:
        """The power, and whether it is an EIRP, which includes the antenna's gain.

        Args:
            is_named: The user has said which column holds the transmitter's power.
        """
        table = self._table
        field = next((f for f in ("power", "eirp", "erp") if f in table.fields), None)
        if field is None:
            self._unused("--power-unit", unit, "power")
            return self._read("power", "dBm"), False
        power_dbm = self._read(field, unit or self._power_unit(field), overrule=unit is not None)
        is_radiated = field != "power" or (not is_named and self._looks_radiated(power_dbm))
        return power_dbm + _DIPOLE_DBI if field == "erp" else power_dbm, is_radiated

    def _looks_radiated(self, power_dbm: FloatArray) -> bool:
        table, listed = self._table, power_dbm[~np.isnan(power_dbm)]
        if not len(listed):
            return False
        column = table.column("power")
        said = (
            f'"{column}" was read as radiated power (EIRP), so the antenna\'s gain is taken off. '
            f'Settle it with --column "eirp={column}" or --column "power={column}".'
        )
        if _SITEFINDER & set(map(plain, table.header)):
            self.report.notes.append(f"As in Ofcom's Sitefinder, {said}")
            return True
        if is_radiated := bool(np.median(listed) > _MOST_FED_DBM):
            self.report.warn(f"no transmitter has {np.median(listed):.3g} dBm. {said}")
        return is_radiated

    def downtilt_deg(self, sign: str | None) -> FloatArray:
        """The total, or where there is none the mechanical and the electrical tilt added up."""
        table = self._table
        fields = [f for f in ("total_tilt", "tilt", "electrical_tilt") if f in table.fields]
        if "tilt" in fields and "total" in plain(table.column("tilt")):
            fields = ["tilt"]
        if not fields:
            self._unused("--tilt-sign", sign, "tilt")
            return self.plain_values("tilt")
        parts = {}
        for field in fields:
            field_sign = sign or self._tilt_sign(field)
            parts[field] = TILT_SIGNS[field_sign] * self.plain_values(field)
            if field in self.report.columns:
                self.report.columns[field]["unit"] += f", {field_sign}"
            if not np.isnan(parts.get("total_tilt", np.nan)).any():
                break
        total, blank = parts.pop("total_tilt", np.nan), np.full(len(self.rows), np.nan)
        added = np.array([blank, *parts.values()])
        added = np.where(np.isnan(added).all(axis=0), np.nan, np.nansum(added, axis=0))
        return np.where(np.isnan(total), added, total)

    def carrier_mhz(self) -> float | None:
        """The commonest frequency, or else that of the commonest channel number or band."""
        frequency = _commonest(self._read("frequency", self._frequency_unit("frequency", 100)))
        if frequency and frequency > _HIGHEST_FR1_MHZ and not self._table.unit("frequency"):
            column = self._table.column("frequency")
            raise self.report.refusal(
                f'"{column}" could hold {frequency:,g} MHz or a channel number. Give '
                f'--carrier-mhz, or --column frequency= --column "arfcn={column}".'
            )
        frequency = frequency or self._of_channel_numbers("arfcn")
        if "band" in self._table.fields and "arfcn" in plain(self._table.column("band")):
            return frequency or self._of_channel_numbers("band")
        if frequency or "band" not in self._table.fields:
            return frequency
        column, texts = self._table.column("band"), self._table.texts("band", self.rows)
        values, units = self._table.quantities("band", self.rows)
        values = values * [SCALES[unit or "MHz"] for unit in units]
        named = {text: band_mhz(text) for text in set(texts)}
        values = np.where(values >= _LOWEST_BAND_MHZ, values, [named[text] for text in texts])
        unknown = [t for t, v in zip(texts, values, strict=True) if np.isnan(v) and not is_blank(t)]
        if unknown:
            raise self.report.refusal(
                f'"{column}" holds no known band in {counted(len(unknown), "row")}, '
                f'such as "{printable(unknown[0])}". Set the carrier with --carrier-mhz.'
            )
        if frequency := _commonest(values):
            self.report.used("band", column, f"{frequency:g} MHz")
        return frequency

    def _of_channel_numbers(self, field: str) -> float | None:
        if field not in self._table.fields:
            return None
        column = self._table.column(field)
        number = _commonest(self._table.quantities(field, self.rows, reports_text=True)[0])
        if number is None:
            return None
        if math.isnan(frequency := channel_mhz(number, plain(column))):
            raise self.report.refusal(
                f'"{column}" holds no known downlink channel, but {number:.0f}. Set the carrier '
                "with --carrier-mhz."
            )
        self.report.used(field, column, f"{frequency:g} MHz")
        return frequency

    def bandwidth_mhz(self) -> float | None:
        return _commonest(self._read("bandwidth", self._frequency_unit("bandwidth", 0.15)))

    def _read(self, field: str, unit: str, overrule: bool = False) -> FloatArray:
        """Values in `unit`, unless a cell or the header gives another."""
        table, rows, report = self._table, self.rows, self.report
        values, given = table.quantities(field, rows, reports_text=True)
        listed = ~np.isnan(values)
        if not listed.any():
            return values
        units = np.array([unit if overrule else stated or unit for stated in given])
        used = sorted(set(units[listed].tolist()))
        report.used(field, table.column(field), " and ".join(used))
        with np.errstate(all="ignore"):
            for name in used:
                convert = _CONVERSIONS.get(name)
                part = values[units == name]
                values[units == name] = convert(part) if convert else part * SCALES.get(name, 1)
        low, high, our_unit = _PLAUSIBLE[field]
        wrong = listed & ~((values >= low) & (values <= high))
        if wrong.any():
            first = rows[wrong][0]
            # Small values are common placeholders. Large ones hint at a wrong unit or column.
            too_large, column = (np.abs(values) > high).sum(), table.column(field)
            fault = (
                f'"{column}" is outside {low:g} to {high:,g} {our_unit} in '
                f"{counted(wrong.sum(), 'row')}, first at {table.place(first)}: "
                f'"{printable(table.texts(field, [first])[0])}".'
            )
            if too_large:
                report.blanks(field, too_large / listed.sum(), fault)
            else:
                report.notes.append(f"{fault} Taken as blank.")
        return np.where(wrong, np.nan, values)

    def _without_unit(self, field: str) -> FloatArray:
        values, units = self._table.quantities(field)
        return values[~np.isnan(values) & np.array([unit is None for unit in units])]

    def _power_unit(self, field: str) -> str:
        values = self._without_unit(field)
        if not len(values):
            return "dBm"
        # No transmitter has 1 kW, and no antenna an EIRP of 100 kW. 20, 40 and 60 are in watts.
        too_high = values >= (60 if field == "power" else 80)
        unit = "W" if too_high.mean() > 0.05 and (values >= 0).all() else "dBm"
        if unit == "W":
            certain = (values > 80).mean() > 0.05 or not (values % 10).any()
        else:
            is_rated = np.isin(values.round(), _DBM_OF_ROUND_WATTS)
            certain = (values < 0).any() or is_rated.mean() > 0.5
        span = f"{values.min():g} to {values.max():g}"
        column = f'"{self._table.column(field)}"'
        if not certain:
            raise self.report.refusal(
                f"{column} has no unit, and its values, {span}, could be watts or dBm. Say "
                "--power-unit W or --power-unit dBm."
            )
        self.report.notes.append(
            f"{column} has no unit. Its values, {span}, were read as {unit}; "
            "--power-unit sets another."
        )
        return unit

    def _tilt_sign(self, field: str) -> str:
        values = self._table.quantities(field)[0]
        positive, negative = (values > 0).sum(), (values < 0).sum()
        name = self._table.column(field)
        if not positive + negative or ("down" in plain(name) and positive >= negative):
            return "down-positive"
        down = "positive" if positive >= negative or "down" in plain(name) else "negative"
        agreeing = positive if down == "positive" else negative
        signs = f'"{name}" has {positive:,} positive and {negative:,} negative tilts'
        if agreeing < 0.8 * (positive + negative):
            raise self.report.refusal(
                f"{signs}, so either could be down. Say --tilt-sign down-positive or down-negative."
            )
        self.report.notes.append(f"{signs}, so {down} was taken as down; --tilt-sign turns it.")
        return f"down-{down}"

    def _frequency_unit(self, field: str, least_mhz: float) -> str:
        """The unit that puts the median within a thousandfold of `least_mhz`."""
        values = self._without_unit(field)
        median = np.median(values[values > 0]) if (values > 0).any() else least_mhz
        if field == "bandwidth" and median < 1_000:
            # 200 or 400 may be kHz of GSM or MHz of NR; the first is far more common.
            return "kHz" if median == 200 else "MHz"
        units = (unit for unit in ("Hz", "kHz", "MHz") if median * SCALES[unit] >= least_mhz)
        return next(units, "GHz")

    def _unused(self, flag: str, value: str | None, field: str) -> None:
        if value is not None:
            self.report.warn(
                f"{flag} has no effect, since no {field} column was found. "
                f"Name one with --column {field}=COLUMN."
            )


def band_mhz(name: str) -> float:
    """The middle of the downlink for "B3" or "n78", the number itself for "LTE1800", or NaN."""
    if not (match := _BAND_NAME.fullmatch(name.lower())):
        return math.nan
    if (number := int(match[1])) >= _LOWEST_BAND_MHZ:
        return number
    return sum(_BANDS[number][:2]) / 2 if number in _BANDS else math.nan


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
    for low_mhz, high_mhz, earfcn in _BANDS.values():
        if earfcn is not None and 0 <= number - earfcn < round(10 * (high_mhz - low_mhz)):
            return round(low_mhz + (number - earfcn) / 10, 1)
    return math.nan


def _commonest(values: FloatArray) -> float | None:
    counts = Counter(values[~np.isnan(values)].round(4).tolist())
    return max(sorted(counts), key=counts.__getitem__, default=None)
