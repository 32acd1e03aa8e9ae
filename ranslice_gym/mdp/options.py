"""The arguments that every form of the environment takes."""

import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from analytic.core.errors import (
    InputError,
    InputTypeError,
    ResultWarning,
    check_choice,
    unknown_name,
)
from analytic.network import Network
from analytic.scenario.loading import ScenarioSource
from analytic.scenario.validation import Scenario
from ranslice_gym.mdp.actions import ACTION_MODES, ActionMode
from ranslice_gym.mdp.observations import Observer
from ranslice_gym.mdp.rewards import REFERENCES, RewardFunction, RewardTables, reward_tables
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.traffic.cycles import cycle_schedule
from ranslice_gym.traffic.measured_load import MeasuredLoadSource, measured_loads
from ranslice_gym.traffic.schedule import Schedule
from ranslice_gym.traffic.traces import LoadProfile, profile_schedule, replay_schedule, window

DEFAULT_SCENARIO = "paper-single"


@dataclass(frozen=True)
class TaskOptions(FlowModel, ABC):
    """What both tasks take. See `RanSliceEnv` for the meaning."""

    action_mode: str = "scores"
    reward: Any = "cost"
    horizon_s: float = 200.0
    observe_loads: bool = False
    vary_loads: bool = False
    load_profile: LoadProfile | None = None
    arrivals: str | os.PathLike[str] | None = None
    trace_start_s: float | str | None = None
    measured_load: MeasuredLoadSource | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.horizon_s, Real) or not 0 < self.horizon_s < math.inf:
            raise InputError(
                f"The seconds of an episode (horizon_s) must be positive, not {self.horizon_s}."
            )
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool and value not in (True, False):
                raise InputError(f"{field.name} must be True or False, not {value!r}.")
        if self.arrivals is not None and (
            self.vary_loads or self.load_profile is not None or self.flow_sizes != "exponential"
        ):
            raise InputError(
                "arrivals fixes every flow's time and size, so it cannot go with vary_loads, "
                "load_profile or flow_sizes."
            )
        if measured_loads(self.measured_load) and (
            self.vary_loads or self.load_profile is not None or self.arrivals is not None
        ):
            raise InputError(
                "measured_load sets the load, so it cannot go with vary_loads, load_profile or "
                "arrivals."
            )
        if self.arrivals is not None and not isinstance(self.arrivals, str | os.PathLike):
            raise InputTypeError(f"arrivals must be a CSV file's path, not {type(self.arrivals)}.")
        self._check_trace_start()

    @property
    @abstractmethod
    def observer(self) -> Observer:
        """The layout of an observation."""

    @abstractmethod
    def actions(self, network: Network, idle: bool) -> ActionMode:
        """The action space, and how its actions become scores."""

    @property
    def task(self) -> ControlTask | None:
        return None

    @property
    def idles(self) -> bool:
        return False

    def applied_to(self, scenario: ScenarioSource) -> ScenarioSource:
        return scenario

    def tables_for(self, scenario: Scenario) -> Any:
        """What the reward needs at another load."""
        return None

    def schedule(self, network: Network) -> Schedule | None:
        if self.load_profile is not None:
            return self.windowed(profile_schedule(network, self.load_profile))
        if self.arrivals is None:
            return self.windowed(cycle_schedule(network, measured_loads(self.measured_load)))
        if self.observe_loads:
            message = f"{self.arrivals}: observe_loads shows the scenario's loads, not a trace's."
            warnings.warn(message, ResultWarning, stacklevel=2)
        return replay_schedule(network, self.arrivals, self.horizon_s, self.trace_start_s)

    def windowed(self, schedule: Schedule | None) -> Schedule | None:
        """The schedule from `trace_start_s` on."""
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

    def _check_trace_start(self) -> None:
        start_s: Any = self.trace_start_s
        is_time = start_s is None or (isinstance(start_s, Real) and 0 <= float(start_s) < math.inf)
        if not is_time and not (isinstance(start_s, str) and start_s == "random"):
            raise InputError(
                f'trace_start_s must be seconds into the trace, 0 or more, or "random", '
                f"not {start_s!r}."
            )


@dataclass(frozen=True)
class Options(TaskOptions):
    """See `RanSliceEnv` for their meaning."""

    reward: str | RewardFunction = "isolation"
    idle: bool = False
    observe_channels: bool = False
    credit: bool = False
    reassignment_cost: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("action_mode", self.action_mode, ACTION_MODES)
        if not callable(self.reward):
            check_choice("reward", self.reward, REFERENCES)
        price = self.reassignment_cost
        if isinstance(price, bool) or not isinstance(price, Real) or not 0 <= price < math.inf:
            raise InputError(f"reassignment_cost must be a number, 0 or more, not {price!r}.")
        if price and self.action_mode == "placement":
            raise InputError(
                'action_mode="placement" never reassigns, so it takes no reassignment_cost.'
            )

    @property
    def idles(self) -> bool:
        return bool(self.idle)

    def actions(self, network: Network, idle: bool) -> ActionMode:
        return ACTION_MODES[self.action_mode](network, idle)

    def tables_for(self, scenario: Scenario) -> RewardTables:
        return reward_tables((scenario,), self.reference)

    @property
    def reference(self) -> str:
        """The named reward that the kernel pays. A reward function replaces it afterwards."""
        return self.reward if isinstance(self.reward, str) else "cost"

    @property
    def observer(self) -> Observer:
        places = self.action_mode == "placement"
        return Observer(bool(self.observe_channels or places), places, bool(self.observe_loads))


def parse_options(arguments: dict[str, Any], callers_own: Sequence[str] = ()) -> Options:
    """`callers_own` are the other keywords that the caller takes, for the advice after a typo."""
    check_keywords(Options, arguments, callers_own)
    return Options(**arguments)


def check_keywords(kind: type, arguments: dict[str, Any], callers_own: Sequence[str]) -> None:
    known = [field.name for field in fields(kind)]
    for name in arguments:
        if name not in known:
            choices = [c for c in ("scenario", *known, "render_mode", *callers_own) if c != name]
            # TorchRL tries keywords, and drops one if it finds Python's own words in the error.
            raise InputTypeError(
                f"got an unexpected keyword argument '{name}': "
                + unknown_name("environment option", name, choices)
            )
