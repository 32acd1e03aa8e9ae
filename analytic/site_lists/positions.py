"""Where a list's rows are: read, checked, selected by distance, projected, and merged to sites."""

import math
import re
from typing import NamedTuple

import numpy as np
import pyproj
from scipy.spatial import KDTree

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.number_text import counted
from analytic.network.layouts.sites import nearest_site_m
from analytic.network.radio.rate_tables import components
from analytic.site_lists.fields import SCALES
from analytic.site_lists.table import SiteTable, is_blank
from analytic.tables.names import DEGREE_SIGNS, mentions, printable
from analytic.tables.numbers import MINUS, number

_SAME_SITE_M = 10
MAX_POSITIONS = 10_000
# This far from its origin, the projection stretches distances by 1%.
_MAX_RADIUS_KM = 1_500
_OTHER_REGION_M = 300_000
_STRAY_M, _STRAY_SPACINGS = 10_000, 20
_INHABITED_LATITUDES = (-60, 82)
_EARTH = pyproj.Geod(ellps="WGS84")
# Well-known text and GeoJSON have the east first. A record names its two numbers.
_POINT = re.compile(r"""(?i)(?:point ?z?[ (]+|coordinates['": \[]+)([^\s,]+)[ ,]+([^\s,)\]]+)""")
_LABELLED = re.compile(r"""(?i)\b(la|lo|ln)[a-z]+['"]? ?[:=][ '"]*(-?[\d.]+)""")
_DECIMAL = r"\d+(?:[.,]\d*)?"
_PLAIN_DEGREES = re.compile(r"-?\d{1,3}\.\d+")
_MARK = rf"[\s{''.join(DEGREE_SIGNS)}:'\"\u2032\u2033\u2019\u201d]"
_SEXAGESIMAL = re.compile(
    rf"([NSEW+-]?)\s*({_DECIMAL})(?:{_MARK}+({_DECIMAL})(?:{_MARK}+({_DECIMAL}))?)?"
    rf"{_MARK}*([NSEW]?)"
)
# 21S151580 is 21 degrees, 15 minutes and 15.80 seconds south. So is 21S15'15.8".
_LETTER_INSIDE = re.compile(rf"(\d{{1,3}})([NSEW])(\d\d){_MARK}?(\d\d)[.,]?(\d*){_MARK}*")


class Circle(NamedTuple):
    latitude: float
    longitude: float
    radius_km: float


class Positions(NamedTuple):
    """Rows, and their east and north coordinates, shape (rows, 2): degrees, or else metres."""

    rows: IntArray
    points: FloatArray
    in_degrees: bool

    def only(self, kept: BoolArray) -> "Positions":
        return Positions(self.rows[kept], self.points[kept], self.in_degrees)


def read_positions(
    table: SiteTable, rows: IntArray, circle: Circle | None, crs: str | None
) -> Positions:
    """The rows that have a position, and lie in the circle if there is one."""
    positions = _coordinates(table, rows, crs or table.crs)
    columns = [table.texts(field, rows) for field in table.position_fields]
    # (0, 0) lies in the sea, where databases put what they cannot locate.
    missing = (positions.points == 0).all(axis=1) & positions.in_degrees
    for index in np.flatnonzero(np.isnan(positions.points).any(axis=1)):
        texts = [column[index] for column in columns]
        missing[index] = any(map(is_blank, texts)) or not re.search(r"\d", "".join(texts))
    if missing.all():
        raise table.report.refusal(f"none of the {counted(len(rows), 'row')} has a position.")
    if missing.any():
        table.report.drop(missing.sum(), f"no position (first at {table.place(rows[missing][0])})")
    positions = _possible(table, positions.only(~missing), circle)
    minutes = [name for name in table.header if mentions(name, "LATITUDE+MINUTES")]
    if minutes and not (positions.points % 1).any():
        raise table.report.refusal(
            f'its positions are whole degrees, and "{printable(minutes[0])}" was not read. Join '
            "degrees, minutes and seconds in one column."
        )
    return _within(table, positions, circle) if circle else positions


def without_strays(table: SiteTable, positions: Positions) -> Positions:
    """Leave out other regions than that with most rows, then a few sites far from all others."""
    distinct, place_of_row = np.unique(positions.points, axis=0, return_inverse=True)
    place_of_row = place_of_row.ravel()
    points_m = _in_space(distinct) if positions.in_degrees else distinct
    site = _clusters(points_m, _SAME_SITE_M)
    sites_m, site_of_row = points_m[np.unique(site, return_index=True)[1]], site[place_of_row]
    region = _coarse_clusters(sites_m, _OTHER_REGION_M)
    kept = region == np.bincount(region[site_of_row]).argmax()
    spacing_m = float(np.quantile(nearest_site_m(sites_m[kept]), 0.75, method="lower"))
    gap_m = max(_STRAY_M, _STRAY_SPACINGS * spacing_m)
    group = _coarse_clusters(sites_m, gap_m)
    sizes = np.bincount(group, kept)
    kept &= sizes[group] > min(max(2, 0.02 * sizes.max()), sizes.max() / 2)
    stray = ~kept[site_of_row]
    if stray.any():
        away_km = KDTree(sites_m[kept]).query(sites_m[~kept])[0].min() / 1000
        advice = ""
        if positions.in_degrees:
            away_km = 2 * 6371 * math.asin(min(1, away_km / (2 * 6371)))
            advice = " To choose the area yourself, give --near and --within-km."
        table.report.drop(stray.sum(), f"{away_km:,.0f} km or more from the other sites")
        table.report.warn(
            f"left out {counted(stray.sum(), 'row')}, {away_km:,.0f} km or more from the other "
            f"sites, first at {table.place(positions.rows[stray][0])}.{advice}"
        )
    return positions.only(~stray)


