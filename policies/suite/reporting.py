"""Compare studies."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray
from policies.result_files import plain_json
from policies.suite.definitions import tasks
from policies.suite.entries import (
    Entry,
    Summary,
    TaskResult,
    chance_of_improvement,
    interquartile_mean,
    matrix,
    read_entry,
    summary,
)

Source = Entry | str | os.PathLike[str]


@dataclass(frozen=True)
class Report:
    """Studies side by side, as `report` returns them.

    Attributes:
        tasks: The names of the tasks that all of them ran. Only these count.
        left_out: The names of those that only some of them ran.
        entries: The studies on the common tasks, from the highest score down.
        improvement: By the names of two studies, the probability that a seed of the first beats a
            seed of the second on a random task.
    """

    tasks: list[str]
    left_out: list[str]
    entries: list[Entry]
    improvement: dict[str, dict[str, Summary]]

    def to_json(self) -> dict[str, Any]:
        """Give the report in plain JSON types, as `ranslice suite report --json` prints it.

        Returns:
            A dictionary of the attributes.
        """
        return plain_json(asdict(self))


def report(
    studies: Source | Iterable[Source],
    *,
    only: str | Iterable[str] | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Report:
    """Compare studies on the tasks that all of them ran, as `ranslice suite report` does.

    Args:
        studies: Each a study's folder, its results.json, or what `run` returned.
        only: Names of tasks, or "event", "control" or "quota" for all of that kind. By default all.
        quick: Compare only on the quick part.
        out: A folder for the tables as report.md and report.tex, and the performance profile as
            profile.png and profile.pdf. By default nothing is written.
        force: Replace those files if they exist.

    Returns:
        The studies' scores, and the probability that each improves on each other.

    Raises:
        InputError: If a study cannot be read, two have one name, or they share no task.

    Example:
        >>> from policies import suite
        >>> options = {"only": "event/congested", "seeds": 1}
        >>> lt = suite.run(lambda *_: "lt", out="lt", **options)
        >>> search = suite.run(lambda *_: "max-weight", out="search", **options)
        >>> suite.report([lt, search]).improvement["search"]["lt"].value
        1.0
    """
    sources = [studies] if isinstance(studies, Entry | str | os.PathLike) else list(studies)
    given = [s if isinstance(s, Entry) else read_entry(Path(s).expanduser()) for s in sources]
    names = [entry.name for entry in given]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f'Two studies are named "{twice[0]}". Run one again with --resume and another --name, '
            "which trains nothing anew."
        )
    ran = [{result.task: result.runs for result in entry.tasks} for entry in given]
    wanted = [task.name for task in tasks(only, quick=quick)]
    if not (common := [name for name in wanted if all(name in runs for runs in ran)]):
        raise InputError("The studies have none of these tasks in common.")
    left_out = [name for name in wanted if name not in common and any(name in runs for runs in ran)]
    entries, scores = [], {}
    for entry, runs in zip(given, ran, strict=True):
        results = [TaskResult(name, summary([runs[name]]), runs[name]) for name in common]
        by_task = [result.runs for result in results]
        entries.append(replace(entry, score=summary(by_task), tasks=results))
        scores[entry.name] = matrix(by_task)
    entries.sort(key=lambda entry: _standing(scores[entry.name]), reverse=True)
    improvement: dict[str, dict[str, Summary]] = {entry.name: {} for entry in entries}
    for ours, theirs in permutations(improvement, 2):
        improvement[ours][theirs] = chance_of_improvement(scores[ours], scores[theirs])
    if out is not None:
        from policies.suite.report_files import write_report

        write_report(Path(out).expanduser(), entries, improvement, left_out, force)
    return Report(common, left_out, entries, improvement)


def _standing(scores: FloatArray) -> tuple[float, float]:
    """Among studies with one score, or with none, fewer failures come first."""
    return float(interquartile_mean(scores)), float(np.isfinite(scores).mean())
