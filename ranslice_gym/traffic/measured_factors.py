"""From a file's volumes to factors on the stated loads of a network's slices."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, ResultWarning, check_choice
from analytic.network import Network
from analytic.scenario.schema import speller
from ranslice_gym.traffic.measured_load import MeasuredLoad
from ranslice_gym.traffic.volumes.matching import Matches, match_series, some_of
from ranslice_gym.traffic.volumes.series import Export


class Driven(NamedTuple):
    """Slices that follow the same series, and the factor on their load in each row of the file."""

    slices: IntArray
    factors: FloatArray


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


def driven_slices(network: Network, load: MeasuredLoad, export: Export) -> list[Driven]:
    """The file sets how the driven slices' traffic is divided, unless each is scaled on its own."""
    matches, offered_mbps = (
        matches_of(network, load, export),
        network.arrival_rate * network.flow_size_mbit,
    )
    series_of, groups = defaultdict(list), defaultdict(list)
    for series, slices in enumerate(matches.slices):
        for index in slices:
            series_of[index].append(series)
    for index in sorted(series_of):
        groups[tuple(series_of[index])].append(index)
    if not groups:
        raise InputError(f"{load.path}: the slices that it would drive have no traffic to scale.")
    _report(network, load, matches)
    used = sorted({series for own in groups for series in own})
    if not export.values[used].any():
        raise InputError(f"{load.path}: every volume of the series that match is zero.")
    driven, found = np.array(sorted(series_of)), []
    scale = _scale(network, load, driven, export.values[used].sum(axis=0))
    for own, members in groups.items():
        if load.scale_each:
            volumes = export.values[list(own)].sum(axis=0)
            factors = (
                volumes * _scale(network, load, np.array(members), volumes)
                if volumes.any()
                else volumes
            )
        else:
            shares = [
                offered_mbps[driven].sum() / offered_mbps[sorted(matches.slices[n])].sum()
                for n in own
            ]
            factors = (export.values[list(own)] * np.c_[shares]).sum(axis=0) * scale
        found.append(Driven(np.array(members), factors))
    return found


def _scale(network: Network, load: MeasuredLoad, slices: IntArray, volumes: FloatArray) -> float:
    if load.peak_utilisation is None:
        return 1 / volumes.mean()
    offered_mbps = (network.arrival_rate * network.flow_size_mbit)[slices].sum()
    capacity_mbps = (network.channel_count * network.clear_rate_mbps)[slices].sum()
    return load.peak_utilisation * capacity_mbps / offered_mbps / volumes.max()


def _allowed_slices(network: Network, load: MeasuredLoad) -> BoolArray:
    allowed = network.arrival_rate > 0
    for key in ("provider", "cell"):
        if (name := getattr(load, key)) is not None:
            names = [getattr(slice_, key) for slice_ in network.scenario.slices]
            name = speller(names)(str(name))
            check_choice(f"{key} in measured_load", name, dict.fromkeys(names))
            allowed &= np.array(names) == name
    return allowed


def _report(network: Network, load: MeasuredLoad, matches: Matches) -> None:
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
