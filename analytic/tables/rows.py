"""Find a file's table, and read its rows as text. Each distinct text is kept, and read, once."""

import csv
import itertools
import re
import unicodedata
from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.errors import InputError
from analytic.tables.dates import is_date
from analytic.tables.names import WORDS, column_list, is_unit, printable
from analytic.tables.numbers import number
from analytic.tables.reading import UNSAVED, Workbook, any_text, how_to_say, split_reading, unpacked

_MAX_TITLE_LINES, _MAX_REMARKS = 50, 8
# Below the 700 new objects that start Python's garbage collector.
_ROWS_AT_ONCE = 500
_DIGIT = re.compile(r"\d")
_NUMERIC = re.compile(r"""[\s'="+.,\u2212-]*\d""")
# Such as "744 rows selected", but no position.
_REMARK = re.compile(r"(?i)(?!(multi)?point|srid|\{)(.*[^\W\d]{4}|[`=*_]{3})")
_TOTALS = re.compile(rf"(?i)(?:^|[\s(*])(?:{'|'.join(WORDS['TOTAL_ROW'])})[\s:)*]*$")


class Header(NamedTuple):
    """`lines` counts all up to the first row. A column with no unit under its name has ""."""

    names: list[str]
    units: list[str]
    delimiter: str
    lines: int


class Texts(NamedTuple):
    """A column: its distinct texts, and the index of each row's."""

    distinct: list[str]
    codes: IntArray

    def listed(self) -> list[str]:
        return [self.distinct[code] for code in self.codes.tolist()]

    def where(self, holds: Callable[[str], object]) -> BoolArray:
        return np.array([bool(holds(text)) for text in self.distinct], bool)[self.codes]

    def joined(self, other: "Texts", mark: str) -> "Texts":
        size = len(other.distinct)
        pair_of_row = self.codes.astype(np.int64) * size + other.codes
        pairs, codes = np.unique(pair_of_row, return_inverse=True)
        halves = (divmod(pair, size) for pair in pairs.tolist())
        return Texts([self.distinct[a] + mark + other.distinct[b] for a, b in halves], codes)

    def only(self, kept: BoolArray) -> "Texts":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return Texts([self.distinct[code] for code in used.tolist()], codes.astype(np.int32))


class Rows(NamedTuple):
    """Some columns by their index, and each row's line."""

    columns: dict[int, Texts]
    lines: IntArray

    def only(self, kept: BoolArray) -> "Rows":
        if kept.all():
            return self
        columns = {index: column.only(kept) for index, column in self.columns.items()}
        return Rows(columns, self.lines[kept])


