"""The rows under a header, column by column. Each distinct text is kept, and later read, once."""

import csv
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.errors import InputError
from analytic.tables.dates import moment
from analytic.tables.headers import Header, Source, lines_of

# Below the 700 new lists that start Python's garbage collector.
_ROWS_AT_ONCE = 500
_MOST_FOOTER_ROWS = 8
_TOTALS = re.compile(
    r"(?:^|[\s(*])(?:(?:sub)?totals?|totale|totaal|sum|summe|gesamt(?:summe)?|"
    r"somme|suma|soma|razem|average|итого|всего|合计|总计|小计|合計)[\s:)*]*$",
    re.IGNORECASE,
)


class Texts(NamedTuple):
    """A column: its distinct texts, and the index of each row's."""

    distinct: list[str]
    codes: IntArray

    def listed(self) -> list[str]:
        return [self.distinct[code] for code in self.codes.tolist()]

    def where(self, holds: Callable[[str], object]) -> BoolArray:
        return np.array([bool(holds(text)) for text in self.distinct], bool)[self.codes]

    def counts(self) -> Counter[str]:
        return Counter(dict(zip(self.distinct, np.bincount(self.codes).tolist(), strict=False)))

    def joined(self, other: "Texts", mark: str) -> "Texts":
        size = len(other.distinct)
        pairs, codes = np.unique(
            self.codes.astype(np.int64) * size + other.codes, return_inverse=True
        )
        halves = (divmod(own, size) for own in pairs.tolist())
        return Texts([self.distinct[a] + mark + other.distinct[b] for a, b in halves], codes)

    def only(self, kept: BoolArray) -> "Texts":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return Texts([self.distinct[code] for code in used.tolist()], codes.astype(np.int32))


class Rows(NamedTuple):
    """Some columns by their index, and each row's line.

    Attributes:
        has_total: A cell of the row says "Total" or the like.
        is_footer: It is among the last rows, and holds one text and nothing else.
    """

    columns: dict[int, Texts]
    lines: IntArray
    has_total: BoolArray
    is_footer: BoolArray

    def only(self, kept: BoolArray) -> "Rows":
        if kept.all():
            return self
        columns = {index: own.only(kept) for index, own in self.columns.items()}
        return Rows(columns, self.lines[kept], self.has_total[kept], self.is_footer[kept])


def read_rows(
    source: Source, header: Header, wanted: Iterable[int], enough: float = math.inf
) -> Rows:
    """Blank rows are skipped, and so is the header where it comes again."""
    known: dict[int, dict[str, int]] = {n: defaultdict(itertools.count().__next__) for n in wanted}
    codes: dict[int, list[IntArray]] = {index: [np.zeros(0, np.int32)] for index in known}
    lines: list[IntArray] = [np.zeros(0, np.int64)]
    totals, last = [np.zeros(0, bool)], list[list[str]]()
    for numbers, rows in _batches(source, header):
        for index, own in known.items():
            texts = map(str.strip, map(itemgetter(index), rows))
            codes[index].append(np.fromiter(map(own.__getitem__, texts), np.int32, len(rows)))
        lines.append(numbers)
        totals.append(_have_total(rows, len(header.names)))
        last = (last + rows[-_MOST_FOOTER_ROWS:])[-_MOST_FOOTER_ROWS:]
        if len(lines) * _ROWS_AT_ONCE > enough:
            break
    is_footer = np.zeros(sum(map(len, lines)), bool)
    is_footer[len(is_footer) - len([*itertools.takewhile(_is_remark, last[::-1])]) :] = True
    columns = {n: Texts(list(own), np.concatenate(codes[n])) for n, own in known.items()}
    return Rows(columns, np.concatenate(lines), np.concatenate(totals), is_footer)


def is_total(text: str) -> bool:
    return not text[-1:].isdigit() and bool(_TOTALS.search(text))


def _is_remark(row: list[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    if not len(filled) == 1 < len(row) or moment(filled[0].strip()):
        return False
    # Such as "744 rows selected", but no position.
    return bool(re.search(r"[^\W\d]{4}|^[`=*_]{3}", filled[0])) and not re.match(
        r"(?i)\s*(multi)?point", filled[0]
    )


def _have_total(rows: list[list[str]], width: int) -> BoolArray:
    """A label stands in one of the first columns."""
    columns = ([*map(itemgetter(n), rows)] for n in range(min(4, width)))
    labels = set(filter(is_total, set().union(*filter(_may_hold_labels, columns))))
    if not labels:
        return np.zeros(len(rows), bool)
    return np.array([not labels.isdisjoint(row[:4]) for row in rows])


def _may_hold_labels(column: Sequence[str]) -> bool:
    return not "".join(map(itemgetter(slice(-1, None)), column)).isdigit()


def _batches(source: Source, header: Header) -> Iterator[tuple[IntArray, list[list[str]]]]:
    """Rows of the header's width or more, with the line on which each begins."""
    lines = itertools.islice(lines_of(source.text), header.lines, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    width, repeats = len(header.names), {_trimmed(header.names), _trimmed(header.units), ()}
    # Only a row that begins as one of those needs a closer look.
    suspects = {header.names[0], header.units[0], ""}
    while True:
        first, rows = header.lines + reader.line_num + 1, list[list[str]]()
        try:
            rows.extend(itertools.islice(reader, _ROWS_AT_ONCE))
        except csv.Error as error:
            line = first + sum(1 + "".join(row).count("\n") for row in rows)
            raise InputError(
                f"{source.path}, line {line}: {error}. Is a quote left open?"
            ) from None
        if not rows:
            return
        is_regular = set(map(len, rows)) == {width}
        is_regular &= header.lines + reader.line_num + 1 - first == len(rows)
        if is_regular and suspects.isdisjoint(map(str.strip, map(itemgetter(0), rows))):
            yield first + np.arange(len(rows)), rows
            continue
        kept = {}
        for row in rows:
            _check(source, header, row, first)
            if _trimmed(row) not in repeats:
                kept[first] = row + [""] * (width - len(row))
            first += 1 + "".join(row).count("\n")
        yield np.array(list(kept), np.int64), list(kept.values())


def _check(source: Source, header: Header, row: list[str], line: int) -> None:
    width, place = len(header.names), f"{source.path}, {source.row_word} {line}"
    # Beside a table, a sheet may hold anything.
    if "".join(row[width:]).strip() and source.sheet is None:
        raise InputError(
            f"{place}: {len(row)} values, but the header has {width}. Put quotes around a value "
            f'that holds "{header.delimiter}", or, in numbers, use a decimal point.'
        )
    # A quote that is never closed swallows the rows below it.
    later_lines = (own for cell in row if "\n" in cell for own in cell.split("\n")[1:])
    if any(own.count(header.delimiter) >= max(1, width - 1) for own in later_lines):
        raise InputError(f"{place}: a quote is opened and not closed.")


def _trimmed(row: Sequence[str]) -> tuple[str, ...]:
    cells = [cell.strip().lstrip("\ufeff") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)
