"""How many flows it takes to know a score, or the difference between two, well enough."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from analytic.core.errors import InputError, ResultWarning, check_choice
from analytic.metrics.intervals import half_width
from analytic.metrics.kpis import cost_samples, violation_samples
from analytic.metrics.measurements import long_run_measurements
from analytic.metrics.occupancy import Occupancy
from analytic.metrics.sla import has_sla
from analytic.network import Network
from policies.evaluation.diagnostics import FEWEST_ENDED_FLOWS, ended_flows
from policies.evaluation.scores import Score

_FIGURES = {"cost": "the isolation cost", "sla": "the share of SLA violations"}
_MOST_FLOWS = 10**9
# A half-width is itself uncertain, and falling just short would cost a whole round more.
_MARGIN, _LEAST_GROWTH = 1.5, 1.2

# Where a simulation stops by itself: half-widths over the figures, and one that will always do.
_COST_SHARE, _VIOLATIONS_SHARE, _FEW_VIOLATIONS = 0.01, 0.05, 1e-4
_MOST_SHORTFALL = 1e4


def shortfall(network: Network, occupancy: Occupancy, needs_cost: bool = True) -> float:
    """About how many times its flows a simulation needs before it stops by itself."""
    found = long_run_measurements(network, occupancy)
    cost, violations = cost_samples(found), violation_samples(found)
    widths = [half_width(cost) / (_COST_SHARE * cost[0])] * needs_cost
    if violations is not None:
        enough = max(_VIOLATIONS_SHARE * violations[0], _FEW_VIOLATIONS)
        widths.append(half_width(violations) / enough)
    fewest = ended_flows(occupancy)[found.offered > 0].min(initial=math.inf)
    most = float(np.max([*np.square(widths), FEWEST_ENDED_FLOWS / max(fewest, 1e-9)]))
    return most if most < _MOST_SHORTFALL else _MOST_SHORTFALL


@dataclass(frozen=True)
class Precision:
    """The half-width to reach, and the figure that it is of."""

    half_width: float
    of: str

    def more_flows(
        self, network: Network, scores: Sequence[Score], found: Sequence[Occupancy], asked: int
    ) -> int | None:
        """The flows for another round, or None if the precision is reached or out of reach."""
        if (reached := self._widest(scores)) <= self.half_width:
            return None
        # A half-width shrinks with the square root of the flows.
        flows = min(occupancy.flows for occupancy in found if occupancy.measured_s)
        needed = flows * _MARGIN * min(reached / self.half_width, 1e9) ** 2
        needed = max(needed, _LEAST_GROWTH * asked)
        has_regimes = any(occupancy.has_two_regimes for occupancy in found)
        if needed <= _MOST_FLOWS and not has_regimes:
            return int(needed)
        reason = (
            "the network has two regimes" if has_regimes else f"it takes over {_MOST_FLOWS:,} flows"
        )
        message = (
            f"{network.scenario.name}: a precision of {self.half_width:g} is out of reach, since "
            f"{reason}. The half-width is {reached:.2g}."
        )
        warnings.warn(message, ResultWarning, stacklevel=4)
        return None

    def _widest(self, scores: Sequence[Score]) -> float:
        """Of the paired differences, or of the figure itself if there is only one policy."""
        if self.of == "sla":
            figures = [score.sla_violations_over_first or score.sla_violations for score in scores]
        elif len(scores) == 1:
            return scores[0].half_width.isolation_cost if scores[0].half_width else 0.0
        else:
            figures = [score.cost_over_lt or score.cost_over_first for score in scores]
        return max((each.half_width or 0.0 for each in figures if each), default=0.0)


def checked_precision(network: Network, precision: object, of: str | None) -> Precision | None:
    if of is not None:
        check_choice("precision_of", of, _FIGURES)
    if precision is None:
        if of is not None:
            raise InputError("precision_of says what precision aims at, so it needs precision.")
        return None
    if isinstance(precision, bool) or not (
        isinstance(precision, Real) and 0 < float(precision) < math.inf
    ):
        raise InputError(
            f"precision must be a positive half-width of {_FIGURES[of or 'cost']}, such as 0.01, "
            f"not {precision}."
        )
    if of == "sla" and not has_sla(network):
        raise InputError(
            f'{network.scenario.name}: precision_of "sla" needs a delay limit. Give a provider a '
            "max_delay_s or a min_throughput_mbps."
        )
    return Precision(float(precision), of or "cost")
