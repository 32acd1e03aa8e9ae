"""A trained agent: its network, its options, and its JSON and safetensors files."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import gymnasium as gym
import numpy as np
import safetensors.torch
import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import nn

from analytic import InputError, Network, Scenario
from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.files import read_bytes, read_text, write_whole
from policies.agents.cell_view import CellView
from policies.agents.event.inputs import as_scores
from policies.agents.event.mean_field import FieldInputs, MeanFieldActor
from policies.agents.event.mean_field_rounds import CompiledField
from policies.agents.event.message_passing import MessageInputs, MessagePassingActor
from policies.agents.event.overlaps import OverlapActor
from policies.agents.quota import BoundActor, SliceActor
from policies.policy import LearnedPolicy, Policy, idles
from policies.result_files import library_versions
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.quota.task import ACTION_SETTINGS, QuotaTask
from ranslice_gym.registry import TASKS
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import ActionMode, Observer
from ranslice_gym.sim.task import Task
from ranslice_gym.sub_environment import plain

# Version 2 adds controllers, the network "coordinator", and scenarios with an area.
# Version 3 adds the network "mean-field". No other needs it, so older releases can read those.
# Version 4 adds these options, scenarios of version 4, and inputs to the network "slices".
_FORMAT_VERSION, _OPTIONS_OF_4 = 4, {"flow_scheduler", "paused_prbs", *ACTION_SETTINGS}
DESCRIPTION, WEIGHTS = "agent.json", "weights.safetensors"
MAX_WEIGHT_BYTES = 500_000_000
_MAX_DESCRIPTION_BYTES = 10_000_000
# Graph layers slow down once a batch no longer fits the processor's cache.
_NODES_PER_BATCH, _MLP_STATES_PER_BATCH = 4_000, 4096
# By the kind that an agent's file names.
_GRAPH_ACTORS: dict[str, Callable[[int, int], nn.Module]] = {
    "graph": OverlapActor,
    "coordinator": MessagePassingActor,
    "mean-field": MeanFieldActor,
    "slices": SliceActor,
}


class NetworkShape(BaseModel):
    """Enough to build a neural network again.

    Attributes:
        kind: "cells" is an MLP that every cell of a periodic task applies to its own view.
            The kinds that are no MLP are in `_GRAPH_ACTORS`.
        depth: Hidden layers, or rounds of messages.
        squash: Scores pass through tanh, as SAC's do. Otherwise they are clipped.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    kind: Literal["mlp", "graph", "coordinator", "mean-field", "cells", "slices"]
    width: Annotated[int, Field(ge=1, le=4096)]
    depth: Annotated[int, Field(ge=1, le=16)]
    squash: bool = False

    @property
    def is_graph(self) -> bool:
        """Whether it is any of the graph neural networks, which fit every scenario."""
        return self.kind in _GRAPH_ACTORS

    def build(self, inputs: int, outputs: int) -> nn.Module:
        if self.is_graph:
            return _GRAPH_ACTORS[self.kind](self.width, self.depth)
        layers: list[nn.Module] = []
        for size_in, size_out in pairwise([inputs, *[self.width] * self.depth]):
            layers += [nn.Linear(size_in, size_out), nn.ReLU()]
        return nn.Sequential(*layers, nn.Linear(self.width, outputs))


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
        # Messages that follow overlaps never leave a group.
        self.separable = isinstance(module, OverlapActor)
        self.guesses_reports = isinstance(module, SliceActor)

    def placed(self, network: Network, task: Task, shown: Mapping[str, object]) -> Policy:
        if type(task) is not type(self.options.task):
            return self.for_task(network, task.public)
        if task == self._options.task:
            return self
        agent = copy.copy(self)
        agent._take(replace(self.options, task=task))
        return agent

    def for_task(self, network: Network, task: PeriodicTask) -> Policy:
        return self if self.controls else super().for_task(network, task)

    def act(self, snapshot: Snapshot) -> FloatArray:
        if snapshot.task and not self.controls:
            return self.for_task(snapshot.network, snapshot.task).act(snapshot)
        return super().act(snapshot)

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        super().prepare(network, idle, seed)
        # Training may have changed the weights since.
        self._compiled: CompiledField | None = None
        self._idles = idles(self, idle)

    def fitted(self) -> tuple[Observer, CellView | None, nn.Module, ActionMode]:
        """From the network that it was last prepared for to its actions, in order."""
        return self._observer, self._view, self._acting, self._mode

    def _fit(self, network: Network, mode: ActionMode) -> Observer:
        if self._network is network:
            return self._observer
        self._acting, task = self.module, self._options.task
        if isinstance(task, QuotaTask) and isinstance(self.module, SliceActor):
            self._acting = BoundActor(self.module, network, task)
        elif isinstance(self.module, OverlapActor):
            self.module.bind(network)
        elif isinstance(self.module, MessagePassingActor):
            self._message_inputs = MessageInputs(network)
        elif isinstance(self.module, MeanFieldActor):
            self._field_inputs = FieldInputs(network)
        elif difference := _first_difference(self.scenario, network.scenario, self.controls):
            raise InputError(
                f'agent "{self.name}" does not fit {network.scenario.name}: {difference}.'
            )
        self._set_ends = np.cumsum(2 ** network.channel_count.clip(max=32))[:-1]
        self._batch = _MLP_STATES_PER_BATCH
        if self.shape.is_graph:
            self._batch = max(1, _NODES_PER_BATCH // network.num_channels)
        has_view, observer = self.shape.kind == "cells", self._options.observer(network)
        if (has_view or observer.computed) and not self.shape.is_graph:
            network = _network_of_training(self.scenario, network)
            observer = self._options.observer(network)
        self._view = CellView(network, self.options) if has_view else None
        return observer

    def _forward(self, observations: FloatArray, *inputs: MessageInputs) -> FloatArray:
        with torch.inference_mode():
            batches = torch.from_numpy(observations).split(self._batch)
            return np.concatenate([self._acting(batch, *inputs).numpy() for batch in batches])

    def _decide(self, observations: FloatArray, masks: BoolArray | None) -> np.ndarray:
        if isinstance(self.module, MeanFieldActor):
            if self._compiled is None:
                self._compiled = CompiledField(self.module, self._field_inputs, self._idles)
            return as_scores(self._compiled(observations))
        if isinstance(self.module, MessagePassingActor):
            return as_scores(self._forward(observations, self._message_inputs))
        outputs = self._forward(self._view.by_cell(observations) if self._view else observations)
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
    has_same_names = {s.name for s in trained.slices} == {s.name for s in given.slices}
    for number, (ours, theirs) in enumerate(zip(trained.slices, given.slices, strict=True), 1):
        for key in ("channel_starts_mhz", "channel_width_mhz", "max_flows"):
            if (had := getattr(ours, key)) == (has := getattr(theirs, key)):
                continue
            if ours.name == theirs.name:
                return f'it was trained with {key} = {had} in slice "{ours.name}", not {has}'
            advice = ". List them in that order" if has_same_names else ""
            return (
                f'it knows slices by their order. Number {number} was "{ours.name}" with {key} = '
                f'{had}, and here it is "{theirs.name}" with {has}{advice}'
            )
    return None


def _cell_numbers(scenario: Scenario) -> list[int]:
    numbers = {cell.name: number for number, cell in enumerate(scenario.cells)}
    return [numbers[slice_.cell] for slice_ in scenario.slices]


def save_agent(
    folder: Path, agent: Agent, scenario: object, training: Mapping[str, object]
) -> None:
    """`scenario` is the agent's as a mapping, with the path that its gain file is to have."""
    weights = safetensors.torch.save(dict(agent.module.state_dict()))
    options = agent.options
    environment = agent.trained_keywords() | {"reward": options.reward}
    environment |= {name: getattr(options.traffic, name) for name in ("vary_loads", "horizon_s")}
    environment = {k: v for k, v in environment.items() if not (v is None or callable(v))}
    needs_4 = _OPTIONS_OF_4 & environment.keys() or agent.scenario.format_version >= 4
    needs_4 = needs_4 or agent.shape.kind == "slices"
    needs_4 = needs_4 or {"backlogged_users", "cqi"} & {*getattr(options.task, "exposed", ())}
    description = {
        "format_version": 4 if needs_4 else 3 if agent.shape.kind == "mean-field" else 2,
        "training": dict(training),
        "task": options.task.name,
        "environment": plain(environment),
        "network": agent.shape.model_dump(),
        "versions": library_versions(),
        "scenario": scenario,
    }
    description["sha256"] = checksum(description, weights)
    write_whole(folder / WEIGHTS, weights)
    write_whole(folder / DESCRIPTION, json.dumps(description, indent=2) + "\n")


def load_agent(folder: Path) -> Agent:
    """Raises `InputError` for an agent that is incomplete, altered or of a newer format."""
    path = folder / DESCRIPTION
    if not path.exists():
        raise InputError(f"{folder}: it has no {DESCRIPTION}, so it holds no finished agent.")
    description = parse_description(path, read_text(path, _MAX_DESCRIPTION_BYTES), _FORMAT_VERSION)
    weights = read_bytes(folder / WEIGHTS, MAX_WEIGHT_BYTES)
    if description.pop("sha256", None) != checksum(description, weights):
        raise InputError(
            f"{folder}: {WEIGHTS} or {DESCRIPTION} was cut short or altered: the checksum differs."
        )
    try:
        return _build(description, safetensors.torch.load(weights))
    except (LookupError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        raise InputError(f"{folder}: not a valid agent: {error}") from None


def parse_description(path: Path, text: str, newest_version: int) -> dict[str, Any]:
    try:
        description = json.loads(text)
        version = int(description["format_version"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: it was cut short or altered: {error}.") from None
    if version > newest_version:
        raise InputError(
            f"{path}: format_version {version} is newer than this release reads "
            f"({newest_version}). Upgrade ranslice-gym."
        )
    return description


def checksum(description: Mapping[str, object], content: bytes) -> str:
    """It covers the description's meaning, so that an editor may change spacing and line ends."""
    canonical = json.dumps(json.loads(json.dumps(description), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode() + content).hexdigest()


def _build(description: Mapping[str, Any], weights: dict[str, torch.Tensor]) -> Agent:
    scenario = Scenario.model_validate(description["scenario"])
    environment = description["environment"]
    # The first releases did not name the task.
    task = description.get("task", "control" if "period_s" in environment else "event")
    options = TASKS[task].parse(environment)
    shape = NetworkShape.model_validate(description["network"])
    # The weights tell an MLP's sizes. Its radio network may need a gain file that is gone.
    inputs = 0 if shape.is_graph else weights["0.weight"].shape[-1]
    outputs = 0 if shape.is_graph else len(weights[f"{2 * shape.depth}.weight"])
    # On this device a network takes no memory and draws no random numbers.
    with torch.device("meta"):
        module = shape.build(inputs, outputs)
    module.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    agent = Agent(scenario, options, shape, module)
    agent.training = dict(description["training"])
    return agent
