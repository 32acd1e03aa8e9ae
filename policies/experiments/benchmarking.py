"""Train algorithms over several seeds, and give a row for each policy, with their files."""

import itertools
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analytic import InputError, MethodError, Network, Scenario
from analytic.core.files import file_name, write_csv
from analytic.network.scenario.loading import ScenarioSource
from analytic.queueing.measurements import has_sla
from policies.experiments.job_store import Study, stored_settings
from policies.loading import PolicySource, resolve
from policies.registry import DEFAULT_TOOLKIT, TOOLKITS
from policies.result_files import RESULTS_FORMAT_VERSION, write_results
from policies.scoring.files import MODEL_NAMES
from policies.scoring.methods import Settings, check_flows
from policies.scoring.scores import Score
from policies.scoring.scoring import score_all, with_simulated_sla
from policies.toolkit.base import ControlGap, Gap
from policies.toolkit.config import Keywords, TrainingConfig
from policies.training.run import train
from policies.training.settings import (
    config_for,
    default_scenario,
    digest_of,
    normalised,
    scoring_keywords,
    stored,
    with_old_defaults,
)
from ranslice_gym.settings import Benchmark, Run
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import at_measured_load

FILES = ("results.json", "runs.csv", "results.png")
_OF_A_RUN = ("policy", "seed", "steps", "method", "idle", "converged", "isolation_cost", "over_lt")
DEFAULT_SCENARIOS = (DEFAULT_TOOLKIT.training_scenario,)
_NETWORK_MARK, _MODEL_MARK = "graph_pg_network", "models"
# Every stored study has these, whether or not they were stated.
_ALWAYS_STORED = {"idle": False, "network": "auto", "reslice": False}


@dataclass(frozen=True)
class Interval:
    """An interquartile mean over training seeds, with its 95% confidence interval.

    A single run has its own value, with its simulation's confidence interval if it has one.

    Attributes:
        iqm: The interquartile mean (IQM), which drops the best and the worst quarter of the seeds.
        low: The lower end of the confidence interval.
        high: Its upper end.
    """

    iqm: float
    low: float
    high: float


@dataclass(frozen=True)
class BenchmarkRow:
    """An algorithm or a baseline on one scenario, as `benchmark` returns it.

    Attributes:
        scenario: The scenario's name.
        policy: The algorithm's or the baseline's name.
        method: How it was scored: "exact" or "simulation".
        idle: Whether it could leave flows waiting. If not, it was work-conserving.
        isolation_cost: Its isolation cost over the seeds. Lower is better.
        over_lt: Δ vs LT: its cost minus the lookup table's, paired where it was simulated.
        gap: As in a `Score`.
        gap_closed: The share of that gap that it closes, if there is one to close.
        runs: Each seed's own result, as in results.json. A baseline has one.
        reference: The policy that `over_lt` is taken from: "lt", or in the quota task "static".
        fidelity: The model that it was scored in: "averaged" or "flow".
    """

    scenario: str
    policy: str
    method: str
    idle: bool
    isolation_cost: Interval
    over_lt: Interval
    gap: Gap | ControlGap | None
    gap_closed: float | None
    runs: list[dict[str, Any]]
    reference: str = "lt"
    fidelity: str = "averaged"


def by_scenario(rows: Sequence[BenchmarkRow]) -> dict[str, list[BenchmarkRow]]:
    return {row.scenario: [r for r in rows if r.scenario == row.scenario] for row in rows}


def row_label(row: BenchmarkRow) -> str:
    return f"{row.policy} (idling)" if row.idle else row.policy


