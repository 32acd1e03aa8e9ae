"""A portable module as the bytes of an ONNX file, with what a program needs to feed it."""

import json
import logging
import warnings
from typing import Any

import torch

from analytic.network import Network, carriers
from policies.jobs import exclusively
from policies.portable.graph import Portable
from policies.portable.inputs import silent_periods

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
