"""The arguments that every form of the control environment takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from analytic.core.errors import InputError, check_choice
from analytic.network import Network
from analytic.scenario.loading import ScenarioSource, load_scenario
from ranslice_gym.control.actions import DIVISION_MODES, DivisionMode
from ranslice_gym.control.reports import ReportObserver
from ranslice_gym.control.rewards import REWARDS, PeriodReward
from ranslice_gym.mdp.observations import Observer
from ranslice_gym.mdp.options import TaskOptions, check_keywords
from ranslice_gym.sim.control_task import DEFAULT_PERIOD_S, ControlTask

DEFAULT_CONTROL_SCENARIO = "two-cells"
OBSERVATIONS = ("counts", "reports")

Limit = int | Mapping[str, int] | None


@dataclass(frozen=True)
class ControlOptions(TaskOptions):
    """See `RanSliceControlEnv` for their meaning."""

    reward: str | PeriodReward = "cost"
    period_s: float = DEFAULT_PERIOD_S
    reslice: bool = True
    observations: str = "counts"
    report_delay: int = 0
    report_memory: int = 0
    min_channels: Limit = None
    max_channels: Limit = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("action_mode", self.action_mode, DIVISION_MODES)
        check_choice("kind of observations", self.observations, OBSERVATIONS)
        if not callable(self.reward):
            check_choice("reward", self.reward, REWARDS)
        if self.task.period_s > self.horizon_s:
            raise InputError(
                f"A period of {self.period_s:g} s is longer than an episode. Raise horizon_s from "
                f"{self.horizon_s:g}."
            )
        if self.observations == "counts" and (self.report_delay or self.report_memory):
            raise InputError('report_delay and report_memory need observations="reports".')
        if self.observations == "reports" and self.observe_loads:
            raise InputError('Reports have the offered volume, so observe_loads needs "counts".')

    @property
    def task(self) -> ControlTask:
        return ControlTask(self.period_s, self.reslice, self.report_delay, self.report_memory)

    @property
    def observer(self) -> Observer:
        if self.observations == "reports":
            return ReportObserver(memory=self.report_memory)
        return Observer(loads=bool(self.observe_loads))

    def actions(self, network: Network, idle: bool = False) -> DivisionMode:
        return DIVISION_MODES[self.action_mode](self.task.resources(network))

    def applied_to(self, scenario: ScenarioSource) -> ScenarioSource:
        """With the limits written into its slices."""
        if self.min_channels is None and self.max_channels is None:
            return scenario
        document = load_scenario(scenario).to_mapping()
        for key in ("min_channels", "max_channels"):
            limit, slices = getattr(self, key), {own["name"]: own for own in document["slices"]}
            by_name = limit if isinstance(limit, Mapping) else dict.fromkeys(slices, limit)
            for name, value in by_name.items() if limit is not None else ():
                check_choice(f"slice in {key}", name, slices)
                slices[name][key] = value
        return document


def parse_control_options(
    arguments: dict[str, Any], callers_own: Sequence[str] = ()
) -> ControlOptions:
    check_keywords(ControlOptions, arguments, callers_own)
    return ControlOptions(**arguments)