def interquartile_mean(values: Sequence[float]) -> Interval:
    """The mean without the best and worst quarters, rounded down, as in Agarwal et al. (2021).

    A bootstrap of a few seeds is far too narrow, so the confidence interval is Student's for a
    trimmed mean (Tukey and McLaughlin). The seeds that are kept may happen to lie close together,
    so it is widened to that of the plain mean, as far as the seeds themselves reach.
    """
    from scipy import stats

    ordered, cut = np.sort(values), len(values) // 4
    kept = ordered[cut : len(ordered) - cut]
    winsorised = ordered.clip(kept[0], kept[-1])
    error = np.sqrt(winsorised.var() * len(ordered) / (len(kept) * (len(kept) - 1)))
    trimmed = stats.t.ppf(0.975, len(kept) - 1) * error
    plain = stats.t.ppf(0.975, len(ordered) - 1) * stats.sem(ordered)
    mean = float(kept.mean())
    below, above = np.maximum(trimmed, np.minimum(plain, abs(ordered[[0, -1]] - mean))).tolist()
    return Interval(mean, mean - below, mean + above)


def row_of(
    scenario: str, runs: list[dict[str, Any]], reference: dict[str, Any], gap_type: type
) -> BenchmarkRow:
    """From the stored results of a policy's runs, and that of the policy that it is set against."""
    gap = gap_type(**reference["gap"]) if reference["gap"] else None
    runs = [{key: value for key, value in run.items() if key != "gap"} for run in runs]
    first, is_reference = runs[0], runs[0]["policy"] == reference["policy"]
    for run in runs:
        if run["over_lt"] is None:
            run["over_lt"] = run["isolation_cost"] - reference["isolation_cost"]
            # They were not simulated side by side, so their errors may add up.
            spread = (run["half_width"] or 0) + (reference["half_width"] or 0)
            run["over_lt_half_width"] = spread if spread and not is_reference else None
    cost = _summary(runs, "isolation_cost", "half_width")
    over_lt = _summary(runs, "over_lt", "over_lt_half_width")
    closed = gap and gap.closed_by(gap.lt_cost + over_lt.iqm if isinstance(gap, Gap) else cost.iqm)
    return BenchmarkRow(
        scenario,
        first["policy"],
        first["method"],
        first["idle"],
        cost,
        over_lt,
        gap,
        closed.value if closed else None,
        runs,
        reference["policy"],
        first["fidelity"],
    )


def _summary(runs: list[dict[str, Any]], key: str, half_width_key: str) -> Interval:
    """A single run has no spread over seeds, so it takes its simulation's confidence interval."""
    if len(runs) > 1:
        return interquartile_mean([run[key] for run in runs])
    value, spread = runs[0][key], runs[0][half_width_key] or 0.0
    return Interval(value, value - spread, value + spread)


def write_files(folder: Path, rows: Sequence[BenchmarkRow]) -> None:
    # Imported here, because matplotlib takes a second to load.
    from ranslice_gym.rendering.plots import colour, drawing

    results, table, plot = (folder / name for name in FILES)
    write_results(results, {"results": [asdict(row) for row in rows]})
    runs = [
        [RESULTS_FORMAT_VERSION, r.scenario, *map(run.get, _OF_A_RUN), r.reference, r.fidelity]
        for r in rows
        for run in r.runs
    ]
    write_csv(table, ["format_version", "scenario", *_OF_A_RUN, "reference", "fidelity"], runs)
    scenarios = by_scenario(rows)
    with drawing(plot, size=(7.5, 0.32 * len(rows) + 1.1 * len(scenarios))) as figure:
        panels = figure.subplots(len(scenarios), squeeze=False)[:, 0]
        for axes, (scenario, shown) in zip(panels, scenarios.items(), strict=True):
            for position, row in enumerate(shown):
                cost, costs = row.isolation_cost, [run["isolation_cost"] for run in row.runs]
                axes.plot([cost.low, cost.high], [position] * 2, color=colour(0), linewidth=3)
                axes.plot(costs, [position] * len(costs), "|", color="black", markersize=12)
                axes.plot(cost.iqm, position, "o", color=colour(0), markersize=6)
            if shown[0].gap:
                axes.axvline(shown[0].gap.optimal_cost, linestyle="--", color=colour(2))
            axes.set_yticks(range(len(shown)), map(row_label, shown))
            axes.set_ylim(len(shown) - 0.5, -0.5)
            axes.set_title(f"{scenario}; {MODEL_NAMES[shown[0].fidelity]}")
        caption = "isolation cost: a tick per seed, their interquartile mean, the optimum dashed"
        figure.supxlabel(caption, size=10)


