"""The options that say where the traffic comes from."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from typing import Any

from analytic.core.errors import InputError, InputTypeError
from analytic.network import Network
from analytic.scenario.validation import Scenario
from ranslice_gym.traffic.cycles import cycle_schedule, has_daily_load, repeating
from ranslice_gym.traffic.measured_load import MeasuredLoad, MeasuredLoadSource, measured_loads
from ranslice_gym.traffic.schedule import Schedule
from ranslice_gym.traffic.traces import LoadProfile, profile_schedule, whole_trace, window


@dataclass(frozen=True)
class Traffic:
    """See `RanSliceEnv` for their meaning."""

    horizon_s: float = 200.0
    vary_loads: bool = False
    load_profile: LoadProfile | None = None
    arrivals: str | os.PathLike[str] | None = None
    trace_start_s: float | str | None = None
    measured_load: MeasuredLoadSource | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.horizon_s, Real) or not 0 < self.horizon_s < math.inf:
            raise InputError(
                f"The seconds of an episode (horizon_s) must be positive, not {self.horizon_s}."
            )
        sources = {"measured_load": self.measured, "arrivals": self.arrivals is not None}
        sources |= {"load_profile": self.load_profile is not None, "vary_loads": self.vary_loads}
        first, second, *_ = [*filter(sources.get, sources), None, None]
        if second and first != "load_profile":
            raise InputError(f"{first} sets the traffic, so it cannot go with {second}.")
        if self.arrivals is not None and not isinstance(self.arrivals, str | os.PathLike):
            raise InputTypeError(f"arrivals must be a CSV file's path, not {type(self.arrivals)}.")
        start_s: Any = self.trace_start_s
        is_time = start_s is None or (isinstance(start_s, Real) and 0 <= float(start_s) < math.inf)
        if not is_time and not (isinstance(start_s, str) and start_s == "random"):
            raise InputError(
                f'trace_start_s must be seconds into the trace, 0 or more, or "random", '
                f"not {start_s!r}."
            )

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
            return profile_schedule(network, self.load_profile)
        if self.arrivals is not None:
            return whole_trace(network, self.arrivals)
        return cycle_schedule(network, self.measured)

    def cycle(self, network: Network) -> Schedule | None:
        """The load in the long run, in which a profile begins again after each `horizon_s`."""
        schedule = self.schedule(network)
        return (
            repeating(schedule, self.horizon_s) if schedule and not schedule.cycle_s else schedule
        )

    def windowed(self, schedule: Schedule | None) -> Schedule | None:
        """An episode's part of the schedule, from `trace_start_s` on."""
        start_s = self.trace_start_s
        if schedule and self.arrivals is not None:
            return window(schedule, self.arrivals, self.horizon_s, start_s)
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
