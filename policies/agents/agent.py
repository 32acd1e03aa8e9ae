"""A trained agent: a network, and the environment options that it was trained with."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import InputError
from analytic.network.network import Network
from analytic.network.scenario.validation import Scenario
from policies.agents.architectures import NetworkShape
from policies.agents.cell_view import CellView
from policies.agents.event.compiled import CompiledActor
from policies.agents.event.compiled_field import CompiledField
from policies.agents.event.compiled_passing import CompiledPassing
from policies.agents.event.gnn import GraphNetwork
from policies.agents.event.inputs import as_scores
from policies.agents.event.mean_field import MeanFieldActor
from policies.agents.event.message_passing import MessagePassingActor
from policies.agents.learned import LearnedPolicy
from policies.agents.quota.actor import BoundActor, SliceActor
from policies.policy import Policy, idles
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import ActionMode, Observer
from ranslice_gym.sim.task import Task

# Graph layers slow down once a batch no longer fits the processor's cache.
_NODES_PER_BATCH = 4_000


class Agent(LearnedPolicy):
    """Acts deterministically.

    Loads, powers and noise may differ from those it was trained at. A graph network fits any
    scenario; an MLP needs the same slices and channels.
    """

    def __init__(
        self, scenario: Scenario, options: Options, shape: NetworkShape, module: nn.Module
    ) -> None:
        self._take(options)
        self.scenario, self.options, self.shape, self.module = scenario, options, shape, module
        self.name, self.idle = "agent", bool(options.task.idle)
        # The settings of the run that made it, if it was loaded from a folder.
        self.training: dict[str, Any] = {}
        # A graph network's messages follow overlaps, so they never leave a group.
        self.separable = shape.kind == "graph"

    def placed(self, network: Network, task: Task, shown: Mapping[str, Any]) -> Policy:
        if type(task) is not type(self.options.task):
            return self.for_task(network, task.public)
        if task == self._options.task:
            return self
        agent = copy.copy(self)
        agent._take(replace(self.options, task=task))
        return agent

    def for_task(self, network: Network, task: Any) -> Policy:
        return self if self.controls else super().for_task(network, task)

    def act(self, snapshot: Snapshot) -> FloatArray:
        if snapshot.task and not self.controls:
            return self.for_task(snapshot.network, snapshot.task).act(snapshot)
        return super().act(snapshot)

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        super().prepare(network, idle, seed)
        # Training may have changed the weights since.
        self._compiled: CompiledActor | None = None
        self._idles = idles(self, idle)

    def fitted(self) -> tuple[Observer, CellView | None, nn.Module, ActionMode]:
        """From the network that it was last prepared for to its actions, in order."""
        return self._observer, self._view, self._acting, self._mode

    def _fit(self, network: Network, mode: ActionMode) -> Observer:
        if self._network is network:
            return self._observer
        self._acting = self.module
        if isinstance(self.module, SliceActor):
            self._acting = BoundActor(self.module, network, self._options.task)
        elif isinstance(self.module, GraphNetwork | MessagePassingActor | MeanFieldActor):
            self.module.bind(network)
            # A copy of the agent shares the module, and may bind it to another network.
            self._inputs: Any = getattr(self.module, "inputs", None)
        elif difference := _first_difference(self.scenario, network.scenario, self.controls):
            raise InputError(
                f'agent "{self.name}" does not fit {network.scenario.name}: {difference}.'
            )
        self._set_ends = np.cumsum(2 ** network.channel_count.clip(max=32))[:-1]
        self._batch = (
            max(1, _NODES_PER_BATCH // network.num_channels) if self.shape.is_graph else 4096
        )
        has_view, observer = self.shape.kind == "cells", self._options.observer(network)
        if (has_view or observer.computed) and not self.shape.is_graph:
            network = _network_of_training(self.scenario, network)
            observer = self._options.observer(network)
        self._view = CellView(network, self.options) if has_view else None
        return observer

    def _decide(self, observations: FloatArray, masks: BoolArray | None) -> Any:
        if isinstance(self.module, MeanFieldActor) and not self._compiled:
            self._compiled = CompiledField(self.module, self._inputs, self._idles)
        if isinstance(self.module, MessagePassingActor) and not self._compiled:
            self._compiled = CompiledPassing(self.module, self._inputs)
        if self._compiled:
            return as_scores(self._compiled(observations))
        if self._view:
            observations = self._view.by_cell(observations)
        with torch.inference_mode():
            batches = torch.from_numpy(observations).split(self._batch)
            outputs = np.concatenate([self._acting(batch).numpy() for batch in batches])
        if self._view:
            outputs = self._view.joined(outputs)
        if self._mode.is_scale_free and not self.shape.squash:
            return outputs / np.abs(outputs).max(axis=1, keepdims=True).clip(1)
        if isinstance(self._mode.space, gym.spaces.Discrete) and masks is None:
            return outputs.argmax(axis=1)
        if masks is None:
            return np.tanh(outputs) if self.shape.squash else outputs.clip(-1, 1)
        outputs[~masks] = -np.inf
        if self.options.action_mode == "placement":
            return outputs.argmax(axis=1)
        return np.transpose([part.argmax(axis=1) for part in np.hsplit(outputs, self._set_ends)])


def _network_of_training(trained: Scenario, given: Network) -> Network:
    """Its inputs keep the scales that they had there. Only the given one may have the gain file."""
    if trained.area and trained.area.gains:
        if not (given.scenario.area and given.scenario.area.gains):
            return given
        trained = trained.model_copy(update={"area": given.scenario.area})
    try:
        return given if trained == given.scenario else Network(trained)
    except InputError:
        return given


def _first_difference(trained: Scenario, given: Scenario, controls: bool) -> str | None:
    if len(trained.slices) != len(given.slices):
        return f"it was trained on {len(trained.slices)} slices, not {len(given.slices)}"
    if controls and _cell_numbers(trained) != _cell_numbers(given):
        return "its slices were spread over the cells otherwise"
    names = [[own.name for own in scenario.slices] for scenario in (trained, given)]
    for number, (ours, theirs) in enumerate(zip(trained.slices, given.slices, strict=True), 1):
        for key in ("channel_starts_mhz", "channel_width_mhz", "max_flows"):
            if (had := getattr(ours, key)) == (has := getattr(theirs, key)):
                continue
            if ours.name == theirs.name:
                return f'it was trained with {key} = {had} in slice "{ours.name}", not {has}'
            advice = ". List them in that order" * (set(names[0]) == set(names[1]))
            return (
                f'it knows slices by their order. Number {number} was "{ours.name}" with {key} = '
                f'{had}, and here it is "{theirs.name}" with {has}{advice}'
            )
    return None


def _cell_numbers(scenario: Scenario) -> list[int]:
    numbers = {cell.name: number for number, cell in enumerate(scenario.cells)}
    return [numbers[slice_.cell] for slice_ in scenario.slices]
