"""A site list's rows, from a table or from a map, as texts and as quantities."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.number_text import counted
from analytic.site_lists.features import GEOMETRY, Features, map_format
from analytic.site_lists.fields import (
    BY_SECTOR,
    FIELDS,
    SECTOR_NUMBER,
    find_column,
    find_fields,
    header_unit,
    position_fields,
    with_held_fields,
)
from analytic.site_lists.report import Report
from analytic.tables.names import DEGREE_SIGNS, WORDS, column_list, plain, printable
from analytic.tables.numbers import number
from analytic.tables.rows import Header, Source

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 100_000_000, 1_000_000, 1_000
_SAMPLED_ROWS, _IN_TENTHS = 200, re.compile(r"(?i)\b0[.,]1 ?(d|°)")
# OpenCelliD's exports of one country have no header.
_OPENCELLID_ROW = re.compile(r"(GSM|UMTS|CDMA|LTE|NR|NBIOT)(,[-\d.]*){13}$", re.MULTILINE)
# Between a site's sectors. A single comma or dash may be a decimal mark or a range.
_SEPARATOR = re.compile(r"[\d°] ?([|/;]|, ) ?\d|\d([, -])\d+\2\d")
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*([^\d\s.]*)")
_NO_POSITION = (
    "found no header with a latitude and a longitude. Name those columns with "
    "--column latitude=COLUMN --column longitude=COLUMN."
)
# Only these reach a thousand. Elsewhere 1,500 is one and a half.
_LARGE_FIELDS = ("power", "eirp", "erp", "frequency", "band", "arfcn", "bandwidth", "x", "y")


class SiteTable:
    """The columns of a site list that hold its fields, and those that rows are `selected_by`.

    Attributes:
        chosen: The user's column for some of the fields.
        candidates: All columns that each field could be in.
        fields: The first of those that is not empty.
        cells: The text of each column that was read, by row.
        decimal_mark: By default that of the positions, since they nearly always have decimals.
        encoding_advice: For an error about names, if the encoding is a guess.
    """

    def __init__(
        self, name: Path, report: Report, chosen: Mapping[str, str], selected_by: Iterable[str]
    ) -> None:
        source, self.report = Source(name, MAX_BYTES, MAX_ROWS), report
        self.chosen, self._selected_by = chosen, selected_by
        self.encoding_advice = ""
        if guess := source.guessed_encoding:
            self.encoding_advice = " If names look wrong, give --encoding."
            report.notes.append(
                f"The file is not UTF-8, and was read as {guess}. "
                f"Numbers are not affected.{self.encoding_advice}"
            )
        if kind := map_format(source):
            features = Features(source, kind)
            self.header, self.units = features.header, [""] * len(features.header)
            self.crs, self._row_word, self._whole_rows = features.crs, "feature", features.rows
            columns = self._find_columns({**GEOMETRY, **chosen})
            points = itertools.islice(features.rows(), MAX_ROWS + 1)
            kept = [(line, [row[index] for index in columns]) for line, row in points]
            self._lines = [line for line, _ in kept]
            self.cells = {index: [row[n] for _, row in kept] for n, index in enumerate(columns)}
        else:
            if _OPENCELLID_ROW.match(source.text):
                report.notes.append("The file has no header, and was read as an OpenCelliD export.")
                header = Header(WORDS["OPENCELLID"], [""] * len(WORDS["OPENCELLID"]), ",", 0)
            else:
                header = source.header(partial(self._faults, chosen=chosen))
            self.header, self.units = header.names, header.units
            self._whole_rows = partial(source.rows, header)
            self.crs, self._row_word = None, source.row_word
            columns = self._find_columns(chosen)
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
        # A list of LTE and NR cells may have a column of channels for each.
        for index in self.candidates.get("arfcn", ())[1:]:
            pairs = zip(self.texts("arfcn"), self.cells[index], strict=True)
            self.cells[self.fields["arfcn"]] = [b if is_blank(a) else a for a, b in pairs]
        if "azimuth" in self.fields:
            self._split_sectors()
        self._check_size(len(self), MAX_ROWS, "row")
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
        under = FIELDS[field].units.get(plain(self.units[self.fields[field]]))
        return under or header_unit(field, self.header[self.fields[field]])

    def texts(self, field: str, rows: IntArray | Sequence[int] | None = None) -> list[str]:
        cells = self.cells[self.fields[field]]
        return cells if rows is None else [cells[row] for row in rows]

    def place(self, row: int) -> str:
        return f"{self._row_word} {self._lines[row]}"

    def whole_rows(self, rows: IntArray) -> list[list[str]]:
        """With the columns that hold no field, for which the file is read again."""
        lines = [self._lines[row] for row in rows]
        wanted, last = set(lines), max(lines)
        leading = itertools.takewhile(lambda row: row[0] <= last, self._whole_rows())
        cells = {line: row for line, row in leading if line in wanted}
        return [cells[line] for line in lines]

    def quantities(
        self, field: str, rows: IntArray | None = None
    ) -> tuple[FloatArray, list[str | None]]:
        """A field's numbers in those rows or all, or NaN, and each cell's unit or the header's."""
        rows = np.arange(len(self)) if rows is None else rows
        if field not in self.fields:
            return np.full(len(rows), np.nan), [None] * len(rows)
        texts, usual_unit = self.texts(field, rows), self.unit(field)
        if field == "power" and "power_unit" in self.fields:
            pairs = zip(texts, self.texts("power_unit", rows), strict=True)
            texts = [f"{text} {unit}".strip() if text else "" for text, unit in pairs]
        mark = self.decimal_mark if field in _LARGE_FIELDS else ""
        read = {text: quantity(field, text, mark) for text in set(texts)}
        factor = 0.1 if _IN_TENTHS.search(self.column(field)) else 1
        values = factor * np.array([read[text][0] for text in texts])
        return values, [read[text][1] or usual_unit for text in texts]

    def _check_size(self, count: int, most: int, noun: str) -> None:
        if count > most:
            raise self.report.refusal(
                f"{counted(count, noun)}, and the limit is {most:,}. Cut the list down."
            )

    def _split_sectors(self) -> None:
        """A row with several azimuths becomes a row for each."""
        lists: dict[int, Sequence[Sequence[str]]] = {}
        for field in (field for field in BY_SECTOR if field in self.fields):
            names = {plain(self.header[n]): n for n in sorted(self.candidates[field])}
            if len({re.sub(SECTOR_NUMBER, "", name) for name in names}) == 1 < len(names):
                columns = [self.cells[index] for index in names.values()]
                lists[self.fields[field]] = list(zip(*columns, strict=True))
            else:
                lists[self.fields[field]] = as_lists(self.texts(field))
            if field == "azimuth" and max(map(len, azimuths := lists[self.fields[field]])) == 1:
                return
        self.report.notes.append("A row with several azimuths counts as a row for each.")
        every = ((row, n) for row, parts in enumerate(azimuths) for n in range(len(parts)))
        filled = ((row, n) for row, n in every if not (n and is_blank(azimuths[row][n])))
        sectors = list(itertools.islice(filled, MAX_ROWS + 1))
        self._lines = [self._lines[row] for row, _ in sectors]
        for index, texts in self.cells.items():
            self.cells[index] = [texts[row] for row, _ in sectors]
        for index, values in lists.items():
            self.cells[index] = [
                values[row][n] if len(values[row]) == len(azimuths[row]) else "|".join(values[row])
                for row, n in sectors
            ]

    def _faults(self, header: list[str], chosen: Mapping[str, str]) -> list[str]:
        named = [("--where", column) for column in self._selected_by]
        named += [(f"--column {field}", column) for field, column in chosen.items() if column]
        faults = [
            f'{flag}: there is no column "{column}".{self.encoding_advice}'
            for flag, column in named
            if find_column(header, column) is None
        ]
        has_position = position_fields(find_fields(header[:MAX_COLUMNS], chosen), chosen)
        return faults if has_position else [*faults, _NO_POSITION]

    def _find_columns(self, chosen: Mapping[str, str]) -> set[int]:
        """Set the fields' candidates, and give all columns to read, with any of the same name."""
        self._check_size(len(self.header), MAX_COLUMNS, "column")
        for fault in self._faults(self.header, chosen):
            raise self.report.refusal(f"{fault} The columns are: {column_list(self.header)}.")
        sample = [row for _, row in itertools.islice(self._whole_rows(), _SAMPLED_ROWS)]
        self.candidates = find_fields(self.header, with_held_fields(self.header, sample, chosen))
        self.position_fields = position_fields(self.candidates, chosen)
        names = {self.header[find_column(self.header, name) or 0] for name in self._selected_by}
        names.update(self.header[n] for indices in self.candidates.values() for n in indices)
        return {index for index, name in enumerate(self.header) if name in names}


