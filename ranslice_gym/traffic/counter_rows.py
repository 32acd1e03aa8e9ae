"""A counter export's columns, and each row's series, time and volume."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic import InputError
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.tables.names import COLUMNS, column_list, listing, loosely, printable
from analytic.tables.numbers import BLANKS, comparable, number
from analytic.tables.rows import Source, Texts, is_total
from analytic.tables.table import Table, Wanted, find_columns
from analytic.tables.times import DATE_AND_HOUR, UNIX_EPOCH, read_times

_MAX_FILE_BYTES, MAX_ROWS = 100_000_000, 1_000_000
LABELS = ("cell", "slice")
_CLOCK = re.compile(r"\d\d?:\d\d")
_ADVICE = {
    "time": "Name it with time_column (--time-column).",
    "volume": "Name it with column (--volume-column).",
}

# A series' cell and slice as the file names them, or None where it has no such column.
Label = tuple[str | None, str | None]
# The columns that a user named for the time, the volume, the cell and the slice. "A+B" joins two.
Named = Mapping[str, str]
# Columns, each with the values that a row may have in it.
Filters = Sequence[tuple[str, Sequence[str]]]


class Rows(NamedTuple):
    """Times count from `start`. A blank volume is NaN, unless the cell was off."""

    start: datetime
    is_day_sure: bool
    labels: list[Label]
    series: IntArray
    time_s: FloatArray
    volumes: FloatArray

    def only(self, kept: BoolArray) -> "Rows":
        time_s, first_s = self.time_s[kept], float(self.time_s[kept].min())
        used, series = np.unique(self.series[kept], return_inverse=True)
        start, labels = self.start + timedelta(seconds=first_s), [self.labels[n] for n in used]
        return Rows(start, self.is_day_sure, labels, series, time_s - first_s, self.volumes[kept])


def label_text(label: Label) -> str:
    return printable(" ".join(filter(None, label)))


def open_export(name: Path, named: Named, where: Filters) -> Table:
    """A label's further columns have the keys "cell+" and so on, and filters "where COLUMN"."""
    source = Source(name, _MAX_FILE_BYTES, MAX_ROWS)

    def needed_in(names: list[str]) -> Wanted:
        time = _parts(names, named["time"])[0] if "time" in named else COLUMNS["time"]
        return {"time": time, "volume": named.get("volume", COLUMNS["volume"])}

    def faults(names: list[str]) -> list[str]:
        present = find_columns(names, needed_in(names))
        sought = {key: f' "{column}"' for key, column in named.items()}
        if len(present) == 2 and present["time"][0] == present["volume"][0]:
            return ["the times and the volumes need different columns."]
        missing = (key for key in _ADVICE if key not in present)
        return [f"found no {key} column{sought.get(key, '')}. {_ADVICE[key]}" for key in missing]

    header = source.header(faults)
    needed = needed_in(header.names)
    labels, filters = dict[str, str](), {f"where {column}": column for column, _ in where}
    for key in LABELS:
        parts = _parts(header.names, named.get(key, ""))
        labels |= {key + "+" * number: part for number, part in enumerate(parts) if part}
    later_parts = _parts(header.names, named.get("time", ""))[1:]
    labels |= zip(("hour", "minute"), later_parts, strict=False)
    others = (*LABELS, "site", "sd", *DATE_AND_HOUR, "availability")
    optional = {key: COLUMNS[key] for key in others if key not in labels}
    indices = find_columns(header.names, {**needed, **labels, **optional})
    indices |= find_columns(header.names, filters)
    for key, column in (labels | filters).items():
        if key not in indices:
            kind = "time" if key in DATE_AND_HOUR else key.strip("+")
            flag = "--where" if key.startswith("where") else f"--{kind}-column"
            fault = f'{source.path}: {flag}: there is no column "{column}".'
            raise InputError(f"{fault} The columns are: {column_list(header.names)}.")
    for key in needed:
        if len(names := list(dict.fromkeys(header.names[index] for index in indices[key]))) > 1:
            raise InputError(
                f"{source.path}: any of {column_list(names)} could be the {key}. {_ADVICE[key]}"
            )
    indices |= {key: indices[key][:1] for key in optional if key in indices}
    if "cell" not in indices and "site" in indices:
        indices["cell"] = indices.pop("site")
    _, first_row = next(source.rows(header), (0, header.units))
    clocks = [n for n in COLUMNS["clock"].find(header.names) if _CLOCK.match(first_row[n])]
    if len(clocks) == 1:
        indices.setdefault("hour", clocks)
    table = Table(source, header, indices, "time")
    _select(table, where)
    return table


def _parts(header: Sequence[str], name: str) -> list[str]:
    return [name] if "+" not in name or find_columns(header, {"": name}) else name.split("+")


