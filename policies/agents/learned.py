"""Policies that act through the environment's observations and actions."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray
from analytic.event.scores import scores_for
from policies.policy import Policy, idles
from ranslice_gym.quota.task import ACTION_SETTINGS
from ranslice_gym.registry import task_in
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import ActionMode, Observer
from ranslice_gym.sim.task import Task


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
        scores = self._mode.scores(actions, (len(flows),), flows, occupied)
        if snapshot.idle and self.idle is False:
            # Its low scores never meant that a flow should wait.
            return scores_for(task.decisions(network, flows, scores))
        return scores