def projected(
    table: SiteTable, positions: Positions, circle: Circle | None
) -> tuple[FloatArray, dict[str, float] | None]:
    """Metres east and north of an origin: the circle's centre, or else the sites' middle."""
    if not positions.in_degrees:
        return positions.points, None
    x, y, z = _in_space(np.unique(positions.points, axis=0)).mean(axis=0)
    middle = np.degrees([math.atan2(z, math.hypot(x, y)), math.atan2(y, x)]).round(4).tolist()
    latitude, longitude = circle[:2] if circle else middle
    projection = pyproj.Proj(proj="aeqd", lat_0=latitude, lon_0=longitude, ellps="WGS84")
    points_m = np.column_stack(projection(*positions.points.T.tolist()))
    if (radius_km := np.hypot(*points_m.T).max() / 1000) > _MAX_RADIUS_KM:
        raise table.report.refusal(
            f"a site lies {radius_km:,.0f} km from the middle, and the limit is "
            f"{_MAX_RADIUS_KM:,} km. Choose an area with --near LAT,LON --within-km R."
        )
    return points_m, {"latitude": latitude, "longitude": longitude}


def merged_sites(points_m: FloatArray) -> tuple[FloatArray, IntArray]:
    """Each site's position, which is the mean of those merged into it, and each row's site."""
    positions_m, position = np.unique(points_m, axis=0, return_inverse=True)
    position = position.ravel()
    label = _clusters(positions_m, _SAME_SITE_M)
    first_rows = np.unique(label[position], return_index=True)[1]
    site = np.argsort(np.argsort(first_rows))[label]
    sums_m = np.column_stack([np.bincount(site, axis) for axis in positions_m.T])
    return (sums_m / np.bincount(site)[:, None]).round(1) + 0.0, site[position]


def _clusters(points_m: FloatArray, gap_m: float) -> IntArray:
    """A label per point. Points less than the gap apart, directly or through others, share one."""
    # Rounded to a centimetre, so that a crowd on one spot does not make every pair of it.
    spots, spot = np.unique(points_m.round(2), axis=0, return_inverse=True)
    pairs = KDTree(spots).query_pairs(np.nextafter(gap_m, 0), output_type="ndarray")
    return components(len(spots), *pairs.T)[spot.ravel()]


def _coarse_clusters(points_m: FloatArray, gap_m: float) -> IntArray:
    step_m = gap_m / 20
    return _clusters((points_m / step_m).round() * step_m, gap_m)


def _in_space(points: FloatArray) -> FloatArray:
    """Metres from the centre of a round Earth, shape (points, 3)."""
    longitude, latitude = np.radians(points.T)
    level = np.cos(latitude)
    return 6.371e6 * np.c_[level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)]


def _coordinates(table: SiteTable, rows: IntArray, crs: str | None) -> Positions:
    fields = ("x", "y") if "x" in table.position_fields else table.position_fields[::-1]
    system = _reference_system(table, crs)
    is_projected = system and system.is_projected and "position" not in fields
    unit = table.unit("x") if "x" in fields and not is_projected else None
    if is_projected or unit:
        points = np.column_stack([table.quantities(field, rows)[0] for field in fields])
    else:
        columns = [table.texts(field, rows) for field in fields]
        pairs = map(_split, columns[0]) if len(fields) == 1 else zip(*columns, strict=True)
        points = np.array([(_degrees(east, "EW"), _degrees(north, "NS")) for east, north in pairs])
    for field in table.position_fields:
        table.report.used(field, table.column(field), unit or getattr(system, "name", "degrees"))
    if unit:
        return Positions(rows, points * SCALES[unit], in_degrees=False)
    if system:
        transformer = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
        unplaced = (points == 0).all(axis=1)
        points = np.column_stack(transformer.transform(*points.T.tolist()))
        points[unplaced] = 0
    return Positions(rows, points, in_degrees=True)


