"""The options of the control task's environments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from analytic.core.errors import InputError, check_choice
from ranslice_gym.tasks.control.actions import DIVISION_MODES
from ranslice_gym.tasks.control.observations import REPORTS
from ranslice_gym.tasks.control.rewards import REWARDS
from ranslice_gym.tasks.observations import COUNTS, LOADS, Part
from ranslice_gym.tasks.options import Options

OBSERVATIONS = {"counts": [COUNTS], "reports": [REPORTS]}


@dataclass(frozen=True)
class ControlOptions(Options):
    """See `RanSliceControlEnv` for their meaning."""

    observations: str = "counts"

    action_modes, rewards, split_rewards = DIVISION_MODES, REWARDS, REWARDS
    agent_keywords = ("action_mode", "observations", "observe_loads")
    observation_forms = (
        *({"observations": name} for name in OBSERVATIONS),
        {"observe_loads": True},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind of observations", self.observations, OBSERVATIONS)
        if self.observe_loads and self.observations != "counts":
            raise InputError('Reports have the offered volume, so observe_loads needs "counts".')

    @classmethod
    def implied(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        reads_reports = keywords.get("report_delay") or keywords.get("report_memory")
        return {"observations": "reports"} if reads_reports else {}

    @property
    def parts(self) -> list[Part]:
        return OBSERVATIONS[self.observations] + [LOADS] * bool(self.observe_loads)

    def check_environment(self) -> None:
        task, horizon_s = self.task, self.traffic.horizon_s
        if task.period_s > horizon_s:
            raise InputError(
                f"A period of {task.period_s:g} s is longer than an episode. Raise horizon_s from "
                f"{horizon_s:g}."
            )
        if REPORTS not in self.parts and (task.report_delay or task.report_memory):
            raise InputError('report_delay and report_memory need observations="reports".')
