"""`import_sites`: the steps from a site list to a scenario."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_choice, check_count, check_range
from analytic.core.files import check_output, write_whole
from analytic.core.number_text import counted
from analytic.network.layouts.sites import (
    NOISE_FIGURE_DB,
    SITE_TYPES,
    evenly_loaded_scenario,
    nearest_site_m,
    surroundings,
)
from analytic.network.layouts.slicing import check_slicing, with_city_services
from analytic.network.radio.builder import build_carrier_model, build_rate_model, coverage_summary
from analytic.network.scenario.link_curves import BUILT_IN_CURVES
from analytic.network.scenario.loading import scenario_text
from analytic.network.scenario.schema import MAX_BANDS, MAX_CELLS
from analytic.network.scenario.validation import Scenario
from analytic.site_lists.antennas import POWER_UNITS, TILT_SIGNS, RowReader
from analytic.site_lists.carriers import frequencies_mhz, row_carriers, with_carriers
from analytic.site_lists.cells import cell_names, completed, listed_cells, with_sectors
from analytic.site_lists.fields import chosen_fields
from analytic.site_lists.report import Report
from analytic.site_lists.selection import matching_rows, mixtures, outdoor_rows, report_unread
from analytic.site_lists.table import SiteTable
from analytic.tables.names import printable
from analytic.tables.numbers import filter_texts
from analytic.tables.reading import split_reading, with_reading

# Half the usual locations take a third of the time. The errors of many cells average out.
_MANY_CELLS, _LOCATIONS_IF_MANY = 125, 4_000
# With the standard's 0.8, which is for dense cities, a real town's users at the edge of coverage
# rule the mean rate. Noise then limits it, and no allocation of channels helps much.
_INDOOR_SHARE = 0.2
_REACH_LIMITS_M = (200, 5_000)
# Where TR 38.901 applies.
_CARRIER_LIMITS_MHZ = (500, 100_000)
# The path loss there is within 2 dB of that at the lower limit.
_LOWEST_NEAR_CARRIER_MHZ = 400


@dataclass(frozen=True)
class SiteImport:
    """A scenario made from a site list, and how the list was read.

    Attributes:
        scenario: The scenario that was made.
        rows: The rows of the list: those kept and those dropped.
        kept_rows: The rows that went into the scenario.
        merged_rows: Kept rows that repeat another's site, azimuth and carrier.
        dropped_rows: The other rows, counted by reason.
        positions: Distinct positions among the kept rows.
        sites: What is left of them once those less than 10 m apart are merged.
        cells: The scenario's cells.
        uncovered_share: The share of the area's users that no cell covers.
        columns: For each field that was read, its `column` and `unit`.
        defaults: Each value that was filled in.
        notes: What was inferred.
        warnings: What is in doubt. Each was also raised as a `ResultWarning`.
    """

    scenario: Scenario
    rows: int
    kept_rows: int
    merged_rows: int
    dropped_rows: Mapping[str, int]
    positions: int
    sites: int
    cells: int
    uncovered_share: float
    columns: Mapping[str, Mapping[str, str]]
    defaults: Sequence[str]
    notes: Sequence[str]
    warnings: Sequence[str]


def import_sites(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    where: Mapping[str, object] | None = None,
    near: tuple[float, float] | None = None,
    within_km: float | None = None,
    columns: Mapping[str, str] | None = None,
    sectors: int | None = None,
    slices_per_cell: int = 1,
    channels: int = 3,
    utilisation: float = 0.6,
    encoding: str | None = None,
    crs: str | None = None,
    power_unit: str | None = None,
    tilt_sign: str | None = None,
    propagation: str | None = None,
    carrier_mhz: float | None = None,
    bandwidth_mhz: float | None = None,
    indoor_share: float | None = None,
    reach_m: float | None = None,
    force: bool = False,
    sheet: str | int | None = None,
    decimal_mark: str | None = None,
    services: bool = False,
    technology: str | None = None,
    layers: int | None = None,
    downlink_share: float | None = None,
) -> SiteImport:
    """Make a scenario from a list of base station sites, as `ranslice scenario import` does.

    The list is CSV, a workbook, GeoJSON, KML or KMZ. A row needs only a position.

    Args:
        path: The list. It may be gzipped, or alone in a ZIP archive.
        out: A TOML file to write the scenario to. By default nothing is written.
        where: Keeps the rows in which each column has this value, or one of this list of values.
            Letter case and outer spaces are ignored, and numbers are compared as numbers. By
            default all rows are kept.
        near: With `within_km`, keeps the rows around this latitude and longitude, in degrees.
            By default the position selects nothing.
        within_km: The radius around `near`, in km. It has no default.
        columns: The column of each field, such as `{"latitude": "Y"}`. "" leaves a field unread. By
            default the columns' names decide.
        sectors: Sectors of a site that has no azimuth. By default it is omnidirectional.
        slices_per_cell: Slices in each cell. Each has its own service provider.
        channels: Channels per slice. All the channels of a cell share the bandwidth equally.
        utilisation: Each cell's traffic over what it carries while every channel is on.
        encoding: The text encoding. By default it is detected.
        crs: The coordinate reference system of projected coordinates, such as "EPSG:27700". None
            suits latitudes and longitudes.
        power_unit: "dBm", "dBW", "W", "kW" or "mW". By default the header or the values decide.
        tilt_sign: "down-positive" or "down-negative". By default the commoner sign is down.
        propagation: The model of 3GPP TR 38.901: "uma" (urban macro), "umi" (urban micro) or "rma"
            (rural macro). By default the site spacing and heights decide.
        carrier_mhz: One frequency for all cells, in MHz. By default each row's, or else 2,000.
        bandwidth_mhz: One bandwidth for all cells, in MHz. By default each row's, or else 20.
        indoor_share: The share of users who are indoors; by default 0.2.
        reach_m: Users are within this many metres of a site. By default it follows the spacing.
        force: Replace `out` if it exists.
        sheet: A workbook's sheet, by name or number. By default the one with positions.
        decimal_mark: "." or ",". By default that of the positions.
        services: Give every cell the three services of "city-services" on a carrier of PRBs, for
            the quota task, in place of `slices_per_cell` and `channels`.
        technology: "lte" or "nr", for all cells. By default each row's.
        layers: The MIMO layers of all cells. By default each row's up to 4, or else 2.
        downlink_share: That of the TDD cells, or of all if none is. By default each row's, or 0.67.

    Returns:
        The scenario, with an account of all that was read, dropped and assumed.

    Raises:
        InputError: If the list cannot be read, its coordinates are swapped or impossible, no row
            is selected, the rows hold several networks, a value is ambiguous, or a limit is passed.

    Example:
        >>> from analytic import import_sites
        >>> import_sites("examples/town-sites.csv", where={"site": "site1"}).sites
        1
    """
    # It loads pyproj and scipy's trees, which `import analytic` must not wait for.
    from analytic.site_lists import positions

    name = with_reading(
        Path(path).expanduser(), sheet=sheet, encoding=encoding, decimal_mark=decimal_mark
    )
    path, out = split_reading(name)[0], None if out is None else Path(out).expanduser()
    check_slicing(1, slices_per_cell, channels, utilisation)
    if services and (slices_per_cell, channels) != (1, 3):
        raise InputError(
            "--services sets the slices, so it takes no --slices-per-cell or --channels."
        )
    _check_place(near, within_km)
    check_range("--carrier-mhz", carrier_mhz, *_CARRIER_LIMITS_MHZ)
    check_range("--bandwidth-mhz", bandwidth_mhz, 0.1, 2_000)
    check_range("--indoor-share", indoor_share, 0, 1)
    check_range("--reach-m", reach_m, 50, 20_000)
    if sectors is not None:
        check_count("sectors", sectors, 1, 12)
    power_unit = _choice("power unit", power_unit, POWER_UNITS)
    tilt_sign = _choice("tilt sign", tilt_sign, TILT_SIGNS)
    propagation = _choice("propagation", propagation, SITE_TYPES)
    check_range("--downlink-share", downlink_share, 0.01, 1)
    if layers is not None:
        check_count("layers", layers, 1, 8)
    technology = _choice("technology", technology, BUILT_IN_CURVES)
    if out:
        if out.resolve() == path.resolve():
            raise InputError(f"{out}: this is the site list itself. Choose another --out.")
        check_output(out, force)
    circle = None
    if near is not None and within_km:
        circle = positions.Circle(float(near[0]), float(near[1]), within_km)
    conditions = {column: filter_texts(value) for column, value in (where or {}).items()}

    report = Report(path)
    table = SiteTable(name, report, chosen_fields(columns or {}), conditions)
    rows = matching_rows(table, conditions)
    kept = positions.read_positions(table, rows, circle, crs)
    kept = kept.only(outdoor_rows(table, kept.rows))
    _check_size(table, kept.rows, _distinct(kept.points), positions.MAX_POSITIONS, "position")
    if not circle:
        kept = positions.without_strays(table, kept)
    points_m, origin = positions.projected(table, kept, circle)
    sites_m, site_of_row = positions.merged_sites(points_m)
    _check_size(table, kept.rows, len(sites_m), MAX_CELLS, "site")

    reader = RowReader(table, kept.rows, power_unit, tilt_sign)
    mhz = np.full(len(kept.rows), carrier_mhz) if carrier_mhz else frequencies_mhz(reader)
    carriers = row_carriers(reader, _within_tr38901(mhz, report), bandwidth_mhz)
    listed = listed_cells(reader, site_of_row, carriers)
    cells = with_sectors(listed, sectors, report)
    _check_size(table, kept.rows, len(cells), MAX_CELLS, "cell")
    bands = {cell.values["carrier_mhz"] for cell in cells}
    _check_size(table, kept.rows, len(bands), MAX_BANDS, "carrier")
    check_slicing(len(cells), slices_per_cell, channels, utilisation)
    if mixed := mixtures(table, kept.rows, conditions, carrier_mhz is not None):
        raise report.refusal("\nAlso, ".join(mixed) + "\nThey would interfere as one network.")

    spacings_m = nearest_site_m(sites_m)[[cell.site for cell in cells]]
    spacing_m = float(np.median(spacings_m))
    heights_m = [cell.values["height_m"] for cell in cells if "height_m" in cell.values]
    propagation = propagation or _propagation(spacing_m, heights_m, report)
    names = cell_names(table, cells)
    entries = completed(reader, cells, propagation, spacing_m, sectors or 1)
    if reach_m is None:
        # A high quantile, so that clusters of small cells do not shrink the macro cells. The corner
        # of a hexagonal cell is 0.58 spacings from its site.
        reach_m = float(f"{np.clip(0.6 * np.quantile(spacings_m, 0.8), *_REACH_LIMITS_M):.2g}")
        report.defaults.append(f"users within {reach_m:,g} m of a site (--reach-m)")
    if indoor_share is None:
        indoor_share = _INDOOR_SHARE
        report.defaults.append(f"indoor_share = {indoor_share} (--indoor-share)")
    report.defaults.append(f"noise_rise_db = {NOISE_FIGURE_DB}, the receiver's noise figure")
    radio = {"propagation": propagation, "indoor_share": indoor_share}
    known = [{key: entry.pop(key) for key in carriers if key in entry} for entry in entries]
    layout: dict[str, Any] = {
        "name": printable((out or path).stem) or "sites",
        "fidelity": "flow",
        "radio": radio | {"noise_rise_db": NOISE_FIGURE_DB},
        "area": surroundings(sites_m, reach_m) | ({"origin": origin} if origin else {}),
        "cells": [
            {"name": name, "x_m": sites_m[cell.site, 0], "y_m": sites_m[cell.site, 1]} | entry
            for name, cell, entry in zip(names, cells, entries, strict=True)
        ],
    }
    if len(cells) > _MANY_CELLS:
        layout["area"]["locations_per_cell"] = _LOCATIONS_IF_MANY
    report_unread(table, kept.rows, site_of_row, conditions, carrier_mhz is not None)
    layout, assumed = with_carriers(layout, known, services, technology, layers, downlink_share)
    report.defaults += [text.format(counted(count, "cell")) for text, count in assumed.items()]
    if services:
        scenario = with_city_services(layout, utilisation)
        # Quick while the map is at hand, and the cache then spares the first score all of it.
        build_rate_model(scenario)
        build_carrier_model(scenario)
    else:
        scenario = evenly_loaded_scenario(layout, slices_per_cell, channels, utilisation, True)
    if out:
        write_whole(out, scenario_text(scenario))
    return SiteImport(
        scenario=scenario,
        rows=len(table),
        kept_rows=len(kept.rows),
        merged_rows=len(kept.rows) - len(listed),
        dropped_rows=report.dropped,
        positions=_distinct(kept.points),
        sites=len(sites_m),
        cells=len(cells),
        uncovered_share=coverage_summary(scenario)[0],
        columns=report.columns,
        defaults=report.defaults,
        notes=report.notes,
        warnings=report.warnings,
    )


def _propagation(spacing_m: float, heights_m: list[float], report: Report) -> str:
    """UMa's sites are 500 m apart and above the roofs, UMi's 200 m and below, RMa's kilometres."""
    height_m = np.median(heights_m) if heights_m else None
    if spacing_m > 3_000:
        model = "rma"
    elif height_m is None:
        model = "umi" if spacing_m < 250 else "uma"
    else:
        model = "umi" if height_m < 15 else "uma"
    height = "" if height_m is None else f" and antennas {height_m:.0f} m high"
    report.defaults.append(
        f'propagation = "{model}", for sites {spacing_m:,.0f} m apart{height} (--propagation)'
    )
    return model


