"""A task's environments for a user's training, and the count of their steps."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

from analytic import InputError, Scenario, load_scenario
from analytic.core.errors import check_count, unknown_name
from analytic.network.layouts.random_networks import random_scenarios
from policies.suite.definitions import VERSION, SuiteTask, kind_of
from ranslice_gym.registry import STOCK_FORMS, TASKS
from ranslice_gym.sim.engine import Engine

# They change how an agent meets the problem, and not the problem.
_OF_THE_BATCH = ("max_episode_steps", "render_mode", "threads")
_FREE_OPTIONS = (
    *("action_mode", "observe_channels", "observe_loads", "report_memory", "reward", "credit"),
    *("bandit", "horizon_s", "autoreset_mode", *_OF_THE_BATCH),
)
# The first networks of a stream: hexagons and a town, twice, and a crowded centre.
_KINDS_OF_LAYOUT = 5


class BudgetError(RuntimeError):
    """A step would pass the task's budget, so it was not taken."""


class EnvironmentMaker:
    """The `make_env` that a training function gets. Call it to make one of the task's environments.

    `make_env()` gives a Gymnasium environment, `make_env(64)` a Gymnasium vector environment, and
    `make_env(64, sb3=True)` a Stable-Baselines3 `VecEnv`. It also takes the environment's options
    that leave the problem as it is, such as `action_mode`, `observe_channels` and `report_memory`.
    `stock=True` gives the form of `RanSliceBandit-v0`, `RanSliceControl-v1` or `RanSliceQuota-v1`,
    as far as the task allows. In a task with random layouts, `layout=N` gives the N-th of an
    endless list.

    Args:
        task: The task of the suite.

    Attributes:
        task: The task of the suite.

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
        usual = "quiet" if stock else None
        # That reward has the best policy of "cost".
        if kind.is_periodic and (fixed["reward"], options.get("reward", usual)) == (
            "cost",
            "quiet",
        ):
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