class Source:
    """A file that may hold a table. Its name may end in the settings of a `Reading`.

    Attributes:
        text: In Unicode's composed form. A workbook has none until `header` has chosen its sheet.
        guessed_encoding: The one that it was read in, unless that is sure.
        notes: The sheet that was chosen, and the rows that were skipped.
    """

    def __init__(self, name: Path, max_bytes: int, max_rows: int | None = None) -> None:
        self.path, self.reading = split_reading(name)
        content, is_workbook = unpacked(self.path, max_bytes)
        self._max_rows, self.text, self.notes = max_rows, "", list[str]()
        self.row_word = "row" if is_workbook else "line"
        self.guessed_encoding: str | None = None
        self._book = Workbook(self.path, content, self.reading.sheet) if is_workbook else None
        if self._book:
            if self.reading.encoding:
                raise InputError(f"{self.path}: a workbook takes no encoding. Leave that out.")
            tops = {name: self._book.text(name, _MAX_TITLE_LINES + 4) for name in self._book.names}
        else:
            if self.reading.sheet is not None:
                raise InputError(f"{self.path}: it is no workbook, so it has no sheets to choose.")
            self._check_rows(content.count(b"\n") or content.count(b"\r"))
            text, self.guessed_encoding = any_text(self.path, content, self.reading.encoding)
            self.text = _composed(text)
            tops = {"": text}
        self._tops = {
            sheet: list(itertools.islice(_lines(_composed(top[:1_000_000])), _MAX_TITLE_LINES + 4))
            for sheet, top in tops.items()
        }

    def header(self, faults: Callable[[list[str]], list[str]]) -> Header:
        """The first row whose names have no faults. Just one sheet may have such a row."""
        headers, misses = {}, []
        for sheet, lines in self._tops.items():
            for header in _possible_headers(lines):
                if not (found := faults(names := header.names)):
                    headers[sheet] = _with_units(header, lines)
                    break
                is_data = any(map(_NUMERIC.match, names))
                misses.append((len(found), is_data, -sum(map(bool, names)), found[0], names))
        if not headers:
            *_, fault, names = min(misses, default=("the file is empty.", list[str]()))
            seen = f" The columns seem to be: {column_list(names)}." if len(names) > 1 else ""
            raise InputError(f"{self.path}: {fault}{seen}")
        sheet = next(iter(headers))
        if len(headers) > 1:
            raise InputError(
                f"{self.path}: several sheets hold such a table: {column_list(list(headers))}. "
                f"Choose one with {how_to_say('sheet', printable(sheet))}."
            )
        if self._book:
            self.text = _composed(self._book.text(sheet, self._max_rows and self._max_rows + 2))
            self._check_rows(self.text.count("\n"))
            self.notes.append(f'It was read from the sheet "{printable(sheet)}".')
        return headers[sheet]

    def rows(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and cells. Blank rows and repeats of the header are skipped."""
        lines = itertools.islice(_lines(self.text), header.lines, None)
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
        width, repeats = len(header.names), {_trimmed(header.names), _trimmed(header.units), ()}
        # Only a row that begins as one of those needs a closer look.
        suspects = {header.names[0], f"\ufeff{header.names[0]}", header.units[0], ""}
        line = header.lines + 1
        try:
            for row in reader:
                last_line = header.lines + reader.line_num
                if len(row) != width or last_line != line:
                    row = self._fitted(header, row, line)
                if row[0].strip() not in suspects or _trimmed(row) not in repeats:
                    yield line, row
                line = last_line + 1
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}. Is a quote left open?") from None

    def read(self, header: Header, columns: Iterable[int], anchor: int) -> Rows:
        """Those columns, without the rows of totals and the closing remarks.

        Args:
            anchor: The column in which every row has a number or a date, and a total has none. A
                site may be named Total too, but then it has a position.
        """
        code_of = {n: defaultdict[str, int](itertools.count().__next__) for n in {anchor, *columns}}
        codes, lines = {index: array("i") for index in code_of}, array("i")
        skipped, last_rows = list[int](), deque[tuple[int, list[str]]](maxlen=_MAX_REMARKS + 1)
        remaining = self.rows(header)
        while batch := dict(itertools.islice(remaining, _ROWS_AT_ONCE)):
            lines.extend(batch)
            for index, known in code_of.items():
                texts = map(str.strip, map(itemgetter(index), batch.values()))
                codes[index].extend(map(known.__getitem__, texts))
            last_rows.extend(batch.items())
            anchors = set(map(itemgetter(anchor), batch.values()))
            if wordy := set(itertools.filterfalse(_DIGIT.search, anchors)):
                unnumbered = (line for line, row in batch.items() if row[anchor] in wordy)
                skipped += [line for line in unnumbered if _has_total(batch[line])]
        by_index = {index: Texts(list(code_of[index]), np.array(codes[index])) for index in codes}
        rows = Rows(by_index, np.array(lines))
        while last_rows and (last_rows[-1][0] in skipped or _is_remark(last_rows[-1][1])):
            skipped.append(last_rows.pop()[0])
        rows = rows.only(~np.isin(rows.lines, skipped))
        if last_rows and _ends_in_sums(rows, last_rows[-1][1], anchor):
            skipped.append(last_rows[-1][0])
            rows = rows.only(rows.lines != skipped[-1])
        for index in (n for n, column in rows.columns.items() if UNSAVED in column.distinct):
            line = rows.lines[rows.columns[index].where(UNSAVED.__eq__)][0]
            raise InputError(
                f"{self.path}, row {line}, {printable(header.names[index])}: this formula has no "
                "stored value. Open the workbook in a spreadsheet, and save it."
            )
        if skipped:
            self.notes.append(
                f"Rows of totals or remarks were skipped: {len(set(skipped)):,}, first at "
                f"{self.row_word} {min(skipped)}."
            )
        return rows

    def _fitted(self, header: Header, row: list[str], line: int) -> list[str]:
        width, place = len(header.names), f"{self.path}, {self.row_word} {line}"
        # Beside a table, a sheet may hold anything.
        if "".join(row[width:]).strip() and not self._book:
            raise InputError(
                f"{place}: {len(row)} values, but the header has {width}. Put quotes around a "
                f'value that holds "{header.delimiter}", or, in numbers, use a decimal point.'
            )
        # A quote that is never closed swallows the rows below it.
        swallowed = (text for cell in row if "\n" in cell for text in cell.split("\n")[1:])
        if any(text.count(header.delimiter) >= max(1, width - 1) for text in swallowed):
            raise InputError(f"{place}: a quote is opened and not closed.")
        return row + [""] * (width - len(row))

    def _check_rows(self, lines: int) -> None:
        if self._max_rows and lines - 1 > self._max_rows:
            over = "over " if self._book else ""
            raise InputError(
                f"{self.path}: {over}{lines - 1:,} rows, and the limit is {self._max_rows:,}. "
                "Cut it down."
            )


def is_total(text: str) -> bool:
    return not text[-1:].isdigit() and bool(_TOTALS.search(text))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _lines(text: str) -> Iterator[str]:
    """`io.StringIO` would copy the whole text, at four bytes a letter."""
    return map(itemgetter(0), re.finditer(r".+\n?|\n", text))


def _possible_headers(lines: list[str]) -> Iterator[Header]:
    """Each line under each delimiter. Titles mislead the sniffers of csv, CleverCSV and DuckDB."""
    for start, line in enumerate(lines[: _MAX_TITLE_LINES + 1]):
        # Names may hold commas, as in "Volume, DL".
        for delimiter in sorted("\t;|,", key=line.count, reverse=True):
            names, length = _first_row(lines[start:], delimiter)
            # A row whose cells hold its true delimiter would fit by a word within them.
            if len(names) > 1 or not re.search(r"[,;\t|]", "".join(names)):
                yield Header(names, [""] * len(names), delimiter, start + length)


def _with_units(header: Header, lines: list[str]) -> Header:
    for start in range(header.lines, len(lines)):
        cells, length = _first_row(lines[start:], header.delimiter)
        if any(_NUMERIC.match(cell) and not cell.startswith("1/") for cell in cells):
            break
        if any(is_unit(cell) or set(cell) == {"-"} for cell in cells):
            units = (cells + header.units)[: len(header.names)]
            return header._replace(units=units, lines=start + length)
        if any(cells):
            break
    return header


def _first_row(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Its cells, and the number of lines that it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)], reader.line_num
    except csv.Error:
        return [], 1


def _trimmed(row: Sequence[str]) -> tuple[str, ...]:
    cells = [cell.strip().lstrip("\ufeff") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def _has_total(row: list[str]) -> bool:
    return any(map(is_total, row[:4]))


def _is_remark(row: list[str]) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    # A date with its month's name is a row whose other cells are blank.
    return len(filled) == 1 < len(row) and bool(_REMARK.match(filled[0])) and not is_date(filled[0])


def _ends_in_sums(rows: Rows, last_row: list[str], anchor: int) -> bool:
    """Whether the last row is a total that has summed the anchor too, or that has no label."""
    if len(rows.lines) < 3 or not (_has_total(last_row) or not last_row[anchor].strip()):
        return False
    columns = [rows.columns[anchor]] if _has_total(last_row) else rows.columns.values()
    for column, mark in itertools.product(columns, ".,"):
        values = np.array([number(text, mark) for text in column.distinct])[column.codes]
        total = np.nansum(values[:-1])
        if total and abs(values[-1] - total) <= 1e-3 * abs(total):
            return True
    return False
