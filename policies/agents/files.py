"""An agent on disk: a JSON description and safetensors weights. Nothing is pickled."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from analytic.core.errors import InputError
from analytic.core.files import read_bytes, read_text, write_whole
from analytic.network.scenario.validation import Scenario
from policies.agents.agent import Agent, NetworkShape
from policies.result_files import library_versions
from ranslice_gym.registry import TASKS
from ranslice_gym.sub_environment import plain

# Version 2 adds controllers, the network "coordinator", and scenarios with an area.
# Version 3 adds the network "mean-field". No other needs it, so older releases can read those.
FORMAT_VERSION = 3
DESCRIPTION, WEIGHTS = "agent.json", "weights.safetensors"
MAX_WEIGHT_BYTES = 500_000_000
_MAX_DESCRIPTION_BYTES = 10_000_000


def save_agent(
    folder: Path, agent: Agent, scenario: Mapping[str, Any], training: Mapping[str, Any]
) -> None:
    """`scenario` is the agent's as a mapping, with the path that its gain file is to have."""
    weights = safetensors.torch.save(dict(agent.module.state_dict()))
    options = agent.options
    environment = agent.trained_keywords() | {"reward": options.reward}
    environment |= {name: getattr(options.traffic, name) for name in ("vary_loads", "horizon_s")}
    environment = {k: v for k, v in environment.items() if not (v is None or callable(v))}
    description = {
        "format_version": FORMAT_VERSION if agent.shape.kind == "mean-field" else 2,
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
    description = parse_description(path, read_text(path, _MAX_DESCRIPTION_BYTES), FORMAT_VERSION)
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


def checksum(description: Mapping[str, Any], content: bytes) -> str:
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
    # On this device a network takes no memory and draws no random numbers.
    with torch.device("meta"):
        module = shape.build(*_ends(shape, weights))
    module.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    agent = Agent(scenario, options, shape, module)
    agent.training = dict(description["training"])
    return agent


def _ends(shape: NetworkShape, weights: dict[str, torch.Tensor]) -> tuple[int, int]:
    """An MLP's inputs and outputs. No network is built for them: its gain file may be gone."""
    if shape.is_graph:
        return 0, 0
    return weights["0.weight"].shape[-1], len(weights[f"{2 * shape.depth}.weight"])
