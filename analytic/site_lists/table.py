"""A site list's rows, from a table or from GeoJSON, as texts and as quantities."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.number_text import counted
from analytic.site_lists.fields import (
    FIELDS,
    find_column,
    find_fields,
    header_unit,
    position_fields,
)
from analytic.site_lists.report import Report
from analytic.tables.names import DEGREE_SIGNS, column_list, no_such_column, plain, printable
from analytic.tables.numbers import number
from analytic.tables.rows import Header, Source

MAX_BYTES, MAX_GEOJSON_BYTES, MAX_ROWS, MAX_COLUMNS = 100_000_000, 30_000_000, 1_000_000, 1_000
_GEOMETRY = {"x": "geometry x", "y": "geometry y"}
# OpenCelliD's exports of one country have these columns, and no header.
_OPENCELLID = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
)
_OPENCELLID_ROW = re.compile(r"(GSM|UMTS|CDMA|LTE|NR|NBIOT)(,[-\d.]*){13}$", re.MULTILINE)
_BLANKS = {"", "nan", "na", "null", "none", "nil", "unknown"}
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*([^\d\s.]*)")
# Only these reach a thousand. Elsewhere 1,500 is one and a half.
_LARGE_FIELDS = ("power", "eirp", "erp", "frequency", "band", "arfcn", "bandwidth", "x", "y")


class SiteTable:
    """The columns of a site list that hold its fields, and those that rows are `selected_by`.

    Args:
        chosen: The user's column for some of the fields.

    Attributes:
        header: The names of all columns.
        candidates: All columns that each field could be in.
        fields: The first of those that is not empty.
        position_fields: The fields that give the position.
        cells: The text of each column that was read, by row.
        crs: The coordinate reference system that a GeoJSON file declares.
        decimal_mark: By default that of the positions, since they nearly always have decimals.
        encoding_advice: For an error about names, if the encoding is a guess.
    """

    def __init__(
        self, name: Path, report: Report, chosen: Mapping[str, str], selected_by: Iterable[str]
    ) -> None:
        source, self.report = Source(name, MAX_BYTES, MAX_ROWS), report
        self.encoding_advice = ""
        if guess := source.guessed_encoding:
            self.encoding_advice = " If names look wrong, give --encoding."
            report.notes.append(
                f"The file is not UTF-8, and was read as {guess}. "
                f"Numbers are not affected.{self.encoding_advice}"
            )
        if re.match(r'\s*\{\s*["}]', source.text):
            features = _Features(source)
            self.header, self._units = features.header, [""] * len(features.header)
            self.crs, self._row_word = features.crs, "feature"
            columns = self._find_columns({**_GEOMETRY, **chosen}, selected_by)
            self.cells, self._lines = features.read(columns)
        else:
            header = _header(source, chosen, report)
            self.header, self._units = header.names, header.units
            self.crs, self._row_word = None, source.row_word
            columns = self._find_columns(chosen, selected_by)
            rows = source.read(header, columns, self.candidates[self.position_fields[0]][0])
            self.cells = {index: texts.listed() for index, texts in rows.columns.items()}
            self._lines = rows.lines.tolist()
            report.notes += source.notes
        if not self._lines:
            raise report.refusal("the list has no rows.")
        for a, b in itertools.combinations(sorted(columns), 2):
            if self.header[a] == self.header[b] and self.cells[a] != self.cells[b]:
                raise report.refusal(f'two columns are named "{self.header[a]}". Rename one.')
        self.fields = {
            field: next((index for index in indices if any(self.cells[index])), indices[0])
            for field, indices in self.candidates.items()
        }
        sample = "".join(self.cells[self.fields[self.position_fields[0]]][:1_000])
        has_commas = sample.count(",") > sample.count(".") and len(self.position_fields) == 2
        self.decimal_mark = source.reading.decimal_mark or ("," if has_commas else ".")

    def __len__(self) -> int:
        return len(self._lines)

    def column(self, field: str) -> str:
        """Its name, fit to print."""
        return printable(self.header[self.fields[field]])

    def unit(self, field: str) -> str | None:
        """The one that the header gives."""
        under = FIELDS[field].units.get(plain(self._units[self.fields[field]]))
        return under or header_unit(field, self.header[self.fields[field]])

    def texts(self, field: str, rows: IntArray | Sequence[int] | None = None) -> list[str]:
        cells = self.cells[self.fields[field]]
        return cells if rows is None else [cells[row] for row in rows]

    def place(self, row: int) -> str:
        return f"{self._row_word} {self._lines[row]}"

    def quantities(
        self, field: str, rows: IntArray | None = None, reports_text: bool = False
    ) -> tuple[FloatArray, list[str | None]]:
        """A field's numbers, NaN where there is none, and the unit of each cell or of the header.

        Args:
            rows: By default all.
            reports_text: Warn of text that is no number, or refuse it if most is.
        """
        rows = np.arange(len(self)) if rows is None else rows
        if field not in self.fields:
            return np.full(len(rows), np.nan), [None] * len(rows)
        texts, usual_unit = self.texts(field, rows), self.unit(field)
        if field == "power" and "power_unit" in self.fields:
            pairs = zip(texts, self.texts("power_unit", rows), strict=True)
            texts = [f"{text} {unit}".strip() if text else "" for text, unit in pairs]
        mark = self.decimal_mark if field in _LARGE_FIELDS else ""
        read = {text: _quantity(field, text, mark) for text in set(texts)}
        wrong = {text for text in read if math.isnan(read[text][0]) and not is_blank(text)}
        if field == "azimuth":
            wrong = {text for text in wrong if not says_omni(text)}
        if wrong and reports_text:
            at = [index for index, text in enumerate(texts) if text in wrong]
            self.report.blanks(
                field,
                len(at) / sum(not is_blank(text) for text in texts),
                f'column "{self.column(field)}" holds no number in {counted(len(at), "row")}, '
                f'first at {self.place(rows[at[0]])}: "{printable(texts[at[0]])}".',
            )
        return np.array([read[t][0] for t in texts]), [read[t][1] or usual_unit for t in texts]

    def _find_columns(self, chosen: Mapping[str, str], selected_by: Iterable[str]) -> set[int]:
        """Set the fields' candidates, and give all columns to read, with any of the same name."""
        named = [("--where", column) for column in selected_by]
        named += [(f"--column {field}", column) for field, column in chosen.items() if column]
        names = set()
        for flag, column in named:
            if (index := find_column(self.header, column)) is None:
                fault = no_such_column(flag, column, self.header)
                raise self.report.refusal(fault + self.encoding_advice)
            names.add(self.header[index])
        self.candidates = find_fields(self.header, chosen)
        self.position_fields = position_fields(self.candidates, chosen)
        if not self.position_fields:
            raise self.report.refusal("--column leaves no column for the position.")
        names.update(self.header[n] for indices in self.candidates.values() for n in indices)
        return {index for index, name in enumerate(self.header) if name in names}


