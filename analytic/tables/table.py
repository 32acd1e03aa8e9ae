"""Named columns of a table, as texts and as numbers."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.tables import numbers
from analytic.tables.headers import Header, Source
from analytic.tables.names import (
    Column,
    column_list,
    columns_named,
    phrases,
    plain,
    printable,
    words,
)
from analytic.tables.reading import how_to_say
from analytic.tables.rows import Rows, Texts, read_rows
from analytic.tables.units import is_unit

_WHOLE_NUMBER = re.compile(r"(\d{1,6})(?:[.,]0{1,2})?")
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")
_AFTER_NUMBER = re.compile(r"^.*\d ?([^\d()]+)$")
_SAMPLED_ROWS = 200

# A column by what it may be called, or by its one name.
Wanted = Mapping[str, Column | str]


def find_columns(names: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    """The likeliest columns for each key that has any. A column serves one key."""
    found: dict[str, list[int]] = {}
    exact = {name: index for index, name in enumerate(names)}
    # A gain file has a thousand columns, which nearly always have just their names.
    is_plain = len(exact) == len(names)
    for key, own in wanted.items():
        if isinstance(own, str):
            found[key] = [exact[own]] if is_plain and own in exact else columns_named(names, own)
    for key, own in wanted.items():
        if isinstance(own, Column):
            found[key] = own.find(names, {index for each in found.values() for index in each})
    return {key: found[key] for key in wanted if found[key]}


class Table:
    """The columns that were found, under their keys.

    Args:
        anchor: The key that every row has a number or a date for, and a row of totals has not.

    Attributes:
        notes: What was skipped or guessed.
    """

    def __init__(
        self, source: Source, header: Header, found: Mapping[str, list[int]], anchor: str
    ) -> None:
        self.path, self.source, self.header = source.path, source, header
        self.columns = {key: own[0] for key, own in found.items()}
        self._rows = rows = read_rows(source, header, {n for own in found.values() for n in own})
        for key, (first, *others) in found.items():
            for other in others:
                if rows.columns[first].listed() != rows.columns[other].listed():
                    raise self._in_doubt(key, found[key])
        self.notes = (
            [f'It was read from the sheet "{printable(source.sheet)}".'] if source.sheet else []
        )
        if source.guessed_encoding:
            self.notes.append(f"It is not UTF-8, and was read as {source.guessed_encoding}.")
        if (is_summary := summary_rows(rows, self.columns[anchor])).any():
            self.notes.append(
                f"Rows of totals or remarks were skipped: {is_summary.sum():,}, first at "
                f"{source.row_word} {rows.lines[is_summary][0]}."
            )
            self.keep(~is_summary)

    @classmethod
    def read(
        cls,
        path: Path,
        required: Wanted,
        max_bytes: int,
        optional: Wanted | None = None,
        other_columns: bool = True,
        renamed: Callable[[list[str]], list[str]] = list,
    ) -> "Table":
        """The first `required` is the anchor. Without `other_columns`, any of numbers is refused.

        Args:
            renamed: From a header's names to those that are looked among.
        """
        source = Source(path, max_bytes)

        def missing(names: list[str]) -> list[str]:
            found = find_columns(renamed(names), required)
            return [key for key in required if key not in found]

        header = source.header(lambda names: len(names) >= len(required) and not missing(names))
        if header is None:
            names = min(
                source.possible_headers()[:5], key=lambda own: len(missing(own)), default=[]
            )
            key = next(iter(missing(names) or required))
            seen = f" The columns seem to be: {column_list(names)}." * (len(names) > 1)
            raise InputError(f'{source.path}: found no header with the column "{key}".{seen}')
        found = find_columns(renamed(header.names), {**required, **(optional or {})})
        found |= {
            k: found[k][:1]
            for k, own in (optional or {}).items()
            if k in found and isinstance(own, Column)
        }
        used = {index for own in found.values() for index in own}
        others = [
            n for n, own in enumerate(header.names) if own and n not in used and not other_columns
        ]
        for index, texts in read_rows(source, header, others).columns.items() if others else ():
            if not all(math.isnan(numbers.number(text)) for text in texts.distinct):
                name = printable(header.names[index])
                raise InputError(f'{source.path}: its column "{name}" does not belong here.')
        return cls(source, header, found, next(iter(required)))

    def __len__(self) -> int:
        return len(self._rows.lines)

    def keep(self, rows: BoolArray) -> None:
        self._rows = self._rows.only(rows)

    def label(self, key: str) -> str:
        """The column's own name, with its unit."""
        return printable(self.header.label(self.columns[key]), 100)

    def texts(self, key: str) -> Texts:
        return self._rows.columns[self.columns[key]]

    def numbers(self, *keys: str, blanks: Collection[str] = ()) -> list[FloatArray]:
        """Finite numbers, with one decimal mark for all of them.

        Args:
            blanks: The texts, in lower case, that stand for no value. They give NaN.
        """
        filled = [self._filled(key, blanks) for key in keys]
        values = self._plain_numbers(filled) or self._spelt_numbers(keys, filled)
        found = []
        for key, texts, own in zip(keys, filled, values, strict=True):
            column = self.texts(key)
            if len(texts) < len(column.distinct):
                is_filled = [text.lower() not in blanks for text in column.distinct]
                own, given = np.full(len(is_filled), np.nan), own
                own[is_filled] = given
            found.append(own[column.codes])
            self.require(key, ~np.isinf(found[-1]), "the number is too large")
        return found

    def factor(self, key: str, units: Mapping[str, float]) -> float | None:
        """To our own unit, if the column's name ends in another or has one under it."""
        index, name = self.columns[key], self.header.names[self.columns[key]]
        given = [*words(name)[1:], *words(name.casefold())[1:], plain(self.header.units[index])]
        unit = next((word for word in given[::-1] if word in units), None)
        if unit and math.isnan(units[unit]):
            raise InputError(f'{self.path}: the column "{self.label(key)}" has the wrong unit.')
        return units[unit] if unit else None

    def whole_numbers(self, key: str) -> IntArray:
        """Counts up to a million. An empty cell gives -1."""
        distinct, codes = self.texts(key)
        matches = [_WHOLE_NUMBER.fullmatch(text) for text in distinct]
        is_count = self.texts(key).where(lambda text: not text or _WHOLE_NUMBER.fullmatch(text))
        self.require(key, is_count, "expected a count")
        return np.array([int(match[1]) if match else -1 for match in matches], np.int32)[codes]

    def require(self, key: str, valid: BoolArray, cause: str) -> None:
        """Refuse the file at the first row that is not `valid`."""
        if not valid.all():
            row, (distinct, codes) = int(np.argmin(valid)), self.texts(key)
            text = printable(distinct[codes[row]], 40)
            raise InputError(f'{self.place(key, row)}: "{text}": {cause}.')

    def place(self, key: str, row: int) -> str:
        name = printable(self.header.names[self.columns[key]])
        return f"{self.path}, {self.source.row_word} {self._rows.lines[row]}, {name}"

    def _in_doubt(self, key: str, columns: list[int]) -> InputError:
        names = list(dict.fromkeys(self.header.names[index] for index in columns))
        if len(names) == 1:
            return InputError(f"{self.path}: the header has the column {names[0]} twice.")
        return InputError(
            f"{self.path}: any of {column_list(names)} could be {key}. Rename the others."
        )

    def _filled(self, key: str, blanks: Collection[str]) -> list[str]:
        """A unit that follows every number is taken off, and becomes the column's."""
        distinct = self.texts(key).distinct
        texts = [text for text in distinct if text.lower() not in blanks] if blanks else distinct
        first = _AFTER_NUMBER.fullmatch(texts[0]) if texts else None
        unit = first[1] if first else ""
        if is_unit(unit) and all(
            text.removesuffix(unit).rstrip()[-1:].isdigit() != text[-1:].isdigit() for text in texts
        ):
            self.header.units[self.columns[key]] = unit
            return [text.removesuffix(unit).strip() for text in texts]
        return texts

    def _plain_numbers(self, columns: list[list[str]]) -> list[FloatArray] | None:
        """Most files have only these, and numpy reads them quickly."""
        if self.source.reading.decimal_mark == "," or self.header.delimiter == ";":
            return None
        if any(_NOT_PLAIN.search("".join(own)) for own in columns):
            return None
        try:
            return [np.array(own, float) for own in columns]
        except ValueError:
            return None

    def _spelt_numbers(self, keys: Sequence[str], columns: list[list[str]]) -> list[FloatArray]:
        shown: dict[str | None, set[str]] = {key: set() for key in (".", ",", "?.", "?,", None)}
        for text in {text for own in columns for text in own}:
            shown[numbers.mark_shown_by(text)].add(text)
        wrong = {text for text in shown[None] if math.isnan(numbers.number(text))}
        self._refuse(keys, wrong, "expected a plain number, with no unit")
        mark = self._decimal_mark(keys, shown)
        cause = "the file has both decimal points and commas; use one"
        if self.source.reading.decimal_mark:
            cause = f'its decimal mark is not "{mark}"'
        self._refuse(keys, shown[numbers.OTHER_MARK[mark]], cause)
        return [np.array([numbers.number(text, mark) for text in own], float) for own in columns]

    def _decimal_mark(self, keys: Sequence[str], shown: Mapping[str | None, set[str]]) -> str:
        usual = "," if self.header.delimiter == ";" else "."
        if mark := self.source.reading.decimal_mark:
            return mark
        if shown["."] or shown[","]:
            return max(".,", key=lambda own: len(shown[own]))
        other = numbers.OTHER_MARK[usual]
        if (shown["?."] or shown["?,"]) and len(marks := self._marks_in_any_column()) == 1:
            return marks.pop()
        if not shown["?" + other]:
            return usual
        if numbers.has_bare_hundreds(shown[None]) and not shown["?" + usual]:
            return usual
        advice = how_to_say("decimal_mark", usual)
        self._refuse(keys, shown["?" + other], f"this could be thousands or decimals; say {advice}")
        return usual

    def _marks_in_any_column(self) -> set[str]:
        every = read_rows(self.source, self.header, range(len(self.header.names)), _SAMPLED_ROWS)
        dated = {n for n, name in enumerate(self.header.names) if phrases(name) & {"date", "time"}}
        texts = (
            text for n, own in every.columns.items() if n not in dated for text in own.distinct
        )
        return {mark for mark in map(numbers.mark_shown_by, texts) if mark in (".", ",")}

    def _refuse(self, keys: Sequence[str], texts: set[str], cause: str) -> None:
        for key in keys if texts else ():
            self.require(key, ~self.texts(key).where(texts.__contains__), cause)


def summary_rows(rows: Rows, anchor: int) -> BoolArray:
    """Totals and closing remarks. A site may be named Total too, but then it has a position."""
    (distinct, codes), found = rows.columns[anchor], rows.is_footer.copy()
    for row in np.flatnonzero(rows.has_total).tolist():
        found[row] |= not any(map(str.isdigit, distinct[codes[row]]))
    filled = np.flatnonzero(~found)
    if len(filled) > 2 and rows.has_total[last := filled[-1]]:
        found[last] = _is_sum(rows.columns[anchor], filled)
    elif len(filled) > 2 and not distinct[codes[last := filled[-1]]]:
        found[last] = any(_is_sum(own, filled) for own in rows.columns.values())
    return found


def _is_sum(column: Texts, rows: IntArray) -> bool:
    """Whether the last of these rows holds the sum of the others, under either decimal mark."""
    for mark in ".,":
        values = np.array([numbers.number(text, mark) for text in column.distinct])[
            column.codes[rows]
        ]
        total = np.nansum(values[:-1])
        if total and abs(values[-1] - total) <= 1e-3 * abs(total):
            return True
    return False
