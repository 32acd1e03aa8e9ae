"""Train a user's function on the suite's tasks, and score what it returns."""

import inspect
import math
import platform
import shlex
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError, MethodError, Network, ResultWarning
from analytic.core.errors import check_count
from analytic.core.files import file_name
from policies.experiments.job_store import Study
from policies.loading import PolicySource, resolve
from policies.result_files import library_versions, write_results
from policies.scoring.methods import Settings
from policies.scoring.scores import Score
from policies.scoring.scoring import score_all
from policies.suite.definitions import VERSION, EnvironmentMaker, Meter, SuiteTask, kind_of, tasks
from policies.suite.entries import MOST_SEEDS, RESULTS, Entry, Run, TaskResult, summary
from policies.user_code import failing_line, import_name
from ranslice_gym import settings

Training = Callable[[EnvironmentMaker, int, int], PolicySource]
_QUICK_SEEDS, _UNTRAINED = 3, Run(seed=0, steps=0, training_s=0.0)


@settings.Study.taken_by
def run(
    train: Training | str,
    *,
    only: str | Iterable[str] | None = None,
    quick: bool = False,
    seeds: int | None = None,
    out: settings.File = "study",
    name: str | None = None,
    uses_model: bool = False,
    **options: Any,
) -> Entry:
    """Train an algorithm on the suite's tasks and score it, as `ranslice suite run` does.

    Each finished run is kept in the folder, and results.json has those that this call asked for.
    A run that fails gets a warning, and the others go on. It ranks below every finished run.
    A folder with runs in it is refused. `resume` does what is left there or has failed, so give it
    only if the algorithm is the same.

    Args:
        train: A function `train(make_env, steps, seed)`, or "file.py:name" for one. It gets an
            `EnvironmentMaker`, the budget of steps and a seed, and returns a policy in any form
            that `policies.evaluate` takes. A step past the budget raises `BudgetError`.
        only: Names of tasks, or "event", "control" or "quota" for all of that kind. By default all.
        quick: Run only the quick part.
        seeds: Train with the seeds 0 to `seeds` - 1. By default 5, or with `quick` 3.
        out: The folder to write into.
        name: Its label in reports. By default the function's name, or for one called `train` the
            folder's.
        uses_model: Say that it uses the model's knowledge, such as rates or hidden state.
        **options: Those of `settings.Study`.

    Returns:
        The score over all tasks, and each run's.

    Raises:
        InputError: For a wrong argument, or a folder that is in use.

    Example:
        >>> from policies import suite
        >>> entry = suite.run(lambda make_env, steps, seed: "lt", only="event/congested", seeds=1)
        >>> abs(round(entry.score.value))
        0
    """
    chosen, request = tasks(only, quick=quick), settings.Study(options)
    if seeds is None:
        seeds = _QUICK_SEEDS if quick else chosen[0].seeds
    check_count("seeds", seeds, 1, MOST_SEEDS)
    function, origin = _training(train)
    definition = {"study": "suite", "suite_version": VERSION, "train": origin}
    study = Study(out, definition, request, [RESULTS])
    pairs = [(task, seed) for task in chosen for seed in range(seeds)]
    results = study.run(
        _run,
        [(function, *pair) for pair in pairs],
        "Training and scoring",
        keys=[f"{file_name(task.name)}-{seed}" for task, seed in pairs],
        is_final=lambda result: not result["run"]["error"],
    )
    _warn_of_faults(pairs, results)
    runs = [Run(**result["run"]) for result in results]
    by_task = {task.name: runs[n * seeds : (n + 1) * seeds] for n, task in enumerate(chosen)}
    usual = origin.rpartition(":")[2]
    name = name or (study.folder.resolve().name if usual in ("train", "<lambda>") else usual)
    words = ["ranslice", "suite", "run", origin]
    if quick:
        words.append("--quick")
    if only is not None:
        words += [word for task in chosen for word in ("--only", task.name)]
    words += ["--seeds", str(seeds), "--name", name]
    if uses_model:
        words.append("--uses-model")
    entry = Entry(
        name,
        summary(list(by_task.values())),
        [TaskResult(task, summary([task_runs]), task_runs) for task, task_runs in by_task.items()],
        bool(uses_model),
        shlex.join(words),
        {"python": platform.python_version(), **library_versions()},
        VERSION,
    )
    write_results(study.folder / RESULTS, entry.to_json())
    return entry