def as_lists(texts: Sequence[str]) -> list[list[str]]:
    """A column whose cells may list several values, as 20|140|260 does."""
    marks = Counter(mark[1] or mark[2] for mark in map(_SEPARATOR.search, set(texts)) if mark)
    mark = max(sorted(marks), key=marks.__getitem__, default="\0")
    lists = {text: [part.strip(" []()") for part in text[:200].split(mark)] for text in set(texts)}
    lists |= {text: [text] for text in lists if is_blank(text)}
    return [lists[text] for text in texts]


def is_blank(text: str) -> bool:
    return plain(text) in ("", *WORDS["UNKNOWN"])


def says_omni(text: str) -> bool:
    return plain(text) in WORDS["OMNI"]


def quantity(field: str, text: str, mark: str) -> tuple[float, str | None]:
    # Huawei's bandwidths are CELL_BW_N100 in PRBs, or CELL_BW_100M.
    text = re.sub(r"^CELL_BW_N(\d+)$", r"\1 prb", text[:100]).removeprefix("CELL_BW_")
    if not (match := _WITH_UNIT.fullmatch(text)):
        return math.nan, None
    unit = FIELDS[field].units.get("deg" if match[2] in DEGREE_SIGNS else match[2].lower())
    value = number(match[1], mark)
    return (value, unit) if math.isfinite(value) and (unit or not match[2]) else (math.nan, None)
