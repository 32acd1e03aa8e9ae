"""Each score's difference from the baseline's, and its share of the gap to the optimum."""

from collections.abc import Sequence
from dataclasses import replace

from analytic.core.arrays import FloatArray
from policies.evaluation.assembly import difference
from policies.evaluation.methods import obstacle_to_solving
from policies.evaluation.scores import Score
from policies.resolving import Call
from policies.tasks.event.baselines.heuristics import LookupTable
from policies.tasks.gaps import Gap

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
    pairs = [(cost, bool(score.regimes)) for cost, score in zip(costs, scores, strict=True)]
    ranked = []
    for number, score in enumerate(scores):
        over = None if lt is None else difference(pairs[number], pairs[lt])
        if over is None and against_first:
            score = replace(score, cost_over_first=difference(pairs[number], pairs[0]))
        if gap and over and lt is not None and len(costs[lt]) > 1 and len(costs[number]) > 1:
            # Common random numbers cancel much of the noise in the difference.
            closed = gap.closed_by(gap.baseline_cost + over.value, over.half_width)
        else:
            spread = score.half_width.isolation_cost if score.half_width else None
            closed = gap.closed_by(score.isolation_cost, spread) if gap else None
        ranked.append(replace(score, cost_over_lt=over, gap=gap, gap_closed=closed))
    return ranked
