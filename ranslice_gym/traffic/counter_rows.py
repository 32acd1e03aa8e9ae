"""A counter export's columns, and each row's series, time and volume."""

from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.tables.headers import Source
from analytic.tables.names import Column, column_list, listing, loosely, no_such_column, printable
from analytic.tables.numbers import BLANKS, comparable, number
from analytic.tables.rows import Texts, is_total
from analytic.tables.table import Table, Wanted, find_columns
from analytic.tables.times import DATE_AND_HOUR, TIME, UNIX_EPOCH, read_times

MAX_FILE_BYTES, MAX_ROWS = 100_000_000, 1_000_000
_VOLUME = Column(
    "volume load traffic down downlink dl",
    "volume vol traffic payload load throughput thp brate bitrate bytes octets bits mbit kbit "
    "downlink download dl trafico trafego trafic volumen 流量 value",
    "up ul uplink upload 上行 voice volte erl erlang buffer cqi mcs prb prbs rb pkts packets ue "
    "user users ratio max peak time date bler sinr",
    "dl down downlink download 下行",
)
LABELS = {
    "cell": Column(
        "cellname cell sectorname sector cellid sectorid eutrancell eutrancellfdd eutrancelltdd "
        "nrcelldu nrcell lncel eci ecgi cgi nci celda zelle cellule 小区 sitename site siteid "
        "enodebname enodeb gnb basestation",
        "cellname sectorname lncelname 小区名 cellid sectorid",
        "physical neighbour neighbor target",
    ),
    "slice": Column(
        "slicename slice sliceid snssai nssai service servicetype provider sst 切片",
        "slicename sliceid snssai",
    ),
}
_AVAILABILITY = Column("avail availability", "availability avail 可用率", "un not prb prbs")


class Chosen(NamedTuple):
    """The columns that a user named. For a cell or a slice, "" is none and "A+B" joins two."""

    volume: str | None = None
    time: str | None = None
    cell: str | None = None
    slice: str | None = None
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()


def open_export(name: Path, chosen: Chosen) -> Table:
    """A label's further columns have the keys "cell+" and so on, and filters "where COLUMN"."""
    source = Source(name, MAX_FILE_BYTES, MAX_ROWS)
    needed: Wanted = {"time": chosen.time or TIME, "volume": chosen.volume or _VOLUME}
    header = source.header(
        lambda names: len({n[0] for n in find_columns(names, needed).values()}) == 2
    )
    if header is None:
        raise _not_found(source, chosen, needed)
    named, filters = dict[str, str](), {f"where {column}": column for column, _ in chosen.where}
    for key in LABELS:
        column = getattr(chosen, key) or ""
        parts = [column] if find_columns(header.names, {key: column}) else column.split("+")
        named |= {key + "+" * number: own for number, own in enumerate(parts) if own}
    optional = {key: own for key, own in LABELS.items() if getattr(chosen, key) is None}
    optional |= DATE_AND_HOUR | {"availability": _AVAILABILITY}
    found = find_columns(header.names, {**needed, **named, **optional})
    found |= find_columns(header.names, filters)
    for key, column in (named | filters).items():
        if key not in found:
            flag = "--where" if key.startswith("where") else f"--{key.strip('+')}-column"
            raise InputError(f"{source.path}: {no_such_column(flag, column, header.names)}")
    for key in needed:
        if len(names := list(dict.fromkeys(header.names[index] for index in found[key]))) > 1:
            raise InputError(
                f"{source.path}: any of {column_list(names)} could be the {key}. {_advice(key)}"
            )
    return Table(source, header, found | {k: found[k][:1] for k in optional if k in found}, "time")


def _not_found(source: Source, chosen: Chosen, needed: Wanted) -> InputError:
    if chosen.time and chosen.time == chosen.volume:
        return InputError(f"{source.path}: the times and the volumes need different columns.")
    names = max(
        source.possible_headers()[:5], key=lambda own: len(find_columns(own, needed)), default=[]
    )
    key = next((key for key in needed if key not in find_columns(names, needed)), "volume")
    sought = f' "{getattr(chosen, key)}"' if getattr(chosen, key) else ""
    seen = f" The columns seem to be: {column_list(names)}." * (len(names) > 1)
    return InputError(f"{source.path}: found no {key} column{sought}. {_advice(key)}{seen}")


def _advice(key: str) -> str:
    return f"Name it with {'time_' * (key == 'time')}column (--{key}-column)."


# A series' cell and slice as the file names them, or None where it has no such column.
Label = tuple[str | None, str | None]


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


def export_rows(table: Table, chosen: Chosen) -> Rows:
    """It also takes out of the table the label columns that turn out to be none."""
    _select(table, chosen)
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
        texts = _label_texts(table, key)
        if texts and getattr(chosen, key) is None and not _parts_series(texts, time_s):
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
    for members in (own for own in alike.values() if len(own) > 1):
        by_series = by_series or np.split(rows.time_s[rows.series.argsort()], counts.cumsum())
        times_s = np.concatenate([np.unique(by_series[own]) for own in members])
        if len(np.unique(times_s)) == len(times_s):
            joined[members] = members[0]
    if not len(others := np.flatnonzero(joined != np.arange(len(joined)))):
        return rows
    odd, usual = (" ".join(filter(None, rows.labels[n])) for n in (others[0], joined[others[0]]))
    table.notes.append(
        f'Names with several spellings are one series each, such as "{printable(odd)}" and '
        f'"{printable(usual)}".'
    )
    used, series = np.unique(joined[rows.series], return_inverse=True)
    return rows._replace(labels=[rows.labels[n] for n in used], series=series)


def _select(table: Table, chosen: Chosen) -> None:
    for column, values in chosen.where:
        texts, wanted = table.texts(f"where {column}"), set(map(comparable, values))
        kept = np.array([comparable(text) in wanted for text in texts.distinct], bool)[texts.codes]
        if not kept.any():
            condition = " or ".join(f"{column}={value}" for value in values)
            raise InputError(
                f"{table.path}: --where {condition} selects no rows. That column holds: "
                f"{listing(texts.counts())}."
            )
        table.keep(kept)
    for key in LABELS.keys() & table.columns.keys():
        if 0 < (is_sum := table.texts(key).where(is_total)).sum() < len(table):
            table.notes.append(f"{is_sum.sum():,} rows of totals over each {key} were skipped.")
            table.keep(~is_sum)


def _label_texts(table: Table, key: str) -> Texts | None:
    texts = table.texts(key) if key in table.columns else None
    while texts and (key := key + "+") in table.columns:
        texts = texts.joined(table.texts(key), "-")
    return texts


def _parts_series(texts: Texts, time_s: FloatArray) -> bool:
    """A column may also name the cell that serves one moving user, or hold something else."""
    if len(texts.distinct) == 1:
        return True
    if len(np.unique(time_s)) < 0.9 * len(time_s):
        return True
    takes_turns = (np.diff(texts.codes[np.argsort(time_s)]) != 0).mean() > 0.25
    return bool(takes_turns) and 4 * len(texts.distinct) <= len(time_s)