def _within_tr38901(mhz: FloatArray, report: Report) -> FloatArray:
    if (least := mhz.min()) < _LOWEST_NEAR_CARRIER_MHZ:
        raise report.refusal(f"its carrier is {least:g} MHz, and TR 38.901 starts at 500.")
    if least < (lowest_mhz := _CARRIER_LIMITS_MHZ[0]):
        report.warn(f"TR 38.901 starts at {lowest_mhz} MHz, which stands in for {least:g}.")
    return mhz.clip(min=lowest_mhz)


def _check_size(table: SiteTable, rows: IntArray, count: int, most: int, noun: str) -> None:
    if count > most:
        mixed = "".join(f"\nAlso, {sentence}" for sentence in mixtures(table, rows))
        limit = most if noun == "carrier" else f"{MAX_CELLS:,} cells"
        raise table.report.refusal(
            f"the rows make {counted(count, noun)}, and the limit is {limit}. "
            f"Choose fewer with --near LAT,LON --within-km R, or with --where.{mixed}"
        )


def _check_place(near: tuple[float, float] | None, within_km: float | None) -> None:
    if (near is None) != (within_km is None):
        raise InputError("--near LAT,LON and --within-km R go together. Give both.")
    if near is not None and not (len(near) == 2 and abs(near[0]) <= 90 and abs(near[1]) <= 180):
        raise InputError(
            f"--near {','.join(map(str, near))}: expected a latitude from -90 to 90, then a "
            "longitude from -180 to 180. Are they swapped?"
        )
    check_range("--within-km", within_km, 0.001, 20_000)


def _choice(kind: str, given: str | None, known: Iterable[str]) -> str | None:
    if given is None:
        return None
    name = {name.lower(): name for name in known}.get(given.lower(), given)
    check_choice(kind, name, known)
    return name


def _distinct(points: FloatArray) -> int:
    return len(np.unique(points[:, 0] + 1j * points[:, 1]))