def export_rows(table: Table, named: Named) -> Rows:
    """It also takes out of the table the label columns that turn out to be none."""
    (volumes,) = table.numbers("volume", blanks=BLANKS)
    if np.isfinite(volumes).sum() < 2:
        raise InputError(
            f'{table.path}: the column "{table.label("volume")}" needs at least two volumes.'
        )
    table.require("volume", ~(volumes < 0), "a volume may not be negative")
    origin, time_s, is_day_sure = read_times(table, is_series=True)
    if origin is None:
        origin, time_s = UNIX_EPOCH + timedelta(seconds=time_s.min()), time_s - time_s.min()
    if "availability" in table.columns:
        is_off = table.texts("availability").where(lambda text: number(text.rstrip("% ")) == 0)
        if (is_asleep := is_off & np.isnan(volumes)).any():
            volumes[is_asleep] = 0
            table.notes.append(f"{is_asleep.sum():,} blank rows with no availability are zero.")
    names: list[list[str] | list[None]] = []
    codes = np.zeros(len(table), np.int64)
    for key in LABELS:
        texts = _label_texts(table, key, time_s)
        if texts and key not in named and not _parts_series(texts, time_s):
            texts = None
            del table.columns[key]
        names.append(texts.distinct if texts else [None])
        codes = codes * len(names[-1]) + (texts.codes if texts else 0)
    used, series = np.unique(codes, return_inverse=True)
    labels = [(names[0][n // len(names[1])], names[1][n % len(names[1])]) for n in used.tolist()]
    return _respelled_as_one(Rows(origin, is_day_sure, labels, series, time_s, volumes), table)


def _respelled_as_one(rows: Rows, table: Table) -> Rows:
    """Like names are one series if they never share a time. It takes the commonest spelling."""
    alike, counts = defaultdict(list), np.bincount(rows.series)
    for index in np.argsort(-counts, kind="stable").tolist():
        alike[tuple(name and loosely(name) for name in rows.labels[index])].append(index)
    joined, by_series = np.arange(len(counts)), None
    for members in (members for members in alike.values() if len(members) > 1):
        by_series = by_series or np.split(rows.time_s[rows.series.argsort()], counts.cumsum())
        times_s = np.concatenate([np.unique(by_series[index]) for index in members])
        if len(np.unique(times_s)) == len(times_s):
            joined[members] = members[0]
    if not len(others := np.flatnonzero(joined != np.arange(len(joined)))):
        return rows
    odd, usual = (label_text(rows.labels[n]) for n in (others[0], joined[others[0]]))
    table.notes.append(
        f'Names with several spellings are one series each, such as "{odd}" and "{usual}".'
    )
    used, series = np.unique(joined[rows.series], return_inverse=True)
    return rows._replace(labels=[rows.labels[n] for n in used], series=series)


def _select(table: Table, where: Filters) -> None:
    for column, values in where:
        texts, wanted = table.texts(f"where {column}"), set(map(comparable, values))
        kept = np.array([comparable(text) in wanted for text in texts.distinct], bool)[texts.codes]
        if not kept.any():
            condition = " or ".join(f"{column}={value}" for value in values)
            raise InputError(
                f"{table.path}: --where {condition} selects no rows. That column holds: "
                f"{listing(Counter(texts.listed()))}."
            )
        table.keep(kept)
    for key in filter(table.columns.__contains__, LABELS):
        if 0 < (is_sum := table.texts(key).where(is_total)).sum() < len(table):
            table.notes.append(f"{is_sum.sum():,} rows of totals over each {key} were skipped.")
            table.keep(~is_sum)


def _label_texts(table: Table, key: str, time_s: FloatArray) -> Texts | None:
    if key not in table.columns:
        return None
    texts, further = table.texts(key), key
    while (further := further + "+") in table.columns:
        texts = texts.joined(table.texts(further), "-")
    if key == "slice" and "sd" in table.columns and "sst" in table.label(key).lower():
        return texts.joined(table.texts("sd"), "-")
    if key == "cell" and "site" in table.columns:
        # A cell's id may be its number within the site. Then one time has it at several sites.
        joined = table.texts("site").joined(texts, "-")
        apart, together = (len(np.unique(time_s + 1j * each.codes)) for each in (joined, texts))
        if apart > together:
            table.notes.append(f'Ids repeat, so a name begins with its "{table.label("site")}".')
            return joined
    return texts


def _parts_series(texts: Texts, time_s: FloatArray) -> bool:
    """A column may also name the cell that serves one moving user, or hold something else."""
    if len(texts.distinct) == 1 or len(np.unique(time_s)) < 0.9 * len(time_s):
        return True
    takes_turns = (np.diff(texts.codes[np.argsort(time_s)]) != 0).mean() > 0.25
    return bool(takes_turns) and 4 * len(texts.distinct) <= len(time_s)
