"""What a periodic controller shares out, as solvers and searches see it.

A *decision* holds for one period: a division of the channels, or quotas. It is a named tuple of
arrays with a row per state, from which its method `rows` picks some.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.network.network import Network, carriers


class _Rows(Protocol):
    def rows(self, rows: IntArray | slice | list[int]) -> Self: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...


Decision = TypeVar("Decision", bound=_Rows)


class Resources(ABC, Generic[Decision]):
    """A network whose cells each pool their spectrum: the `cell_names`, those with a slice.

    Here `decision` has one row, `flows` has a row per state, and `probability` weighs those.

    Attributes:
        settings: The task's settings that it was made for.
        fastest_rates: The flows per second that no slice ever completes more than.
        simpler_policy: What to use where the optimum is out of reach.
        work_per_rate: What a service rate costs, in jumps of a chain.
    """

    decision_type: Callable[..., Decision]
    simpler_policy: ClassVar[str]
    work_per_rate: ClassVar[int] = 0
    settings: dict[str, float]
    decisions_in_words: str
    fastest_rates: FloatArray

    def __init__(self, network: Network) -> None:
        used, self.pool_of_slice = np.unique(carriers(network)[0], return_inverse=True)
        self.network, self.cell_names = network, [network.scenario.cells[n].name for n in used]

    @abstractmethod
    def own_decision(self) -> Decision:
        """The scenario's."""

    @abstractmethod
    def work_per_flow(self, is_located: bool) -> float:
        """What a flow costs to simulate, against one whose rates come from tables."""

    @abstractmethod
    def service_rates(self, decision: Decision, flows: IntArray) -> FloatArray:
        """Flows per second that each slice completes, shape (states, slices)."""

    @abstractmethod
    def scores(self, decisions: Decision) -> FloatArray:
        """The actions that give these decisions."""

    @property
    @abstractmethod
    def decision_count(self) -> int:
        """The rows of `every_decision`. It is quick however many they are."""

    @property
    @abstractmethod
    def every_decision(self) -> Decision:
        """One of each effect. The earlier ones win ties."""

    def after(self, decisions: Decision) -> "Resources[Decision]":
        """What is shared out once each of these has been taken, if that leaves a lasting change."""
        return self

    def every_fixed_decision(self) -> Decision:
        """Those that a policy may keep for ever."""
        return self.every_decision

    @abstractmethod
    def groups(self, decision: Decision | None) -> Sequence[IntArray]:
        """Sets of slices that do not affect each other while it holds. None stands for any."""

    @abstractmethod
    def most_served(self, decision: Decision) -> IntArray:
        """The flows of each slice that can transmit at once."""

    @abstractmethod
    def extra_width(
        self, decision: Decision, flows: IntArray, probability: FloatArray
    ) -> FloatArray:
        """`Occupancy.extra_width`, by slice."""

    @abstractmethod
    def held(self, decision: Decision) -> FloatArray:
        """`Occupancy.held`, by slice."""

    def moves_per_second(
        self, decision: Decision, flows: IntArray, probability: FloatArray
    ) -> float:
        """Channels that are taken from their flows within a period."""
        return 0.0

    def moves_at_decisions(
        self, table: Decision, flows: IntArray
    ) -> Callable[[Decision], FloatArray]:
        """From the last period's decision to the channels that `table` moves in each state."""
        return lambda decision: np.zeros(len(flows))
