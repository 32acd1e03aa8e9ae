"""From what a network measures to an agent's observation, in operations that ONNX has."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from analytic.core.errors import InputError
from analytic.network.network import Network
from policies.agents.constants import constant
from ranslice_gym.sim.spaces import CHANNELS, COUNTS, LOADS, UNPLACED, Observer

# In a report's own unit. No period has a terabit, or a delay of eleven days.
ABSURD = 1e6
# A slice has gone silent after this time, or after this many periods if they take longer.
_SILENCE_S, _FEWEST_SILENT_PERIODS = 1.0, 3


def is_plausible(values: Tensor) -> Tensor:
    """NaN fails both tests."""
    return (values >= 0) & (values <= ABSURD)


def plausible(values: Tensor, instead: Tensor) -> Tensor:
    return torch.where(is_plausible(values), values, instead)


def silent_periods(period_s: float) -> int:
    """The calls in a row with a report missing after which a slice has its own ratios again."""
    return max(math.ceil(_SILENCE_S / period_s - 1e-9), _FEWEST_SILENT_PERIODS)


def aged(ages: Tensor, reports: Tensor, periods: int) -> tuple[Tensor, Tensor]:
    """Each report's new age, and by slice whether it is silent: one has stopped, or none has come.

    An age is 0 until the report first comes, and 1 in each call that has it.
    """
    older = torch.where(ages > 0, (ages + 1).clamp(max=periods + 1), ages)
    ages = torch.where(is_plausible(reports), torch.ones_like(ages), older)
    oldest = ages.amax(1)
    return ages, (oldest > periods) | (oldest == 0)


class Reading(NamedTuple):
    """The event task has only an observation."""

    observation: Tensor
    memory: Tensor | None = None
    is_silent: Tensor | None = None


class Reports(nn.Module):
    """Scales the reports, and keeps their moving averages and then their ages in `memory`.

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
        self.shapes["memory"] = slices, 2 * len(rows)
        self._silent_periods = silent_periods(task.period_s)
        constant(self, "rows", [given.index(row) for row in rows], np.int64)
        constant(self, "usual", usual.T)
        # What has no usual size is a share.
        constant(self, "most", np.where(usual.T > 0, ABSURD, 1))

    def forward(self, given: dict[str, Tensor]) -> Reading:
        """A report that is missing or absurd counts as its average, until the slice is silent.

        It then counts as idle, or its last reports would keep its neighbours paused.
        """
        *inputs, memory = (given[name].reshape(len(self.usual), -1) for name in self.shapes)
        reports = torch.cat(inputs, 1)[:, self.rows]
        memory, ages = plausible(memory, torch.zeros_like(memory)).chunk(2, 1)
        ages, is_silent = aged(ages, reports, self._silent_periods)
        is_heard = (~is_silent).float()[:, None]
        latest = is_heard * torch.minimum(plausible(reports, memory), self.most)
        memory = is_heard * (memory + (latest - memory) / max(self._periods, 1))
        scaled = [
            torch.where(self.usual > 0, own / (own + self.usual).clamp(min=1e-30), own.clamp(max=1))
            for own in [latest, memory][: 1 + bool(self._periods)]
        ]
        return Reading(torch.cat(scaled, 1).reshape(1, -1), torch.cat([memory, ages], 1), is_silent)


class Counts(nn.Module):
    """Flow counts, and what else the compiled step shows. `memory` has the counts' ages."""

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
            self._silent_periods = silent_periods(task.period_s)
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

    def forward(self, given: dict[str, Tensor]) -> Reading:
        found = self.cleaned(given)
        parts = [(self.levels < found["flows"].round()[self.owners]).float()]
        parts += [found["occupied"]] if CHANNELS in self._parts else []
        parts += [found["unplaced"]] if UNPLACED in self._parts else []
        if LOADS in self._parts:
            parts.append(found["arrival_rate"] / (found["arrival_rate"] + self.capacity))
        if "memory" not in found:
            return Reading(torch.cat(parts)[None])
        ages = aged(found["memory"], given["flows"][:, None], self._silent_periods)
        return Reading(torch.cat(parts)[None], *ages)


def reader_for(observer: Observer, network: Network, task: Any) -> Reports | Counts:
    if not observer.computed:
        return Counts(observer, network, task)
    if len(observer.parts) > 1 or observer.parts[0].scales is None:
        raise InputError("Only an agent that reads reports or flow counts can be exported.")
    return Reports(observer, network, task)
