"""A load that repeats: a scenario's daily load, and measured load in its place."""

from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.core.errors import InputError
from analytic.network import Network
from analytic.scenario.schema import DEFAULT_DAY_S
from analytic.scenario.validation import Scenario
from ranslice_gym.traffic.measured_factors import driven_slices
from ranslice_gym.traffic.measured_load import MeasuredLoad, chosen_rows, export_of
from ranslice_gym.traffic.schedule import SCHEDULE_ENTRY, Schedule, as_entries, mean_arrival_rates
from ranslice_gym.traffic.volumes.alignment import Timing, laid_out
from ranslice_gym.traffic.volumes.days import DAY_S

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
    exports, cycle_s, hour = [export_of(load) for load in measured], day_s, 0.0
    timings = [
        Timing(
            load.path,
            own.start,
            own.step_s,
            chosen_rows(load, own),
            3_600 * load.shift_h,
            load.speed_up or DAY_S / day_s,
        )
        for load, own in zip(measured, exports, strict=True)
    ]
    steps: list[tuple[FloatArray, IntArray]] = []
    if measured:
        start, cycle_s, steps = laid_out(timings)
        day_s, hour = DAY_S / timings[0].speed_up, start.hour + start.minute / 60
    daily = {
        provider.name: _repeated(provider.daily_load, day_s, hour, cycle_s)
        for provider in scenario.providers
    }
    entries = [daily[slice_.provider] for slice_ in scenario.slices]
    for load, export, timing, (time_s, rows) in zip(measured, exports, timings, steps, strict=True):
        for slices, factors in driven_slices(network, load, export):
            own = _closed(time_s, factors[timing.chosen][rows], cycle_s)
            for index in slices:
                entries[index] = own
    return Schedule(entries, replays=False, start_s=None, cycle_s=cycle_s)


def mean_offered_mbps(network: Network, cycle: Schedule | None) -> float:
    rates = mean_arrival_rates(cycle, network.arrival_rate, cycle.cycle_s if cycle else 1.0)
    return float(rates @ network.flow_size_mbit)


def repeating(profile: Schedule, cycle_s: float) -> Schedule:
    """A load profile that begins again after `cycle_s`."""
    kept = {id(own): own[own["time_s"] < cycle_s] for own in profile.distinct_entries()}
    closed = {
        key: _closed(own["time_s"], own["value"], cycle_s) if len(own) else own
        for key, own in kept.items()
    }
    return Schedule([closed[id(own)] for own in profile.entries], False, None, cycle_s)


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
