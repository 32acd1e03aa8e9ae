"""Train algorithms over several seeds, and summarise them robustly."""

import itertools
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from analytic.core.errors import InputError, MethodError, check_count
from analytic.core.files import file_name
from analytic.network.network import Network
from analytic.network.scenario.loading import ScenarioSource
from analytic.network.scenario.validation import Scenario
from analytic.queueing.measurements import has_sla
from policies.experiments.benchmark_rows import FILES, BenchmarkRow, row_of
from policies.experiments.job_store import Study, stored_settings
from policies.jobs import Progress, Workers, silent
from policies.loading import PolicySource
from policies.registry import DEFAULT_TOOLKIT, stated_keywords, toolkit_of
from policies.resolving import resolve
from policies.scoring.assembly import with_simulated_sla
from policies.scoring.methods import Settings
from policies.scoring.scores import Score
from policies.scoring.scoring import score_all
from policies.training import settings as inputs
from policies.training.final_evaluation import check_flows
from policies.training.run import train
from policies.training.settings import (
    TRAINING_KEYWORDS,
    config_for,
    default_scenario,
    scoring_keywords,
    with_old_defaults,
)
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import at_measured_load

DEFAULT_SCENARIOS = (DEFAULT_TOOLKIT.training_scenario,)
_NETWORK_MARK, _MODEL_MARK = "graph_pg_network", "models"
_KEYWORDS = [name for name in TRAINING_KEYWORDS if name not in ("algo", "seed", "start_from")]


