"""Each score's difference from the baseline's, and its share of the gap to the optimum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.metrics.intervals import half_width
from policies.evaluation.methods import obstacle_to_solving
from policies.evaluation.scores import Score
from policies.resolving import Call
from policies.tasks.event.baselines.heuristics import LookupTable
from policies.tasks.gaps import Estimate, Gap

# The approximations are not costs that a policy really has, so they are not ranked.
_TRUE_METHODS = ("exact", "simulation", "replay")


def with_differences(
    call: Call, costs: Sequence[FloatArray], scores: Sequence[Score], against_first: bool = False
) -> list[Score]:
    """`costs` are the samples of each score's isolation cost."""
    if not scores or scores[0].method not in _TRUE_METHODS:
        return list(scores)
    chosen, gap = call.candidates, None
    lt = next((n for n, own in enumerate(chosen) if type(own.policy) is LookupTable), None)
    if not obstacle_to_solving(chosen[0]):
        gap = call.toolkit.gap(call.network, call.options.task, chosen)
    against_first |= call.toolkit.compares_with_first and len(scores) > 1
    if isinstance(gap, Gap) and lt is not None and len(costs[lt]) == 1:
        gap = replace(gap, lt_cost=float(costs[lt][0]))

    def difference(own: int, other: int) -> Estimate:
        with np.errstate(invalid="ignore"):
            excess = costs[own] - costs[other]
        pair = scores[own], scores[other]
        if own != other and any(score.regimes for score in pair):
            # In the long run each may be in either regime, whatever the other does.
            spread = sum(score.half_width.isolation_cost for score in pair if score.half_width)
            return Estimate(float(excess[0]), spread)
        return Estimate(float(excess[0]), float(half_width(excess)) if len(excess) > 1 else None)

    ranked = []
    for number, score in enumerate(scores):
        over = None if lt is None else difference(number, lt)
        if over is None and against_first:
            score = replace(score, cost_over_first=difference(number, 0))
        if gap and over and lt is not None and len(costs[lt]) > 1 and len(costs[number]) > 1:
            # Common random numbers cancel much of the noise in the difference.
            closed = gap.closed_by(gap.baseline_cost + over.value, over.half_width)
        else:
            spread = score.half_width.isolation_cost if score.half_width else None
            closed = gap.closed_by(score.isolation_cost, spread) if gap else None
        ranked.append(replace(score, cost_over_lt=over, gap=gap, gap_closed=closed))
    return ranked
