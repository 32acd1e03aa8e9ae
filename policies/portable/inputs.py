"""From what a network measures to an agent's observation, in operations that ONNX has."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from analytic.core.errors import InputError
from analytic.network import Network
from policies.agents.constants import constant
from ranslice_gym.tasks.observations import CHANNELS, COUNTS, LOADS, UNPLACED, Observer

# In a report's own unit. No period has a terabit, or a delay of eleven days.
ABSURD = 1e6


def plausible(values: Tensor, instead: Tensor) -> Tensor:
    """NaN fails both tests."""
    return torch.where((values >= 0) & (values <= ABSURD), values, instead)


class Reports(nn.Module):
    """Scales the reports, and keeps their moving averages in `memory`.

    Attributes:
        shapes: Of its inputs, by name.
    """

    rows: Tensor
    usual: Tensor
    most: Tensor

    def __init__(self, observer: Observer, network: Network, task: Any) -> None:
        super().__init__()
        rows, usual = observer.report_scales()
        layout = task.named_reports(np.arange(task.report_height(network))[None, :, None])
        given = np.hstack([own.ravel() for own in layout.values()]).tolist()
        if not set(rows.tolist()) <= set(given):
            raise InputError("The agent reads the power of more neighbours than these cells have.")
        self._periods, slices = task.report_memory, network.num_slices
        self.shapes = {name: (slices, *own.shape[2:]) for name, own in layout.items()}
        self.shapes["memory"] = slices, len(rows)
        constant(self, "rows", [given.index(row) for row in rows], np.int64)
        constant(self, "usual", usual.T)
        # What has no usual size is a share.
        constant(self, "most", np.where(usual.T > 0, ABSURD, 1))

    def forward(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """A report that is missing or absurd counts as its average, which then stays as it is."""
        *reports, memory = (given[name].reshape(len(self.usual), -1) for name in self.shapes)
        memory = plausible(memory, torch.zeros_like(memory))
        latest = torch.minimum(plausible(torch.cat(reports, 1)[:, self.rows], memory), self.most)
        memory = memory + (latest - memory) / max(self._periods, 1)
        scaled = [
            torch.where(self.usual > 0, own / (own + self.usual).clamp(min=1e-30), own.clamp(max=1))
            for own in [latest, memory][: 1 + bool(self._periods)]
        ]
        return torch.cat(scaled, 1).reshape(1, -1), memory


class Counts(nn.Module):
    """Flow counts, and what else the compiled step shows. It only passes `memory` on."""

    owners: Tensor
    levels: Tensor
    channels: Tensor
    members: Tensor
    capacity: Tensor

    def __init__(self, observer: Observer, network: Network, task: Any) -> None:
        super().__init__()
        self._parts, slices = observer.parts, network.num_slices
        self.shapes: dict[str, tuple[int, ...]] = {"flows": (slices,)}
        if CHANNELS in self._parts:
            self.shapes["occupied"] = (network.num_channels,)
        if LOADS in self._parts:
            self.shapes["arrival_rate"] = (slices,)
        if task.is_periodic:
            self.shapes["memory"] = slices, 1
        constant(self, "owners", COUNTS.owners(network, task), np.int64)
        constant(self, "levels", np.concatenate([np.arange(own) for own in network.max_flows]))
        constant(self, "channels", network.channel_count)
        constant(self, "members", network.slice_of_channel[:, None] == np.arange(slices))
        capacity = network.channel_count * network.clear_rate_mbps / network.flow_size_mbit
        constant(self, "capacity", capacity)

    def cleaned(self, given: dict[str, Tensor]) -> dict[str, Tensor]:
        found = {name: plausible(own, torch.zeros_like(own)) for name, own in given.items()}
        found["busy"] = torch.minimum(found["flows"].round(), self.channels)
        if "occupied" in found:
            found["occupied"] = (found["occupied"] > 0.5).float()
            found["unplaced"] = (found["occupied"] @ self.members < found["busy"]).float()
        return found

    def forward(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        found = self.cleaned(given)
        parts = [(self.levels < found["flows"].round()[self.owners]).float()]
        parts += [found["occupied"]] if CHANNELS in self._parts else []
        parts += [found["unplaced"]] if UNPLACED in self._parts else []
        if LOADS in self._parts:
            parts.append(found["arrival_rate"] / (found["arrival_rate"] + self.capacity))
        return torch.cat(parts)[None], found.get("memory")


def reader_for(observer: Observer, network: Network, task: Any) -> Reports | Counts:
    if not observer.computed:
        return Counts(observer, network, task)
    if len(observer.parts) > 1 or observer.parts[0].scales is None:
        raise InputError("Only an agent that reads reports or flow counts can be exported.")
    return Reports(observer, network, task)
