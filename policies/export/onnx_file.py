"""An agent on one network as a single torch module, and that as an ONNX file.

The module goes from what a network measures, through the agent's observation and its neural
network, to an action or to quotas that a base station takes. It uses only what ONNX has.
"""

import json
import logging
import math
import warnings
from contextlib import ExitStack
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from analytic import InputError, Network
from analytic.network.network import carriers
from analytic.quota.carriers import own_quotas
from policies.agents.agent import Agent
from policies.agents.cell_view import CellView
from policies.agents.quota import constant
from policies.jobs import exclusively
from ranslice_gym.periodic.task import REPORTS, PeriodicTask
from ranslice_gym.quota.task import PAUSED_PRBS, QuotaTask
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.spaces import CHANNELS, COUNTS, LOADS, UNPLACED, ActionMode, Observer
from ranslice_gym.sim.task import Task

# In a report's own unit. No period has a terabit, or a delay of eleven days.
_ABSURD = 1e6
# A slice has gone silent after this time, or after this many periods if they take longer.
_SILENCE_S, _FEWEST_SILENT_PERIODS = 1.0, 3
_FORMAT_VERSION = 1
_OPSET = 18
_UNITS = {
    "prb_utilisation": "share of the carrier, from 0 to 1",
    "channel_use": "share of the cell's channel-seconds, from 0 to 1",
    "neighbour_power": "linear power over the serving cell's, summed over flows",
    "user_throughput_mbps": "Mbit/s",
    "backlogged_users": "users with data",
    "cqi": "mean over the users with data, from 1 to 15, or 0 with none",
    "arrival_rate": "flows/s",
    "occupied": "1 for a channel that carries a flow, else 0",
    "memory": "zeros at first, then the last next_memory",
    "next_memory": "the next call's memory",
    "action": "as the environment's step takes it",
    **dict.fromkeys(("served_mbit", "offered_mbit", "buffered_mbit"), "Mbit"),
    **dict.fromkeys(("delay_s", "oldest_delay_s"), "s"),
    **dict.fromkeys(("active_users", "flows", "late", "blocked"), "flows"),
    **dict.fromkeys(("min_ratio", "max_ratio"), "whole percent of the carrier"),
}


class Portable(nn.Module):
    """Its arguments are in the order of `inputs`, and its results in that of `outputs`.

    The agent must have been prepared for the network.
    """

    def __init__(self, agent: Agent, network: Network, task: Task) -> None:
        super().__init__()
        observer, view, module, mode = agent.fitted()
        self.read: _Counts | _Reports
        if not observer.computed:
            self.read = _Counts(observer, network, task)
        elif observer.parts == (REPORTS,) and isinstance(task, PeriodicTask):
            self.read = _Reports(observer, network, task)
        else:
            raise InputError("Only an agent that reads reports or flow counts can be exported.")
        self.network = _ByCell(module, view) if view else module
        self.act = _Action(mode, network, agent.shape.squash)
        self.inputs, self.outputs = self.read.shapes, ["action"]
        self.decide: nn.Module | None = None
        if isinstance(task, QuotaTask):
            self.decide = _WholeRatios(mode, network, task)
            self.outputs = ["min_ratio", "max_ratio", "next_memory"]
        elif isinstance(task, PeriodicTask):
            self.decide = _OwnDivision(mode, network, task)
            self.outputs = ["action", "next_memory"]

    def forward(self, *values: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(self.inputs, values, strict=True))
        observation, memory, is_silent = self.read(given)
        state = self.read.cleaned(given) if isinstance(self.read, _Counts) else {}
        action = self.act(self.network(observation)[0], state)
        return (*self.decide(action, is_silent), memory) if self.decide else (action,)


def exported_pause(network: Network, task: QuotaTask) -> int:
    """The PRBs that a file leaves in every maximum, whatever the agent was trained with."""
    return max(int(task.resources(network).settings["paused_prbs"]), PAUSED_PRBS)


