"""An agent on one network as a single torch module, from raw inputs to its decision."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from analytic.network import Network
from policies.agents.agent import Agent
from policies.agents.cell_view import CellView
from policies.agents.constants import constant
from policies.portable.inputs import Counts, reader_for
from policies.portable.outputs import Action, OwnDivision, WholeRatios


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
