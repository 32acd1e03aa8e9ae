"""Read CSV as people and spreadsheets save it, and write CSV that spreadsheets leave as text."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.files import read_text, whole_file

# The usual ways to write that a cell has no value.
BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "-")
_MAX_TITLE_LINES = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_WHOLE_NUMBER = re.compile(r"(\d{1,6})(?:[.,]0{1,2})?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

# Spreadsheets trim blanks, invisible ones too, and some take the full-width signs for plain ones.
_FORMULA = re.compile(r"[\s\0\u200b-\u200f\u2060\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel misreads names."""
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for row in itertools.chain([header], rows):
            writer.writerow(
                [as_inert_text(str(c)) if isinstance(c, (str, PurePath)) else c for c in row]
            )
        text.detach()


def as_inert_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def lines_of(text: str) -> Iterator[str]:
    """`io.StringIO` would copy the text, at four bytes a letter."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def header_candidates(text: str) -> Iterator[tuple[range, str, list[str]]]:
    """Each of the first rows under each delimiter: its lines, the delimiter, and its cells."""
    lines = list(itertools.islice(lines_of(text[:1_000_000]), _MAX_TITLE_LINES + 1))
    for start, delimiter in itertools.product(range(len(lines)), ",;\t|"):
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:
            continue
        yield range(start, start + reader.line_num), delimiter, cells


class MissingColumnError(InputError):
    """No line of the file names all the columns."""


class CsvTable:
    """Named columns of a CSV file. Blank rows and lines above the header are skipped.

    Args:
        columns: The columns that must be there, each with its other names. Letter case,
            and spaces or brackets in place of an underscore, make no difference.
        other_columns: Skip columns that are not asked for, rather than refuse them.
        optional: Columns that are read if they are there. `columns` then lists all that were.
    """

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, Sequence[str]],
        max_bytes: int,
        other_columns: bool = True,
        optional: Sequence[str] = (),
    ) -> None:
        self._path = path
        text = unicodedata.normalize("NFC", read_text(path, max_bytes))
        skipped, self._delimiter, positions = self._find_header(text, columns)
        lines = itertools.islice(lines_of(text), skipped, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        self._lines: list[int] = []
        self._cells: dict[str, list[str]] = {}
        try:
            header = next(reader)
            positions = self._positions(header, dict.fromkeys(optional, ())) | positions
            self._cells, self.columns = {name: [] for name in positions}, list(positions)
            width = max(index + 1 for index, cell in enumerate(header) if cell.strip())
            others = [c for i, c in enumerate(header) if c.strip() and i not in positions.values()]
            if others and not other_columns:
                raise InputError(f'{path}: its column "{others[0]}" does not belong here.')
            for row in reader:
                if row == header or not "".join(row).strip():
                    continue
                self._lines.append(skipped + reader.line_num)
                row += [""] * (width - len(row))
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, line {self._lines[-1]}: {len(row)} values, but the header has "
                        f"{width}. If commas part the values, numbers need a decimal point."
                    )
                for name, position in positions.items():
                    self._cells[name].append(row[position].strip())
        except csv.Error as error:
            raise InputError(f"{path}, line {skipped + reader.line_num}: {error}.") from None

    def __len__(self) -> int:
        return len(self._lines)

    def texts(self, column: str) -> list[str]:
        return self._cells[column]

    def numbers(self, *columns: str, blanks: Collection[str] = ()) -> list[FloatArray]:
        """Finite numbers, with one decimal mark for all of them: the point or the comma.

        Args:
            blanks: The texts, in lower case, that stand for no value. They give NaN.
        """
        distinct = {cell for column in columns for cell in self._cells[column]}
        values = {cell: np.nan for cell in distinct if cell.lower() in blanks} if blanks else {}
        distinct -= values.keys()
        wrong = {cell for cell in distinct if not _NUMBER.fullmatch(cell)}
        self._refuse(columns, wrong, "expected a plain number, with no unit or thousands mark")
        commas, points = ({cell for cell in distinct if mark in cell} for mark in ",.")
        if commas and points:
            rarer = min(commas, points, key=len)
            self._refuse(columns, rarer, "the file has both decimal points and commas; use one")
        # Where the mark is not the one that goes with the delimiter, 1,234 could be a thousand.
        unusual = points if self._delimiter == ";" else commas
        if all(_COULD_BE_THOUSANDS.fullmatch(cell) for cell in unusual):
            cause = "this could be thousands or decimals; remove the mark, or add a fourth decimal"
            self._refuse(columns, unusual, cause)
        values |= {cell: float(cell.replace(",", ".")) for cell in distinct}
        arrays = [np.fromiter(map(values.__getitem__, self._cells[n]), float) for n in columns]
        for column, array in zip(columns, arrays, strict=True):
            self.require(column, ~np.isinf(array), "the number is too large")
        return arrays

    def whole_numbers(self, column: str) -> IntArray:
        """Counts up to a million. An empty cell gives -1."""
        cells = self._cells[column]
        matches = {cell: _WHOLE_NUMBER.fullmatch(cell) for cell in set(cells) - {""}}
        self._refuse([column], {cell for cell in matches if not matches[cell]}, "expected a count")
        values = {cell: int(match[1]) for cell, match in matches.items() if match} | {"": -1}
        return np.fromiter(map(values.__getitem__, cells), np.int32, len(cells))

    def require(self, column: str, valid: BoolArray, cause: str) -> None:
        """Refuse the file at the first row that is not `valid`."""
        if not valid.all():
            row = int(np.argmin(valid))
            raise InputError(
                f'{self.place(column, row)}: "{self._cells[column][row][:40]}": {cause}.'
            )

    def place(self, column: str, row: int) -> str:
        return f"{self._path}, line {self._lines[row]}, {column}"

    def _refuse(self, columns: Sequence[str], cells: set[str], cause: str) -> None:
        for column in columns if cells else ():
            self.require(
                column, np.array([cell not in cells for cell in self._cells[column]]), cause
            )

    def _find_header(
        self, text: str, columns: Mapping[str, Sequence[str]]
    ) -> tuple[int, str, dict[str, int]]:
        """The lines before the header, the delimiter, and the position of each column."""
        nearest: dict[str, int] = {}
        for lines, delimiter, cells in header_candidates(text):
            positions = self._positions(cells, columns)
            if len(positions) == len(columns):
                return lines.start, delimiter, positions
            nearest = max(nearest, positions, key=len)
        missing = [name for name in columns if name not in nearest]
        raise MissingColumnError(f'{self._path}: found no header with the column "{missing[0]}".')

    def _positions(self, cells: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
        cells = [cell.strip() for cell in cells]
        loose = [_loosely(cell) for cell in cells]
        positions = {}
        for name, aliases in columns.items():
            names = {_loosely(known) for known in (name, *aliases)}
            found = [i for i, cell in enumerate(cells) if cell in (name, as_inert_text(name))] or [
                i for i, cell in enumerate(loose) if cell in names
            ]
            if len(found) > 1:
                raise InputError(f"{self._path}: the header has the column {name} twice.")
            if found:
                positions[name] = found[0]
        return positions


def _loosely(name: str) -> str:
    return re.sub(r"[\s_()\[\]-]+", "", name).casefold()
