"""From a file's volumes to factors on the stated loads of a network's slices."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, ResultWarning, check_choice
from analytic.network import Network
from analytic.scenario.schema import speller
from ranslice_gym.traffic.measured_load import (
    MeasuredLoad,
    asks_for_scaling,
    chosen_rows,
    export_of,
    mbps_per_value,
)
from ranslice_gym.traffic.volumes.matching import Matches, match_series, some_of
from ranslice_gym.traffic.volumes.series import Export

# Past this many times what the slices could carry, a unit or a match must be wrong.
_MOST_OVERLOAD = 1e3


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
    """Within the slices that the load may drive. If strict, some name must match."""
    allowed = set(np.flatnonzero(_allowed_slices(network, load)).tolist())
    stated = ["cell"] * (load.cell is not None) + ["slice"] * (load.provider is not None)
    given = dict(load.match or ()), load.sum_rows, stated, is_strict
    found = match_series(export.path, export.labels, network.scenario, *given)
    return found._replace(slices=[own & allowed for own in found.slices])


def undriven_cells(network: Network, load: MeasuredLoad, matches: Matches) -> list[str]:
    """Those with a slice that the load may drive, and has no series for."""
    is_left = _allowed_slices(network, load)
    is_left[list(set().union(*matches.slices))] = False
    return list(dict.fromkeys(network.scenario.slices[n].cell for n in np.flatnonzero(is_left)))


def drives_of(network: Network, loads: Sequence[MeasuredLoad]) -> list[Drive]:
    """Where two loads name a slice, the later one holds."""
    exports = [export_of(load) for load in loads]
    matched = [matches_of(network, *own) for own in zip(loads, exports, strict=True)]
    taken, kept = set[int](), list[list[set[int]]]()
    for matches in matched[::-1]:
        kept.insert(0, [own - taken for own in matches.slices])
        taken = taken.union(*matches.slices)
    # Loads that read one series, as with a shift for each provider, divide its bits between them.
    columns = [
        (own.path.resolve(), own.columns["volume"], load.sheet, load.where)
        for load, own in zip(loads, exports, strict=True)
    ]
    sharing = defaultdict[Any, set[int]](set)
    for column, export, slices in zip(columns, exports, kept, strict=True):
        for label, own in zip(export.labels, slices, strict=True):
            sharing[column, label] |= own
    return [
        _drive(network, load, export, matches, slices, [sharing[column, n] for n in export.labels])
        for load, export, matches, slices, column in zip(
            loads, exports, matched, kept, columns, strict=True
        )
    ]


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
                export.values[own] * scale / stated_mbps[sorted(sharing[own])].sum()
                for own in series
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
