"""From a file's volumes to factors on the stated loads of a network's slices."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from analytic import InputError, Network, ResultWarning, Scenario, Slice
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_choice, unknown_name
from analytic.network.scenario.schema import speller
from analytic.tables.names import loosely, printable
from analytic.tables.numbers import comparable
from ranslice_gym.traffic.counter_rows import LABELS
from ranslice_gym.traffic.days import DAY_S
from ranslice_gym.traffic.measured_load import (
    MeasuredLoad,
    asks_for_scaling,
    chosen_rows,
    export_of,
    mbps_per_value,
    steps_on_days,
)
from ranslice_gym.traffic.series import Export

# An import cuts names to this length.
_LONGEST_NAME, _MOST_LISTED = 40, 6
_IN_OBJECT_NAME = re.compile(r"(?:Cell Name|EUtranCell[FT]DD|NRCell[CD]U)=([^,]+)")
# Past this many times what the slices could carry, a unit or a match must be wrong.
_MOST_OVERLOAD = 1e3


class Matches(NamedTuple):
    """`slices` has the indices for each series. `unmatched` has the file's other names by kind."""

    slices: list[set[int]]
    unmatched: dict[str, list[str]]


class Driven(NamedTuple):
    """Slices that follow the same series, and the factor on their load in each row of the file."""

    slices: IntArray
    factors: FloatArray


class Drive(NamedTuple):
    """What one measured load does to a network.

    Attributes:
        chosen: The file's rows that are used.
        is_measured: The file's unit sets the size of the load, and the scenario does not.
        scales: For each of `driven`, the Mbit/s that it is offered for a value of 1 in the file.
        mean_mbps: What they are offered together, in the chosen rows.
    """

    load: MeasuredLoad
    export: Export
    matches: Matches
    chosen: BoolArray
    driven: list[Driven]
    is_measured: bool
    scales: list[float]
    mean_mbps: float


def matches_of(
    network: Network, load: MeasuredLoad, export: Export, is_strict: bool = True
) -> Matches:
    """Within the slices that the load may drive.

    Cells or slices select nothing if the file has just one, which the scenario lacks or the load
    names itself. Nor do several, none of which match, if they are to be summed. Otherwise those are
    refused, if strict.
    """
    scenario, path, renamed = network.scenario, export.path, dict(load.match or ())
    allowed = set(np.flatnonzero(_allowed_slices(network, load)).tolist())
    slices, unmatched, unused = [allowed] * len(export.labels), {}, dict(renamed)
    stated = {"cell": load.cell, "slice": load.provider}
    for kind, names in zip(LABELS, zip(*export.labels, strict=True), strict=True):
        known, by_name = _Known(scenario, kind), {}
        for name in dict.fromkeys(name for name in names if name is not None):
            given = next((key for key in renamed if comparable(key) == comparable(name)), None)
            unused.pop(given or "", None)
            by_name[name] = known.slices(renamed[given] if given else name)
            if given and not by_name[name]:
                raise InputError(
                    f"--match {given}: {unknown_name(kind, renamed[given], known.names)}"
                )
        if len(by_name) == 1 and stated[kind] is not None:
            continue
        is_refused = len(by_name) > 1 and not load.sum_rows
        if any(by_name.values()) or (is_refused and not is_strict):
            slices = [so_far & by_name[name] for so_far, name in zip(slices, names, strict=True)]
            unmatched[kind] = [name for name in by_name if not by_name[name]]
        elif is_refused:
            raise InputError(
                f"{path}: it has several series, and none of its {kind}s, {some_of(by_name)}, is "
                f"in {scenario.name}, which has {some_of(known.names)}. Pair them with --match "
                f"THEIRS=OURS, name another --{kind}-column, choose one with --where, or add them "
                "up with --sum."
            )
    for name in unused:
        raise InputError(f'--match {name}: {path} has no cell or slice "{name}".')
    return Matches(slices, {kind: names for kind, names in unmatched.items() if names})


def some_of(names: Collection[str]) -> str:
    shown = ", ".join(f'"{printable(name)}"' for name in list(names)[:_MOST_LISTED])
    return f"{shown} and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else shown


