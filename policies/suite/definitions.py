"""The suite's tasks. They are frozen in tasks.toml, and a change to one needs a new version."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from analytic import InputError
from analytic.core.errors import unknown_name

VERSION = 1
_FILE = Path(__file__).with_name("tasks.toml")


@dataclass(frozen=True)
class Reference:
    """A policy's figure on a task, which fixes one end of that task's scale.

    Attributes:
        policy: Its name.
        value: Its figure. Lower is better.
        half_width: Half the width of the 95% confidence interval, or 0 if the figure is exact.
    """

    policy: str
    value: float
    half_width: float = 0.0


@dataclass(frozen=True)
class SuiteTask:
    """One task of the suite.

    Attributes:
        name: Such as "event/congested". Its first part is the environment's task.
        about: What it tests, in a few words.
        scenarios: The built-in scenarios that it is scored on. With several, their figures are
            averaged.
        figure: What is measured: the isolation "cost", the SLA "violations", or the "spectrum"
            held, with a penalty for violations over the limit.
        steps: The budget of environment steps, summed over all environments.
        seeds: It is trained with the seeds from 0 to this, less one.
        flows: The flows of a simulated score.
        scoring_seed: Fixes their traffic.
        baseline: The reference that scores 0.
        best: The reference that scores 100.
        options: The environment's options that it fixes.
        max_violations: The limit on the share of SLA violations, or None.
        random_layouts: Training has random layouts, and never the `scenarios`.
        quick: Whether it is in the quick part.
    """

    name: str
    about: str
    scenarios: list[str]
    figure: str
    steps: int
    seeds: int
    flows: int
    scoring_seed: int
    baseline: Reference
    best: Reference
    options: dict[str, Any] = field(default_factory=dict)
    max_violations: float | None = None
    random_layouts: bool = False
    quick: bool = False

    def score(self, figure: float) -> float:
        """Put a figure on the task's scale.

        Args:
            figure: A policy's figure on this task.

        Returns:
            0 for the `baseline`'s and 100 for the `best`'s. It is not clipped.
        """
        return 100 * (self.baseline.value - figure) / (self.baseline.value - self.best.value)


def tasks(only: str | Iterable[str] | None = None, *, quick: bool = False) -> list[SuiteTask]:
    """List the suite's tasks, as `ranslice suite list` does.

    Args:
        only: Names of tasks, or "event", "control" or "quota" for all of that kind. By default all.
        quick: Keep only those of the quick part.

    Returns:
        The tasks, in the suite's order.

    Raises:
        InputError: For an unknown name, or one that is not in the quick part.

    Example:
        >>> from policies import suite
        >>> suite.tasks()[0].name
        'event/congested'
    """
    document = tomllib.loads(_FILE.read_text("utf-8"))
    every = [_task(document["defaults"] | table) for table in document["tasks"]]
    kept = [task for task in every if task.quick or not quick]
    if only is None:
        return kept
    if not (names := [only] if isinstance(only, str) else list(only)):
        raise InputError("only names no task. Leave it out to have them all.")
    for name in names:
        if not any(_is_named(task, name) for task in every):
            raise InputError(unknown_name("task", name, [task.name for task in every]))
        if not any(_is_named(task, name) for task in kept):
            raise InputError(f"{name} is not in the quick part. Leave out quick (--quick).")
    return [task for task in kept if any(_is_named(task, name) for name in names)]


def kind_of(task: SuiteTask) -> str:
    return task.name.partition("/")[0]


def _task(table: dict[str, Any]) -> SuiteTask:
    baseline, best = Reference(**table.pop("baseline")), Reference(**table.pop("best"))
    return SuiteTask(**table, baseline=baseline, best=best)


def _is_named(task: SuiteTask, name: str) -> bool:
    return name in (task.name, kind_of(task))
