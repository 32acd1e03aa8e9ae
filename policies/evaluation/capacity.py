"""The largest multiple of a network's load at which a policy keeps the violations under a limit."""

import os
import warnings
from collections.abc import Iterable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from analytic.core.errors import InputError, MethodError, ResultWarning
from analytic.metrics.sla import has_sla
from analytic.network import Network
from analytic.scenario.loading import ScenarioSource, load_scenario
from policies.evaluation.assembly import loaded_tenants
from policies.evaluation.crossing import FEWEST_TIMES, MOST_TIMES, Crossing
from policies.evaluation.methods import Settings
from policies.evaluation.output.labels import heading, traffic_words
from policies.evaluation.output.score_files import checked_outputs, write_capacities
from policies.evaluation.scores import Capacity, Score
from policies.evaluation.scoring import score_all
from policies.jobs import Progress, silent
from policies.loading import PolicySource
from policies.resolving import DEFAULT_POLICIES, Call, for_the_long_run, needs_solving, resolve
from policies.tasks.base import Keywords
from policies.tasks.gaps import Estimate
from policies.tasks.registry import SCORING_KEYWORDS, stated_keywords
from ranslice_gym.traffic.cycles import at_measured_load, mean_offered_mbps
from ranslice_gym.traffic.measured_load import measured_loads, multiplied


def capacity(
    scenario: ScenarioSource,
    policies: PolicySource | Iterable[PolicySource] = DEFAULT_POLICIES,
    *,
    max_violations: float,
    method: str = "auto",
    flows: int | None = None,
    seed: int = 0,
    jobs: int = -1,
    progress: Progress = silent,
    csv: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    **options: Any,
) -> list[Capacity]:
    """Find how much load each policy can carry, as `ranslice capacity` does.

    All providers' loads are multiplied alike, a daily or a measured one too. Each policy is scored
    at several multiples, and "best-static" and "back-off" are tuned anew for each.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policies: One or several, as in `evaluate`.
        max_violations: The largest share of flows that may be late or blocked, with tenants weighed
            equally, such as 0.02. With no service-level agreement (SLA), only blocking counts.
        method: "auto", "exact" or "simulation", as in `evaluate`. With an SLA "exact" is refused,
            since it cannot tell which flows are late.
        flows: Flows to simulate at each multiple. More narrow the interval. By default each
            simulation stops as in `evaluate`.
        seed: Fixes the traffic.
        jobs: The cores that a policy may use; -1 is all.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        csv: A file for the figures, with a row per policy and multiple. By default none is written.
        plot: A .png, .svg or .pdf file for the violations against the load. By default none is
            drawn.
        force: Replace `csv` and `plot` if they exist.
        **options: The task, the flow model and the traffic, as in `evaluate`, but for `arrivals`.

    Returns:
        A result per policy, in their order.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or an output that exists.
        MethodError: If the method does not suit a policy or the network's size.

    Example:
        >>> import policies
        >>> random, lt = policies.capacity("congested", ["random", "lt"], max_violations=0.02)
        >>> random.multiple < lt.multiple < 1
        True
    """
    keywords = for_the_long_run(stated_keywords({"options": options}, SCORING_KEYWORDS))
    if "arrivals" in keywords:
        raise InputError("capacity multiplies the load, and arrivals fixes every flow. Use a load.")
    if isinstance(max_violations, bool) or not (
        isinstance(max_violations, Real) and 0 < max_violations < 1
    ):
        raise InputError(
            f"max_violations must be a share between 0 and 1, such as 0.02, not {max_violations!r}."
        )
    settings, (table, picture) = (
        Settings(method, flows, seed, jobs),
        checked_outputs(csv, plot, force),
    )
    if isinstance(policies, Iterable) and iter(policies) is policies:
        policies = list(policies)
    network = at_measured_load(Network(scenario), keywords.get("measured_load"))
    if has_sla(network) and needs_solving(method):
        raise MethodError(
            f'{network.scenario.name} has an SLA, and the method "{method}" cannot tell which '
            'flows are late, so it gives no capacity. Use the method "auto".'
        )
    stated = resolve(network, policies, keywords, seed, method)
    stated.check_all_used()
    if not (offered_mbps := mean_offered_mbps(network, stated.options.traffic.cycle(network))):
        raise InputError(f"{network.scenario.name}: it has no load to multiply.")
    call_at, found = partial(_call_at, network, policies, keywords, seed, method), []
    load = traffic_words(network.scenario, keywords)
    for number in range(len(stated.candidates)):
        crossing, scores, doubts = Crossing(max_violations), {}, {}
        while multiple := crossing.next_multiple():
            progress("Finding capacities", number, len(stated.candidates))
            with warnings.catch_warnings(record=True, action="always") as doubts[multiple]:
                call = call_at(multiple)
                alone = call._replace(candidates=[call.candidates[number]])
                (scores[multiple],) = score_all(alone, settings, None, progress)
            crossing.add(multiple, _violations(scores[multiple]))
        found.append(_result(network, crossing, scores, load, offered_mbps))
        # A load far from the answer may overload the network, and tells nothing about it.
        for doubt in doubts[crossing.nearest()] or ():
            warnings.warn(doubt.message, stacklevel=2)
    progress("Finding capacities", len(found), len(found))
    if table:
        write_capacities(table, network.scenario, found)
    if picture:
        from policies.evaluation.output.score_plots import plot_capacities

        plot_capacities(picture, heading(network.scenario, found, keywords), found)
    return found


def _call_at(
    network: Network, policies: Any, keywords: Keywords, seed: int, method: str, multiple: float
) -> Call:
    loads = {own.name: multiple * own.arrival_rate for own in network.scenario.providers}
    measured = [multiplied(own, multiple) for own in measured_loads(keywords.get("measured_load"))]
    keywords = {**keywords, "measured_load": measured} if measured else keywords
    network = Network(load_scenario(network.scenario, loads=loads))
    return resolve(network, policies, keywords, seed, method)


def _violations(score: Score) -> Estimate:
    """With no SLA, no flow can be late."""
    if score.sla_violations:
        return score.sla_violations
    value, *spread = (
        float(np.mean([figures.tenants[name].blocking for name in loaded_tenants(score)]))
        for figures in filter(None, (score, score.half_width))
    )
    return Estimate(value, *spread)


def _result(
    network: Network, crossing: Crossing, scores: dict[float, Score], load: str, offered_mbps: float
) -> Capacity:
    (low, multiple, high), near = crossing.roots(), scores[crossing.nearest()]
    if not 0 < multiple < np.inf:
        said = (
            f"over the limit even at {FEWEST_TIMES:.2g}"
            if not multiple
            else f"under it at {MOST_TIMES:g}"
        )
        place = f'{network.scenario.name}, policy "{near.policy}"'
        message = f"{place}: the violations are {said} times the load."
        warnings.warn(message, ResultWarning, stacklevel=3)
    return Capacity(
        policy=near.policy,
        method="simulation" if near.half_width else near.method,
        idle=near.idle,
        task=near.task,
        converged=near.converged and crossing.is_settled(),
        max_violations=crossing.limit,
        multiple=multiple,
        low=low,
        high=high,
        offered_mbps=multiple * offered_mbps,
        multiples=sorted(scores),
        violations=[crossing.found[own] for own in sorted(scores)],
        multiple_of=load,
        base_mbps=offered_mbps,
        worst_tenant=near.worst_tenant,
        fidelity=near.fidelity,
    )
