"""From a file to its text, and the settings after its name for what it does not tell itself."""

import csv
import gzip
import io
import itertools
import json
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import chardetng_py
import filetype  # type: ignore[import-untyped]

from analytic.core.errors import InputError, check_choice
from analytic.core.files import decoded, read_bytes
from analytic.tables.dates import DATE_ORDERS
from analytic.tables.names import printable, words

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".geojson", ".kml", ".gz")
_NO_TABLE = re.compile(r"(^|/)(\.|__MACOSX|(readme|licen[cs]e)[^/]*$|$)", re.IGNORECASE)
# The detector uses the web's names, which stand for Windows' larger code pages.
_CODE_PAGES = {"Shift_JIS": "cp932", "EUC-KR": "cp949", "GBK": "gb18030", "Big5": "cp950"}
# Empty cells and repeated texts take no room in a workbook, but they do in its text.
_MAX_SHEET_LETTERS = 200_000_000
# The text of a formula that was never worked out.
UNSAVED = "#FORMULA"


class Reading(NamedTuple):
    """The settings of a file. None leaves one to the file."""

    sheet: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None

    def checked(self) -> "Reading":
        if self.date_order is not None:
            check_choice("date order", self.date_order, DATE_ORDERS)
        if self.decimal_mark not in (None, ".", ","):
            raise InputError(f'the decimal mark must be "." or ",", not "{self.decimal_mark}".')
        return self


_SETTING = re.compile(rf"#({'|'.join(Reading._fields)})=")


def split_reading(name: str | os.PathLike[str]) -> tuple[Path, Reading]:
    """From a name such as "counters.xlsx#sheet=March#date_order=mdy"."""
    file, *parts = _SETTING.split(os.fspath(name))
    if not parts or os.path.lexists(name):
        return Path(name), Reading()
    return Path(file), Reading(**dict(zip(parts[::2], parts[1::2], strict=True))).checked()


def with_reading(name: str | os.PathLike[str], **settings: object) -> Path:
    """The same name, with those of these settings that are not None."""
    stated = "".join(f"#{key}={value}" for key, value in settings.items() if value is not None)
    return Path(os.fspath(name) + stated)


def how_to_say(setting: str, example: str) -> str:
    shown = example if example.isalnum() else f'"{example}"'
    return f'--{setting.replace("_", "-")} {shown}, or "#{setting}={example}" after its name'


def unpacked(path: Path, max_bytes: int) -> tuple[bytes, bool]:
    """The content, out of any archive, and whether it is a workbook. None passes `max_bytes`."""
    content = read_bytes(path, max_bytes)
    # An archive may hold a workbook or a gzipped table, and no deeper nest.
    for _ in range(3):
        kind = getattr(filetype.archive_match(content), "extension", None)
        with _opening(path, "this workbook or archive cannot be unpacked"):
            if kind == "gz":
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(max_bytes + 1)
                _check_size(path, len(content), max_bytes)
            elif kind == "zip":
                archive = zipfile.ZipFile(io.BytesIO(content))
                if "[Content_Types].xml" in archive.namelist():
                    _check_size(path, sum(part.file_size for part in archive.infolist()), max_bytes)
                    return content, True
                name = _only_table(path, archive.namelist())
                _check_size(path, archive.getinfo(name).file_size, max_bytes)
                content = archive.open(name).read(max_bytes)
            else:
                return content, False
    raise InputError(f"{path}: it is an archive within archives. Unpack it first.")


