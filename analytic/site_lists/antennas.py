"""What each row says of its antenna, in our units. NaN stands for no value."""

from collections.abc import Callable

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.number_text import counted
from analytic.site_lists.fields import FIELDS, SCALES
from analytic.site_lists.table import SiteTable, is_blank, says_omni
from analytic.tables.names import WORDS, plain, printable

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
_OMNI_FROM_DEG = 300
# No transmitter feeds an antenna 500 W, and a list of radiated powers has many above that.
_MOST_FED_DBM = 57
# Those of 20, 40, 60 and 80 W. No transmitter is rated at as many watts.
_DBM_OF_ROUND_WATTS = (43, 46, 48, 49)
# A sector above the roofs sends watts. Only its reference signal has milliwatts.
MACRO_FROM_M, LEAST_MACRO_DBM = 15, 24


class RowReader:
    """Reads the chosen rows, and reports each column, unit and doubt.

    Units and signs are inferred from the whole list, which tells more than the chosen rows do.
    """

    def __init__(
        self, table: SiteTable, rows: IntArray, power_unit: str | None, tilt_sign: str | None
    ) -> None:
        self.table, self.rows, self.report = table, rows, table.report
        self.stated_unit, self._stated_sign = power_unit, tilt_sign

    def omnidirectional(self, azimuth_deg: FloatArray, beamwidth_deg: FloatArray) -> BoolArray:
        table = self.table
        omni = beamwidth_deg >= _OMNI_FROM_DEG
        omni |= (table.quantities("beamwidth", self.rows)[0] == 0) & (azimuth_deg == 0)
        if "azimuth" in table.fields:
            omni |= [says_omni(text) for text in table.texts("azimuth", self.rows)]
        if "omni" in table.fields:
            # Canada's lists have D for directional and N for non-directional. Elsewhere N is no.
            marks = {plain(text) for text in set(table.texts("omni"))}
            has_canadian_name = plain(table.column("omni")) == "txantomniindicator"
            canadian = "d" in marks or (marks <= {"n", ""} and has_canadian_name)
            yes = {"n", "o"} if canadian else {*WORDS["YES"], "o"}
            texts = table.texts("omni", self.rows)
            omni |= [plain(text) in yes or says_omni(text) for text in texts]
            meaning = "N is omnidirectional" if canadian else "yes is omnidirectional"
            self.report.used("omni", table.column("omni"), meaning)
        return omni

    def power_dbm(self, is_macro: BoolArray) -> tuple[FloatArray, str]:
        """The power, and which it is: "power", "eirp" or "reference_power"."""
        table, unit = self.table, self.stated_unit
        fields = [f for f in ("power", "eirp", "erp", "reference_power") if f in table.fields]
        if not fields:
            self._unused("--power-unit", unit, "power")
            return self.read("power"), "power"
        if (field := max(fields, key=table.chosen.__contains__)) == "reference_power":
            unit = unit or ("0.1 dBm" if (table.quantities(field)[0] > 60).mean() > 0.5 else None)
            return self.read(field, unit, overrule=unit is not None), field
        power_dbm = self.read(field, unit or self._power_unit(field), overrule=unit is not None)
        if field == "erp":
            return power_dbm + _DIPOLE_DBI, "eirp"
        if field == "eirp" or field in table.chosen:
            return power_dbm, field
        is_weak = power_dbm[is_macro & ~np.isnan(power_dbm)] < LEAST_MACRO_DBM
        if len(is_weak) and is_weak.all() and table.unit(field) == "dBm" and not unit:
            self.report.notes.append(
                f'No macro cell sends as little as "{table.column(field)}" has, so that was read '
                "as the reference signal's power. If it is the total, say --power-unit dBm."
            )
            return power_dbm, "reference_power"
        return power_dbm, "eirp" if self._looks_radiated(power_dbm) else "power"

    def _looks_radiated(self, power_dbm: FloatArray) -> bool:
        table, listed = self.table, power_dbm[~np.isnan(power_dbm)]
        if not len(listed):
            return False
        column = table.column("power")
        said = (
            f'"{column}" was read as radiated power (EIRP), so the antenna\'s gain is taken off. '
            f'Settle it with --column "eirp={column}" or --column "power={column}".'
        )
        if {*WORDS["SITEFINDER"]} & set(map(plain, table.header)):
            self.report.notes.append(f"As in Ofcom's Sitefinder, {said}")
            return True
        if is_radiated := bool(np.median(listed) > _MOST_FED_DBM):
            self.report.warn(f"no transmitter has {np.median(listed):.3g} dBm. {said}")
        return is_radiated

    def downtilt_deg(self) -> FloatArray:
        """The total, or where there is none the mechanical and the electrical tilt added up."""
        table, sign = self.table, self._stated_sign
        fields = [f for f in ("total_tilt", "tilt", "electrical_tilt") if f in table.fields]
        if not fields:
            self._unused("--tilt-sign", sign, "tilt")
        parts = {}
        for field in fields:
            field_sign = sign or self._tilt_sign(field)
            parts[field] = TILT_SIGNS[field_sign] * self.read(field)
            if field in self.report.columns:
                self.report.columns[field]["unit"] += f", {field_sign}"
            if not np.isnan(parts.get("total_tilt", np.nan)).any():
                break
        total, blank = parts.pop("total_tilt", np.nan), np.full(len(self.rows), np.nan)
        added = np.array([blank, *parts.values()])
        added = np.where(np.isnan(added).all(axis=0), np.nan, np.nansum(added, axis=0))
        return np.where(np.isnan(total), added, total)

    def read(self, field: str, unit: str | None = None, overrule: bool = False) -> FloatArray:
        """Values in `unit`, by default ours, unless a cell or the header gives another."""
        table, rows, report = self.table, self.rows, self.report
        values, given = table.quantities(field, rows)
        listed, texts = ~np.isnan(values), table.texts(field, rows) if field in table.fields else []
        filled = [n for n, text in enumerate(texts) if not (is_blank(text) or says_omni(text))]
        if len(wordy := rows[filled][~listed[filled]]):
            fault = self._fault(field, "holds no number", wordy)
            report.blanks(field, len(wordy) / len(filled), fault)
        if not listed.any():
            return values
        low, high, our_unit = FIELDS[field].plausible
        units = np.array([unit if overrule else stated or unit or our_unit for stated in given])
        used = sorted(set(units[listed].tolist()))
        report.used(field, table.column(field), " and ".join(used))
        with np.errstate(all="ignore"):
            for name in used:
                convert = _CONVERSIONS.get(name)
                part = values[units == name]
                values[units == name] = convert(part) if convert else part * SCALES.get(name, 1)
        wrong = listed & ~((values >= low) & (values <= high))
        if wrong.any():
            # Small values are common placeholders. Large ones hint at a wrong unit or column.
            fault = self._fault(field, f"is outside {low:g} to {high:,g} {our_unit}", rows[wrong])
            if too_large := (np.abs(values) > high).sum():
                report.blanks(field, too_large / listed.sum(), fault)
            else:
                report.notes.append(f"{fault} Taken as blank.")
        return np.where(wrong, np.nan, values)

    def _fault(self, field: str, said: str, rows: IntArray) -> str:
        return (
            f'"{self.table.column(field)}" {said} in {counted(len(rows), "row")}, first at '
            f'{self.table.place(rows[0])}: "{printable(self.table.texts(field, rows[:1])[0])}".'
        )

    def without_unit(self, field: str) -> FloatArray:
        values, units = self.table.quantities(field)
        return values[~np.isnan(values) & np.array([unit is None for unit in units])]

    def _power_unit(self, field: str) -> str:
        values = self.without_unit(field)
        if not len(values):
            return "dBm"
        # No transmitter has 1 kW, and no antenna an EIRP of 100 kW. 20, 40 and 60 are in watts.
        too_high = values >= (60 if field == "power" else 80)
        unit = "W" if too_high.mean() > 0.05 and (values >= 0).all() else "dBm"
        if unit == "W":
            certain = (values > 80).mean() > 0.05 or not (values % 10).any()
            certain &= not np.isin(values / 10, _DBM_OF_ROUND_WATTS).all()
        else:
            is_rated = np.isin(values.round(), _DBM_OF_ROUND_WATTS)
            certain = (values < 0).any() or is_rated.mean() > 0.5
        span = f"{values.min():g} to {values.max():g}"
        column = f'"{self.table.column(field)}"'
        if not certain:
            raise self.report.refusal(
                f"{column} has no unit, and its values, {span}, could be watts or dBm. Say "
                '--power-unit W, dBm or dBW, or end its name in its unit, such as "(0.1 dBm)".'
            )
        self.report.notes.append(
            f"{column} has no unit. Its values, {span}, were read as {unit}; "
            "--power-unit sets another."
        )
        return unit

    def _tilt_sign(self, field: str) -> str:
        values = self.table.quantities(field)[0]
        positive, negative = (values > 0).sum(), (values < 0).sum()
        name = self.table.column(field)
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

    def _unused(self, flag: str, value: str | None, field: str) -> None:
        if value is not None:
            self.report.warn(
                f"{flag} has no effect, since no {field} column was found. "
                f"Name one with --column {field}=COLUMN."
            )
