"""Where the traffic comes from: stated loads, a daily or measured cycle, or a trace."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from analytic import InputError, Network, Scenario, load_scenario
from analytic.core.arrays import FloatArray, Records
from analytic.network.scenario.schema import DEFAULT_DAY_S
from ranslice_gym.settings import check_fields
from ranslice_gym.traffic import traces
from ranslice_gym.traffic.days import DAY_S, Layout, Timing, laid_out
from ranslice_gym.traffic.measured_factors import drives_of, warn_of_unmatched
from ranslice_gym.traffic.measured_load import MeasuredLoad, MeasuredLoadSource, measured_loads
from ranslice_gym.traffic.schedule import SCHEDULE_ENTRY, Schedule, as_entries, mean_arrival_rates
from ranslice_gym.traffic.traces import ArrivalColumns, ArrivalsSource, LoadProfile

_MAX_ENTRIES = 2_000_000


def has_daily_load(scenario: Scenario) -> bool:
    return any(provider.daily_load for provider in scenario.providers)


def at_constant_load(scenario: Scenario) -> Scenario:
    providers = tuple(p.model_copy(update={"daily_load": None}) for p in scenario.providers)
    return scenario.model_copy(update={"providers": providers})


def at_measured_load(network: Network, measured: MeasuredLoadSource | None) -> Network:
    """With the measured mean as the stated load, which the isolation cost is measured against.

    A provider that a file drives only in part must keep its load, for the sake of the other part.
    """
    drives = [drive for drive in drives_of(network, measured_loads(measured)) if drive.is_measured]
    scenario, stated_mbps = network.scenario, network.arrival_rate * network.flow_size_mbit
    slices = [index for drive in drives for part in drive.driven for index in part.slices]
    providers = {scenario.slices[index].provider for index in slices}
    is_theirs = np.array([s.provider in providers for s in scenario.slices]) & (stated_mbps > 0)
    if not slices or is_theirs.sum() > len(slices):
        return network
    factor = sum(drive.mean_mbps for drive in drives) / stated_mbps[slices].sum()
    if not factor or math.isclose(factor, 1):
        return network
    loads = {p.name: factor * p.arrival_rate for p in scenario.providers if p.name in providers}
    return Network(load_scenario(scenario, loads=loads))


def cycle_schedule(network: Network, measured: Sequence[MeasuredLoad] = ()) -> Schedule | None:
    """None if the load is constant. Episodes begin at a random time."""
    scenario, day_s = network.scenario, network.scenario.day_s or DEFAULT_DAY_S
    if not measured and not has_daily_load(scenario):
        return None
    drives, layout = drives_of(network, measured), Layout([(0.0, day_s)], day_s, [])
    timings = []
    for load, export, _, chosen, *_ in drives:
        shift_s, speed_up = 3_600 * load.shift_h, load.speed_up or DAY_S / day_s
        timings.append(Timing(load.path, export.start, export.step_s, chosen, shift_s, speed_up))
    if measured:
        layout, day_s = laid_out(timings), DAY_S / timings[0].speed_up
    daily = {p.name: _repeated(p.daily_load, day_s, layout) for p in scenario.providers}
    entries = [daily[slice_.provider] for slice_ in scenario.slices]
    for drive, (time_s, rows) in zip(drives, layout.steps, strict=True):
        warn_of_unmatched(network, drive)
        for slices, factors in drive.driven:
            steps = _closed(time_s, factors[drive.chosen][rows], layout.cycle_s)
            for index in slices:
                entries[index] = steps
    return Schedule(entries, False, None, layout.cycle_s, day_s, tuple(layout.stretches))


def mean_offered_mbps(network: Network, cycle: Schedule | None) -> float:
    rates = mean_arrival_rates(cycle, network.arrival_rate, cycle.cycle_s if cycle else 1.0)
    return float(rates @ network.flow_size_mbit)


def _repeating(profile: Schedule, cycle_s: float) -> Schedule:
    """A load profile that begins again after `cycle_s`."""
    kept = {id(steps): steps[steps["time_s"] < cycle_s] for steps in profile.distinct_entries()}
    closed = {
        key: _closed(steps["time_s"], steps["value"], cycle_s) if len(steps) else steps
        for key, steps in kept.items()
    }
    return Schedule([closed[id(steps)] for steps in profile.entries], False, None, cycle_s)


def _repeated(daily: Sequence[float] | None, day_s: float, layout: Layout) -> Records:
    if daily is None:
        return np.zeros(0, SCHEDULE_ENTRY)
    step_s, begins_s, factors, passed_s = day_s / len(daily), [], [], 0.0
    if layout.cycle_s / step_s > _MAX_ENTRIES:
        raise InputError(f"daily_load would change over {_MAX_ENTRIES:,} times. Use fewer days.")
    for hour, length_s in layout.stretches:
        first = hour / 24 * len(daily)
        steps = np.arange(int(first), first + length_s / step_s - 1e-9, dtype=np.int64)
        begins_s.append(passed_s + (steps - first).clip(0) * step_s)
        factors.append(np.take(daily, steps, mode="wrap"))
        passed_s += length_s
    return _closed(np.concatenate(begins_s), np.concatenate(factors), layout.cycle_s)


def _closed(time_s: FloatArray, factors: FloatArray, cycle_s: float) -> Records:
    mean = np.diff(time_s, append=cycle_s) @ factors / cycle_s
    return as_entries(np.append(time_s, cycle_s), np.abs(np.append(factors, mean)))


@dataclass(frozen=True)
class Traffic:
    """See `RanSliceEnv` for their meaning."""

    horizon_s: float = 200.0
    vary_loads: bool = False
    load_profile: LoadProfile | None = None
    arrivals: ArrivalsSource | None = None
    trace_start_s: float | str | None = None
    measured_load: MeasuredLoadSource | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if not isinstance(self.arrivals, str | os.PathLike | ArrivalColumns | None):
            object.__setattr__(self, "arrivals", ArrivalColumns(self.arrivals))
        is_given = {
            "measured_load": bool(self.measured),
            "arrivals": self.arrivals is not None,
            "load_profile": self.load_profile is not None,
            "vary_loads": self.vary_loads,
        }
        sources = [name for name in is_given if is_given[name]]
        if len(sources) > 1 and sources[0] != "load_profile":
            raise InputError(f"{sources[0]} sets the traffic, so it cannot go with {sources[1]}.")

    @property
    def measured(self) -> tuple[MeasuredLoad, ...]:
        return measured_loads(self.measured_load)

    def is_constant(self, scenario: Scenario) -> bool:
        """Whether arrivals are Poisson at the stated loads."""
        is_scheduled = self.load_profile is not None or self.arrivals is not None
        return not (is_scheduled or self.measured or has_daily_load(scenario))

    def schedule(self, network: Network) -> Schedule | None:
        """The whole of it, or None for a constant load."""
        if self.load_profile is not None:
            return traces.profile_schedule(network, self.load_profile)
        if self.arrivals is not None:
            return traces.whole_trace(network, self.arrivals)
        return cycle_schedule(network, self.measured)

    def cycle(self, network: Network) -> Schedule | None:
        """The load in the long run, in which a profile begins again after each `horizon_s`."""
        schedule = self.schedule(network)
        if schedule and not schedule.cycle_s:
            return _repeating(schedule, self.horizon_s)
        return schedule

    def windowed(self, schedule: Schedule | None) -> Schedule | None:
        """An episode's part of the schedule, from `trace_start_s` on."""
        start_s = self.trace_start_s
        if schedule and self.arrivals is not None:
            return traces.window(schedule, self.arrivals, self.horizon_s, start_s)
        if schedule and schedule.cycle_s:
            start_s = None if start_s is None or start_s == "random" else float(start_s)
            if start_s is not None and start_s >= schedule.cycle_s:
                raise InputError(
                    f"trace_start_s must be below {schedule.cycle_s:g} s, after which the load "
                    f"repeats, not {start_s:g}."
                )
            return schedule._replace(start_s=start_s)
        if start_s is not None:
            raise InputError(
                "trace_start_s chooses a window of a trace, so it needs arrivals, measured_load or "
                "a scenario with a daily_load."
            )
        return schedule