def benchmark(
    scenarios: Sequence[ScenarioSource] = DEFAULT_SCENARIOS,
    algos: Sequence[str] = ("ppo",),
    *,
    seeds: int = 5,
    steps: int | None = None,
    idle: bool = False,
    network: str = "auto",
    out: str | os.PathLike[str] = "benchmark",
    jobs: int = -1,
    scheduler: str | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress = silent,
    period_s: float | None = None,
    reslice: bool = False,
    flows: int | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> list[BenchmarkRow]:
    """Train algorithms over several seeds, beside the baselines, as `ranslice benchmark` does.

    Scores are exact wherever the Markov chain can be solved. The folder gets the agents,
    results.json, runs.csv and results.png.

    Args:
        scenarios: Each a built-in name, a path, a mapping or a `Scenario`. By default "congested",
            or with `period_s` "two-cells".
        algos: Names of algorithms, as `train` takes them.
        seeds: Train each with the seeds 0 to `seeds` - 1.
        steps: Environment steps of each run. The default is that of `train`.
        idle: Let policies leave flows waiting. By default they are work-conserving.
        network: The neural network: "mlp" (multilayer perceptron), "graph" or "auto".
        out: The folder to write into.
        jobs: Processes to use; -1 is one per core.
        scheduler: The address of a Dask scheduler whose workers to use instead. By default none.
        resume: Keep the folder's finished jobs, and do only what is left. By default a folder with
            jobs in it is refused.
        force: Start again, whatever the folder holds.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        period_s: Train controllers, which decide every so many seconds. By default agents act at
            every event.
        reslice: With `period_s`, let a cell's slices have each other's channels.
        flows: Flows to simulate for each score that is not exact. By default each stops as in
            `evaluate`.
        hyperparameters: As in `train`, for every algorithm. By default each has its own.
        **options: Any others of `train` that shape a run, such as `task`, `reward`, `fidelity`,
            `measured_load` or `observations`. The baselines are scored and tuned under them too.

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
    given = inputs.normalised(stated_keywords(locals(), _KEYWORDS))
    check_count("seeds", seeds, 1, 10_000)
    check_flows(flows, given)
    workers, folder = Workers(jobs, scheduler), Path(out).expanduser()
    if scenarios is DEFAULT_SCENARIOS:
        scenarios = [default_scenario(given)]
    networks = [Network(s) for s in ([scenarios] if isinstance(scenarios, str) else scenarios)]
    names = [own.scenario.name for own in networks]
    if len(set(names)) < len(names):
        raise InputError(f"two scenarios have one name, among {', '.join(names)}. Rename one.")
    algos = list(dict.fromkeys([algos] if isinstance(algos, str) else algos))
    calls: list[tuple[Any, ...]] = []
    kept, marks = stored_settings(folder) if resume else None, dict[str, Any]()
    has_old_defaults = kept is not None and _MODEL_MARK not in kept
    for number, own in enumerate(networks, 1):
        meant = with_old_defaults(given, own.scenario) if has_old_defaults else given
        own = at_measured_load(own, meant.get("measured_load"))
        configs = [config_for(own, meant | {"algo": algo}) for algo in algos]
        configs = [_with_its_first_network(config, meant, kept) for config in configs]
        if not has_old_defaults:
            model = configs[0].options.flow_model.within(own.scenario)
            marks.setdefault(_MODEL_MARK, []).append(model.fidelity)
        if any(config.settings["network"] == "mean-field" for config in configs):
            marks[_NETWORK_MARK] = "mean-field"
        toolkit = toolkit_of(configs[0].options.task)
        for config in configs if hyperparameters else ():
            toolkit.trainer(config)
        subjects: list[Any] = [*max((config.baselines(every=True) for config in configs), key=len)]
        subjects += [c.settings | {"seed": seed} for c in configs for seed in range(seeds)]
        runs = folder.resolve() / "runs" / f"{number}-{file_name(own.scenario.name)}"
        calls += [(own.scenario, s, scoring_keywords(configs[0]), flows, runs) for s in subjects]
    settings = {"study": "benchmark", "algos": algos, "seeds": seeds, "steps": steps} | marks
    settings |= _as_stored(given | ({"flows": flows} if flows else {}), configs[0].settings)
    settings |= {"scenarios": [own.scenario.to_mapping() for own in networks]}
    study = Study(folder, settings, resume=resume, force=force, results=FILES)
    results = study.run(_run, calls, workers, progress, "Training and scoring", _job_keys(calls))
    grouped: dict[str, dict[str, list[dict[str, Any]]]] = {name: {} for name in names}
    for (scenario, _, keywords, *_), result in zip(calls, results, strict=True):
        # Stored jobs may not name their model.
        result.setdefault("fidelity", FlowModel(keywords.get("fidelity")).within(scenario).fidelity)
        grouped[scenario.name].setdefault(result["policy"], []).append(result)
    rows = [
        row_of(name, runs, own[configs[0].reference][0], toolkit.gap_type)
        for name, own in grouped.items()
        for runs in own.values()
    ]
    from policies.experiments.benchmark_files import write_files

    write_files(folder, rows)
    return rows


def _with_its_first_network(config: Any, given: dict[str, Any], kept: Any) -> Any:
    """An unmarked study began when graph-pg had one network, and its seeds must not mix two."""
    is_unmarked = isinstance(kept, dict) and _NETWORK_MARK not in kept
    if is_unmarked and config.settings["network"] == "mean-field":
        return config_for(config.network, given | {"algo": config.algo, "network": "graph"})
    return config


def _job_keys(calls: list[tuple[Any, ...]]) -> list[int | str]:
    """Jobs go by their place. Stored studies may lack local-search, so it takes none."""
    places = itertools.count()
    return [
        f"{subject}-{number}" if subject == "local-search" else next(places)
        for number, (_, subject, *_) in enumerate(calls)
    ]


def _as_stored(given: dict[str, Any], completed: dict[str, Any]) -> dict[str, Any]:
    """What tells one study from another, however its task was named or its files have moved."""
    task = {name: completed[name] for name in ("task", "period_s", "reslice") if name in completed}
    stated = {name: value for name, value in given.items() if name not in ("task", "reslice")}
    return inputs.stored(stated | task, inputs.digest_of)


def _run(
    scenario: Scenario, subject: Any, keywords: dict[str, Any], flows: int | None, runs: Path
) -> dict[str, Any]:
    """`subject` is a baseline's name, or the settings of a run."""
    if isinstance(subject, str):
        return {"policy": subject} | _scored(scenario, subject, keywords, flows, seed=0)
    # A cut run starts again: resuming would give another agent than an unbroken run does.
    algo, seed, started_s = subject["algo"], subject["seed"], time.perf_counter()
    run = train(scenario, **subject, out=runs / f"{algo}-seed{seed}", force=True, report=False)
    trained = {"policy": algo, "seed": seed, "steps": subject["steps"]}
    trained |= {"training_s": time.perf_counter() - started_s}
    return trained | _scored(scenario, run.agent, keywords, flows, seed)


def _scored(
    scenario: Scenario, source: PolicySource, keywords: dict[str, Any], flows: int | None, seed: int
) -> dict[str, Any]:
    network, simulated = Network(scenario), Settings("simulation", flows, seed, jobs=1)
    alone = resolve(network, [source], keywords, seed=0)
    with suppress(MethodError):
        (score,) = score_all(alone, Settings("exact", jobs=1))
        if has_sla(network):
            score = with_simulated_sla(score, score_all(alone, simulated)[0])
        return _facts(score)
    reference = alone.toolkit.config_type.reference
    return _facts(score_all(resolve(network, [reference, source], keywords, seed), simulated)[1])


def _facts(score: Score) -> dict[str, Any]:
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