def any_text(path: Path, content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the encoding if that is a guess. A wrong guess leaves the numbers right."""
    advice = f"Save it as UTF-8, or give its encoding with {how_to_say('encoding', 'cp1252')}."
    name, guess = encoding or json.detect_encoding(content), None
    if not encoding and name == "utf-8":
        # A table has few letters to go by. With a Western domain, a tie goes to its code page.
        name = chardetng_py.detect(content, allow_utf8=True, tld=b"uk")
        guess = None if name == "UTF-8" else _CODE_PAGES.get(name, name)
    try:
        text = decoded(path, content, guess or name, advice, "replace" if guess else "strict")
    except LookupError:
        raise InputError(
            f'unknown encoding "{encoding}". Give one such as utf-8, cp1252 or shift_jis.'
        ) from None
    if "\0\0\0" in text[:100]:
        raise InputError(
            f"{path}: this is no text. If it is a workbook of the old kind (.xls), or one with a "
            "password, save it as .xlsx or CSV."
        )
    return text, guess


class Workbook:
    """The sheets of an .xlsx workbook as CSV text, so that they are read as any other table is."""

    def __init__(self, path: Path, content: bytes, sheet: str | None) -> None:
        import openpyxl

        self._path = path
        with _opening(path, "not a whole .xlsx workbook"):
            self._book, self._stored = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (False, True)
            )
            # Programs that cannot calculate say so, and some store 0 for each formula.
            settings = zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")
            self._unsaved = (None, 0) if b'fullCalcOnLoad="1"' in settings else (None,)
        self.names = [tab.title for tab in self._book.worksheets if tab.sheet_state == "visible"]
        if sheet is not None:
            self.names = [self._named(sheet.strip())]

    def text(self, name: str, max_rows: int | None) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        with _opening(self._path, "not a whole .xlsx workbook"):
            for row in itertools.islice(self._rows(name), max_rows):
                writer.writerow(map(_cell_text, row))
                if text.tell() > _MAX_SHEET_LETTERS:
                    raise InputError(f"{self._path}: the sheet is larger than the limit.")
        return text.getvalue()

    def _rows(self, name: str) -> Iterator[list[object]]:
        """openpyxl gives formulas or their values, so a sheet with formulas is read twice."""
        # Many programs state a wrong size.
        self._book[name].reset_dimensions()
        self._stored[name].reset_dimensions()
        stored = enumerate(self._stored[name].rows)
        for number, row in enumerate(self._book[name].rows):
            values = [cell.value for cell in row]
            if formulas := [index for index, cell in enumerate(row) if cell.data_type == "f"]:
                cells = next(cells for at, cells in stored if at == number)
                for index in formulas:
                    value, kind = cells[index].value, cells[index].data_type
                    values[index] = UNSAVED if kind == "n" and value in self._unsaved else value
            yield values

    def _named(self, sheet: str) -> str:
        names = [tab.title for tab in self._book.worksheets]
        matches = [name for name in names if words(name) == words(sheet)]
        if sheet.isdecimal():
            matches += names[int(sheet) - 1 : int(sheet)]
        if not matches:
            listed = ", ".join(f'"{printable(name)}"' for name in names[:40])
            raise InputError(f'{self._path}: it has no sheet "{sheet}". Its sheets are {listed}.')
        return sheet if sheet in names else matches[0]


@contextmanager
def _opening(path: Path, failure: str) -> Iterator[None]:
    """A damaged file may raise anything, and openpyxl warns of styles that it skips."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: {failure}: {error}.") from None


def _check_size(path: Path, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(f"{path}: unpacks to more than the limit of {max_bytes / 1e6:g} MB.")


def _only_table(path: Path, names: list[str]) -> str:
    if "content.xml" in names:
        raise InputError(f"{path}: this is an OpenDocument spreadsheet. Save it as .xlsx or CSV.")
    files = [name for name in names if not _NO_TABLE.search(name.removeprefix("./"))]
    tables = [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
    if len(tables) != 1:
        listed = ", ".join(repr(PurePosixPath(name).name[:60]) for name in tables[:8]) or "none"
        raise InputError(
            f"{path}: the archive holds {len(tables)} tables: {listed}. Unpack the one to read."
        )
    return tables[0]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # Else 1.234 might pass for a thousand.
        return f"{text}0" if text[-4:-3] == "." else text
    if isinstance(value, datetime | time):
        return value.isoformat()
    if value == timedelta(days=1):
        return "24:00"
    return "" if value is None else " ".join(str(value).splitlines())