class _Job(NamedTuple):
    """The arguments of `_run`. `subject` is a baseline's name, or the settings of a run."""

    scenario: Scenario
    subject: str | Keywords
    keywords: Keywords
    flows: int | None
    runs: Path


@Benchmark.taken_by
def benchmark(
    scenarios: Sequence[ScenarioSource] = DEFAULT_SCENARIOS,
    algos: Sequence[str] = ("ppo",),
    **options: Any,
) -> list[BenchmarkRow]:
    """Train algorithms over several seeds, beside the baselines, as `ranslice benchmark` does.

    Scores are exact wherever the Markov chain can be solved. The folder gets the agents,
    results.json, runs.csv and results.png. The baselines are scored and tuned under the settings
    of the runs.

    Args:
        scenarios: Each a built-in name, a path, a mapping or a `Scenario`. By default "congested",
            or with `period_s` "two-cells".
        algos: Names of algorithms, as `train` takes them.
        **options: Those of `Benchmark`.

    Returns:
        A row for each scenario and each baseline or algorithm.

    Raises:
        InputError: For a wrong argument, or a folder that is in use.

    Example:
        >>> import policies
        >>> rows = policies.benchmark(["congested"], ["ppo"], seeds=1, steps=2000, jobs=1)
        >>> [row.policy for row in rows]
        ['random', 'lt', 'max-weight', 'ppo']
    """
    request = Benchmark(options)
    seeds, flows, folder = request.seeds, request.flows, Path(request.out).expanduser()
    given = normalised(_ALWAYS_STORED | request.stated(Run))
    check_flows(flows, request.arrivals)
    if scenarios is DEFAULT_SCENARIOS:
        scenarios = [default_scenario(given)]
    networks = [Network(s) for s in ([scenarios] if isinstance(scenarios, str) else scenarios)]
    names = [network.scenario.name for network in networks]
    if len(set(names)) < len(names):
        raise InputError(f"two scenarios have one name, among {', '.join(names)}. Rename one.")
    algos = list(dict.fromkeys([algos] if isinstance(algos, str) else algos))
    jobs: list[_Job] = []
    kept, models = stored_settings(folder) if request.resume else None, []
    marks: dict[str, object] = {}
    has_old_defaults = kept is not None and _MODEL_MARK not in kept
    for number, network in enumerate(networks, 1):
        meant = with_old_defaults(given, network.scenario) if has_old_defaults else given
        network = at_measured_load(network, meant.get("measured_load"))
        configs = [_config(network, meant | {"algo": algo}, kept) for algo in algos]
        if not has_old_defaults:
            models.append(configs[0].options.flow_model.within(network.scenario).fidelity)
            marks[_MODEL_MARK] = models
        if any(config.settings["network"] == "mean-field" for config in configs):
            marks[_NETWORK_MARK] = "mean-field"
        toolkit = TOOLKITS[configs[0].options.task.name]
        if request.hyperparameters:
            # Making a trainer checks them.
            for config in configs:
                toolkit.trainer(config)
        baselines = max((config.baselines(every=True) for config in configs), key=len)
        trained = [config.settings | {"seed": seed} for config in configs for seed in range(seeds)]
        runs = folder.resolve() / "runs" / f"{number}-{file_name(network.scenario.name)}"
        keywords = scoring_keywords(configs[0])
        jobs += [_Job(network.scenario, s, keywords, flows, runs) for s in baselines + trained]
    settings = {"study": "benchmark", "algos": algos, "seeds": seeds, "steps": request.steps}
    settings |= marks | _as_stored(given | ({"flows": flows} if flows else {}), configs[0].settings)
    settings |= {"scenarios": [network.scenario.to_mapping() for network in networks]}
    study = Study(folder, settings, request, FILES)
    results = study.run(_run, jobs, "Training and scoring", _job_keys(jobs))
    grouped: dict[str, dict[str, list[dict[str, Any]]]] = {name: {} for name in names}
    for job, result in zip(jobs, results, strict=True):
        # Stored jobs may not name their model.
        usual = FlowModel(job.keywords.get("fidelity")).within(job.scenario)
        result.setdefault("fidelity", usual.fidelity)
        grouped[job.scenario.name].setdefault(result["policy"], []).append(result)
    rows = [
        row_of(name, runs, by_policy[configs[0].reference][0], toolkit.gap_type)
        for name, by_policy in grouped.items()
        for runs in by_policy.values()
    ]
    write_files(folder, rows)
    return rows


