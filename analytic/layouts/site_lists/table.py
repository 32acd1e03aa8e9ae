"""A site list's rows as text, from CSV or GeoJSON."""

import csv
import gzip
import io
import itertools
import json
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from analytic.core.csv_files import header_candidates, lines_of
from analytic.core.errors import InputError
from analytic.core.files import decode_any_text, read_bytes
from analytic.layouts.site_lists import fields as names
from analytic.layouts.site_lists.report import Report, counted, printable

MAX_BYTES = 100_000_000
MAX_GEOJSON_BYTES = 30_000_000
MAX_ROWS = 1_000_000
_MAX_COLUMNS = 1_000
# OpenCelliD's exports of one country have these columns, and no header.
_OPENCELLID = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
)
_OPENCELLID_ROW = re.compile(r"(GSM|UMTS|CDMA|LTE|NR|NBIOT)(,[-\d.]*){13}$", re.MULTILINE)
_GEOMETRY = ("geometry x", "geometry y")

Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class SiteTable:
    """The columns of a site list that an import needs.

    Attributes:
        fields: The column of each field that was found.
        position_fields: The fields that give the position.
        cells: The text of each needed column, by row.
        numbers: The number of each row's line or feature, which is its `row_word`.
        crs: The coordinate reference system that a GeoJSON file declares.
    """

    path: Path
    header: Sequence[str]
    fields: Mapping[str, int]
    position_fields: tuple[str, ...]
    cells: Mapping[int, list[str]]
    numbers: Sequence[int]
    row_word: str
    guessed_encoding: bool
    crs: str | None

    def __len__(self) -> int:
        return len(self.numbers)

    def column(self, field: str) -> str:
        return self.header[self.fields[field]]

    def texts(self, field: str, rows: Iterable[int]) -> list[str]:
        cells = self.cells[self.fields[field]]
        return [cells[row] for row in rows]

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.numbers[row]}"


def read_table(
    report: Report, chosen: Mapping[str, str], selected_by: Iterable[str], encoding: str | None
) -> SiteTable:
    """Read the columns of the fields, and those that rows are `selected_by`."""
    path = report.path
    text, guessed = decode_any_text(path, _content(path), encoding)
    text, crs = unicodedata.normalize("NFC", text), None
    if guessed:
        report.notes.append(
            "The file is not UTF-8, and was read as Windows-1252. Numbers are not affected. "
            "If names look wrong, give --encoding."
        )
    is_json = bool(re.match(r'\s*\{\s*["}]', text))
    if is_json:
        header, rows, crs = _geojson_rows(path, text, guessed)
        chosen = {"x": _GEOMETRY[0], "y": _GEOMETRY[1]} | dict(chosen)
    else:
        header, rows = _csv_rows(report, text, chosen)
    advice = " If they look wrong, give --encoding." * guessed
    needed = set()
    for flag, column in [("--where", column) for column in selected_by] + [
        (f"--column {field}", column) for field, column in chosen.items() if column
    ]:
        if (index := names.find_column(header, column)) is None:
            raise InputError(f"{path}: {names.no_such_column(flag, column, header)}{advice}")
        needed.add(index)
    candidates = names.find_fields(header, chosen)
    position_fields = names.position_fields(candidates, chosen)
    if not position_fields:
        raise InputError(f"{path}: --column leaves no column for the position.")
    needed.update(*candidates.values())
    twins = {i for i, name in enumerate(header) if name in {header[index] for index in needed}}
    cells, numbers = _columns(path, rows, needed | twins)
    for first, second in itertools.combinations(sorted(twins), 2):
        if header[first] == header[second] and cells[first] != cells[second]:
            raise InputError(f'{path}: two columns are named "{header[first]}". Rename one.')
    fields = {
        field: next((index for index in indices if any(cells[index])), indices[0])
        for field, indices in candidates.items()
    }
    row_word = "feature" if is_json else "line"
    return SiteTable(path, header, fields, position_fields, cells, numbers, row_word, guessed, crs)