def _training(train: Training | str) -> tuple[Training, str]:
    """The function, and "file.py:name" for it, with no folder."""
    if isinstance(train, str):
        file, _, name = train.rpartition(":")
        if not file.endswith(".py"):
            raise InputError(f"{train}: name a file and its function, as in mine.py:train.")
        function, origin = import_name(Path(file).expanduser(), name), f"{Path(file).name}:{name}"
    else:
        function, origin = train, _origin(getattr(train, "func", train))
    try:
        inspect.signature(function).bind("make_env", "steps", "seed")
    except (TypeError, ValueError):
        raise InputError(f"{train}: expected a function train(make_env, steps, seed).") from None
    return function, origin


def _origin(function: Training) -> str:
    file = "train.py"
    with suppress(TypeError, OSError):
        source = Path(inspect.getfile(function)).name
        # A notebook's cells have other file names in each kernel.
        if source.endswith(".py") and not source[0].isdigit():
            file = source
    return f"{file}:{getattr(function, '__name__', type(function).__name__)}"


def _run(train: Training, task: SuiteTask, seed: int) -> dict[str, Any]:
    """A job as it is stored: the fields of its `Run`, and where in the user's file it failed."""
    meter, started_s, line = Meter(task.steps), time.perf_counter(), None
    # What it prints must not end up among the results, in a worker either.
    with redirect_stdout(sys.stderr):
        try:
            try:
                with meter.counting():
                    policy = train(EnvironmentMaker(task), task.steps, seed)
            finally:
                run = Run(seed, meter.steps, round(time.perf_counter() - started_s, 1))
            if policy is None:
                raise InputError("it returned nothing. Return the trained policy.")
            run = measured(task, policy, run)
        except (Exception, SystemExit) as error:
            run = replace(run, error=f"{type(error).__name__}: {error}")
            if hasattr(train, "__code__"):
                line = failing_line(error, train.__code__.co_filename)
    return {"run": asdict(run), "place": f" at line {line}" if line else ""}


def _warn_of_faults(pairs: list[tuple[SuiteTask, int]], results: list[dict[str, Any]]) -> None:
    seeds: dict[tuple[str, str], list[str]] = {}
    for (task, seed), result in zip(pairs, results, strict=True):
        if result["run"]["error"]:
            fault = f"failed{result['place']}. {result['run']['error']}"
        elif not result["run"]["converged"]:
            fault = "the score did not converge, or the network has two regimes."
        else:
            continue
        seeds.setdefault((task.name, fault), []).append(str(seed))
    for (name, fault), numbers in seeds.items():
        which = f"seeds {', '.join(numbers)}" if len(numbers) > 1 else f"seed {numbers[0]}"
        warnings.warn(f"{name}, {which}: {fault}", ResultWarning, stacklevel=3)


def measured(task: SuiteTask, source: PolicySource, run: Run = _UNTRAINED) -> Run:
    """The run with the policy's figure and score."""
    scores = [_score(task, Network(name), source) for name in task.scenarios]
    figures, half_widths = np.transpose([_figure(task, score) for score in scores])
    if not math.isfinite(figure := float(figures.mean())):
        raise InputError(f"its figure is {figure}.")
    return replace(
        run,
        score=task.score(figure),
        figure=figure,
        half_width=float(np.linalg.norm(half_widths) / len(scores)),
        method=scores[0].method,
        converged=all(score.converged for score in scores),
        fidelity=scores[0].fidelity,
    )


def _score(task: SuiteTask, network: Network, source: PolicySource) -> Score:
    """Exact wherever it can be. With an SLA, late flows are always simulated."""
    keywords = task.options | {"task": kind_of(task), "every_message": True}
    if task.max_violations:
        keywords["max_violations"] = task.max_violations
    # With the seed of the LT's ties.
    call = resolve(network, [source], keywords, seed=0)
    if call.candidates[0].task.idle:
        raise InputError(f"{task.name} lets no flow wait beside a vacant channel, but this idles.")
    if task.figure == "cost":
        with suppress(MethodError):
            return score_all(call, Settings("exact", jobs=1))[0]
    return score_all(call, Settings("simulation", task.flows, task.scoring_seed, jobs=1))[0]


def _figure(task: SuiteTask, score: Score) -> tuple[float, float]:
    spread, violations = score.half_width, score.sla_violations
    if task.figure == "cost":
        return score.isolation_cost, spread.isolation_cost if spread else 0.0
    assert spread is not None
    assert violations is not None
    value, half_width = violations.value, violations.half_width or 0.0
    if task.figure == "violations":
        return value, half_width
    assert task.max_violations
    # Passing the limit by a tenth of itself costs a tenth of the spectrum, far more than it saves.
    penalty = max(value / task.max_violations - 1, 0)
    highest = max((value + half_width) / task.max_violations - 1, 0)
    held, held_spread = score.network.spectrum or 0.0, spread.network.spectrum or 0.0
    return held + penalty, held_spread + highest - penalty