class _Known:
    """The names that a scenario's cells or slices go by, the surest kind of name first."""

    def __init__(self, scenario: Scenario, kind: str) -> None:
        # By rank, then by the loose spelling, then by the exact one: the slices of that name.
        self._ranks: dict[int, dict[object, dict[str, set[int]]]] = defaultdict(dict)
        for index, slice_ in enumerate(scenario.slices):
            for rank, name in enumerate(_names_of(slice_, kind)):
                self._ranks[rank].setdefault(loosely(name), defaultdict(set))[name].add(index)
        shown = (slice_.cell if kind == "cell" else slice_.provider for slice_ in scenario.slices)
        self.names = list(dict.fromkeys(shown))

    def slices(self, name: str) -> set[int]:
        name = inner[1] if (inner := _IN_OBJECT_NAME.search(name)) else name
        # The last is an S-NSSAI for the slices that have its sst and no sd.
        any_sd = re.sub(r"^(\d+)-\w+$", r"\1-None", name)
        for spelling in (name, name.removeprefix("'"), printable(name, _LONGEST_NAME), any_sd):
            for rank in self._ranks.values():
                alike = rank.get(loosely(spelling), {})
                if spelling in alike or len(alike) == 1:
                    return alike.get(spelling) or next(iter(alike.values()))
        return set()


def _names_of(slice_: Slice, kind: str) -> list[str]:
    cell, sst, sd = slice_.cell, slice_.sst, slice_.sd
    if kind == "cell":
        # An import numbers the sectors of a site.
        return [cell, re.sub(r"-\d+$", "", cell)]
    names = [slice_.name, slice_.provider, slice_.name.removeprefix(f"{cell}-"), slice_.tenant]
    if sst is None:
        return names
    digits = sd if isinstance(sd, str) else f"{sd or 0:06x}"
    return [*names, f"{sst}-{sd}", f"{sst}-{digits}", f"{sst}-0x{digits}", str(sst)]


def undriven_cells(network: Network, load: MeasuredLoad, matches: Matches) -> list[str]:
    """Those with a slice that the load may drive, and has no series for."""
    is_left = _allowed_slices(network, load)
    is_left[list(set().union(*matches.slices))] = False
    return list(dict.fromkeys(network.scenario.slices[n].cell for n in np.flatnonzero(is_left)))


def drives_of(network: Network, loads: Sequence[MeasuredLoad]) -> list[Drive]:
    """Where two loads name a slice, the later one holds."""
    exports = [export_of(load) for load in loads]
    matched = [matches_of(network, *pair) for pair in zip(loads, exports, strict=True)]
    # Loads that read one series, as with a shift for each provider, divide its bits between them.
    by_series, taken, parts = defaultdict[Hashable, set[int]](set), set[int](), []
    for load, export, matches in reversed(list(zip(loads, exports, matched, strict=True))):
        column = export.path.resolve(), export.columns["volume"], load.sheet, load.where
        kept = [slices - taken for slices in matches.slices]
        sharing = [by_series[column, label] for label in export.labels]
        for carriers, slices in zip(sharing, kept, strict=True):
            carriers.update(slices)
        taken.update(*matches.slices)
        parts.append((load, export, matches, kept, sharing))
    return [_drive(network, *part) for part in reversed(parts)]


def _drive(
    network: Network,
    load: MeasuredLoad,
    export: Export,
    matches: Matches,
    kept: list[set[int]],
    sharing: list[set[int]],
) -> Drive:
    """By series, `kept` are the slices that it drives, and `sharing` all that carry its bits."""
    used = [series for series, slices in enumerate(matches.slices) if slices]
    if not used:
        raise InputError(f"{load.path}: the slices that it would drive have no traffic to scale.")
    chosen, is_known = chosen_rows(load, export, used), export.is_known[used].all(axis=0)
    if not export.values[used][:, chosen].any():
        raise InputError(f"{load.path}: every volume of the series that match is zero.")
    stated_mbps, unit = network.arrival_rate * network.flow_size_mbit, mbps_per_value(load, export)
    if is_measured := unit is not None and not asks_for_scaling(load):
        scale = float(load.scale or 1) * (unit or 0)
    else:
        everyone, sharing = sorted(set().union(*matches.slices)), matches.slices
        scale = _scale(network, load, everyone, export.values[used].sum(axis=0)[is_known])
    driven, scales, offered_mbps = [], [], np.zeros(chosen.sum())
    for series, members in _by_series(kept).items():
        if load.scale_each:
            volumes = export.values[list(series)].sum(axis=0)
            scales.append(_scale(network, load, members, volumes[is_known]))
            factors = volumes * scales[-1] / stated_mbps[members].sum()
        else:
            scales.append(scale)
            factors = sum(
                export.values[n] * scale / stated_mbps[sorted(sharing[n])].sum() for n in series
            )
        driven.append(Driven(np.array(members), factors))
        offered_mbps += factors[chosen] * stated_mbps[members].sum()
    mean_mbps, capacity_mbps = float(offered_mbps.mean()), _capacity_mbps(network).sum()
    if is_measured and mean_mbps > _MOST_OVERLOAD * capacity_mbps:
        raise InputError(
            f"{load.path}: it has {mean_mbps:,.0f} Mbit/s, and {network.scenario.name} carries "
            f"{capacity_mbps:,.0f} at most. Check the unit (--volume-unit), or ask for a --scale."
        )
    return Drive(load, export, matches, chosen, driven, is_measured, scales, mean_mbps)


