"""The coverage map: the one seam between geometry and everything else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

from analytic.core.arrays import FloatArray, IntArray
from analytic.scenario.geometry import ComplexArray
from analytic.scenario.schema import Provider

# As many as make the standard layout of 57 sectors complete.
MAX_NEIGHBOURS = 56


class BackgroundInterference(NamedTuple):
    """The cells beyond a cell's neighbours, lumped into one interferer.

    Attributes:
        interference: Their power over the signal at each location, while all of them transmit.
        shares: Each cell's part in that. It is 0 for the neighbours.
    """

    interference: FloatArray
    shares: FloatArray


class Locations(NamedTuple):
    """A quadrature over the users of one cell.

    Attributes:
        points_m: Where they are, as x + iy from the cell's base station.
        weights: The share of the users that each stands for.
        relative_loss: The cell's coupling loss there, over the log-distance law's at 1 km.
        relative_gains: From links to their gains over the cell's own, shape (links, points).
        background: The cells that have no link, if they were asked for.
    """

    points_m: ComplexArray
    weights: FloatArray
    relative_loss: FloatArray
    relative_gains: Callable[[ComplexArray], FloatArray]
    background: BackgroundInterference | None = None


class Coupling(NamedTuple):
    """How much each cell, at full overlap, lengthens a flow of another, to first order.

    Attributes:
        alone: While no other cell transmits.
        ranking, at_full_load: Two independent estimates for while all do. Cells that were picked
            as weak by one would be underrated by the same one.
    """

    alone: FloatArray
    ranking: FloatArray
    at_full_load: FloatArray


class Survey(NamedTuple):
    """A sample of locations, to draw a map from.

    Attributes:
        weights: The area that each stands for.
        serving: The serving cell's index, or -1 in a coverage hole.
        sinr_db: From the strongest cell, while every cell transmits on the same frequency.
        coupling_gain_db: From the strongest cell, antenna included.
    """

    points_m: ComplexArray
    weights: FloatArray
    serving: IntArray
    sinr_db: FloatArray
    coupling_gain_db: FloatArray


class CoverageMap(ABC):
    """User locations, each with a weight, a serving cell and a gain from each cell that matters.

    Attributes:
        uncovered_share: The share of evenly spread users who have no coverage.
        gain_exponent: If not 0, a gain at any location follows from the log-distance law with this
            exponent, so flow-level fidelity needs none stored.
    """

    uncovered_share: float = 0.0
    gain_exponent: float = 0.0

    @abstractmethod
    def cell_shares(self, provider: Provider) -> FloatArray:
        """The share of the provider's covered users that each cell serves."""

    @abstractmethod
    def population(self, provider: Provider, cell: int) -> Hashable:
        """Equal for any two providers and cells whose `locations` are the same."""

    @abstractmethod
    def links(self, cell: int, interferers: IntArray) -> ComplexArray:
        """A label for each interfering cell. Within a population, equal labels have equal gains."""

    @abstractmethod
    def locations(
        self, provider: Provider, cell: int, links: ComplexArray, background: bool
    ) -> tuple[Locations, Locations]:
        """A fine and a coarse quadrature, which hold for any activity on these links or beyond."""

    def coupling(self, provider: Provider, cell: int) -> Coupling | None:
        """None if every interferer counts, however weak."""
        return None

    def survey(self) -> Survey:
        raise NotImplementedError("Only a scenario with an area has a survey.")
