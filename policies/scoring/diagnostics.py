"""Whether a score can be taken at face value, and how many flows it takes to know it."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from analytic import Figures, Network, ResultWarning
from analytic.core.arrays import FloatArray
from analytic.network.network import saturated_rates
from analytic.queueing.intervals import full_interference, half_width
from analytic.queueing.kpis import cost_samples, violation_samples
from analytic.queueing.measurements import MANY_SLICES, long_run_measurements, usual_limit_s
from analytic.queueing.occupancy import Occupancy
from policies.scoring.scores import Score

FEWEST_ENDED_FLOWS = 30
_STARVING_FACTOR = 3
_MOST_FLOWS = 10**9
# A half-width is itself uncertain, and falling just short would cost a whole round more.
_MARGIN, _LEAST_GROWTH = 1.5, 1.2
# Where a simulation stops by itself: half-widths over the figures, and one that will always do.
_COST_SHARE, _VIOLATIONS_SHARE, _FEW_VIOLATIONS = 0.01, 0.05, 1e-4
# Among many slices flows are costly, so with an SLA only the violations need be known.
_FEW_VIOLATIONS_IF_MANY = 1e-3
_MOST_SHORTFALL = 1e4


def diagnostics(network: Network, occupancy: Occupancy | None, score: Score) -> Iterator[str]:
    if not score.converged and not score.regimes:
        yield f'the method "{score.method}" did not converge.'
    if is_below_bound(score.method, score.isolation_cost):
        yield (
            f"Algorithm 1 gives an isolation cost of {score.isolation_cost:.4f}, below the "
            'zero-interference bound of 1, which no policy can reach. Use the method "exact".'
        )
    if score.regimes:
        calm, congested = (
            f"{regime.isolation_cost:.4g} ±{regime.half_width.isolation_cost:.2g}"
            for regime in score.regimes.values()
        )
        can_solve = occupancy and not occupancy.changing_load and not score.sla_violations
        instead = ', or use the method "exact"' if can_solve else ""
        yield (
            f"the network has two regimes, and stays in each for longer than was simulated. The "
            f"isolation cost is {calm} from an empty start and {congested} from a full one. The "
            f"confidence intervals span both. Simulate more flows{instead}."
        )
    cause = "it" if score.task else "idling"
    stalled = [name for name in score.starved if math.isinf(score.slices[name].delay_s)]
    if stalled and occupancy is None:
        yield f"{cause} starves {_listed(stalled)}: some flows never end, so the delay is infinite."
    elif stalled:
        yield f"no flow ends in {_listed(stalled)}, so the delay there is infinite."
    if starved := [name for name in score.starved if name not in stalled]:
        yield f"{cause} starves {_listed(starved)}. The isolation cost understates the delay there."
    if occupancy is None or occupancy.delay_counts is None:
        return
    if (load := occupancy.changing_load) and load.is_missed:
        yield (
            "some peaks of the load were never simulated, or too seldom, so the figures and their "
            "confidence intervals may be too low. Simulate more flows, or fewer days."
        )
    is_unseen = ended_flows(occupancy) < FEWEST_ENDED_FLOWS
    names = np.array(list(score.slices))[is_unseen & (occupancy.offered(network) > 0)].tolist()
    if unseen := [name for name in names if name not in score.starved]:
        yield (
            f"fewer than {FEWEST_ENDED_FLOWS} simulated flows ended in {_listed(unseen)}, so the "
            "figures and their confidence intervals are unreliable. Simulate more flows."
        )


def ended_flows(occupancy: Occupancy) -> FloatArray:
    """By slice, in a simulation."""
    assert occupancy.delay_counts is not None
    load = occupancy.changing_load
    return occupancy.delay_counts.sum(axis=(0, 2)) / (load.peak_weight if load else 1)


def starved_slices(
    network: Network, estimates: Figures, at_its_loads: bool, is_periodic: bool
) -> tuple[str, ...]:
    """The slices that fare far worse than on their own channels, with every neighbour interfering.

    A work-conserving policy keeps a flow waiting for fewer than `max_flows` others. A controller
    can also starve a slice by a small share, with no waiting, but not while it keeps its SLA.
    """
    worst, starved = full_interference(network, network.arrival_rate), []
    when_full_s, limits_s = network.max_flows / saturated_rates(network), usual_limit_s(network)
    for index, (name, kpis) in enumerate(estimates.slices.items()):
        limit, arrival_rate = network.max_flows[index], network.arrival_rate[index]
        longest_wait_s = _STARVING_FACTOR * limit * kpis.service_s
        is_starved = math.isinf(kpis.delay_s) or kpis.waiting_s > longest_wait_s
        is_held_back = is_periodic or kpis.waiting_s > kpis.service_s / 2
        delay_s, admitted = when_full_s[index], 0.0
        if at_its_loads and arrival_rate > 0:
            admitted = worst[index, :limit].sum()
            delay_s = worst[index] @ np.arange(worst.shape[1]) / (arrival_rate * admitted)
        if is_held_back:
            allowed_s = limits_s[index] if is_periodic and limits_s[index] < math.inf else 0
            is_starved |= kpis.delay_s > max(_STARVING_FACTOR * delay_s, allowed_s)
            is_starved |= 1 - kpis.blocking < admitted / 2
        if is_starved:
            starved.append(name)
    return tuple(starved)


def is_below_bound(method: str, isolation_cost: float) -> bool:
    """Whether Algorithm 1 claims less than the cost of zero interference."""
    return method == "algorithm1" and isolation_cost < 1 - 1e-6


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else "")


def shortfall(
    network: Network, occupancy: Occupancy, needs_cost: bool = True, limit: float | None = None
) -> float:
    """About how many times its flows a simulation needs before it stops by itself."""
    measured = long_run_measurements(network, occupancy)
    cost, violations = cost_samples(measured), violation_samples(measured)
    widths = [half_width(cost) / (_COST_SHARE * cost[0])] if needs_cost else []
    if violations is not None:
        is_large = network.num_slices > MANY_SLICES
        few = _FEW_VIOLATIONS_IF_MANY if is_large else _FEW_VIOLATIONS
        few = abs(violations[0] - limit) / 4 if limit else few
        widths = [] if is_large or limit else widths
        widths.append(half_width(violations) / max(_VIOLATIONS_SHARE * violations[0], few))
    fewest = ended_flows(occupancy)[measured.offered > 0].min(initial=math.inf)
    most = float(np.max([*np.square(widths), FEWEST_ENDED_FLOWS / max(fewest, 1e-9)]))
    return most if most < _MOST_SHORTFALL else _MOST_SHORTFALL


@dataclass(frozen=True)
class Precision:
    """The half-width to reach, and the figure that it is of."""

    half_width: float
    of: str

    def more_flows(
        self, network: Network, scores: list[Score], by_policy: list[list[Occupancy]], asked: int
    ) -> int | None:
        """The flows for another round, or None if the precision is reached or out of reach."""
        if (reached := self._widest(scores)) <= self.half_width:
            return None
        aimed = [by_method[-1 if self.of == "sla" else 0] for by_method in by_policy]
        # A half-width shrinks with the square root of the flows.
        flows = min(occupancy.flows for occupancy in aimed if occupancy.measured_s)
        needed = flows * _MARGIN * min(reached / self.half_width, 1e9) ** 2
        needed = max(needed, _LEAST_GROWTH * asked)
        has_regimes = any(occupancy.has_two_regimes for occupancy in aimed)
        if needed <= _MOST_FLOWS and not has_regimes:
            return int(needed)
        too_many = f"it takes over {_MOST_FLOWS:,} flows"
        reason = "the network has two regimes" if has_regimes else too_many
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
