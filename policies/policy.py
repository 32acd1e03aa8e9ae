"""The interface that every policy implements, and the bases of its kinds."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, singledispatch

import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray
from analytic.event.scores import scores_for
from ranslice_gym.control.task import ControlTask
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.quota.task import ACTION_SETTINGS, QuotaTask
from ranslice_gym.registry import task_in
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import ActionMode, Observer, nan_error
from ranslice_gym.sim.task import Task


class Policy(ABC):
    """A rule for allocating channels. Subclass it and write `act`.

    `act` gives every channel a score, for a batch of states. Each slice then transmits on its
    best-scored channels, one per flow. The first three attributes are claims, which `evaluate`
    tests before it relies on them.

    Attributes:
        reads_only_counts: The same flow counts always get the same channel scores, so the policy
            can be evaluated exactly. True by default. Set it to False if it draws random numbers,
            reads `occupied` or has a memory. In a simulation, each row of a batch stays the same
            sub-environment.
        separable: What it does in one interacting group never depends on another group, so the
            groups can be solved one at a time. False by default.
        ignores_waiting: It depends on min(flows, channels) only, so fewer states need asking. False
            by default.
        idle: Whether a channel score at or below -0.5 leaves a channel off. False is
            work-conserving. None, the default, leaves that to the caller.
        controls: Its channel scores are a periodic task's action. See `Controller`.
        trained_task: The periodic task that it was trained for, which `evaluate` then defaults to.

    Example:
        >>> import numpy as np, policies
        >>> class LowestFirst(policies.Policy):
        ...     def act(self, snapshot):
        ...         return np.zeros((len(snapshot.flows), snapshot.network.num_channels))
        >>> policies.evaluate("congested", LowestFirst)[0].method
        'exact'
    """

    reads_only_counts: bool = True
    separable: bool = False
    ignores_waiting: bool = False
    idle: bool | None = None
    controls: bool = False
    trained_task: ControlTask | QuotaTask | None = None

    @cached_property
    def name(self) -> str:
        """The policy's label in results."""
        return type(self).__name__

    @abstractmethod
    def act(self, snapshot: Snapshot) -> FloatArray:
        """Choose the environment's action for each state of a batch.

        Args:
            snapshot: The states.

        Returns:
            Channel scores of shape (states, channels). In the control task, a row has a score for
                each slice and each channel that it may have. In the quota task, it has each slice's
                minimum and maximum ratio.

        Raises:
            InputError: If the policy does not fit the snapshot's network or task.
        """

    def prepare(self, network: Network, idle: bool, seed: int) -> None:  # noqa: B027
        """Get ready for an evaluation: seed random numbers, clear a memory, or refuse.

        It is called before each one, and by default does nothing.

        Args:
            network: The radio network that the snapshots will have.
            idle: Whether the policy may leave flows waiting.
            seed: For any random numbers.

        Raises:
            InputError: To refuse the network.
        """

    def for_task(self, network: Network, task: PeriodicTask) -> "Policy":
        """Give the policy that stands for this one in a periodic task.

        Args:
            network: The radio network.
            task: The `ControlTask` or `QuotaTask`.

        Returns:
            A controller returns itself. Any other policy is by default asked once a period, and
                each slice then uses its own channels in the order of their scores. The quota task
                refuses it.

        Raises:
            InputError: To refuse the task.
        """
        return stand_in(task, self, network)


class Controller(Policy):
    """A policy that decides once a period. Subclass it and write `act`.

    In the control task, `act` returns the action "scores" of `RanSliceControlEnv` for each state:
    a score for each slice and each channel that it may have. With `task="quota"` it returns the
    action "ratios" of `RanSliceQuotaEnv`. The snapshot also has the `task` and the `reports`. A
    controller that reads those reports must set `reads_only_counts` to False.

    Example:
        >>> import numpy as np, policies
        >>> class Longest(policies.Controller):
        ...     def act(self, snapshot):
        ...         return np.repeat(snapshot.flows / 4, 3, axis=1)
        >>> policies.evaluate("two-cells", Longest, period_s=0.5, reslice=True)[0].method
        'exact'
    """

    controls = True

    def check(self, network: Network, task: PeriodicTask) -> None:
        """Refuse a task that the controller cannot do. By default it accepts all.

        It is called before any policy is evaluated.

        Args:
            network: The radio network.
            task: The `ControlTask` or `QuotaTask`.

        Raises:
            InputError: To refuse the task.
        """

    def for_task(self, network: Network, task: PeriodicTask) -> Policy:
        self.check(network, task)
        return self


