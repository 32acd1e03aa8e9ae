"""The options that the periodic tasks' environments share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from analytic.core.errors import InputError, check_choice
from ranslice_gym.tasks.observations import COUNTS, LOADS, Part
from ranslice_gym.tasks.options import Options
from ranslice_gym.tasks.periodic.rewards import REWARDS


@dataclass(frozen=True)
class PeriodicOptions(Options):
    """See the environments for their meaning.

    Attributes:
        observation_kinds: The parts that each value of `observations` stands for.
        report_settings: The task's settings that only matter to whoever reads reports.
    """

    observations: str = "counts"

    observation_kinds: ClassVar[Mapping[str, list[Part]]]
    report_settings: ClassVar[tuple[str, ...]] = ("report_delay", "report_memory")
    rewards, split_rewards = REWARDS, REWARDS
    agent_keywords = ("action_mode", "observations", "observe_loads")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind of observations", self.observations, self.observation_kinds)
        if self.observe_loads and self.observations != "counts":
            raise InputError('Reports show the traffic, so observe_loads needs "counts".')

    @classmethod
    def implied(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        reads_reports = any(keywords.get(name) for name in cls.report_settings)
        return {"observations": "reports"} if reads_reports else {}

    @property
    def parts(self) -> list[Part]:
        return self.observation_kinds[self.observations] + [LOADS] * bool(self.observe_loads)

    def check_environment(self) -> None:
        task, horizon_s = self.task, self.traffic.horizon_s
        if task.period_s > horizon_s:
            raise InputError(
                f"A period of {task.period_s:g} s is longer than an episode. Raise horizon_s from "
                f"{horizon_s:g}."
            )
        if set(self.parts) <= {COUNTS, LOADS} and self.implied(vars(task)):
            *others, last = self.report_settings
            raise InputError(f'{", ".join(others)} and {last} need observations="reports".')
