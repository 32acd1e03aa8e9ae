"""Score policies at one load, or over the isolation sweeps."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from analytic import InputError, Network, ResultWarning, load_scenario
from analytic.network.scenario.loading import ScenarioSource
from analytic.queueing.measurements import has_sla
from policies.jobs import Workers
from policies.loading import DEFAULT_POLICIES, PolicySource, needs_solving, resolve
from policies.scoring import files
from policies.scoring.diagnostics import Precision
from policies.scoring.methods import Settings
from policies.scoring.scores import IsolationScore, Score
from policies.scoring.scoring import score_all, sweep_all
from ranslice_gym.settings import Evaluate, Isolation, Problem, Scoring
from ranslice_gym.traffic.options import at_constant_load, at_measured_load, has_daily_load
from ranslice_gym.traffic.traces import profile_horizon_s


@Evaluate.taken_by
def evaluate(
    scenario: ScenarioSource,
    policies: PolicySource | Iterable[PolicySource] = DEFAULT_POLICIES,
    **options: Any,
) -> list[Score]:
    """Score policies by cost, delay, blocking and throughput, as `ranslice evaluate` does.

    `csv` gets a row per policy and network, tenant, slice or cell, and `plot` a bar chart.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        policies: One or several, each in any form that `load_policy` takes. By default "random" and
            the paper's lookup table "lt", or with `period_s` "static", "proportional" and
            "max-weight".
        **options: Those of `Evaluate`.

    Returns:
        A score per policy, in their order.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or an output that exists.
        MethodError: If the method does not suit a policy or the network's size.

    Example:
        >>> import policies
        >>> random, lt = policies.evaluate("congested", ["random", "lt"], csv="scores.csv")
        >>> round(random.isolation_cost, 1), round(lt.isolation_cost, 1), lt.method
        (6.7, 4.6, 'exact')
    """
    request = Evaluate(options)
    keywords = long_run_keywords(request)
    settings = Settings(request.method, request.flows, request.seed, request.jobs)
    table, picture = files.checked_outputs(request)
    network = at_measured_load(Network(scenario), request.measured_load)
    precision = _checked_precision(request, network)
    call = resolve(network, policies, keywords, request.seed, request.method)
    call.check_all_used()
    cell_map = files.checked_map(request, call, (table, picture))
    # An SLA is simulated anyway.
    if cell_map and cell_map.needs_simulation and not has_sla(network):
        settings = replace(settings, method="simulation")
    scores = score_all(call, settings, precision, request.progress)
    if cell_map:
        cell_map.draw(network.scenario, scores, files.heading(network.scenario, scores, keywords))
    if table:
        files.write_scores(table, network.scenario, scores)
    if picture:
        from policies.scoring.plots import plot_scores

        plot_scores(picture, network.scenario, scores, keywords)
    return scores


@Isolation.taken_by
def isolation(
    scenario: ScenarioSource,
    policies: PolicySource | Iterable[PolicySource] = DEFAULT_POLICIES,
    **options: Any,
) -> list[IsolationScore]:
    """Find how well tenants are isolated over each provider's loads, as `ranslice isolation` does.

    Each tenant gets the average and the variance of its delay deviation (ADD and VDD) and of its
    throughput deviation (ATD and VTD). `IsolationKpis` defines them. `csv` gets a row per policy
    and tenant, and `plot` each tenant's delay against each load.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        policies: One or several, as in `evaluate`.
        **options: Those of `Isolation`.

    Returns:
        A score per policy, in their order.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or an output that exists.
        MethodError: If the method does not suit a policy or the network's size.

    Example:
        >>> import policies
        >>> random, lt = policies.isolation("paper-single", points=3)
        >>> 1 < lt.mean.add < random.mean.add
        True
    """
    request, workers = Isolation(options), None
    table, picture = files.checked_outputs(request)
    if request.jobs or request.scheduler is not None:
        workers = Workers(request.jobs or 1, request.scheduler)
    loaded = load_scenario(scenario)
    if has_daily_load(loaded):
        message = "isolation KPIs are for constant loads, so daily_load is left out."
        warnings.warn(f"{loaded.name}: {message}", ResultWarning, stacklevel=2)
    network = Network(at_constant_load(loaded))
    call = resolve(network, policies, request.stated(Problem), request.seed, request.method)
    call.check_all_used()
    settings = Settings(request.method, request.flows, request.seed)
    scores = sweep_all(call, settings, request.points, workers, request.progress)
    if table:
        files.write_isolation(table, loaded, scores)
    if picture:
        from policies.scoring.plots import plot_sweeps

        plot_sweeps(picture, loaded, scores)
    return scores


def long_run_keywords(request: Scoring) -> dict[str, Any]:
    """A score has no episodes, so `horizon_s` only says when a load profile begins again."""
    keywords = request.stated(Problem)
    if "load_profile" in keywords:
        stated_s = keywords.get("horizon_s")
        keywords["horizon_s"] = profile_horizon_s(keywords["load_profile"], stated_s)
    elif "horizon_s" in keywords:
        raise InputError(
            "horizon_s (--seconds) says when a load profile repeats, so it needs load_profile."
        )
    return keywords


def _checked_precision(request: Evaluate, network: Network) -> Precision | None:
    if request.precision is None:
        if request.precision_of is not None:
            raise InputError("precision_of says what precision aims at, so it needs precision.")
        return None
    if request.precision_of == "sla" and not has_sla(network):
        raise InputError(
            f'{network.scenario.name}: precision_of "sla" needs a delay limit. Give a provider a '
            "max_delay_s or a min_throughput_mbps."
        )
    if needs_solving(request.method) or request.arrivals is not None:
        instead = f'the method "{request.method}"' if request.arrivals is None else "arrivals"
        raise InputError(f"precision sets how long to simulate, so it cannot go with {instead}.")
    return Precision(float(request.precision), request.precision_of or "cost")
