"""Train algorithms over several seeds, and summarise them robustly."""

import itertools
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from analytic import InputError, MethodError, Network, Scenario
from analytic.core.files import file_name
from analytic.network.scenario.loading import ScenarioSource
from analytic.queueing.measurements import has_sla
from policies.experiments.benchmark_rows import FILES, BenchmarkRow, row_of, write_files
from policies.experiments.job_store import Study, stored_settings
from policies.loading import PolicySource, resolve
from policies.registry import DEFAULT_TOOLKIT, TOOLKITS
from policies.scoring.methods import Settings, check_flows
from policies.scoring.scores import Score
from policies.scoring.scoring import score_all, with_simulated_sla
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

DEFAULT_SCENARIOS = (DEFAULT_TOOLKIT.training_scenario,)
_NETWORK_MARK, _MODEL_MARK = "graph_pg_network", "models"
# Every stored study has these, whether or not they were stated.
_ALWAYS_STORED = {"idle": False, "network": "auto", "reslice": False}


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
