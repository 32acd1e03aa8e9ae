"""A study's results, and their file."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError
from analytic.core.files import read_text
from policies.evaluation.json_files import RESULTS_FORMAT_VERSION, plain_json
from policies.suite.definitions import VERSION, tasks
from policies.suite.statistics import Summary, interquartile_mean, overall

RESULTS, MOST_SEEDS = "results.json", 100
_MAX_BYTES = 5_000_000


@dataclass(frozen=True)
class Run:
    """One training on one task.

    Attributes:
        seed: The training seed.
        steps: The environment steps that it took.
        training_s: The seconds that it took.
        score: 0 for the task's baseline, and 100 for its best reference. None if it failed.
        figure: What the task measures, or None.
        half_width: Half the width of the figure's 95% confidence interval, or None.
        method: "exact" or "simulation", or None.
        converged: False if the solver did not converge, or a simulation found two regimes.
        error: Why it failed, or None.
        fidelity: The model that it was scored in: "averaged" or "flow", or None.
    """

    seed: int
    steps: int
    training_s: float
    score: float | None = None
    figure: float | None = None
    half_width: float | None = None
    method: str | None = None
    converged: bool = True
    error: str | None = None
    fidelity: str | None = None


@dataclass(frozen=True)
class TaskResult:
    """A study's runs on one task.

    Attributes:
        task: The task's name.
        score: The interquartile mean of the runs' scores, or None as for an `Entry`.
        runs: One for each seed.
    """

    task: str
    score: Summary | None
    runs: list[Run]


@dataclass(frozen=True)
class Entry:
    """A study's results, as `run` returns them.

    A run that failed ranks below every finished one, so it is among those that the interquartile
    mean drops.

    Attributes:
        name: Its label in reports.
        score: The interquartile mean over its tasks and seeds, or None if over a quarter of the
            runs failed.
        tasks: Its results on each task.
        uses_model: Whether its author says that it uses the model's knowledge.
        command: The command that repeats it.
        versions: Those of Python and the libraries.
        suite_version: That of the suite.
    """

    name: str
    score: Summary | None
    tasks: list[TaskResult]
    uses_model: bool
    command: str
    versions: dict[str, str]
    suite_version: int

    def to_json(self) -> dict[str, Any]:
        """Give the results in plain JSON types, as `ranslice suite run --json` prints them.

        Returns:
            A dictionary of the attributes.
        """
        return plain_json(asdict(self))


def matrix(runs: Sequence[Sequence[Run]]) -> FloatArray:
    """Scores have no floor, so only minus infinity keeps a failure below them all."""
    return np.array([[-np.inf if run.score is None else run.score for run in own] for own in runs])


def summary(runs: Sequence[Sequence[Run]]) -> Summary | None:
    """`runs` has a list for each task."""
    scores = matrix(runs)
    return overall(scores) if np.isfinite(interquartile_mean(scores)) else None


def read_entry(source: Path) -> Entry:
    """From a study's folder or its results file."""
    path = source / RESULTS if source.is_dir() else source
    if source.is_dir() and not path.exists():
        raise InputError(f"{source}: it has no {RESULTS}. Finish it with `ranslice suite run`.")
    text = read_text(path, _MAX_BYTES)
    try:
        document = json.loads(text)
        versions = document["format_version"], document["suite_version"]
        if versions != (RESULTS_FORMAT_VERSION, VERSION):
            raise InputError(
                f"{path}: it has format {versions[0]} and suite {versions[1]}, but this release "
                f"reads format {RESULTS_FORMAT_VERSION} and suite {VERSION}."
            )
        entry = TypeAdapter(Entry).validate_python(document)
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: it holds no results of `ranslice suite run`.") from None
    _check(path, entry)
    return entry


def _check(path: Path, entry: Entry) -> None:
    names, known = [own.task for own in entry.tasks], {own.name for own in tasks()}
    if not names or len(known.intersection(names)) < len(names):
        raise InputError(f"{path}: its tasks must be the suite's, each once.")
    counts = {len(own.runs) for own in entry.tasks}
    if len(counts) > 1 or not 1 <= min(counts) <= MOST_SEEDS:
        raise InputError(f"{path}: its tasks must have equally many seeds, 1 to {MOST_SEEDS}.")
    for run in (run for own in entry.tasks for run in own.runs):
        if (run.score is None) != bool(run.error) or not np.isfinite(run.score or 0):
            raise InputError(f"{path}: each run needs either a finite score or an error.")
