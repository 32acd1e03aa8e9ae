"""A run in progress, in one file: its settings, weights, optimisers and learning curve."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from analytic import InputError
from analytic.core.files import read_bytes, write_whole
from policies.agents.agent import MAX_WEIGHT_BYTES, checksum, parse_description
from policies.training.training_run import CurvePoint

# Version 2 adds settings, whose defaults are what version 1 meant. Version 3 adds `files`.
# In version 4, settings that are left out have today's defaults; see `with_old_defaults`.
FORMAT_VERSION = 4
CHECKPOINT = "checkpoint.safetensors"


@dataclass(frozen=True)
class Checkpoint:
    """`scenario` is a mapping. In it and in `settings`, paths lead from the run's folder.

    Attributes:
        files: The digest of each file that the run depends on, by that path.
    """

    scenario: Mapping[str, object]
    settings: dict[str, Any]
    files: dict[str, str]
    steps_done: int
    curve: list[CurvePoint]
    tensors: dict[str, torch.Tensor]
    has_old_defaults: bool = False


def model_tensors(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    """All that learning has changed, but for a replay buffer, which fills again."""
    tensors: dict[str, torch.Tensor] = {}
    for part, state in model.get_parameters().items():
        if "optimizer" in part:
            state = {f"{i}/{k}": v for i, entry in state["state"].items() for k, v in entry.items()}
        tensors |= {f"{part}/{name}": value for name, value in state.items()}
    if (log_temperature := getattr(model, "log_ent_coef", None)) is not None:
        tensors["log_ent_coef"] = log_temperature
    return {name: value.detach().clone().contiguous() for name, value in tensors.items()}


def restore(model: BaseAlgorithm, checkpoint: Checkpoint) -> None:
    parameters: dict[str, Any] = model.get_parameters()
    for name, value in checkpoint.tensors.items():
        part, *path = name.split("/")
        if part == "log_ent_coef":
            getattr(model, part).data.copy_(value)
        elif "optimizer" in part:
            parameters[part]["state"].setdefault(int(path[0]), {})[path[1]] = value
        else:
            parameters[part][path[0]] = value
    model.set_parameters(parameters)


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    description = {
        "format_version": FORMAT_VERSION,
        "scenario": checkpoint.scenario,
        "recipe": checkpoint.settings,
        "files": checkpoint.files,
        "steps_done": checkpoint.steps_done,
        "curve": [asdict(point) for point in checkpoint.curve],
    }
    description["sha256"] = checksum(description, _content(checkpoint.tensors))
    text = torch.frombuffer(bytearray(json.dumps(description).encode()), dtype=torch.uint8)
    write_whole(
        folder / CHECKPOINT, safetensors.torch.save(checkpoint.tensors | {"description": text})
    )


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    if not path.exists():
        raise InputError(f"{folder}: it has no {CHECKPOINT}, so there is no run to resume.")
    try:
        tensors = safetensors.torch.load(read_bytes(path, MAX_WEIGHT_BYTES))
        text = tensors.pop("description").numpy().tobytes().decode()
    except (KeyError, UnicodeDecodeError, safetensors.SafetensorError) as error:
        raise InputError(f"{path}: it was cut short or altered: {error}.") from None
    description = parse_description(path, text, FORMAT_VERSION)
    if description.pop("sha256", None) != checksum(description, _content(tensors)):
        raise InputError(f"{path}: it was altered: the checksum differs.")
    return Checkpoint(
        description["scenario"],
        description["recipe"],
        description.get("files", {}),
        description["steps_done"],
        [CurvePoint(**point) for point in description["curve"]],
        tensors,
        description["format_version"] < 4,
    )


def _content(tensors: dict[str, torch.Tensor]) -> bytes:
    return b"".join(name.encode() + tensors[name].numpy().tobytes() for name in sorted(tensors))
