"""Named columns of a table, as texts and as numbers."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.tables.names import (
    Column,
    column_list,
    columns_named,
    is_unit,
    phrases,
    plain,
    printable,
    words,
)
from analytic.tables.numbers import OTHER_MARK, number, number_with
from analytic.tables.reading import how_to_say
from analytic.tables.rows import Header, Source, Texts

_WHOLE_NUMBER = re.compile(r"(\d{1,6})(?:[.,]0{1,2})?")
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")
_AFTER_NUMBER = re.compile(r"^.*\d ?([^\d()]+)$")
_SAMPLED_ROWS = 500

# A column by what it may be called, or by its one name.
Wanted = Mapping[str, Column | str]


def find_columns(names: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    """The likeliest columns for each key that has any. A column serves one key."""
    columns: dict[str, list[int]] = {}
    exact = {name: index for index, name in enumerate(names)}
    # A gain file has a thousand columns, which nearly always have just their names.
    is_plain = len(exact) == len(names)
    for key, name in wanted.items():
        if isinstance(name, str):
            is_exact = is_plain and name in exact
            columns[key] = [exact[name]] if is_exact else columns_named(names, name)
    for key, column in wanted.items():
        if isinstance(column, Column):
            columns[key] = column.find(names, set().union(*columns.values()))
    return {key: columns[key] for key in wanted if columns[key]}


class Table:
    """The columns that were found, under their keys.

    Args:
        candidates: The columns that each key could be in. If it has several, they must agree.
        anchor: The key that every row has a number or a date for, and a row of totals has not.
    """

    def __init__(
        self, source: Source, header: Header, candidates: Mapping[str, list[int]], anchor: str
    ) -> None:
        self.path, self.source, self.header = source.path, source, header
        self.columns = {key: indices[0] for key, indices in candidates.items()}
        self._rows = source.read(header, set().union(*candidates.values()), self.columns[anchor])
        for key, (first, *others) in candidates.items():
            if any(self._rows.columns[n].listed() != self.texts(key).listed() for n in others):
                names = list(dict.fromkeys(header.names[n] for n in (first, *others)))
                if len(names) == 1:
                    raise InputError(f"{self.path}: the header has the column {names[0]} twice.")
                raise InputError(
                    f"{self.path}: any of {column_list(names)} could be {key}. Rename the others."
                )
        self.notes = list(source.notes)
        if source.guessed_encoding:
            self.notes.insert(0, f"It is not UTF-8, and was read as {source.guessed_encoding}.")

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
        source, anchor = Source(path, max_bytes), next(iter(required))

        def faults(names: list[str]) -> list[str]:
            present = find_columns(renamed(names), required)
            return [f'found no header with the column "{k}".' for k in required if k not in present]

        header = source.header(faults)
        candidates = find_columns(renamed(header.names), {**required, **(optional or {})})
        for key, column in (optional or {}).items():
            if key in candidates and isinstance(column, Column):
                del candidates[key][1:]
        used = set().union(*candidates.values())
        others = [index for index, name in enumerate(header.names) if name and index not in used]
        if others and not other_columns:
            for _, row in source.rows(header):
                if numeric := [n for n in others if not math.isnan(number(row[n].strip()))]:
                    name = printable(header.names[numeric[0]])
                    raise InputError(f'{source.path}: its column "{name}" does not belong here.')
        return cls(source, header, candidates, anchor)

    def __len__(self) -> int:
        return len(self._rows.lines)

    def keep(self, rows: BoolArray) -> None:
        self._rows = self._rows.only(rows)

    def label(self, key: str) -> str:
        """The column's own name, with its unit."""
        name, unit = self.header.names[self.columns[key]], self.header.units[self.columns[key]]
        unit = unit.strip("()[]")
        has_unit = unit.strip("-") and f"({unit})" not in name
        return printable(f"{name} ({unit})" if has_unit else name, 100)

    def texts(self, key: str) -> Texts:
        return self._rows.columns[self.columns[key]]

    def numbers(self, *keys: str, blanks: Collection[str] = ()) -> list[FloatArray]:
        """Finite numbers, with one decimal mark for all of them.

        Args:
            blanks: The texts, in lower case, that stand for no value. They give NaN.
        """
        filled = [self._filled(key, blanks) for key in keys]
        parsed = self._plain_numbers(filled) or self._spelt_numbers(keys, filled)
        columns = []
        for key, values in zip(keys, parsed, strict=True):
            distinct, codes = self.texts(key)
            if len(values) < len(distinct):
                values, given = np.full(len(distinct), np.nan), values
                values[[text.lower() not in blanks for text in distinct]] = given
            columns.append(values[codes])
            self.require(key, ~np.isinf(columns[-1]), "the number is too large")
        return columns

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

    def _filled(self, key: str, blanks: Collection[str]) -> list[str]:
        """A unit that follows every number is taken off, and becomes the column's."""
        distinct = self.texts(key).distinct
        texts = [text for text in distinct if text.lower() not in blanks] if blanks else distinct
        first = _AFTER_NUMBER.fullmatch(texts[0]) if texts else None
        unit = first[1] if first else ""
        endings = ((text[-1:], text.removesuffix(unit).rstrip()[-1:]) for text in texts)
        if is_unit(unit) and all(whole.isdigit() != bare.isdigit() for whole, bare in endings):
            self.header.units[self.columns[key]] = unit
            return [text.removesuffix(unit).strip() for text in texts]
        return texts

    def _plain_numbers(self, columns: list[list[str]]) -> list[FloatArray] | None:
        """Most files have only these, and numpy reads them quickly."""
        if self.source.reading.decimal_mark == "," or self.header.delimiter == ";":
            return None
        if any(_NOT_PLAIN.search("".join(texts)) for texts in columns):
            return None
        try:
            return [np.array(texts, float) for texts in columns]
        except ValueError:
            return None

    def _spelt_numbers(self, keys: Sequence[str], columns: list[list[str]]) -> list[FloatArray]:
        texts, stated = list(itertools.chain(*columns)), self.source.reading.decimal_mark
        readings = {mark: _leading_numbers(texts, mark) for mark in stated or ".,"}
        mark = max(readings, key=lambda mark: len(readings[mark]))
        if len(readings[mark]) < len(texts):
            text = texts[len(readings[mark])]
            cause = "the file has both decimal points and commas; use one"
            if math.isnan(number(text)):
                cause = "expected a plain number, with no unit"
            elif stated:
                cause = f'its decimal mark is not "{stated}"'
            self._refuse(keys, {text}, cause)
        if len(readings.get(OTHER_MARK[mark], ())) == len(texts):
            pairs = zip(texts, *readings.values(), strict=True)
            mark = self._likely_mark(keys, texts, {text for text, a, b in pairs if a != b})
        ends = itertools.accumulate(map(len, columns[:-1]))
        return np.split(np.array(readings[mark]), list(ends))

    def _likely_mark(self, keys: Sequence[str], texts: list[str], ambiguous: set[str]) -> str:
        """The decimal mark of numbers that can be read with either."""
        usual = "," if self.header.delimiter == ";" else "."
        if not ambiguous:
            return usual
        names = self.header.names
        undated = [n for n, name in enumerate(names) if not phrases(name) & {"date", "time"}]
        sample = itertools.islice(self.source.rows(self.header), _SAMPLED_ROWS)
        cells = {row[n].strip() for _, row in sample for n in undated}
        numbers = [text for text in cells if not math.isnan(number(text))]
        marks = {m for m in ".," if len(_leading_numbers(numbers, m)) == len(numbers)}
        if len(marks) == 1:
            return marks.pop()
        unusual = {text for text in ambiguous if usual not in text}
        # With 987 beside 1,234, and no 1234, the mark stands between thousands.
        has_hundreds = max((len(text) for text in texts if text.isdecimal()), default=0) in (2, 3)
        if not (has_hundreds and unusual == ambiguous):
            advice = how_to_say("decimal_mark", usual)
            self._refuse(keys, unusual, f"this could be thousands or decimals; say {advice}")
        return usual

    def _refuse(self, keys: Sequence[str], texts: set[str], cause: str) -> None:
        for key in keys:
            self.require(key, ~self.texts(key).where(texts.__contains__), cause)


def _leading_numbers(texts: list[str], decimal_mark: str) -> list[float]:
    """Up to the first text that is no number with that mark."""
    values = (number_with(text, decimal_mark) for text in texts)
    return list(itertools.takewhile(lambda value: not math.isnan(value), values))
