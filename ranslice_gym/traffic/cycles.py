"""A load that repeats: a scenario's daily load, and measured load in its place."""

from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, Records
from analytic.core.errors import InputError, check_choice
from analytic.network import Network
from analytic.scenario.schema import DEFAULT_DAY_S, speller
from analytic.scenario.validation import Scenario
from ranslice_gym.traffic.measured_load import DAY_S, MeasuredLoad
from ranslice_gym.traffic.schedule import SCHEDULE_ENTRY, Schedule, as_entries

_MAX_ENTRIES = 2_000_000


def has_daily_load(scenario: Scenario) -> bool:
    return any(provider.daily_load for provider in scenario.providers)


def at_constant_load(scenario: Scenario) -> Scenario:
    providers = tuple(p.model_copy(update={"daily_load": None}) for p in scenario.providers)
    return scenario.model_copy(update={"providers": providers})


def cycle_schedule(network: Network, measured: Sequence[MeasuredLoad] = ()) -> Schedule | None:
    """None if the load is constant. Episodes begin at a random time."""
    scenario, day_s = network.scenario, network.scenario.day_s or DEFAULT_DAY_S
    if not measured and not has_daily_load(scenario):
        return None
    driven = [_driven_slices(network, load) for load in measured]
    series = [_factors(network, *each, day_s) for each in zip(measured, driven, strict=True)]
    cycle_s, hour = day_s, 0.0
    if measured:
        cycle_s = len(series[0][0]) * series[0][1]
        for load, (factors, step_s) in zip(measured, series, strict=True):
            if abs(len(factors) * step_s - cycle_s) > step_s + series[0][1]:
                raise InputError(
                    f"{load.path}: it lasts {len(factors) * step_s:g} simulated seconds, and "
                    f"{measured[0].path} lasts {cycle_s:g}. Give them the same days and speed_up."
                )
        day_s, hour = DAY_S / (measured[0].speed_up or DAY_S / day_s), measured[0].first_hour()
    daily = {
        provider.name: _repeated(provider.daily_load, day_s, hour, cycle_s)
        for provider in scenario.providers
    }
    entries = [daily[slice_.provider] for slice_ in scenario.slices]
    for slices, (factors, _) in zip(driven, series, strict=True):
        own = _closed(np.arange(len(factors)) * cycle_s / len(factors), factors, cycle_s)
        entries = [
            own if is_driven else old for is_driven, old in zip(slices, entries, strict=True)
        ]
    return Schedule(entries, replays=False, start_s=None, cycle_s=cycle_s)


def repeating(profile: Schedule, cycle_s: float) -> Schedule:
    """A load profile that begins again after `cycle_s`."""
    kept = {id(own): own[own["time_s"] < cycle_s] for own in profile.distinct_entries()}
    closed = {
        key: _closed(own["time_s"], own["value"], cycle_s) if len(own) else own
        for key, own in kept.items()
    }
    return Schedule([closed[id(own)] for own in profile.entries], False, None, cycle_s)


def _driven_slices(network: Network, load: MeasuredLoad) -> BoolArray:
    driven = network.arrival_rate > 0
    for key in ("provider", "cell"):
        if (name := getattr(load, key)) is not None:
            names = [getattr(slice_, key) for slice_ in network.scenario.slices]
            name = speller(names)(str(name))
            check_choice(f"{key} in measured_load", name, dict.fromkeys(names))
            driven &= np.array(names) == name
    if not driven.any():
        raise InputError(f"{load.path}: the slices that it would drive have no traffic to scale.")
    return driven


def _factors(
    network: Network, load: MeasuredLoad, driven: BoolArray, day_s: float
) -> tuple[FloatArray, float]:
    """The factor on the stated load in each row, and a row's simulated seconds."""
    whole, chosen = load.volumes()
    scale = 1 / whole.values.mean()
    if load.peak_utilisation is not None:
        offered_mbps = (network.arrival_rate * network.flow_size_mbit)[driven].sum()
        capacity_mbps = (network.channel_count * network.clear_rate_mbps)[driven].sum()
        scale = load.peak_utilisation * capacity_mbps / offered_mbps / whole.values.max()
    return chosen * scale, whole.step_s / (load.speed_up or DAY_S / day_s)


def _repeated(daily: Sequence[float] | None, day_s: float, hour: float, cycle_s: float) -> Records:
    if daily is None:
        return np.zeros(0, SCHEDULE_ENTRY)
    step_s, first = day_s / len(daily), hour / 24 * len(daily)
    if cycle_s / step_s > _MAX_ENTRIES:
        raise InputError(f"daily_load would change over {_MAX_ENTRIES:,} times. Use fewer days.")
    steps = np.arange(int(first), first + cycle_s / step_s - 1e-9, dtype=np.int64)
    return _closed((steps - first).clip(0) * step_s, np.take(daily, steps, mode="wrap"), cycle_s)


def _closed(time_s: FloatArray, factors: FloatArray, cycle_s: float) -> Records:
    mean = np.diff(time_s, append=cycle_s) @ factors / cycle_s
    return as_entries(np.append(time_s, cycle_s), np.abs(np.append(factors, mean)))
