"""The kinds of controller that need no learning, in any periodic task."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar, Generic

import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import FloatArray
from analytic.event import exact
from analytic.periodic.exact import find_periodic_optimum, joint_space, round_work
from analytic.periodic.resources import Resources
from analytic.queueing.measurements import has_sla
from policies.periodic.tuning import Decision, Shared, Tuning
from policies.policy import Controller, Policy
from policies.toolkit.base import Aim, warn_if_unproven
from policies.toolkit.config import Constraint
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.registry import TASKS
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot


def default_reward(network: Network) -> str:
    return "sla" if has_sla(network) else "cost"


def task_of(snapshot: Snapshot, policy: Policy, name: str) -> PeriodicTask:
    if not isinstance(snapshot.task, task := TASKS[name]):
        raise InputError(f'policy "{policy.name}" acts in the {name} task, {task.id_prefix}-v0.')
    assert isinstance(snapshot.task, PeriodicTask)
    return snapshot.task


class Rule(Controller, Generic[Shared]):
    """A controller that is written in terms of the decisions of its `home_task`."""

    home_task: ClassVar[str]

    @abstractmethod
    def decide(self, resources: Shared, snapshot: Snapshot) -> Decision:
        """A decision for each state, or one for all."""

    def tuned_for(self, options: Options, reward: Aim | None) -> "Rule":
        """The one to score under these options. `reward` is the stated one, or None."""
        return self

    def act(self, snapshot: Snapshot) -> FloatArray:
        task = task_of(snapshot, self, self.home_task)
        resources = task.resources(snapshot.network)
        scores = resources.scores(self.decide(resources, snapshot))
        if choices := task.score_count(snapshot.network) - scores.shape[1]:
            # The last scheduler and the last admission limit are the scenario's own.
            scores = np.pad(scores, ((0, 0), (0, choices)), constant_values=1)
        return scores.repeat(len(snapshot.flows) // len(scores), axis=0)


class Fixed(Rule[Shared]):
    """Its decision never changes. By default it is the scenario's own."""

    def decision(self, resources: Shared) -> Decision:
        return resources.own_decision()

    def decide(self, resources: Shared, snapshot: Snapshot) -> Decision:
        return self.decision(resources)


class BestFixed(Fixed[Shared]):
    """It is tuned for the traffic that it will be scored on, with random numbers of its own.

    Args:
        options: Those of that score. By default the scenario's own traffic and fidelity.
        reward: A reward's name, a function or a `Constraint`. By default "sla" if the scenario has
            a delay limit.
        effort: Multiplies the flows of each simulated trial.
    """

    name = "best-static"

    def __init__(
        self, options: Options | None = None, reward: Aim | None = None, effort: float = 1
    ) -> None:
        self.options, self._reward, self._effort = options, reward, effort
        self._last: tuple[Shared, Decision] | None = None

    @abstractmethod
    def _search(self, tuning: Tuning[Shared]) -> Decision: ...

    def tuned_for(self, options: Options, reward: Aim | None) -> Rule:
        return self if self.options else type(self)(options, self._reward or reward, self._effort)

    def decision(self, resources: Shared) -> Decision:
        if self._last is None or self._last[0] is not resources:
            options = self.options or TASKS[self.home_task].parse(resources.settings)
            reward = self._reward or default_reward(resources.network)
            limit = reward.max_violations if isinstance(reward, Constraint) else None
            options = options.changed(reward="sla" if limit else reward)
            tuning = Tuning.of(resources, options, self._effort, limit)
            self._last = resources, self._search(tuning)
        return self._last[1]


class Optimum(Rule[Resources]):
    """The least long-run isolation cost, by policy iteration at each load that it meets."""

    name = "optimal"

    def check(self, network: Network, task: PeriodicTask) -> None:
        if task.action_delay:
            raise InputError(f'policy "{self.name}" needs an action_delay of 0.')
        if not task.is_markovian(network).all():
            raise InputError(f'policy "{self.name}" needs schedulers that do not read flow sizes.')
        round_work(task.resources(network), task.period_s)

    def decision_by_state(self, resources: Resources, period_s: float) -> Decision:
        return periodic_optimum(resources, period_s).table

    def decide(self, resources: Resources, snapshot: Snapshot) -> Decision:
        decisions = self.decision_by_state(resources, snapshot.task.period_s)
        space = joint_space(resources)
        return decisions.rows(space.numbers(snapshot.flows) if len(space.slices) else [0])


@lru_cache(maxsize=4)
def periodic_optimum(resources: Resources, period_s: float) -> exact.Optimum:
    content = type(resources), resources.network.scenario, *resources.settings.items()
    optimum = _solved(_Problem(content, period_s, resources))
    warn_if_unproven(resources.network, optimum)
    return optimum


@dataclass(frozen=True)
class _Problem:
    """Each score builds its own network, and those with equal content share one optimum."""

    content: tuple[object, ...]
    period_s: float
    resources: Resources = field(compare=False)


@lru_cache(maxsize=16)
def _solved(problem: _Problem) -> exact.Optimum:
    return find_periodic_optimum(problem.resources, problem.period_s)
