"""A policy that reads only flow counts, written out state by state, and its files."""

import json
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.errors import InputError, MethodError
from analytic.core.files import npz_arrays, whole_file, write_csv
from analytic.network.network import Network
from analytic.queueing.state_space import (
    MAX_STATES,
    CountRule,
    StateSpace,
    count_in_words,
    state_spaces,
)
from analytic.tables.table import Table

_FORMAT_VERSION = 1
SUFFIXES = (".csv", ".npz")
_MAX_CSV_CELLS = 20_000_000
_MAX_CSV_BYTES = 100_000_000
_MAX_UNPACKED_BYTES = 400_000_000


class TablePart(NamedTuple):
    """The active channels of a space's slices, shape (states, `space.channels`).

    A slice's highest count stands for that many flows or more.
    """

    space: StateSpace
    active: BoolArray


def look_up(parts: list[TablePart], flows: IntArray, channels: int) -> BoolArray:
    active = np.zeros((len(flows), channels), bool)
    for space, rows in parts:
        active[:, space.channels] = rows[space.numbers(flows)]
    return active


def table_spaces(network: Network, separable: bool, ignores_waiting: bool) -> list[StateSpace]:
    """The rows that a table needs. It covers slices with no traffic too, as it serves any load."""
    spaces = state_spaces(network, separable, unloaded=True)
    spaces = [space.without_waiting() for space in spaces] if ignores_waiting else spaces
    rows = sum(space.size for space in spaces)
    if rows > MAX_STATES:
        raise MethodError(
            f"{network.scenario.name}: the table would have {count_in_words(rows)} rows, and the "
            f"limit is {MAX_STATES:,}. Run the policy itself instead: it needs no table."
        )
    return spaces


def tabulate(space: StateSpace, rule: CountRule) -> TablePart:
    rows = [rule.allocate(flows)[:, space.channels] for _, flows in space.chunks()]
    return TablePart(space, np.concatenate(rows))


def check_table_path(path: Path, network: Network, spaces: list[StateSpace]) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a table's name must end in {' or '.join(SUFFIXES)}.")
    rows = sum(space.size for space in spaces)
    cells = rows * (network.num_slices + network.num_channels)
    if path.suffix.lower() == ".csv" and cells > _MAX_CSV_CELLS:
        raise InputError(
            f"{path}: {rows:,} rows make {cells:,} values, and a CSV takes at most "
            f"{_MAX_CSV_CELLS:,}. End the name in .npz for the binary form."
        )


def write_table(path: Path, network: Network, parts: list[TablePart]) -> None:
    counts, channels = _column_names(network)
    if path.suffix.lower() == ".csv":
        write_csv(path, ["format_version", *counts, *channels], _csv_rows(network, parts))
        return
    header = {
        "format_version": _FORMAT_VERSION,
        "columns": counts + channels,
        "parts": [{"slices": p.space.slices.tolist(), "shape": p.space.shape} for p in parts],
        "notes": {},  # Released readers need the key.
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {f"part{number}": np.packbits(part.active) for number, part in enumerate(parts)}
    with whole_file(path) as file:
        np.savez_compressed(file, **arrays)


def read_table(path: Path, network: Network) -> list[TablePart]:
    """Raises `InputError` if it is damaged or made for other channels."""
    if path.suffix.lower() == ".csv":
        return _read_csv(path, network)
    with npz_arrays(path, _MAX_UNPACKED_BYTES, "allocation table") as arrays:
        header = json.loads(arrays["header"].tobytes())
        _check_version(path, header["format_version"])
        (counts, channels), name = _column_names(network), network.scenario.name
        for theirs, ours in zip_longest(header["columns"], counts + channels, fillvalue="nothing"):
            if theirs != ours:
                raise InputError(f'{path}: it has "{theirs}" where {name} has "{ours}".')
        parts = []
        for number, entry in enumerate(header["parts"]):
            space = StateSpace(network, np.array(entry["slices"], np.int64), tuple(entry["shape"]))
            if space.size > MAX_STATES:
                raise ValueError(f"a part has over {MAX_STATES:,} rows")
            bits = np.unpackbits(arrays[f"part{number}"])[: space.size * len(space.channels)]
            parts.append(TablePart(space, bits.reshape(space.size, len(space.channels)).view(bool)))
        return parts


def _column_names(network: Network) -> tuple[list[str], list[str]]:
    slices = network.scenario.slices
    channels = [
        f"{slice_.name} at {start:.12g} to {start + slice_.channel_width_mhz:.12g} MHz"
        for slice_ in slices
        for start in slice_.channel_starts_mhz
    ]
    return [f"{slice_.name} flows" for slice_ in slices], channels


def _csv_rows(network: Network, parts: list[TablePart]) -> Iterator[list[object]]:
    """The cells of slices in other parts stay empty."""
    for space, active in parts:
        for numbers, flows in space.chunks():
            cells = np.full((len(flows), 1 + network.num_slices + network.num_channels), None)
            cells[:, 0] = _FORMAT_VERSION
            cells[:, 1 + space.slices] = flows[:, space.slices]
            cells[:, 1 + network.num_slices + space.channels] = active[numbers].astype(int)
            yield from cells.tolist()


def _check_version(path: Path, version: int) -> None:
    if version != _FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {version} is not one that this release reads "
            f"({_FORMAT_VERSION}). Upgrade ranslice-gym."
        )


def _read_csv(path: Path, network: Network) -> list[TablePart]:
    count_names, channel_names = _column_names(network)
    names = ["format_version", *count_names, *channel_names]
    table = Table.read(path, {name: name for name in names}, _MAX_CSV_BYTES, other_columns=False)
    for version in np.unique(table.whole_numbers("format_version")).tolist():
        _check_version(path, version)
    flows = np.column_stack([table.whole_numbers(name) for name in count_names])
    active = np.column_stack([table.whole_numbers(name) for name in channel_names])
    for channel, name in enumerate(channel_names):
        has_count = flows[:, network.slice_of_channel[channel]] >= 0
        is_valid = np.where(has_count, np.isin(active[:, channel], (0, 1)), active[:, channel] < 0)
        table.require(name, is_valid, "expected 0 or 1 if the slice has a count, else nothing")
    members = flows >= 0
    layouts = members[np.unique(np.packbits(members, axis=1), axis=0, return_index=True)[1]]
    layouts = layouts[layouts.any(axis=1)]
    if not (layouts.sum(axis=0) == 1).all():
        name = count_names[np.argmax(layouts.sum(axis=0) != 1)]
        raise InputError(f'{path}: "{name}" must be filled in for all rows of exactly one group.')
    parts = []
    for layout in layouts:
        rows = np.flatnonzero((members == layout).all(axis=1))
        shape = tuple((flows[rows][:, layout].max(axis=0) + 1).tolist())
        space = StateSpace(network, np.flatnonzero(layout), shape)
        if space.size != len(rows) or len(np.unique(space.numbers(flows[rows]))) != len(rows):
            raise InputError(
                f"{path}: each combination of flow counts needs one row, which makes "
                f"{space.size:,}. Of its {len(rows):,} rows some are repeated, or some are missing."
            )
        in_order = rows[np.argsort(space.numbers(flows[rows]))]
        parts.append(TablePart(space, active[in_order][:, space.channels] == 1))
    return parts
