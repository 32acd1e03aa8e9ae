"""The suite's tasks, and their environments, whose steps are counted.

The tasks are frozen in tasks.toml, and a change to one needs a new version.
"""

import os
import threading
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from pydantic import TypeAdapter

from analytic import InputError, Scenario, load_scenario
from analytic.core.errors import check_count, unknown_name
from analytic.network.layouts.random_networks import random_scenarios
from ranslice_gym.registry import STOCK_FORMS, TASKS
from ranslice_gym.sim.engine import Engine

VERSION = 1
_FILE = Path(__file__).with_name("tasks.toml")
# They change how an agent meets the problem, and not the problem.
_OF_THE_BATCH = ("max_episode_steps", "render_mode", "threads")
_FREE_OPTIONS = (
    *("action_mode", "observe_channels", "observe_loads", "report_memory", "reward", "credit"),
    *("bandit", "horizon_s", "autoreset_mode", *_OF_THE_BATCH),
)
# The first networks of a stream: hexagons and a town, twice, and a crowded centre.
_KINDS_OF_LAYOUT = 5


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
        scenarios: The built-in scenarios that it is scored on, whose figures are averaged.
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
    tables = [document["defaults"] | table for table in document["tasks"]]
    every = TypeAdapter(list[SuiteTask]).validate_python(tables)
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


def _is_named(task: SuiteTask, name: str) -> bool:
    return name in (task.name, kind_of(task))


class BudgetError(RuntimeError):
    """A step would pass the task's budget, so it was not taken."""


class EnvironmentMaker:
    """The `make_env` that a training function gets. Call it to make one of the task's environments.

    `make_env()` gives a Gymnasium environment, `make_env(64)` a Gymnasium vector environment, and
    `make_env(64, sb3=True)` a Stable-Baselines3 `VecEnv`. The manual's page on the suite has
    its other keywords: `stock`, `layout`, and the options that leave the problem as it is.

    Args:
        task: The task of the suite, which it keeps as its attribute `task`.

    Example:
        >>> from policies import suite
        >>> make_env = suite.EnvironmentMaker(suite.tasks("event/congested")[0])
        >>> make_env(4).reset(seed=0)[0].shape
        (4, 30)
    """

    def __init__(self, task: SuiteTask) -> None:
        self.task, self._process = task, os.getpid()

    def __call__(
        self,
        num_envs: int | None = None,
        *,
        sb3: bool = False,
        layout: int = 0,
        stock: bool = False,
        **options: Any,
    ) -> Any:
        if os.getpid() != self._process:
            raise InputError(
                "make_env cannot count the steps of another process. make_env(num_envs) gives a "
                "vector environment, which is faster too."
            )
        fixed, kind = dict(self.task.options), TASKS[kind_of(self.task)]
        is_quiet = options.get("reward", "quiet" if stock else None) == "quiet"
        # That reward has the best policy of "cost".
        if kind.is_periodic and is_quiet and fixed["reward"] == "cost":
            fixed["reward"] = "quiet"
        for name, value in options.items():
            if fixed.get(name, value) != value:
                raise InputError(f"{self.task.name} fixes {name}={self.task.options[name]!r}.")
            if name not in (*_FREE_OPTIONS, *self.task.options):
                raise InputError(unknown_name("option of make_env", name, _FREE_OPTIONS))
        scenario, options = self._scenario(layout), options | fixed
        # A bandit cannot learn from the plain cost.
        if stock and (kind.is_periodic or options.get("reward") != "cost"):
            options = STOCK_FORMS[kind.name] | options
        if sb3:
            from ranslice_gym.sb3 import TaskVecEnv

            of_batch = {name: options.pop(name) for name in _OF_THE_BATCH if name in options}
            count = 1 if num_envs is None else num_envs
            return TaskVecEnv(count, scenario, kind.parse(options), **of_batch)
        # Given the id itself, Gymnasium would say that it is out of date.
        spec = gym.spec(f"{kind.id_prefix}-v0")
        if num_envs is None:
            return gym.make(spec, scenario=scenario, **options)
        return gym.make_vec(spec, num_envs, scenario=scenario, **options)

    def _scenario(self, layout: int) -> Scenario:
        check_count("layout", layout, 0, 2**31)
        if self.task.random_layouts:
            return _random_layout(layout)
        if layout:
            raise InputError(f"{self.task.name} has one layout. Leave layout out.")
        return load_scenario(self.task.scenarios[0])


@lru_cache(maxsize=64)
def _random_layout(number: int) -> Scenario:
    stream = random_scenarios(np.random.default_rng([VERSION, number]))
    return next(islice(stream, number % _KINDS_OF_LAYOUT, None))


class Meter:
    """Counts the steps of every environment in this process, however it was made or copied."""

    def __init__(self, budget: int) -> None:
        self.steps, self._budget, self._lock = 0, budget, threading.Lock()
        self._process = os.getpid()

    def __call__(self, steps: int) -> None:
        if os.getpid() != self._process:
            raise InputError("The suite cannot count the steps of another process.")
        with self._lock:
            if self.steps + steps > self._budget:
                raise BudgetError(
                    f"it has taken {self.steps:,} steps, and {steps:,} more would pass the budget "
                    f"of {self._budget:,}. Choose rollouts that divide it, or ask for fewer steps."
                )
            self.steps += steps

    @contextmanager
    def counting(self) -> Iterator[None]:
        Engine.meter = self
        try:
            yield
        finally:
            Engine.meter = None