def onnx_bytes(module: Portable, network: Network, options: Options) -> bytes:
    zeros = tuple(torch.zeros(shape) for shape in module.inputs.values())
    logger = logging.getLogger("torch.onnx")
    # Torch speaks of packages that this graph has no use for, and of its own deprecations.
    with exclusively(), warnings.catch_warnings(action="ignore"), ExitStack() as afterwards:
        afterwards.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        program = torch.onnx.export(
            module,
            zeros,
            input_names=list(module.inputs),
            output_names=module.outputs,
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    # These hold stack traces, with the paths of the machine that exported it.
    del model.metadata_props[:], model.graph.metadata_props[:]
    for part in (*model.graph.node, *model.graph.value_info):
        del part.metadata_props[:]
    for key, value in _metadata(module, network, options).items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    return model.SerializeToString()


def _metadata(module: Portable, network: Network, options: Options) -> dict[str, object]:
    scenario, task = network.scenario, options.task
    keys = "name", "cell", "tenant", "sst", "sd", "priority", "dedicated_ratio", "max_ratio"
    slices = [
        {key: getattr(slice_, key) for key in keys} | {"min_ratio": slice_.guaranteed_ratio}
        for slice_ in scenario.slices
    ]
    if isinstance(task, QuotaTask) and "neighbour_power" in module.inputs:
        for slice_, heard in zip(slices, task.neighbours(network).tolist(), strict=True):
            slice_["neighbours"] = [scenario.cells[n].name if n >= 0 else None for n in heard]
    cells = [
        {"name": cell.name, "prbs": cell.prbs or scenario.radio.prbs, "carrier_mhz": width_mhz}
        for cell, width_mhz in zip(scenario.cells, carriers(network)[1].tolist(), strict=True)
    ]
    settings = {name: value for name, value in vars(task).items() if value is not None}
    if isinstance(task, PeriodicTask):
        settings["fallback_s"] = round(_silent_periods(task.period_s) * task.period_s, 9)
    return {
        "format_version": _FORMAT_VERSION,
        "scenario": scenario.name,
        "gnb": scenario.radio.gnb or "standard",
        "task": task.name,
        **settings,
        "action_mode": options.action_mode,
        "cells": cells,
        "slices": slices,
        "units": {name: _UNITS[name] for name in (*module.inputs, *module.outputs)},
    }


def _is_plausible(values: Tensor) -> Tensor:
    """NaN fails both tests."""
    return (values >= 0) & (values <= _ABSURD)


def _plausible(values: Tensor, instead: Tensor) -> Tensor:
    return torch.where(_is_plausible(values), values, instead)


def _silent_periods(period_s: float) -> int:
    """The calls in a row with a report missing after which a slice has its own ratios again."""
    return max(math.ceil(_SILENCE_S / period_s - 1e-9), _FEWEST_SILENT_PERIODS)


def _aged(ages: Tensor, reports: Tensor, periods: int) -> tuple[Tensor, Tensor]:
    """Each report's new age, and by slice whether it is silent: one has stopped, or none has come.

    An age is 0 until the report first comes, and 1 in each call that has it.
    """
    older = torch.where(ages > 0, (ages + 1).clamp(max=periods + 1), ages)
    ages = torch.where(_is_plausible(reports), torch.ones_like(ages), older)
    oldest = ages.amax(1)
    return ages, (oldest > periods) | (oldest == 0)


class _Reading(NamedTuple):
    """The event task has only an observation."""

    observation: Tensor
    memory: Tensor | None = None
    is_silent: Tensor | None = None


class _Reports(nn.Module):
    """Scales the reports, and keeps their moving averages and then their ages in `memory`."""

    def __init__(self, observer: Observer, network: Network, task: PeriodicTask) -> None:
        super().__init__()
        rows, usual = observer.task.report_scales(observer.network, observer.task.period_s)
        numbers = np.arange(task.report_height(network), dtype=float)
        layout = task.named_reports(numbers[None, :, None])
        given = np.hstack([report.ravel() for report in layout.values()]).tolist()
        if not set(rows.tolist()) <= set(given):
            raise InputError("The agent reads the power of more neighbours than these cells have.")
        self._periods, slices = task.report_memory, network.num_slices
        self.shapes = {name: (slices, *report.shape[2:]) for name, report in layout.items()}
        self.shapes["memory"] = slices, 2 * len(rows)
        self._silent_periods = _silent_periods(task.period_s)
        self.rows = constant([given.index(row) for row in rows], np.int64)
        self.usual = constant(usual.T)
        # What has no usual size is a share.
        self.most = constant(np.where(usual.T > 0, _ABSURD, 1))

    def forward(self, given: dict[str, Tensor]) -> _Reading:
        """A report that is missing or absurd counts as its average, until the slice is silent.

        It then counts as idle, or its last reports would keep its neighbours paused.
        """
        *inputs, memory = (given[name].reshape(len(self.usual), -1) for name in self.shapes)
        reports = torch.cat(inputs, 1)[:, self.rows]
        memory, ages = _plausible(memory, torch.zeros_like(memory)).chunk(2, 1)
        ages, is_silent = _aged(ages, reports, self._silent_periods)
        is_heard = (~is_silent).float()[:, None]
        latest = is_heard * torch.minimum(_plausible(reports, memory), self.most)
        memory = is_heard * (memory + (latest - memory) / max(self._periods, 1))
        seen = [latest, memory] if self._periods else [latest]
        observation = torch.cat([self._scaled(values) for values in seen], 1).reshape(1, -1)
        return _Reading(observation, torch.cat([memory, ages], 1), is_silent)

    def _scaled(self, values: Tensor) -> Tensor:
        of_usual = values / (values + self.usual).clamp(min=1e-30)
        return torch.where(self.usual > 0, of_usual, values.clamp(max=1))


class _Counts(nn.Module):
    """Flow counts, and what else the compiled step shows. `memory` has the counts' ages."""

    def __init__(self, observer: Observer, network: Network, task: Task) -> None:
        super().__init__()
        self._parts, slices = observer.parts, network.num_slices
        self.shapes: dict[str, tuple[int, ...]] = {"flows": (slices,)}
        if CHANNELS in self._parts:
            self.shapes["occupied"] = (network.num_channels,)
        if LOADS in self._parts:
            self.shapes["arrival_rate"] = (slices,)
        if isinstance(task, PeriodicTask):
            self.shapes["memory"] = slices, 1
            self._silent_periods = _silent_periods(task.period_s)
        self.owners = constant(COUNTS.owners(network, task), np.int64)
        self.levels = constant(np.concatenate([np.arange(most) for most in network.max_flows]))
        self.channels = constant(network.channel_count)
        self.members = constant(network.slice_of_channel[:, None] == np.arange(slices))
        capacity = network.channel_count * network.clear_rate_mbps / network.flow_size_mbit
        self.capacity = constant(capacity)

    def cleaned(self, given: dict[str, Tensor]) -> dict[str, Tensor]:
        state = {name: _plausible(raw, torch.zeros_like(raw)) for name, raw in given.items()}
        state["busy"] = torch.minimum(state["flows"].round(), self.channels)
        if "occupied" in state:
            state["occupied"] = (state["occupied"] > 0.5).float()
            state["unplaced"] = (state["occupied"] @ self.members < state["busy"]).float()
        return state

    def forward(self, given: dict[str, Tensor]) -> _Reading:
        state = self.cleaned(given)
        parts = [(self.levels < state["flows"].round()[self.owners]).float()]
        if CHANNELS in self._parts:
            parts.append(state["occupied"])
        if UNPLACED in self._parts:
            parts.append(state["unplaced"])
        if LOADS in self._parts:
            parts.append(state["arrival_rate"] / (state["arrival_rate"] + self.capacity))
        if "memory" not in state:
            return _Reading(torch.cat(parts)[None])
        ages = _aged(state["memory"], given["flows"][:, None], self._silent_periods)
        return _Reading(torch.cat(parts)[None], *ages)


class _ByCell(nn.Module):
    """`CellView.by_cell`, the network that all cells share, and `CellView.joined`."""

    def __init__(self, shared: nn.Module, view: CellView) -> None:
        super().__init__()
        self.shared = shared
        # A slot with no slice reads a zero after the observation.
        sources = np.full(view.cells * view.width, len(view.seen_at))
        sources[view.seen_at] = np.arange(len(view.seen_at))
        self.sources = constant(sources.reshape(view.cells, -1), np.int64)
        self.coupling = constant(view.coupling.toarray())
        self.facts = constant(view.facts)
        self.acts_at = constant(view.acts_at, np.int64)

    def forward(self, observation: Tensor) -> Tensor:
        cells = torch.cat([observation[0], observation.new_zeros(1)])[self.sources]
        outputs = self.shared(torch.cat([cells, self.coupling @ cells, self.facts], 1))
        return outputs.reshape(-1)[self.acts_at][None]


class _Action(nn.Module):
    """What `Agent` gives its environment."""

    def __init__(self, mode: ActionMode, network: Network, squash: bool) -> None:
        super().__init__()
        self._space, self._is_masked, self._squash = mode.space, mode.has_masks, squash
        self._is_scale_free = mode.is_scale_free and not squash
        self.owners = constant(network.slice_of_channel, np.int64)
        if isinstance(mode.space, gym.spaces.MultiDiscrete):
            choices, counts = mode.space.nvec, np.arange(network.channel_count.max() + 1)
            # A slice with fewer choices repeats its last, which then never comes first.
            within = np.minimum(np.arange(choices.max()), choices[:, None] - 1)
            places = (choices.cumsum() - choices)[:, None] + within
            flows = counts[:, None].repeat(len(choices), axis=1)
            self.places = constant(places, np.int64)
            self.allowed = constant(mode.masks(flows, np.empty((len(flows), 0), bool))[:, places])
            self.slices = constant(np.arange(len(choices)), np.int64)

    def forward(self, outputs: Tensor, state: dict[str, Tensor]) -> Tensor:
        """`state` is that of `_Counts.cleaned`, where the action has masks."""
        if isinstance(self._space, gym.spaces.MultiDiscrete):
            allowed = self.allowed[state["busy"].long(), self.slices] > 0
            return torch.where(allowed, outputs[self.places], -torch.inf).argmax(1)
        if self._is_masked:
            allowed = state["unplaced"][self.owners] > state["occupied"]
            return torch.where(allowed, outputs, -torch.inf).argmax(0)
        if isinstance(self._space, gym.spaces.Discrete):
            return outputs.argmax(0)
        if self._is_scale_free:
            return outputs / outputs.abs().max().clamp(min=1)
        return outputs.tanh() if self._squash else outputs.clamp(-1, 1)


class _OwnDivision(nn.Module):
    """In the control task, a cell with a silent slice has the scenario's own division.

    The mode "shares" cannot name channels, so there it has that division's numbers of them.
    """

    def __init__(self, mode: ActionMode, network: Network, task: PeriodicTask) -> None:
        super().__init__()
        resources, home = task.resources(network), carriers(network)[0]
        fallback = resources.scores(resources.own_decision())[0]
        if not mode.is_scale_free:
            lengths = resources.own_decision().lengths(network.num_slices)[0]
            fallback = np.append(lengths / lengths.max(), np.zeros(len(resources.cell_names))) - 1
        self.fallback = constant(fallback)
        self.together = constant(home[mode.owners, None] == home)

    def forward(self, action: Tensor, is_silent: Tensor) -> tuple[Tensor]:
        return (torch.where(self.together @ is_silent.float() > 0, self.fallback, action),)


class _WholeRatios(nn.Module):
    """The quota task's rule for a valid action, in whole percent.

    Where the task leaves a fraction, a dedicated ratio is rounded up, and a minimum that was
    scaled down is rounded down. A silent slice has the scenario's own ratios.
    """

    def __init__(self, mode: ActionMode, network: Network, task: QuotaTask) -> None:
        super().__init__()
        scenario, home, resources = network.scenario, carriers(network)[0], task.resources(network)
        self._step = resources.rounding.step
        floors = np.ceil(100 * resources.rounding.floors - 1e-9)
        self.paused = constant(resources.percent_for(exported_pause(network, task)), float)
        spare = 100 - np.bincount(home, floors)[home]
        if (spare < 0).any():
            raise InputError(
                f'cell "{scenario.slices[spare.argmin()].cell}": in whole percent, its dedicated '
                "ratios add up to over 100."
            )
        self.floors = constant(floors, float)
        self.together = constant(home[:, None] == home, float)
        least, most = np.floor(np.vstack(own_quotas(network)) + 1e-9)
        least = self._fitted(torch.tensor(least), self.floors).numpy()
        self.fallback_least = constant(least, float)
        # Rounding must not turn a small maximum into a pause.
        self.fallback_most = constant(np.maximum(most, own_quotas(network).maximum[0] > 0), float)
        self._is_discrete = isinstance(mode.space, gym.spaces.Discrete)
        if isinstance(mode.space, gym.spaces.Discrete):
            every, unread = np.arange(mode.space.n), np.zeros(0, bool)
            self.choices = constant(mode.scores(every, every.shape, unread))

    def forward(self, action: Tensor, is_silent: Tensor) -> tuple[Tensor, Tensor]:
        action = self.choices[action.reshape(1)] if self._is_discrete else action
        percent = (50 * (action.double().reshape(-1, 2) + 1)).clamp(0, 100)
        nearest = (percent / self._step).round() * self._step
        is_whole_carrier = 100 - percent <= (percent - nearest).abs()
        least, most = (nearest + 100 * is_whole_carrier).clamp(max=100).round().unbind(1)
        floors = torch.where(is_silent, self.fallback_least, self.floors)
        least = self._fitted(torch.where(is_silent, floors, least), floors)
        most = torch.where(is_silent, self.fallback_most, torch.maximum(most, self.paused))
        return least.long(), torch.maximum(least, most).long()

    def _fitted(self, least: Tensor, floors: Tensor) -> Tensor:
        """A cell's minimums give up the same share of what is above their floors."""
        excess, spare = (least - floors).clamp(min=0), 100 - (self.together * floors).sum(1)
        wanted = torch.maximum((self.together * excess).sum(1), spare).clamp(min=1)
        return floors + (excess * spare / wanted).floor()
