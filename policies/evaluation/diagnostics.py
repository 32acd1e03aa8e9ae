"""Reasons not to take a score at face value."""

import math
from collections.abc import Iterator

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.metrics.intervals import full_interference
from analytic.metrics.kpis import Figures
from analytic.metrics.occupancy import Occupancy
from analytic.metrics.sla import usual_limit_s
from analytic.network import Network, saturated_rates
from policies.evaluation.scores import Score

FEWEST_ENDED_FLOWS = 30
_STARVING_FACTOR = 3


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
    network: Network, found: Figures, at_its_loads: bool, is_periodic: bool
) -> tuple[str, ...]:
    """The slices that fare far worse than on their own channels, with every neighbour interfering.

    A work-conserving policy keeps a flow waiting for fewer than `max_flows` others. A controller
    can also starve a slice by a small share, with no waiting, but not while it keeps its SLA.
    """
    worst, starved = full_interference(network, network.arrival_rate), []
    when_full_s, limits_s = network.max_flows / saturated_rates(network), usual_limit_s(network)
    for index, (name, kpis) in enumerate(found.slices.items()):
        limit, arrival_rate = network.max_flows[index], network.arrival_rate[index]
        is_starved = math.isinf(kpis.delay_s) or (
            kpis.waiting_s > _STARVING_FACTOR * limit * kpis.service_s
        )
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
    return ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
