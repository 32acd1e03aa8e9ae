"""Score policies at one load, or over the isolation sweeps."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from analytic.core.errors import InputError, ResultWarning, check_count
from analytic.network.network import Network
from analytic.network.scenario.loading import ScenarioSource, load_scenario
from analytic.queueing.measurements import has_sla
from policies.jobs import Progress, Workers, silent
from policies.loading import PolicySource
from policies.registry import SCORING_KEYWORDS, TRAFFIC_KEYWORDS, stated_keywords
from policies.resolving import DEFAULT_POLICIES, for_the_long_run, needs_solving, resolve
from policies.scoring.diagnostics import checked_precision
from policies.scoring.files import (
    checked_map,
    checked_outputs,
    heading,
    write_isolation,
    write_scores,
)
from policies.scoring.methods import Settings
from policies.scoring.scores import IsolationScore, Score
from policies.scoring.scoring import score_all, sweep_all
from ranslice_gym.traffic.measured_load import MeasuredLoadSource
from ranslice_gym.traffic.options import at_constant_load, at_measured_load, has_daily_load

DEFAULT_POINTS = 7


def evaluate(
    scenario: ScenarioSource,
    policies: PolicySource | Iterable[PolicySource] = DEFAULT_POLICIES,
    *,
    method: str = "auto",
    idle: bool = False,
    flows: int | None = None,
    seed: int = 0,
    fidelity: str | None = None,
    flow_sizes: str = "exponential",
    flow_size_cv: float = 2.0,
    precision: float | None = None,
    arrivals: str | os.PathLike[str] | None = None,
    progress: Progress = silent,
    period_s: float | None = None,
    reslice: bool | None = None,
    report_delay: int | None = None,
    measured_load: MeasuredLoadSource | None = None,
    reward: Any = None,
    csv: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    precision_of: str | None = None,
    jobs: int = -1,
    map: str | os.PathLike[str] | None = None,
    map_kpi: str | None = None,
    **options: Any,
) -> list[Score]:
    """Score policies by cost, delay, blocking and throughput, as `ranslice evaluate` does.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policies: One or several, each in any form that `load_policy` takes. By default "random" and
            the paper's lookup table "lt", or with `period_s` "static", "proportional" and
            "max-weight".
        method: "exact" solves the continuous-time Markov chain (CTMC), and "simulation" is Monte
            Carlo. "algorithm1" and "averaged-interference" are the paper's approximations. "auto"
            is exact where that is quick, and else simulates.
        idle: Let policies leave flows waiting beside a vacant channel. By default they are
            work-conserving. An agent acts as it was trained to.
        flows: Flows (downloads) to simulate after the warm-up. By default it stops once each cost
            is known to ±1% and each share of SLA violations to ±5% of itself, or at 300,000. A
            network that is slow to settle gets more.
        seed: Fixes the traffic, which every policy shares (common random numbers), and the ties of
            the lookup table.
        fidelity: "averaged" gives each flow its channel's mean rate over the cell. "flow" gives it
            a location and the rate there, and needs simulation. By default "averaged" if a solver
            or "optimal" is asked for, or else the scenario's. If that names none, it is "flow" in
            the quota task and "averaged" in the others.
        flow_sizes: The distribution of flow sizes: "exponential", or with simulation "fixed",
            "lognormal" or "pareto".
        flow_size_cv: Standard deviation over mean of log-normal and Pareto sizes.
        precision: Simulate until the 95% confidence interval of each policy's paired difference in
            isolation cost has this half-width or less. The difference is from "lt", or else from
            the first policy. For a single policy, it is the cost itself. By default `flows`
            decides.
        arrivals: A CSV of time (s), slice and size (Mbit) to replay whole. By default the traffic
            is the scenario's.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        period_s: The seconds between a periodic task's decisions. See also `task`. By default, the
            period of a trained controller among the policies, or else the event task.
        reslice: In the control task, let a cell's slices have each other's channels. By default,
            only if a controller was so trained.
        report_delay: In a periodic task, the periods by which reports are late. By default a
            trained controller's, or 0.
        measured_load: One `MeasuredLoad` or a list, to score over its days. By default the load is
            the scenario's.
        reward: What "best-static" is tuned for: "cost", "sla", "spectrum" or a function of a
            `Period`. By default "sla" if a provider has a service-level agreement (SLA).
        csv: A file for the figures, with a row per policy and network, tenant, slice or cell. By
            default none is written.
        plot: A .png, .svg or .pdf file for a bar chart of the figures. By default none is drawn.
        force: Replace `csv`, `plot` and `map` if they exist.
        precision_of: What `precision` aims at: "cost", the default, or "sla" for the share of SLA
            violations, whose differences are from the first policy.
        jobs: The cores on which to score policies side by side; -1 is all. Your own policies and
            models run one at a time. The results do not depend on it.
        map: A .png, .svg or .pdf file for a map of the cells under each policy. By default none is
            drawn.
        map_kpi: The attribute of `Kpis` that colours it. By default "violations", or with no SLA
            "tenant_mean_delay_s".
        **options: Any of these:

            - `task`: "event", "control", "quota", a `ControlTask` or a `QuotaTask`. By default a
              trained controller selects its own, and `period_s` alone the control task.
            - `max_violations`: Tune "best-static" to hold the least spectrum that keeps the share
              of SLA violations under this.
            - `ratio_step`, `action_delay`, `observed_reports`: In the quota task, as in
              `QuotaTask`. By default a trained controller's.
            - `min_channels`, `max_channels`: In the control task, a limit for all slices or limits
              by slice name. By default a trained controller's, or else the scenario's.
            - `observations`: In a periodic task, "counts" or "reports": what an `Actor` or a
              model reads, if it does not say so itself.
            - `load_profile`: (time in seconds, load factor) steps, or such steps by provider.
            - `horizon_s`: The seconds after which that profile begins again. By default 200, or
              longer if its steps need it.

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
    keywords = for_the_long_run(stated_keywords(locals(), SCORING_KEYWORDS))
    settings = Settings(method, flows, seed, jobs)
    table, picture = checked_outputs(csv, plot, force)
    network = at_measured_load(Network(scenario), keywords.get("measured_load"))
    target = checked_precision(network, precision, precision_of)
    if target and (needs_solving(method) or arrivals is not None):
        instead = "arrivals" if arrivals is not None else f'the method "{method}"'
        raise InputError(f"precision sets how long to simulate, so it cannot go with {instead}.")
    call = resolve(network, policies, keywords, seed, method)
    call.check_all_used()
    cell_map = checked_map(map, map_kpi, call, method, force)
    if cell_map and cell_map.path.resolve() in [own.resolve() for own in (table, picture) if own]:
        raise InputError(f"{cell_map.path}: the map needs a file of its own.")
    # An SLA is simulated anyway.
    if cell_map and cell_map.needs_simulation and not has_sla(network):
        settings = replace(settings, method="simulation")
    scores = score_all(call, settings, target, progress)
    if cell_map:
        cell_map.draw(network.scenario, scores, heading(network.scenario, scores, keywords))
    if table:
        write_scores(table, network.scenario, scores)
    if picture:
        from policies.scoring.plots import plot_scores

        plot_scores(picture, network.scenario, scores, keywords)
    return scores


