"""From rows to cells: merge the repeats, name them, and fill in what the list leaves out."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.number_text import counted
from analytic.network.layouts.sites import SITE_TYPES
from analytic.site_lists.antennas import LEAST_MACRO_DBM, MACRO_FROM_M, RowReader
from analytic.site_lists.carriers import joined_carriers
from analytic.site_lists.report import Report
from analytic.site_lists.table import SiteTable, is_blank
from analytic.tables.names import printable

_LONGEST_NAME = 40
# From a picocell to a macro cell with a large array.
_USUAL_EIRP_DBM, _LEAST_SECTOR_GAIN_DBI = (15, 75), 2
_SECTOR_GAIN_DBI, _OMNI_GAIN_DBI, _VERTICAL_BEAMWIDTH_DEG = 17, 5, 10


class ListedCell(NamedTuple):
    """A cell as the list gives it.

    Attributes:
        site: Its site's index. Sites are in the order of the list.
        row: Its first row.
        values: The keys of a scenario's cell that the list has a value for, and `eirp_dbm`.
        omni: The list says that it is omnidirectional, rather than say nothing.
    """

    site: int
    row: int
    values: dict[str, float]
    omni: bool


def listed_cells(
    reader: RowReader, site_of_row: IntArray, carriers: dict[str, FloatArray]
) -> list[ListedCell]:
    """A cell per site, azimuth and carrier. Its strongest row counts. Others fill its blanks."""
    report, bandwidth_mhz = reader.report, carriers["bandwidth_mhz"]
    azimuth_deg, beamwidth_deg = reader.read("azimuth"), reader.read("beamwidth")
    omni = reader.omnidirectional(azimuth_deg, beamwidth_deg)
    height_m = reader.read("height")
    if (blank := np.isnan(height_m)).any():
        height_m = np.where(blank, reader.read("structure_height"), height_m)
        if filled := (blank & ~np.isnan(height_m)).sum():
            report.defaults.append(f"height_m = the structure's height in {counted(filled, 'row')}")
    is_sector, gain_dbi = ~omni & ~np.isnan(azimuth_deg), reader.read("gain")
    power_dbm, kind = reader.power_dbm(is_sector & (height_m >= MACRO_FROM_M))
    if kind == "reference_power":
        # It is one subcarrier's. They fill 90% of a carrier, and in wide ones are 30 kHz apart.
        power_dbm += 10 * np.log10(0.9 * bandwidth_mhz / np.where(bandwidth_mhz > 20, 0.03, 0.015))
    is_flat = np.abs(gain_dbi[is_sector]) < _LEAST_SECTOR_GAIN_DBI
    if len(is_flat) and is_flat.all() and "gain" not in reader.table.chosen:
        report.blanks("gain", 1, f'"{reader.table.column("gain")}" is too low for sectors.')
    azimuth_deg = azimuth_deg.round(2) % 360
    columns = {
        "eirp_dbm" if kind == "eirp" else "power_dbm": power_dbm,
        "height_m": height_m,
        "downtilt_deg": reader.downtilt_deg(),
        "vertical_beamwidth_deg": reader.read("vertical_beamwidth"),
        "antenna_gain_dbi": gain_dbi,
        "azimuth_deg": np.where(omni, np.nan, azimuth_deg),
        "beamwidth_deg": np.where(omni, np.nan, beamwidth_deg),
    }
    sectors = site_of_row + 1j * np.nan_to_num(azimuth_deg, nan=-1)
    mhz = joined_carriers(sectors, carriers["carrier_mhz"], bandwidth_mhz)
    if (moved := mhz != carriers["carrier_mhz"]).any():
        pairs = sorted({*zip(carriers["carrier_mhz"][moved], mhz[moved], strict=True)})
        shown = ", ".join(f"{listed:g} is taken as {joined:g}" for listed, joined in pairs[:8])
        report.notes.append(f"Carriers that overlap on a sector are one. In MHz, {shown}.")
    columns |= carriers | {"carrier_mhz": mhz}
    groups: dict[tuple[int, float, float], list[int]] = {}
    for index, key in enumerate(zip(site_of_row.tolist(), mhz, sectors.imag, strict=True)):
        groups.setdefault(key, []).append(index)
    table = np.column_stack(list(columns.values())).round(2) + 0.0
    cells, differing = [], 0
    for (site, *_), members in sorted(groups.items()):
        # Sorting by all values, power first, makes the result independent of the rows' order.
        order = np.array(members)[np.lexsort(-table[members].T[::-1])]
        block = table[order[omni[order] == omni[order[0]]]]
        best = block[np.isnan(block).argmin(axis=0), range(len(columns))].tolist()
        differing += bool(((table[members] != best) & ~np.isnan(table[members])).any())
        values = {key: v for key, v in zip(columns, best, strict=True) if not math.isnan(v)}
        cells.append(ListedCell(site, reader.rows[members[0]], values, omni[order[0]]))
    if differing:
        report.notes.append(
            f"In {counted(differing, 'cell')} the merged rows differ. The strongest counts."
        )
    return cells


def with_sectors(cells: list[ListedCell], sectors: int | None, report: Report) -> list[ListedCell]:
    """Split each site of which the list gives no direction into evenly spread sectors."""
    cells_at = Counter(places := [(cell.site, cell.values["carrier_mhz"]) for cell in cells])
    undirected = [not cell.omni and "azimuth_deg" not in cell.values for cell in cells]
    split = [u and cells_at[place] == 1 for place, u in zip(places, undirected, strict=True)]
    if sectors is not None and not any(split):
        report.warn("--sectors has no effect, since the list gives every site's directions.")
    if sectors in (None, 1):
        split = [False] * len(cells)
    if left := sum(undirected) - sum(split):
        advice = "; --sectors 3 splits such sites" if sectors is None else ""
        report.defaults.append(
            f"omnidirectional in {counted(left, 'cell')} with no azimuth{advice}"
        )
    if not sectors or not any(split):
        return cells
    azimuths = [round(360 * sector / sectors, 2) for sector in range(sectors)]
    shown = ", ".join(f"{azimuth:g}" for azimuth in azimuths)
    report.defaults.append(f"azimuth_deg = {shown} at {counted(sum(split), 'site')}")
    spread: list[ListedCell] = []
    for cell, is_split in zip(cells, split, strict=True):
        turned = (cell._replace(values=cell.values | {"azimuth_deg": a}) for a in azimuths)
        spread += turned if is_split else [cell]
    return spread


def cell_names(table: SiteTable, cells: list[ListedCell]) -> list[str]:
    """The list's names, numbered where they repeat, or else site1, site2 and so on."""
    stems = [f"site{cell.site + 1}" for cell in cells]
    rows = [cell.row for cell in cells]
    for index in table.candidates.get("name", ()):
        texts = [table.cells[index][row] for row in rows]
        given = ["" if is_blank(text) else printable(text, _LONGEST_NAME) for text in texts]
        # Values that recur from site to site are operators, types or local ids.
        if 1.5 * len(set(given) - {""}) >= len(set(zip(given, stems, strict=True))):
            table.report.used("name", table.header[index])
            stems = [name or stem for name, stem in zip(given, stems, strict=True)]
            break
    # Counters go by the list's own numbers, which need not follow the azimuths.
    if "sector" in table.fields and len(set(stems)) < len(stems):
        numbers = table.texts("sector", rows)
        if all(number.isalnum() and len(number) <= 3 for number in numbers):
            table.report.used("sector", table.column("sector"))
            stems = [f"{stem}-{number}" for stem, number in zip(stems, numbers, strict=True)]
    bands = [f"{cell.values['carrier_mhz']:.0f}" for cell in cells]
    if len(set(zip(stems, bands, strict=True))) > len(set(stems)):
        stems = [f"{stem}-{band}" for stem, band in zip(stems, bands, strict=True)]
    uses = Counter(stem.casefold() for stem in stems)
    taken = {stem for stem, count in uses.items() if count == 1}
    names = []
    for stem in stems:
        name, number = stem, 0
        while uses[stem.casefold()] > 1 and (not number or name.casefold() in taken):
            number += 1
            name = f"{stem}-{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def completed(
    reader: RowReader, cells: list[ListedCell], propagation: str, spacing_m: float, sectors: int
) -> list[dict[str, float]]:
    """Each cell's radio keys, with a default for each that has an effect and no value."""
    site_type, report = SITE_TYPES[propagation], reader.report
    # The beam's axis meets the ground half-way to the next site.
    tilt_deg = round(np.clip(math.degrees(math.atan2(site_type.height_m, spacing_m / 2)), 2, 12))
    sector_defaults = {
        "beamwidth_deg": round(195 / max(sectors, 3)),
        "antenna_gain_dbi": _SECTOR_GAIN_DBI,
        "vertical_beamwidth_deg": _VERTICAL_BEAMWIDTH_DEG,
        "downtilt_deg": tilt_deg,
    }
    filled: Counter[str] = Counter()
    entries = []
    for cell in cells:
        values = dict(cell.values)
        defaults: dict[str, float] = {"height_m": site_type.height_m}
        if "azimuth_deg" in values:
            defaults |= sector_defaults
        else:
            values.pop("beamwidth_deg", None)
            defaults["antenna_gain_dbi"] = _OMNI_GAIN_DBI
            if "vertical_beamwidth_deg" in values:
                defaults["downtilt_deg"] = 0
            elif values.get("downtilt_deg"):
                defaults["vertical_beamwidth_deg"] = _VERTICAL_BEAMWIDTH_DEG
            else:
                values.pop("downtilt_deg", None)
        if "eirp_dbm" in values:
            gain_dbi = (defaults | values)["antenna_gain_dbi"]
            values["power_dbm"] = round(values.pop("eirp_dbm") - gain_dbi, 2)
        defaults["power_dbm"] = site_type.power_dbm
        filled.update(f"{key} = {value:g}" for key, value in defaults.items() if key not in values)
        entries.append(defaults | values)
    report.defaults += [f"{text} in {counted(n, 'cell')}" for text, n in sorted(filled.items())]
    if odd := list(filter(_is_implausible, entries)):
        fault = (
            f"{counted(len(odd), 'cell')} would radiate an implausible power, such as "
            f"{odd[0]['power_dbm']:.3g} dBm into {odd[0]['antenna_gain_dbi']:g} dBi at "
            f"{odd[0]['height_m']:g} m. Check the unit (--power-unit), and whether the list has "
            "radiated power (--column eirp=COLUMN) or one subcarrier's (--column "
            "reference_power=COLUMN)."
        )
        if 2 * len(odd) > len(entries) and not reader.stated_unit:
            raise report.refusal(fault)
        report.warn(fault)
    return entries


def _is_implausible(cell: dict[str, float]) -> bool:
    (low, high), eirp_dbm = _USUAL_EIRP_DBM, cell["power_dbm"] + cell["antenna_gain_dbi"]
    is_macro = "azimuth_deg" in cell and cell["height_m"] >= MACRO_FROM_M
    return not low <= eirp_dbm <= high or (is_macro and cell["power_dbm"] < LEAST_MACRO_DBM)
