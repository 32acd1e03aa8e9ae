"""What the tasks that decide once a period share."""

from abc import abstractmethod
from numbers import Real
from typing import Any, Self

from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError, check_count
from analytic.network import Network
from ranslice_gym.tasks.base import Task

_SHORTEST_PERIOD_S, _LONGEST_PERIOD_S = 1e-4, 1e6
_WARM_UP_PERIODS = 40
LONGEST_DELAY = 1_000


class PeriodicTask(Task):
    """A subclass declares `period_s`, `report_delay` and `report_memory` among its fields.

    Attributes:
        action_delay: Periods after which an action takes effect. A subclass may make it a field.
    """

    period_s: float
    report_delay: int
    report_memory: int
    is_periodic, action_delay = True, 0

    def __post_init__(self) -> None:
        if not is_between(self.period_s, _SHORTEST_PERIOD_S, _LONGEST_PERIOD_S):
            raise InputError(
                f"The period (period_s) must be a positive time, from {_SHORTEST_PERIOD_S:g} to "
                f"{_LONGEST_PERIOD_S:g} s, not {self.period_s!r}."
            )
        check_count("report_delay", self.report_delay, 0, LONGEST_DELAY)
        check_count("report_memory", self.report_memory, 0, 1_000_000)

    @property
    def settling_s(self) -> float:
        return self.period_s * (_WARM_UP_PERIODS + self.report_delay + self.action_delay)

    @abstractmethod
    def resources(self, network: Network) -> Any:
        """The `Resources` that it shares out."""

    @abstractmethod
    def for_fixed_decisions(self, period_s: float) -> Self:
        """With that period, and only the settings that matter to a decision that never changes."""

    @abstractmethod
    def report_height(self, network: Network) -> int:
        """The figures in one slice's report."""

    @abstractmethod
    def named_reports(self, reports: FloatArray) -> dict[str, FloatArray]:
        """`Snapshot.reports`, from an array of shape (states, figures, slices)."""


def is_between(value: object, least: float, most: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) <= most
