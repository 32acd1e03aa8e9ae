"""The sheets of an .xlsx workbook as CSV text, so that they are read as any other table is."""

import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from analytic.core.errors import InputError
from analytic.tables.names import printable, words

# In letters. Empty cells and repeated texts take no room in a workbook, but they do here.
_LONGEST_TEXT = 200_000_000
_DAY = timedelta(days=1)


class Workbook:
    """`names` are those of its sheets that are not hidden, or the one that was asked for."""

    def __init__(self, path: Path, content: bytes, sheet: str | None) -> None:
        import openpyxl

        self._path = path
        with self._opening():
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        self._sheets: dict[str, Any] = {own.title: own for own in book.worksheets}
        self.names = [name for name, own in self._sheets.items() if own.sheet_state == "visible"]
        if sheet is not None:
            self.names = [self._named(sheet.strip())]

    def text(self, name: str, most_rows: int | None = None) -> str:
        """A line for each row. Without `most_rows`, all."""
        sheet, text = self._sheets[name], io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        # Many programs state a wrong size.
        sheet.reset_dimensions()
        with self._opening():
            for row in itertools.islice(sheet.iter_rows(values_only=True), most_rows):
                writer.writerow(map(_as_text, row))
                if text.tell() > _LONGEST_TEXT:
                    raise InputError(f"{self._path}: the sheet is larger than the limit.")
        return text.getvalue()

    def _named(self, sheet: str) -> str:
        names = list(self._sheets)
        found = [name for name in names if name == sheet]
        found += [name for name in names if words(name) == words(sheet)]
        found += names[int(sheet) - 1 : int(sheet)] if sheet.isdecimal() else []
        if not found:
            listed = ", ".join(f'"{printable(name)}"' for name in names[:40])
            raise InputError(f'{self._path}: it has no sheet "{sheet}". Its sheets are {listed}.')
        return found[0]

    @contextmanager
    def _opening(self) -> Iterator[None]:
        """The library warns of styles that it skips, and a damaged part may raise anything."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self._path}: not a whole .xlsx workbook: {error}.") from None


def _as_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # Else 1.234 might pass for a thousand.
        return text + "0" * (text[-4:-3] == ".")
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta) and timedelta(0) <= value <= _DAY:
        return "24:00" if value == _DAY else str(value)
    return "" if value is None else " ".join(str(value).splitlines())
