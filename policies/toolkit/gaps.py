"""The gap from each task's baseline to its optimum, and the share that a policy closes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A figure with its uncertainty.

    Attributes:
        value: The figure.
        half_width: Half the width of its 95% confidence interval, in the same unit. None if it is
            exact, or comes from one replay.
    """

    value: float
    half_width: float | None = None


class OptimalityGap(ABC):
    optimal_cost: float
    lower_bound: float

    @property
    @abstractmethod
    def baseline_cost(self) -> float:
        """Where the gap begins."""

    def closed_by(self, cost: float, half_width: float | None = None) -> Estimate | None:
        """Find the share of the gap that a policy closes: 0 at the baseline, and 1 at the optimum.

        Args:
            cost: The policy's isolation cost.
            half_width: Half the width of that cost's confidence interval. None for an exact cost.

        Returns:
            The share, or None if the gap is under 0.1% of the optimum's cost.
        """
        gap = self.baseline_cost - self.optimal_cost
        if gap < 1e-3 * self.optimal_cost:
            return None
        return Estimate((self.baseline_cost - cost) / gap, half_width and half_width / gap)


@dataclass(frozen=True)
class Gap(OptimalityGap):
    """The optimality gap: the room for improvement on the paper's greedy lookup table (LT).

    Attributes:
        lt_cost: The LT's exact isolation cost.
        optimal_cost: The optimal policy's exact isolation cost.
        lower_bound: A proven bound: no policy costs less.
        idle: Whether that optimum may leave flows waiting. If not, it is work-conserving.
    """

    lt_cost: float
    optimal_cost: float
    lower_bound: float
    idle: bool

    @property
    def baseline_cost(self) -> float:
        """The isolation cost at which the gap begins: `lt_cost`."""
        return self.lt_cost


@dataclass(frozen=True)
class ControlGap(OptimalityGap):
    """The optimality gap in a periodic task: the room for improvement on "best-static".

    Attributes:
        best_static_cost: The exact isolation cost of the policy "best-static".
        optimal_cost: The optimal controller's exact isolation cost.
        lower_bound: A proven bound: no controller with this period costs less.
    """

    best_static_cost: float
    optimal_cost: float
    lower_bound: float

    @property
    def baseline_cost(self) -> float:
        """The isolation cost at which the gap begins: `best_static_cost`."""
        return self.best_static_cost
