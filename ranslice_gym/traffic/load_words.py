"""What a heading says of a measured load: how it was scaled, and what of it is used."""

from collections.abc import Sequence

import numpy as np

from analytic.network import Network
from ranslice_gym.traffic.measured_factors import Drive, drives_of
from ranslice_gym.traffic.measured_load import MeasuredLoad, mbps_per_value, steps_on_days
from ranslice_gym.traffic.volumes.days import DAY_S


def load_words(network: Network, loads: Sequence[MeasuredLoad]) -> str:
    """Such as "the load of cells.csv as measured, without 2 days that it lacks"."""
    drives = [own for own in drives_of(network, loads) if own.driven]
    by_file: dict[str, list[Drive]] = {}
    for drive in drives:
        by_file.setdefault(drive.export.path.name, []).append(drive)
    words = " and ".join(
        f"the load of {name} {_scaling(own)}{_left_out(own)}" for name, own in by_file.items()
    )
    driven = sum(len(part.slices) for own in drives for part in own.driven)
    others = np.count_nonzero(network.arrival_rate) - driven
    return words + f", with {others:,} of the slices at their stated load" * bool(others)


def _scaling(drives: list[Drive]) -> str:
    factors, without_unit = [], []
    for drive in drives:
        if unit := mbps_per_value(drive.load, drive.export):
            factors += [own / unit for own in drive.scales if own]
        else:
            without_unit += [own for own in drive.scales if own]
    words = []
    if factors:
        words.append("as measured" if np.allclose(factors, 1) else f"scaled by {_span(factors)}")
    if without_unit:
        words.append(f"scaled by {_span(without_unit)} Mbit/s per unit, since it names no unit")
    return " and ".join(words)


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{own:.3g}" for own in (min(values), max(values))))


def _left_out(drives: list[Drive]) -> str:
    export, days = drives[0].export, drives[0].load.days
    words = f", on days {days}" if days else ""
    alike = [own.matches.slices for own in drives if own.export.labels == export.labels]
    is_used = np.array([any(slices) for slices in zip(*alike, strict=True)])
    is_lacking = steps_on_days(drives[0].load, export) & ~drives[0].chosen
    if lacking_s := export.step_s * is_lacking.sum():
        unit, unit_s = ("days", DAY_S) if lacking_s > DAY_S else ("hours", 3_600)
        words += f", without {lacking_s / unit_s:.3g} {unit} that it lacks"
    if unused := export.totals[~is_used].sum():
        words += f", without {unused / export.totals.sum():.0%} of its volume that drives no slice"
    return words
