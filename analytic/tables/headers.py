"""Open a file, and find its table: the sheet, the delimiter, the header and its row of units."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from analytic.core.errors import InputError
from analytic.tables.decoding import any_text
from analytic.tables.names import printable
from analytic.tables.reading import how_to_say, split_reading
from analytic.tables.units import is_unit
from analytic.tables.unpacking import unpacked
from analytic.tables.workbooks import Workbook

_MAX_TITLE_LINES = 50
_STARTS_WITH_DIGIT = re.compile(r"""[\s'="+.,\u2212-]*\d""")
_LINES_AT_ONCE_BYTES = 1_000_000


def is_numeric(text: str) -> bool:
    """Whether it begins as a number or a date does."""
    return bool(_STARTS_WITH_DIGIT.match(text))


def lines_of(text: str) -> Iterator[str]:
    """`io.StringIO` would copy the whole text, at four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _LINES_AT_ONCE_BYTES) + 1 or len(text)
        yield from re.findall(r".*\n|.+", text[start:end])
        start = end


class Header(NamedTuple):
    """`lines` counts all up to the first row. A column with no unit under its name has ""."""

    names: list[str]
    units: list[str]
    delimiter: str
    lines: int

    def label(self, column: int) -> str:
        """With its unit."""
        name, unit = self.names[column], self.units[column].strip("()[]")
        return f"{name} ({unit})" if unit.strip("-") and f"({unit})" not in name else name


class Source:
    """A file that may hold a table. Its name may end in the settings of a `Reading`.

    Attributes:
        text: In Unicode's composed form. A workbook has none until `header` has chosen its sheet.
        guessed_encoding: The one that it was read in, unless that is sure.
    """

    def __init__(self, name: Path, max_bytes: int, max_rows: int | None = None) -> None:
        self.path, self.reading = split_reading(name)
        content, is_workbook = unpacked(self.path, max_bytes)
        self._max_rows, self.text = max_rows, ""
        self.guessed_encoding: str | None = None
        self.sheet: str | None = None
        self._book = Workbook(self.path, content, self.reading.sheet) if is_workbook else None
        if self._book:
            if self.reading.encoding:
                raise InputError(f"{self.path}: a workbook takes no encoding. Leave that out.")
            return
        if self.reading.sheet is not None:
            raise InputError(f"{self.path}: it is no workbook, so it has no sheets to choose from.")
        self._check_rows(content.count(b"\n") or content.count(b"\r"))
        text, self.guessed_encoding = any_text(self.path, content, self.reading.encoding)
        self.text = unicodedata.normalize("NFC", text)

    @property
    def row_word(self) -> str:
        return "row" if self._book else "line"

    def header(self, fits: Callable[[list[str]], bool]) -> Header | None:
        """The first row whose names fit. In a workbook, just one sheet may have such a row."""
        found = {}
        for sheet, lines in self._beginnings.items():
            if own := next((each for each in _candidates(lines) if fits(each.names)), None):
                found[sheet] = _with_units(own, lines)
        if len(found) > 1:
            names = [printable(str(name)) for name in found]
            raise InputError(
                f"{self.path}: several sheets hold such a table: {', '.join(names[:20])}. Choose "
                f"one with {how_to_say('sheet', names[0])}."
            )
        for self.sheet, header in found.items():
            if self._book and self.sheet:
                most = self._max_rows and self._max_rows + 2
                self.text = unicodedata.normalize("NFC", self._book.text(self.sheet, most))
                self._check_rows(self.text.count("\n"))
            return header
        return None

    def possible_headers(self) -> list[list[str]]:
        """For errors: the first rows that hold no number, the widest first."""
        rows = [each.names for own in self._beginnings.values() for each in _candidates(own)]
        rows = [own for own in rows if not any(map(is_numeric, own))]
        return sorted(rows, key=lambda names: -sum(map(bool, names)))

    @cached_property
    def _beginnings(self) -> dict[str | None, list[str]]:
        most, book = _MAX_TITLE_LINES + 4, self._book
        texts = {own: book.text(own, most) for own in book.names} if book else {None: self.text}
        return {
            sheet: list(
                itertools.islice(lines_of(unicodedata.normalize("NFC", own[:1_000_000])), most)
            )
            for sheet, own in texts.items()
        }

    def _check_rows(self, lines: int) -> None:
        if self._max_rows and lines - 1 > self._max_rows:
            count = "over " * bool(self._book) + f"{lines - 1:,}"
            raise InputError(
                f"{self.path}: {count} rows, and the limit is {self._max_rows:,}. Cut it down."
            )


def _candidates(lines: list[str]) -> Iterator[Header]:
    for start, delimiter in itertools.product(range(len(lines[: _MAX_TITLE_LINES + 1])), ",;\t|"):
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        try:
            names = [cell.strip() for cell in next(reader)]
        except csv.Error:
            continue
        # A row whose cells hold its true delimiter would fit by a word within them.
        if len(names) > 1 or not re.search(r"[,;\t|]", "".join(names)):
            yield Header(names, [""] * len(names), delimiter, start + reader.line_num)


def _with_units(header: Header, lines: list[str]) -> Header:
    reader = csv.reader(lines[header.lines :], delimiter=header.delimiter, skipinitialspace=True)
    try:
        cells = [cell.strip() for cell in next((row for row in reader if "".join(row).strip()), [])]
    except csv.Error:
        return header
    has_unit = any(is_unit(own) or set(own) == {"-"} for own in cells)
    if not has_unit or any(is_numeric(own) and own[:2] != "1/" for own in cells):
        return header
    units = (cells + header.units)[: len(header.names)]
    return header._replace(units=units, lines=header.lines + reader.line_num)