def _config(network: Network, given: dict[str, object], kept: object) -> TrainingConfig:
    """An unmarked study began when graph-pg had one network, and its seeds must not mix two."""
    config = config_for(network, given)
    is_unmarked = isinstance(kept, dict) and _NETWORK_MARK not in kept
    if is_unmarked and config.settings["network"] == "mean-field":
        return config_for(network, given | {"algo": config.algo, "network": "graph"})
    return config


def _job_keys(jobs: list[_Job]) -> list[int | str]:
    """Jobs go by their place. Stored studies may lack local-search, so it takes none."""
    places = itertools.count()
    return [
        f"{subject}-{number}" if subject == "local-search" else next(places)
        for number, (_, subject, *_) in enumerate(jobs)
    ]


def _as_stored(given: Keywords, completed: Keywords) -> dict[str, object]:
    """What tells one study from another, however its task was named or its files have moved."""
    task = {name: completed[name] for name in ("task", "period_s", "reslice") if name in completed}
    stated = {name: value for name, value in given.items() if name not in ("task", "reslice")}
    return stored(stated | task, digest_of)


def _run(
    scenario: Scenario, subject: str | Keywords, keywords: Keywords, flows: int | None, runs: Path
) -> dict[str, Any]:
    if isinstance(subject, str):
        return {"policy": subject} | _scored(scenario, subject, keywords, flows, seed=0)
    # A cut run starts again: resuming would give another agent than an unbroken run does.
    algo, seed, started_s = subject["algo"], subject["seed"], time.perf_counter()
    run = train(scenario, **subject, out=runs / f"{algo}-seed{seed}", force=True, report=False)
    trained = {"policy": algo, "seed": seed, "steps": subject["steps"]}
    trained |= {"training_s": time.perf_counter() - started_s}
    return trained | _scored(scenario, run.agent, keywords, flows, seed)


def _scored(
    scenario: Scenario, source: PolicySource, keywords: Keywords, flows: int | None, seed: int
) -> dict[str, object]:
    network, simulated = Network(scenario), Settings("simulation", flows, seed, jobs=1)
    alone = resolve(network, [source], keywords, seed=0)
    with suppress(MethodError):
        (score,) = score_all(alone, Settings("exact", jobs=1))
        if has_sla(network):
            score = with_simulated_sla(score, score_all(alone, simulated)[0])
        return _facts(score)
    reference = alone.toolkit.config_type.reference
    return _facts(score_all(resolve(network, [reference, source], keywords, seed), simulated)[1])


def _facts(score: Score) -> dict[str, object]:
    over_lt = score.cost_over_lt or score.cost_over_first
    return {
        "method": score.method,
        "fidelity": score.fidelity,
        "idle": score.idle,
        "converged": score.converged,
        "starved": list(score.starved),
        "isolation_cost": score.isolation_cost,
        "half_width": (score.half_width and score.half_width.isolation_cost) or None,
        **({"sla_violations": score.sla_violations.value} if score.sla_violations else {}),
        **({"worst_tenant": asdict(score.worst_tenant)} if score.worst_tenant else {}),
        "over_lt": over_lt and over_lt.value,
        "over_lt_half_width": over_lt and over_lt.half_width,
        "gap": score.gap and asdict(score.gap),
    }