def _degrees(text: str, hemispheres: str) -> float:
    """A latitude ("NS") or longitude ("EW"), decimal or with minutes and seconds, or NaN."""
    # Nearly all are plain, and an export of OpenCelliD has a million.
    if _PLAIN_DEGREES.fullmatch(text):
        return float(text)
    text = text.translate(MINUS).removeprefix("'").upper()[:100]
    if inside := _LETTER_INSIDE.fullmatch(text):
        text = "{} {} {}.{} {}".format(*inside.group(1, 3, 4, 5, 2))
    elif not math.isnan(value := number(text)):
        return value
    match = _SEXAGESIMAL.fullmatch(text)
    if not match or (side := match[1] + match[5]) not in ("", "+", "-", *hemispheres):
        return math.nan
    whole, minutes, seconds = (number(part or "0") for part in match.group(2, 3, 4))
    if minutes >= 60 or seconds > 60:
        return math.nan
    return (whole + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "S", "W") else 1)


def _reference_system(table: SiteTable, crs: str | None) -> pyproj.CRS | None:
    """None for plain longitude and latitude."""
    try:
        system = pyproj.CRS(crs or "OGC:CRS84")
    except pyproj.exceptions.CRSError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise table.report.refusal(
            f'unknown coordinate system "{printable(crs or "")}". '
            "Give one such as --crs EPSG:27700."
        )
    return None if system.equals("OGC:CRS84", ignore_axis_order=True) else system


def _split(position: str) -> tuple[str, str]:
    """East and north, from a point, a record or "north, east"."""
    if (match := _POINT.search(position[:200])) and not re.search(r"\d\W*,.*\)", position):
        return match[1], match[2]
    if len(named := {k.lower() == "la": v for k, v in _LABELLED.findall(position[:200])}) == 2:
        return named[False], named[True]
    parts = re.split(r"\s*;\s*|,\s+|,(?=[^,]*$)(?<=\d,)", position[:200].strip("()"), maxsplit=1)
    parts = parts if len(parts) == 2 else parts[0].split()
    return (parts[1], parts[0]) if len(parts) == 2 else ("", "")


def _possible(table: SiteTable, positions: Positions, circle: Circle | None) -> Positions:
    east, north = np.abs(positions.points.T)
    most_east, most_north = (180, 90) if positions.in_degrees else (1e8, 1e8)
    valid = (east <= most_east) & (north <= most_north)
    if valid.all():
        low, high = _INHABITED_LATITUDES
        latitude = np.median(positions.points[:, 1])
        if positions.in_degrees and not circle and not low < latitude < high:
            raise table.report.refusal(
                f"the sites lie at latitude {latitude:.1f}, in a polar region. "
                f"{_swapped(table)} If they are right, give --near and --within-km."
            )
        return positions
    row = positions.rows[~valid][0]
    place = table.place(row)
    if circle and valid.mean() >= 0.99:
        table.report.drop((~valid).sum(), f"an impossible position (first at {place})")
        table.report.warn(f"left out {counted((~valid).sum(), 'row')} with an impossible position.")
        return positions.only(valid)
    given = ", ".join(
        f'{table.column(field)} "{printable(table.texts(field, [row])[0])}"'
        for field in table.position_fields
    )
    advice = "Correct or remove that row."
    if valid.mean() <= 0.5 and ((east <= 90) & (north <= 180))[~valid].all():
        advice = _swapped(table)
    elif not valid.any() and (np.maximum(east, north) > 360).any():
        advice = (
            "If these are projected coordinates, name their system, as in --crs EPSG:27700. "
            "Columns named x_m and y_m are read as plain metres."
        )
    raise InputError(
        f"{table.report.path}, {place}: {given} is an impossible position: a latitude is a number "
        f"from -90 to 90 degrees, and a longitude one from -180 to 180. {advice}"
    )


def _swapped(table: SiteTable) -> str:
    advice = "Latitude and longitude seem to be swapped."
    if len(table.position_fields) == 1:
        return f'{advice} That column is read as "latitude, longitude".'
    first, second = table.position_fields
    return (
        f'{advice} If so, give --column "{first}={table.column(second)}" '
        f'--column "{second}={table.column(first)}".'
    )


def _within(table: SiteTable, positions: Positions, circle: Circle) -> Positions:
    if not positions.in_degrees:
        raise table.report.refusal("its positions are plain metres, so --near needs --crs.")

    def distances_km(east: FloatArray, north: FloatArray) -> FloatArray:
        centre = [circle.longitude] * len(east), [circle.latitude] * len(east)
        return np.array(_EARTH.inv(*centre, east.tolist(), north.tolist())[2]) / 1000

    away_km = distances_km(*positions.points.T)
    kept = away_km <= circle.radius_km
    centre = f"{circle.radius_km:g} km of {circle.latitude:g}, {circle.longitude:g}"
    if not kept.any():
        east, north = positions.points[away_km.argmin()]
        advice = "Change --near or --within-km."
        if (distances_km(*positions.points.T[::-1]) <= circle.radius_km).any():
            advice = f"--near takes the latitude first. {_swapped(table)}"
        raise table.report.refusal(
            f"no rows are selected within {centre}. The nearest is "
            f"{away_km.min():,.1f} km away, at {north:.4f}, {east:.4f}. {advice}"
        )
    table.report.drop((~kept).sum(), f"not within {centre}")
    return positions.only(kept)
