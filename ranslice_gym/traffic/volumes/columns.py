"""Which columns of a counter export hold the time, the volume, the cell and the slice."""

from pathlib import Path
from typing import NamedTuple

from analytic.core.errors import InputError
from analytic.tables.headers import Source
from analytic.tables.names import Column, column_list, no_such_column
from analytic.tables.table import Table, Wanted, find_columns
from analytic.tables.times import DATE_AND_HOUR, TIME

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
