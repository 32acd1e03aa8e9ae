"""A study's results and their file, with the statistics of Agarwal et al. (2021)."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from analytic import InputError
from analytic.core.arrays import FloatArray
from analytic.core.files import read_text
from policies.result_files import RESULTS_FORMAT_VERSION, plain_json
from policies.suite.definitions import VERSION, tasks

RESULTS, MOST_SEEDS = "results.json", 100
_MAX_BYTES = 5_000_000
_RESAMPLES, _PARTS = 10_000, 100


@dataclass(frozen=True)
class JsonRecord:
    def to_json(self) -> dict[str, Any]:
        """Give the result in plain JSON types, as its command prints it with `--json`.

        Returns:
            A dictionary of the attributes.
        """
        return plain_json(asdict(self))


@dataclass(frozen=True)
class Summary:
    """A figure over training seeds, with its 95% confidence interval.

    Attributes:
        value: The figure.
        low: The lower end of the interval, or None with a single seed. It is minus infinity if
            other seeds could well give too many failed runs for a figure.
        high: Its upper end, or None.
    """

    value: float
    low: float | None
    high: float | None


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
class Entry(JsonRecord):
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


def runs_of(entry: Entry) -> list[Run]:
    return [run for result in entry.tasks for run in result.runs]


def matrix(runs: Sequence[Sequence[Run]]) -> FloatArray:
    """Scores by task and seed. They have no floor, so a failure is minus infinity."""
    return np.array([[-np.inf if run.score is None else run.score for run in row] for row in runs])


def summary(runs: Sequence[Sequence[Run]]) -> Summary | None:
    """`runs` has a list for each task."""
    scores = matrix(runs)
    return overall(scores) if np.isfinite(interquartile_mean(scores)) else None


def interquartile_mean(scores: FloatArray) -> FloatArray:
    """Over the last two axes."""
    ordered = np.sort(scores.reshape(*scores.shape[:-2], -1))
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def _improvement(ours: FloatArray, theirs: FloatArray) -> FloatArray:
    """The chance that one of our seeds beats one of theirs on a random task. A tie counts half."""
    ours, theirs = ours[..., :, None], theirs[..., None, :]
    return ((ours > theirs) + (ours == theirs) / 2).mean(axis=(-3, -2, -1))


def bootstrap(statistic: Callable[..., FloatArray], *matrices: FloatArray) -> FloatArray:
    """The 2.5th and 97.5th percentiles, when each task's seeds are drawn again."""
    generator = np.random.default_rng(0)

    def drawn(scores: FloatArray) -> FloatArray:
        seeds = generator.integers(scores.shape[1], size=(_RESAMPLES // _PARTS, *scores.shape))
        return scores[np.arange(len(scores))[:, None], seeds]

    # In parts, since a comparison's memory grows with the square of the seeds.
    values = [statistic(*map(drawn, matrices)) for _ in range(_PARTS)]
    # A failure is minus infinity, from which nothing can be interpolated.
    return np.percentile(np.concatenate(values), [2.5, 97.5], axis=0, method="nearest")


def overall(scores: FloatArray) -> Summary:
    """A bootstrap of a few seeds is too narrow, so it is widened as Student's t widens a normal."""
    from scipy import stats

    value, seeds = float(interquartile_mean(scores)), scores.shape[1]
    if seeds == 1:
        return Summary(value, None, None)
    ordered, cut = np.sort(scores, axis=None), scores.size // 4
    # Only the tasks that reach into the middle half add noise (Satterthwaite).
    variances = scores.clip(ordered[cut], ordered[-1 - cut]).var(axis=1)
    effective_tasks = variances.sum() ** 2 / (variances**2).sum() if variances.any() else 1
    factor = stats.t.ppf(0.975, effective_tasks * (seeds - 1)) / stats.norm.ppf(0.975)
    reach = bootstrap(interquartile_mean, scores) - value
    low, high = value + factor * (seeds / (seeds - 1)) ** 0.5 * reach
    return Summary(value, float(min(low, value)), float(max(high, value)))


def chance_of_improvement(ours: FloatArray, theirs: FloatArray) -> Summary:
    value = float(_improvement(ours, theirs))
    if 1 in (ours.shape[1], theirs.shape[1]):
        return Summary(value, None, None)
    return Summary(value, *bootstrap(_improvement, ours, theirs).tolist())


def shares_above(scores: FloatArray, thresholds: FloatArray) -> FloatArray:
    """The performance profile: for each threshold, the share of all runs that score more."""
    return (scores[..., None] > thresholds).mean(axis=(-3, -2))


def read_entry(source: Path) -> Entry:
    """From a study's folder or its results file."""
    path = source / RESULTS if source.is_dir() else source
    if source.is_dir() and not path.exists():
        raise InputError(f"{source}: it has no {RESULTS}. Finish it with `ranslice suite run`.")
    text = read_text(path, _MAX_BYTES)
    try:
        document = json.loads(text)
        versions = document["format_version"], document["suite_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: it holds no results of `ranslice suite run`.") from None
    if versions != (RESULTS_FORMAT_VERSION, VERSION):
        raise InputError(
            f"{path}: it has format {versions[0]} and suite {versions[1]}, but this release "
            f"reads format {RESULTS_FORMAT_VERSION} and suite {VERSION}."
        )
    try:
        entry = TypeAdapter(Entry).validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
    _check(path, entry)
    return entry


def _check(path: Path, entry: Entry) -> None:
    names, known = [result.task for result in entry.tasks], {task.name for task in tasks()}
    if not names or len(known.intersection(names)) < len(names):
        raise InputError(f"{path}: its tasks must be the suite's, each once.")
    counts = {len(result.runs) for result in entry.tasks}
    if len(counts) > 1 or not 1 <= min(counts) <= MOST_SEEDS:
        raise InputError(f"{path}: its tasks must have equally many seeds, 1 to {MOST_SEEDS}.")
    for run in runs_of(entry):
        if (run.score is None) != bool(run.error) or not np.isfinite(run.score or 0):
            raise InputError(f"{path}: each run needs either a finite score or an error.")