def _by_series(slices_of_series: list[set[int]]) -> dict[tuple[int, ...], list[int]]:
    """The slices, by the series that drive them."""
    series_of, groups = defaultdict(list), defaultdict(list)
    for series, slices in enumerate(slices_of_series):
        for index in slices:
            series_of[index].append(series)
    for index in sorted(series_of):
        groups[tuple(series_of[index])].append(index)
    return groups


def _scale(network: Network, load: MeasuredLoad, slices: list[int], volumes: FloatArray) -> float:
    """The Mbit/s for a value of 1 that give these slices their stated load, or their peak."""
    if not volumes.any():
        return 0.0
    if load.peak_utilisation is None:
        return (network.arrival_rate * network.flow_size_mbit)[slices].sum() / volumes.mean()
    return load.peak_utilisation * _capacity_mbps(network)[slices].sum() / volumes.max()


def _capacity_mbps(network: Network) -> FloatArray:
    return network.channel_count * network.clear_rate_mbps


def _allowed_slices(network: Network, load: MeasuredLoad) -> BoolArray:
    allowed = network.arrival_rate > 0
    for key in ("provider", "cell"):
        if (name := getattr(load, key)) is not None:
            names = [getattr(slice_, key) for slice_ in network.scenario.slices]
            name = speller(names)(str(name))
            check_choice(f"{key} in measured_load", name, dict.fromkeys(names))
            allowed &= np.array(names) == name
    return allowed


def warn_of_unmatched(network: Network, drive: Drive) -> None:
    load, matches = drive.load, drive.matches
    sentences = [
        f"These {kind}s are not in {network.scenario.name}: {some_of(names)}."
        for kind, names in matches.unmatched.items()
    ]
    # Pairs that were stated say which slices are meant.
    if (left := undriven_cells(network, load, matches)) and not load.match:
        sentences.append(f"Slices keep their stated load in these cells: {some_of(left)}.")
    if sentences:
        message = f"{load.path}: {' '.join(sentences)} `ranslice load show` lists what matched."
        warnings.warn(message, ResultWarning, stacklevel=3)


def load_words(network: Network, loads: Sequence[MeasuredLoad]) -> str:
    """Such as "the load of cells.csv as measured, without 2 days that it lacks"."""
    drives = [drive for drive in drives_of(network, loads) if drive.driven]
    by_file: dict[str, list[Drive]] = {}
    for drive in drives:
        by_file.setdefault(drive.export.path.name, []).append(drive)
    words = " and ".join(
        f"the load of {name} {_scaling(each)}{_left_out(each)}" for name, each in by_file.items()
    )
    driven = sum(len(part.slices) for drive in drives for part in drive.driven)
    others = np.count_nonzero(network.arrival_rate) - driven
    return f"{words}, with {others:,} of the slices at their stated load" if others else words


def _scaling(drives: list[Drive]) -> str:
    factors, without_unit = [], []
    for drive in drives:
        if unit := mbps_per_value(drive.load, drive.export):
            factors += [scale / unit for scale in drive.scales if scale]
        else:
            without_unit += [scale for scale in drive.scales if scale]
    words = []
    if factors:
        words.append("as measured" if np.allclose(factors, 1) else f"scaled by {_span(factors)}")
    if without_unit:
        words.append(f"scaled by {_span(without_unit)} Mbit/s per unit, since it names no unit")
    return " and ".join(words)


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))


def _left_out(drives: list[Drive]) -> str:
    export, days = drives[0].export, drives[0].load.days
    words = f", on days {days}" if days else ""
    alike = [drive.matches.slices for drive in drives if drive.export.labels == export.labels]
    is_used = np.array([any(slices) for slices in zip(*alike, strict=True)])
    is_lacking = steps_on_days(drives[0].load, export) & ~drives[0].chosen
    if lacking_s := export.step_s * is_lacking.sum():
        unit, unit_s = ("days", DAY_S) if lacking_s > DAY_S else ("hours", 3_600)
        words += f", without {lacking_s / unit_s:.3g} {unit} that it lacks"
    if unused := export.totals[~is_used].sum():
        words += f", without {unused / export.totals.sum():.0%} of its volume that drives no slice"
    return words
