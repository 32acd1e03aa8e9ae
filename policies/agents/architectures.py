"""The networks that agents use: from a batch of observations to a number per choice."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field
from torch import nn

from policies.agents.event.gnn import GraphNetwork
from policies.agents.event.mean_field import MeanFieldActor
from policies.agents.event.message_passing import MessagePassingActor
from policies.agents.quota.actor import SliceActor


class NetworkShape(BaseModel):
    """Enough to build a network again.

    Attributes:
        kind: "cells" is an MLP that every cell of a periodic task applies to its own view.
            "slices" is the quota task's, which passes messages between cells.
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
        return self.kind in ("graph", "coordinator", "mean-field", "slices")

    def build(self, inputs: int, outputs: int) -> nn.Module:
        if self.kind == "graph":
            return GraphNetwork(self.width, self.depth)
        if self.kind == "coordinator":
            return MessagePassingActor(self.width, self.depth)
        if self.kind == "mean-field":
            return MeanFieldActor(self.width, self.depth)
        if self.kind == "slices":
            return SliceActor(self.width, self.depth)
        layers: list[nn.Module] = []
        for size_in, size_out in pairwise([inputs, *[self.width] * self.depth]):
            layers += [nn.Linear(size_in, size_out), nn.ReLU()]
        return nn.Sequential(*layers, nn.Linear(self.width, outputs))
