"""A site list in GeoJSON, as rows of text."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from analytic.core.errors import InputError
from analytic.site_lists.report import counted
from analytic.tables.names import printable

MAX_GEOJSON_BYTES, MAX_ROWS, MAX_COLUMNS = 30_000_000, 1_000_000, 1_000
GEOMETRY = ("geometry x", "geometry y")

# Each with the number of its feature.
Rows = Iterator[tuple[int, list[str]]]


def check_size(path: Path, rows: int, columns: int = 0) -> None:
    for count, most, noun in ((rows, MAX_ROWS, "row"), (columns, MAX_COLUMNS, "column")):
        if count > most:
            raise InputError(
                f"{path}: {counted(count, noun)}, and the limit is {most:,}. Cut the list down."
            )


def geojson_rows(path: Path, text: str, guessed: bool) -> tuple[list[str], Rows, str | None]:
    if len(text) > MAX_GEOJSON_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {MAX_GEOJSON_BYTES / 1e6:g} MB for GeoJSON."
        )
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except RecursionError:
        raise InputError(f"{path}: lists or objects are nested too deeply.") from None
    except ValueError as error:
        advice = " It is not UTF-8 either, so try --encoding." * guessed
        raise InputError(f"{path}: not valid JSON: {error}.{advice}") from None
    features = _member(document, "features")
    if features is None and _member(document, "geometry"):
        features = [document]
    elif features is None and _member(document, "coordinates"):
        features = [{"geometry": document}]
    if not isinstance(features, list):
        raise InputError(f"{path}: expected a GeoJSON FeatureCollection of points.")
    tables = [_member(feature, "properties") for feature in features]
    tables = [table if isinstance(table, dict) else {} for table in tables]
    keys = list(dict.fromkeys(key for table in tables for key in table))
    check_size(path, len(features), len(keys))

    def rows() -> Rows:
        count = 0
        for number, (feature, table) in enumerate(zip(features, tables, strict=True), 1):
            values = [_as_text(table.get(key)) for key in keys]
            points = _points(f"{path}, feature {number}", _member(feature, "geometry"))
            check_size(path, count := count + len(points))
            for point in points:
                yield number, point + values

    crs = _member(_member(_member(document, "crs"), "properties"), "name")
    return [*GEOMETRY, *(key.strip() for key in keys)], rows(), _as_text(crs) or None


def _points(place: str, geometry: Any) -> list[list[str]]:
    kind, points = _as_text(_member(geometry, "type")), _member(geometry, "coordinates")
    if geometry is None or points == []:
        return [["", ""]]
    if kind.strip().lower() not in ("point", "multipoint"):
        raise InputError(
            f'{place}: its geometry is "{printable(kind)}". A site is a Point or a MultiPoint.'
        )
    points = [points] if kind.strip().lower() == "point" else points
    if not isinstance(points, list) or not all(isinstance(p, list) and len(p) > 1 for p in points):
        raise InputError(f"{place}: expected coordinates such as [longitude, latitude].")
    return [[_as_text(point[0]), _as_text(point[1])] for point in points]


def _member(table: Any, key: str) -> Any:
    if not isinstance(table, dict):
        return None
    return next((value for name, value in table.items() if name.strip().lower() == key), None)


def _as_text(value: Any) -> str:
    return "" if value is None else str(value)
