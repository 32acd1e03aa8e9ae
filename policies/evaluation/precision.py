"""How many flows it takes to know the difference between policies well enough."""

import math
import warnings
from collections.abc import Iterable, Sequence
from numbers import Real

from analytic.core.errors import InputError, ResultWarning
from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from policies.evaluation.scores import Score

_MOST_FLOWS = 10**9
# A half-width is itself uncertain, and falling just short would cost a whole round more.
_MARGIN = 1.5


def check_precision(precision: object) -> None:
    if isinstance(precision, bool) or not (
        isinstance(precision, Real) and 0 < float(precision) < math.inf
    ):
        raise InputError(
            f"precision must be a positive half-width of the isolation cost, such as 0.01, "
            f"not {precision}."
        )


def more_flows(
    network: Network, scores: list[Score], found: Iterable[Occupancy], precision: float
) -> int | None:
    """The flows for another round, or None if the precision is reached or out of reach."""
    half_width = _widest_half_width(scores)
    if half_width <= precision:
        return None
    flows = min(occupancy.flows for occupancy in found if occupancy.measured_s)
    needed = _flows_needed(flows, half_width, precision)
    has_regimes = any(score.regimes for score in scores)
    if needed <= _MOST_FLOWS and not has_regimes:
        return int(needed)
    reason = (
        "the network has two regimes" if has_regimes else f"it takes over {_MOST_FLOWS:,} flows"
    )
    message = (
        f"{network.scenario.name}: a precision of {precision:g} is out of reach, since {reason}. "
        f"The half-width is {half_width:.2g}."
    )
    warnings.warn(message, ResultWarning, stacklevel=3)
    return None


def _widest_half_width(scores: Sequence[Score]) -> float:
    """Of the paired differences in cost, or of the cost itself if there is only one policy."""
    if len(scores) == 1:
        return scores[0].half_width.isolation_cost if scores[0].half_width else 0.0
    differences = (score.cost_over_lt or score.cost_over_first for score in scores)
    return max((each.half_width or 0.0 for each in differences if each), default=0.0)


def _flows_needed(flows: int, half_width: float, precision: float) -> float:
    """A half-width shrinks with the square root of the flows."""
    return flows * _MARGIN * min(half_width / precision, 1e9) ** 2