def _content(path: Path) -> bytes:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or a ZIP archive. Save the list as CSV.")
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: cannot be unpacked: {error}.") from None
        if len(content) > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB.")
    return content


def _columns(path: Path, rows: Rows, needed: set[int]) -> tuple[dict[int, list[str]], list[int]]:
    cells: dict[int, list[str]] = {index: [] for index in needed}
    numbers = []
    for number, row in rows:
        numbers.append(number)
        for index, column in cells.items():
            column.append(row[index].strip())
    if not numbers:
        raise InputError(f"{path}: the list has no rows.")
    return cells, numbers


def _check_size(path: Path, rows: int, columns: int = 0) -> None:
    for count, most, noun in ((rows, MAX_ROWS, "row"), (columns, _MAX_COLUMNS, "column")):
        if count > most:
            raise InputError(
                f"{path}: {counted(count, noun)}, and the limit is {most:,}. Cut the list down."
            )


def _csv_rows(report: Report, text: str, chosen: Mapping[str, str]) -> tuple[list[str], Rows]:
    path = report.path
    _check_size(path, text.count("\n") - 1)
    if _OPENCELLID_ROW.match(text):
        report.notes.append("The file has no header, and was read as an OpenCelliD export.")
        skipped, delimiter, header = 0, ",", _OPENCELLID.split(",")
    else:
        skipped, delimiter, header = _find_header(path, text, chosen)
    _check_size(path, 0, len(header))

    def rows() -> Rows:
        lines = itertools.islice(lines_of(text), skipped, None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        width, number = len(header), skipped + 1
        try:
            for row in reader:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, line {number}: {len(row)} values, but the header has {width}. "
                        f'Put quotes around a value that holds "{delimiter}", or, in numbers, '
                        "use a decimal point."
                    )
                # A quote that is never closed swallows the rows below it.
                if skipped + reader.line_num > number and _holds_rows(row, delimiter, width):
                    raise InputError(f"{path}, line {number}: a quote is opened and not closed.")
                repeats_header = row and row[0].strip() == header[0] and _trimmed(row) == header
                if "".join(row).strip() and not repeats_header:
                    yield number, row + [""] * (width - len(row))
                number = skipped + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Is a quote left open?") from None

    return header, rows()


def _holds_rows(row: list[str], delimiter: str, width: int) -> bool:
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(1, width - 1) for line in later_lines)


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(path: Path, text: str, chosen: Mapping[str, str]) -> tuple[int, str, list[str]]:
    """The lines up to and with the header, the delimiter, and the columns' names."""
    widest: list[str] = []
    for lines, delimiter, header in header_candidates(text):
        if names.position_fields(names.find_fields(header[:_MAX_COLUMNS], chosen), chosen):
            # A last column with no name, such as one of remarks, still counts.
            return lines.stop, delimiter, header
        if not re.search(r"\d[.,]\d", delimiter.join(header)):
            widest = max(widest, _trimmed(header), key=len)
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    for field, column in chosen.items():
        if column and widest and names.find_column(widest, column) is None:
            raise InputError(f"{path}: {names.no_such_column(f'--column {field}', column, widest)}")
    seen = f" The columns seem to be: {names.column_list(widest)}." if len(widest) > 1 else ""
    raise InputError(
        f"{path}: found no header with a latitude and a longitude. A site list is CSV or GeoJSON; "
        f"name its columns with --column latitude=COLUMN --column longitude=COLUMN.{seen}"
    )


def _geojson_rows(path: Path, text: str, guessed: bool) -> tuple[list[str], Rows, str | None]:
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
    _check_size(path, len(features), len(keys))

    def rows() -> Rows:
        count = 0
        for number, (feature, table) in enumerate(zip(features, tables, strict=True), 1):
            values = [_as_text(table.get(key)) for key in keys]
            points = _points(f"{path}, feature {number}", _member(feature, "geometry"))
            _check_size(path, count := count + len(points))
            for point in points:
                yield number, point + values

    crs = _member(_member(_member(document, "crs"), "properties"), "name")
    return [*_GEOMETRY, *(key.strip() for key in keys)], rows(), _as_text(crs) or None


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