def is_blank(text: str) -> bool:
    return plain(text) in _BLANKS


def says_omni(text: str) -> bool:
    return plain(text) in ("omni", "omnidirectional", "nd", "nondirectional")


def _quantity(field: str, text: str, mark: str) -> tuple[float, str | None]:
    match = _WITH_UNIT.fullmatch(text[:100])
    if not match:
        return math.nan, None
    unit = FIELDS[field].units.get("deg" if match[2] in DEGREE_SIGNS else match[2].lower())
    value = number(match[1], mark)
    return (value, unit) if math.isfinite(value) and (unit or not match[2]) else (math.nan, None)


def _header(source: Source, chosen: Mapping[str, str], report: Report) -> Header:
    if _OPENCELLID_ROW.match(source.text):
        report.notes.append("The file has no header, and was read as an OpenCelliD export.")
        names = _OPENCELLID.split(",")
        return Header(names, [""] * len(names), ",", 0)

    def fits(names: list[str]) -> bool:
        return bool(position_fields(find_fields(names[:MAX_COLUMNS], chosen), chosen))

    if header := source.header(fits):
        _check_size(source.path, len(header.names), MAX_COLUMNS, "column")
        return header
    widest = next(iter(source.possible_headers()), [])
    if not widest and not source.text.strip():
        raise report.refusal("the file is empty.")
    for field, column in chosen.items():
        if column and widest and find_column(widest, column) is None:
            raise report.refusal(no_such_column(f"--column {field}", column, widest))
    seen = f" The columns seem to be: {column_list(widest)}." if len(widest) > 1 else ""
    raise report.refusal(
        "found no header with a latitude and a longitude. Name those columns with "
        f"--column latitude=COLUMN --column longitude=COLUMN.{seen}"
    )


def _check_size(path: Path, count: int, most: int, noun: str) -> None:
    if count > most:
        raise InputError(
            f"{path}: {counted(count, noun)}, and the limit is {most:,}. Cut the list down."
        )


class _Features:
    """A GeoJSON file as a table with a row for each point."""

    def __init__(self, source: Source) -> None:
        self._path = path = source.path
        if len(source.text) > MAX_GEOJSON_BYTES:
            raise InputError(
                f"{path}: larger than the limit of {MAX_GEOJSON_BYTES / 1e6:g} MB for GeoJSON."
            )
        try:
            document = json.loads(source.text, parse_float=str, parse_int=str, parse_constant=str)
        except RecursionError:
            raise InputError(f"{path}: lists or objects are nested too deeply.") from None
        except ValueError as error:
            advice = (
                " It is not UTF-8 either, so try --encoding." if source.guessed_encoding else ""
            )
            raise InputError(f"{path}: not valid JSON: {error}.{advice}") from None
        features = _member(document, "features")
        if features is None and _member(document, "geometry"):
            features = [document]
        elif features is None and _member(document, "coordinates"):
            features = [{"geometry": document}]
        if not isinstance(features, list):
            raise InputError(f"{path}: expected a GeoJSON FeatureCollection of points.")
        _check_size(path, len(features), MAX_ROWS, "row")
        self._geometries = [_member(feature, "geometry") for feature in features]
        properties = (_member(feature, "properties") for feature in features)
        self._properties = [each if isinstance(each, dict) else {} for each in properties]
        self._keys = list(dict.fromkeys(itertools.chain.from_iterable(self._properties)))
        _check_size(path, len(self._keys), MAX_COLUMNS, "column")
        self.header = [*_GEOMETRY.values(), *map(str.strip, self._keys)]
        self.crs = _text(_member(_member(_member(document, "crs"), "properties"), "name")) or None

    def read(self, columns: set[int]) -> tuple[dict[int, list[str]], list[int]]:
        """Those columns, and the number of each row's feature."""
        cells: dict[int, list[str]] = {index: [] for index in columns}
        numbers = []
        for feature, properties in enumerate(self._properties, 1):
            for point in _points(f"{self._path}, feature {feature}", self._geometries[feature - 1]):
                row = [*point[:2], *map(properties.get, self._keys)]
                for index, column in cells.items():
                    column.append(_text(row[index]))
                numbers.append(feature)
                _check_size(self._path, len(numbers), MAX_ROWS, "row")
        return cells, numbers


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