def isolation(
    scenario: ScenarioSource,
    policies: PolicySource | Iterable[PolicySource] = DEFAULT_POLICIES,
    *,
    method: str = "auto",
    points: int = DEFAULT_POINTS,
    idle: bool = False,
    flows: int | None = None,
    seed: int = 0,
    fidelity: str | None = None,
    flow_sizes: str = "exponential",
    flow_size_cv: float = 2.0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    period_s: float | None = None,
    reslice: bool | None = None,
    report_delay: int | None = None,
    csv: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    **options: Any,
) -> list[IsolationScore]:
    """Find how well tenants are isolated over each provider's loads, as `ranslice isolation` does.

    Each tenant gets the average and the variance of its delay deviation (ADD and VDD) and of its
    throughput deviation (ATD and VTD). `IsolationKpis` defines them.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policies: One or several, each in any form that `load_policy` takes. By default "random" and
            the paper's lookup table "lt", or with `period_s` "static", "proportional" and
            "max-weight".
        method: "exact" solves the continuous-time Markov chain (CTMC), and "simulation" is Monte
            Carlo. "algorithm1" and "averaged-interference" are the paper's approximations. "auto"
            is exact where that is quick, and else simulates.
        points: Evenly spaced loads in each provider's sweep, 2 or more.
        idle: Let policies leave flows waiting beside a vacant channel. By default they are
            work-conserving. An agent acts as it was trained to.
        flows: Flows (downloads) to simulate at each load, after the warm-up. By default each
            simulation stops as in `evaluate`.
        seed: Fixes the traffic, which every policy shares (common random numbers), and the ties of
            the lookup table.
        fidelity: "averaged" gives each flow its channel's mean rate over the cell. "flow" gives it
            a location and the rate there, and needs simulation. By default "averaged" if a solver
            or "optimal" is asked for, or else the scenario's. If that names none, it is "flow" in
            the quota task and "averaged" in the others.
        flow_sizes: The distribution of flow sizes: "exponential", or with simulation "fixed",
            "lognormal" or "pareto".
        flow_size_cv: Standard deviation over mean of log-normal and Pareto sizes.
        jobs: Processes to use; -1 is one per core. By default the policies run side by side in
            this process, as in `evaluate`.
        scheduler: The address of a Dask scheduler whose workers to use instead. By default none.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        period_s: The seconds between a periodic task's decisions. See also `task`. By default, the
            period of a trained controller among the policies, or else the event task.
        reslice: In the control task, let a cell's slices have each other's channels. By default,
            only if a controller was so trained.
        report_delay: In a periodic task, the periods by which reports are late. By default a
            trained controller's, or 0.
        csv: A file for the figures, with a row per policy and tenant. By default none is written.
        plot: A .png, .svg or .pdf file for each tenant's delay against each load. By default none
            is drawn.
        force: Replace `csv` and `plot` if they exist.
        **options: `task`, `reward` and the tasks' other settings, as in `evaluate`.
            The loads are constant, so it takes no other traffic.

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
    keywords = stated_keywords(locals(), SCORING_KEYWORDS)
    for name in keywords.keys() & TRAFFIC_KEYWORDS:
        raise InputError(f"isolation sweeps constant loads, so it takes no {name}. Use evaluate.")
    settings = Settings(method, flows, seed)
    table, picture = checked_outputs(csv, plot, force)
    workers = (
        Workers(1 if jobs is None else jobs, scheduler)
        if (jobs, scheduler) != (None, None)
        else None
    )
    check_count("points", points, 2, 1_000)
    loaded = load_scenario(scenario)
    if has_daily_load(loaded):
        message = (
            f"{loaded.name}: isolation KPIs are for constant loads, so daily_load is left out."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    call = resolve(Network(at_constant_load(loaded)), policies, keywords, seed, method)
    call.check_all_used()
    scores = sweep_all(call, settings, points, workers, progress)
    if table:
        write_isolation(table, loaded, scores)
    if picture:
        from policies.scoring.plots import plot_sweeps

        plot_sweeps(picture, loaded, scores)
    return scores
