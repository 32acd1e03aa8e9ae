"""An agent on one network as a single torch module, and that as an ONNX file."""

import json
import logging
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from analytic.network.network import Network, carriers
from policies.agents.agent import Agent
from policies.agents.cell_view import CellView
from policies.agents.constants import constant
from policies.export.inputs import Counts, reader_for, silent_periods
from policies.export.outputs import Action, OwnDivision, WholeRatios
from policies.jobs import exclusively


class Portable(nn.Module):
    """Its arguments are in the order of `inputs`, and its results in that of `outputs`.

    Args:
        agent: It must have been prepared for the network.
    """

    def __init__(self, agent: Agent, network: Network, task: Any) -> None:
        super().__init__()
        observer, view, module, mode = agent.fitted()
        self.read = reader_for(observer, network, task)
        self.network = _ByCell(module, view) if view else module
        self.act = Action(mode, network, agent.shape.squash)
        step = getattr(task, "ratio_step", None)
        self.decide: nn.Module | None = None
        if task.is_periodic:
            self.decide = (
                WholeRatios(mode, network, step) if step else OwnDivision(mode, network, task)
            )
        self.inputs = self.read.shapes
        self.outputs = ["min_ratio", "max_ratio"] if step else ["action"]
        self.outputs += ["next_memory"] * ("memory" in self.inputs)

    def forward(self, *values: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(self.inputs, values, strict=True))
        observation, memory, is_silent = self.read(given)
        state = self.read.cleaned(given) if isinstance(self.read, Counts) else {}
        action = self.act(self.network(observation)[0], state)
        return (*self.decide(action, is_silent), memory) if self.decide else (action,)


class _ByCell(nn.Module):
    """`CellView.by_cell`, the network that all cells share, and `CellView.joined`."""

    sources: Tensor
    coupling: Tensor
    facts: Tensor
    acts_at: Tensor

    def __init__(self, shared: nn.Module, view: CellView) -> None:
        super().__init__()
        self.shared = shared
        # A slot with no slice reads a zero after the observation.
        sources = np.full(view.cells * view.width, len(view.seen_at))
        sources[view.seen_at] = np.arange(len(view.seen_at))
        constant(self, "sources", sources.reshape(view.cells, -1), np.int64)
        constant(self, "coupling", view.coupling.toarray())
        constant(self, "facts", view.facts)
        constant(self, "acts_at", view.acts_at, np.int64)

    def forward(self, observation: Tensor) -> Tensor:
        own = torch.cat([observation[0], observation.new_zeros(1)])[self.sources]
        outputs = self.shared(torch.cat([own, self.coupling @ own, self.facts], 1))
        return outputs.reshape(-1)[self.acts_at][None]


FORMAT_VERSION = 1
_OPSET = 18
_UNITS = {
    "prb_utilisation": "share of the carrier, from 0 to 1",
    "channel_use": "share of the cell's channel-seconds, from 0 to 1",
    "neighbour_power": "linear power over the serving cell's, summed over flows",
    "user_throughput_mbps": "Mbit/s",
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


def onnx_bytes(module: Portable, network: Network, options: Any) -> bytes:
    zeros = tuple(torch.zeros(shape) for shape in module.inputs.values())
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    # Torch speaks of packages that this graph has no use for, and of its own deprecations.
    with exclusively(), warnings.catch_warnings(action="ignore"):
        logger.setLevel(logging.ERROR)
        try:
            program: Any = torch.onnx.export(
                module,
                zeros,
                input_names=list(module.inputs),
                output_names=module.outputs,
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
        finally:
            logger.setLevel(level)
    model = program.model_proto
    # These hold stack traces, with the paths of the machine that exported it.
    for part in (model, model.graph, *model.graph.node, *model.graph.value_info):
        del part.metadata_props[:]
    for key, value in _metadata(module, network, options).items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    return model.SerializeToString()


def _metadata(module: Portable, network: Network, options: Any) -> dict[str, Any]:
    scenario, task = network.scenario, options.task
    keys = "name", "cell", "tenant", "sst", "sd", "priority", "dedicated_ratio"
    slices = [{key: getattr(own, key) for key in keys} for own in scenario.slices]
    if "neighbour_power" in module.inputs:
        for own, heard in zip(slices, task.neighbours(network).tolist(), strict=True):
            own["neighbours"] = [scenario.cells[n].name if n >= 0 else None for n in heard]
    cells = [
        {"name": own.name, "prbs": own.prbs or scenario.radio.prbs, "carrier_mhz": width_mhz}
        for own, width_mhz in zip(scenario.cells, carriers(network)[1].tolist(), strict=True)
    ]
    settings = {name: value for name, value in vars(task).items() if value is not None}
    if task.is_periodic:
        settings["fallback_s"] = round(silent_periods(task.period_s) * task.period_s, 9)
    return {
        "format_version": FORMAT_VERSION,
        "scenario": scenario.name,
        "task": task.name,
        **settings,
        "action_mode": options.action_mode,
        "cells": cells,
        "slices": slices,
        "units": {name: _UNITS[name] for name in (*module.inputs, *module.outputs)},
    }
