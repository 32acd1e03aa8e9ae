"""GeoJSON and KML as a table, with a row for each point."""

import html
import io
import itertools
import json
import re
from collections.abc import Iterator
from xml.parsers.expat import ExpatError

from analytic.core.errors import InputError
from analytic.tables.names import mentions, printable
from analytic.tables.rows import Source

GEOMETRY = {"x": "geometry x", "y": "geometry y"}
_MAX_BYTES = {"GeoJSON": 30_000_000, "KML": 10_000_000}
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_START = re.compile(r'\s*(?:(?P<GeoJSON>\{\s*["}])|(?P<KML>(?=<)(?s:.{0,2000}?)<kml\b))')


def map_format(source: Source) -> str | None:
    return (start := _START.match(source.text)) and start.lastgroup


class Features:
    """A map's points. `crs` is the coordinate reference system that the file declares."""

    def __init__(self, source: Source, kind: str) -> None:
        self._path = path = source.path
        if len(source.text) > (most := _MAX_BYTES[kind]):
            raise InputError(f"{path}: larger than the limit of {most / 1e6:g} MB for {kind}.")
        try:
            document = _as_geojson(source.text) if kind == "KML" else _JSON.decode(source.text)
        except RecursionError:
            raise InputError(f"{path}: lists or objects are nested too deeply.") from None
        except (ValueError, ExpatError) as error:
            advice = " It is not UTF-8, so try --encoding." if source.guessed_encoding else ""
            raise InputError(f"{path}: not valid {kind}: {error}.{advice}") from None
        features = _member(document, "features")
        if features is None and _member(document, "geometry"):
            features = [document]
        elif features is None and _member(document, "coordinates"):
            features = [{"geometry": document}]
        if not isinstance(features, list):
            raise InputError(f"{path}: expected a GeoJSON FeatureCollection of points.")
        self._geometries = [_member(feature, "geometry") for feature in features]
        properties = (_member(feature, "properties") for feature in features)
        self._properties = [each if isinstance(each, dict) else {} for each in properties]
        self._keys = list(dict.fromkeys(itertools.chain.from_iterable(self._properties)))
        self.header = [*GEOMETRY.values(), *map(str.strip, self._keys)]
        self.crs = _text(_member(_member(_member(document, "crs"), "properties"), "name")) or None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The number of each point's feature, and its cells."""
        for feature, properties in enumerate(self._properties, 1):
            for point in _points(f"{self._path}, feature {feature}", self._geometries[feature - 1]):
                yield feature, list(map(_text, [*point[:2], *map(properties.get, self._keys)]))


def _as_geojson(kml: str) -> object:
    """A shape has no position, unless it has an azimuth: then it is a sector that would be lost."""
    import kml2geojson  # type: ignore[import-untyped]

    (document,) = kml2geojson.convert(io.StringIO(kml.strip()))["feature_collections"]
    for feature in document["features"]:
        given, geometry = feature["properties"], feature["geometry"] or {}
        feature["properties"] = given = _described(given.pop("description", "")) | given
        parts = geometry.get("geometries", [geometry])
        points = [part["coordinates"] for part in parts if part.get("type") == "Point"]
        if points or not any(mentions(key, "AZIMUTH") for key in given):
            feature["geometry"] = {"type": "MultiPoint", "coordinates": points}
    return document


def _described(description: object) -> dict[str, str]:
    """Many tools put the attributes in a table of HTML, or in lines such as "Azimuth: 120"."""
    text = _text(_member(description, "value") or description)[:20_000]
    text = re.sub(r"(?i):?\s*</t[dh]>\s*<t[dh][^<>]*>\s*", ":", text)
    text = re.sub(r"<[^<>]*>", "", re.sub(r"(?i)<(br|/tr|/p|/li|/div)\b[^<>]*>", "\n", text))
    return dict(re.findall(r"(?m)^[ \t]*([^:=\n]{1,60})[:=]+(.*)", html.unescape(text)))


def _points(place: str, geometry: object) -> list[list[object]]:
    kind, points = _text(_member(geometry, "type")), _member(geometry, "coordinates")
    if geometry is None or points == []:
        return [["", ""]]
    if kind.lower() not in ("point", "multipoint"):
        raise InputError(
            f'{place}: its geometry is "{printable(kind)}". A site is a Point or a MultiPoint.'
        )
    points = [points] if kind.lower() == "point" else points
    if not isinstance(points, list) or not all(isinstance(p, list) and len(p) > 1 for p in points):
        raise InputError(f"{place}: expected coordinates such as [longitude, latitude].")
    return points


def _member(value: object, key: str) -> object:
    if not isinstance(value, dict):
        return None
    return next((member for name, member in value.items() if name.strip().lower() == key), None)


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()