class FunctionPolicy(Policy):
    """A plain function from a snapshot to the scores that the snapshot's task takes."""

    def __init__(self, function: Callable[[Snapshot], FloatArray]) -> None:
        self._function = function
        self.reads_only_counts = getattr(function, "reads_only_counts", True)
        self.name = getattr(function, "__name__", type(function).__name__)

    def for_task(self, network: Network, task: PeriodicTask) -> Policy:
        return self

    def act(self, snapshot: Snapshot) -> FloatArray:
        try:
            return self._function(snapshot)
        except (TypeError, AttributeError, ValueError, RuntimeError) as error:
            if reads_snapshots(self._function):
                raise
            raise InputError(
                f'policy "{self.name}" was given a Snapshot, and failed: {error}. If it takes '
                "observations, pass it as policies.Actor(function)."
            ) from error


def reads_snapshots(function: Callable[..., object]) -> bool:
    """Whether a function gets as far as reading one of a snapshot's attributes."""
    read = []

    class Watched:
        def __getattr__(self, name: str) -> None:
            if not name.startswith("_") and name in (*dir(Snapshot), *Snapshot.__annotations__):
                read.append(name)
            raise AttributeError(name)

    with suppress(Exception):
        function(Watched())
    return bool(read)


def idles(policy: Policy, allowed: bool) -> bool:
    return allowed if policy.idle is None else policy.idle


@singledispatch
def stand_in(task: PeriodicTask, policy: Policy, network: Network) -> Policy:
    """What runs a policy of the event task in another task. Each task registers its own."""
    return policy


def unwrapped(policy: Policy) -> Policy:
    """The policy that a stand-in asks."""
    return vars(policy).get("_asked", policy)


def scores_label(policy: Policy) -> str:
    return f'The result of policy "{policy.name}"'


def checked_scores(policy: Policy, snapshot: Snapshot) -> FloatArray:
    scores = task_in(snapshot).as_scores(policy.act(snapshot), snapshot, scores_label(policy))
    if np.isnan(scores).any():
        raise nan_error(scores_label(policy))
    return scores


class LearnedPolicy(Policy):
    """Sees a snapshot as its own environment would show it, and is held to the same limits."""

    def _take(self, options: Options) -> None:
        self._options = options
        self._network: Network | None = None
        self.reads_only_counts = options.reads_only_counts
        self.controls, self.trained_task = options.task.public is not None, options.task.public

    @abstractmethod
    def _decide(self, observations: FloatArray, masks: BoolArray | None) -> ArrayLike:
        """The environment's actions for a batch."""

    @abstractmethod
    def _fit(self, network: Network, mode: ActionMode) -> Observer:
        """Get ready for the network, or raise `InputError` with what does not fit."""

    @abstractmethod
    def placed(self, network: Network, task: Task, shown: Mapping[str, object]) -> Policy:
        """The policy as it acts in a call's task. `shown` has what the call says it observes."""

    def trained_keywords(self) -> dict[str, object]:
        """The options of its training that shape what it sees and does, as far as known."""
        return self.acting_keywords()

    def acting_keywords(self) -> dict[str, object]:
        """The same as they are now, with what a call has added."""
        return self._options.shaping_keywords()

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        options = self._options
        if idles(self, idle) != options.task.idle:
            options = replace(options, task=replace(options.task, idle=idles(self, idle)))
        self._mode = options.actions(network)
        self._observer, self._network = self._fit(network, self._mode), network

    def act(self, snapshot: Snapshot) -> FloatArray:
        network, flows, task = snapshot.network, snapshot.flows, self._options.task
        if self._network is not network:
            self.prepare(network, snapshot.idle, seed=0)
        if type(asked := task_in(snapshot)) is not type(task):
            raise InputError(f'policy "{self.name}" acts in the {task.name} task.')
        if asked.score_count(network) != task.score_count(network):
            differing = (n for n in ACTION_SETTINGS if vars(task).get(n) != vars(asked).get(n))
            name = next(differing, task.score_setting)
            raise InputError(f'policy "{self.name}" was trained with {name}={getattr(task, name)}.')
        reads_channels = self._observer.channel_parts
        occupied = snapshot.occupied if reads_channels else np.empty((len(flows), 0), bool)
        masks = self._mode.masks(flows, occupied) if self._mode.has_masks else None
        actions = self._decide(self._observer.observe(snapshot), masks)
        scores = self._mode.scores(actions, (len(flows),), occupied)
        if snapshot.idle and self.idle is False:
            # Its low scores never meant that a flow should wait.
            return scores_for(task.decisions(network, flows, scores))
        return scores


def is_torch_module(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch.nn"), "Module", ()))
