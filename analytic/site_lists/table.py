"""A site list's rows as text, from a table or from GeoJSON."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analytic.core.errors import InputError
from analytic.site_lists import fields as names
from analytic.site_lists import geojson
from analytic.site_lists.report import Report
from analytic.tables.headers import Header, Source
from analytic.tables.names import column_list, no_such_column, plain, printable
from analytic.tables.rows import Rows, read_rows
from analytic.tables.table import summary_rows

MAX_BYTES = 100_000_000
# OpenCelliD's exports of one country have these columns, and no header.
_OPENCELLID = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
)
_OPENCELLID_ROW = re.compile(r"(GSM|UMTS|CDMA|LTE|NR|NBIOT)(,[-\d.]*){13}$", re.MULTILINE)


@dataclass(frozen=True)
class SiteTable:
    """The columns of a site list that an import needs.

    Attributes:
        units: What stands under each name of the `header`, in a row of units.
        fields: The column of each field that was found.
        candidates: All columns that each field could be in.
        position_fields: The fields that give the position.
        cells: The text of each needed column, by row.
        numbers: The number of each row's line or feature, which is its `row_word`.
        crs: The coordinate reference system that a GeoJSON file declares.
    """

    path: Path
    header: Sequence[str]
    units: Sequence[str]
    fields: Mapping[str, int]
    candidates: Mapping[str, list[int]]
    position_fields: tuple[str, ...]
    cells: Mapping[int, list[str]]
    numbers: Sequence[int]
    row_word: str
    guessed_encoding: bool
    crs: str | None
    decimal_mark: str | None

    def __len__(self) -> int:
        return len(self.numbers)

    def column(self, field: str) -> str:
        return self.header[self.fields[field]]

    def unit(self, field: str) -> str | None:
        """The one that the header gives."""
        under = names.FIELDS[field].units.get(plain(self.units[self.fields[field]]))
        return under or names.header_unit(field, self.column(field))

    def texts(self, field: str, rows: Iterable[int]) -> list[str]:
        cells = self.cells[self.fields[field]]
        return [cells[row] for row in rows]

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.numbers[row]}"


def read_table(
    name: Path, report: Report, chosen: Mapping[str, str], selected_by: Iterable[str]
) -> SiteTable:
    """Read the columns of the fields, and those that rows are `selected_by`."""
    source, crs = Source(name, MAX_BYTES, geojson.MAX_ROWS), None
    path, guessed = source.path, source.guessed_encoding
    if guessed:
        report.notes.append(
            f"The file is not UTF-8, and was read as {guessed.replace('cp125', 'Windows-125')}. "
            "Numbers are not affected. If names look wrong, give --encoding."
        )
    if is_json := bool(re.match(r'\s*\{\s*["}]', source.text)):
        labels, features, crs = geojson.geojson_rows(path, source.text, bool(guessed))
        header, chosen = (
            Header(labels, [""] * len(labels), "", 0),
            dict(zip("xy", geojson.GEOMETRY, strict=True)) | dict(chosen),
        )
    else:
        header = _header(source, chosen, report)
    needed = set()
    for flag, column in [("--where", column) for column in selected_by] + [
        (f"--column {field}", column) for field, column in chosen.items() if column
    ]:
        if (index := names.find_column(header.names, column)) is None:
            advice = " If they look wrong, give --encoding." * bool(guessed)
            raise InputError(f"{path}: {no_such_column(flag, column, header.names)}{advice}")
        needed.add(index)
    candidates = names.find_fields(header.names, chosen)
    position_fields = names.position_fields(candidates, chosen)
    if not position_fields:
        raise InputError(f"{path}: --column leaves no column for the position.")
    needed.update(*candidates.values())
    twins = {i for i, own in enumerate(header.names) if own in {header.names[n] for n in needed}}
    if is_json:
        cells, numbers = _of_features(features, twins)
    else:
        rows = _of_sites(
            read_rows(source, header, twins), candidates[position_fields[0]][0], report
        )
        cells, numbers = {n: own.listed() for n, own in rows.columns.items()}, rows.lines.tolist()
    if not numbers:
        raise InputError(f"{path}: the list has no rows.")
    for first, second in itertools.combinations(sorted(twins), 2):
        if header.names[first] == header.names[second] and cells[first] != cells[second]:
            raise InputError(f'{path}: two columns are named "{header.names[first]}". Rename one.')
    fields = {
        field: next((index for index in indices if any(cells[index])), indices[0])
        for field, indices in candidates.items()
    }
    read = (
        fields,
        candidates,
        position_fields,
        cells,
        numbers,
        "feature" if is_json else source.row_word,
    )
    return SiteTable(
        path, header.names, header.units, *read, bool(guessed), crs, source.reading.decimal_mark
    )


def _of_features(rows: geojson.Rows, needed: set[int]) -> tuple[dict[int, list[str]], list[int]]:
    cells: dict[int, list[str]] = {index: [] for index in needed}
    numbers = []
    for number, row in rows:
        numbers.append(number)
        for index, column in cells.items():
            column.append(row[index].strip())
    return cells, numbers


def _of_sites(rows: Rows, position: int, report: Report) -> Rows:
    is_summary = summary_rows(rows, position)
    if is_summary.any():
        first = rows.lines[np.argmax(is_summary)]
        report.notes.append(f"Rows of totals or remarks were skipped, first at line {first}.")
    return rows.only(~is_summary)


def _header(source: Source, chosen: Mapping[str, str], report: Report) -> Header:
    if _OPENCELLID_ROW.match(source.text):
        report.notes.append("The file has no header, and was read as an OpenCelliD export.")
        return Header(own := _OPENCELLID.split(","), [""] * len(own), ",", 0)

    def fits(cells: list[str]) -> bool:
        found = names.find_fields(cells[: geojson.MAX_COLUMNS], chosen)
        return bool(names.position_fields(found, chosen))

    if header := source.header(fits):
        geojson.check_size(source.path, 0, len(header.names))
        if source.sheet:
            report.notes.append(f'It was read from the sheet "{printable(source.sheet)}".')
        return header
    path, widest = source.path, next(iter(source.possible_headers()), [])
    if not widest and not source.text.strip():
        raise InputError(f"{path}: the file is empty.")
    for field, column in chosen.items():
        if column and widest and names.find_column(widest, column) is None:
            raise InputError(f"{path}: {no_such_column(f'--column {field}', column, widest)}")
    seen = f" The columns seem to be: {column_list(widest)}." if len(widest) > 1 else ""
    raise InputError(
        f"{path}: found no header with a latitude and a longitude. Name those columns with "
        f"--column latitude=COLUMN --column longitude=COLUMN.{seen}"
    )
