"""One small neural network for every slice, with messages along `neighbour_power`.

Each slice names prices, and a cell adds up those of the slices that hear it, weighted by how
strongly they do. Prices span decades, so they travel as exponentials and arrive as logarithms.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from analytic.network.network import Network
from analytic.quota.carriers import Quotas, requested
from policies.agents.constants import constant
from policies.agents.quota.features import FEATURES, SliceFeatures, SliceGraph, gathered

# In percent. Each list follows the scenario's own ratio, which an untrained agent keeps.
_MINIMUMS, _MAXIMUMS = (0, 40, 100), (100, 30, 0)
LEVELS = 1 + len(_MINIMUMS)
_FIRST_PREFERENCE = 1.0
# The relative power at which a neighbour gets half of each price.
_HALF_POWERS = (0.03, 0.1, 0.1, 0.3, 0.3, 1.0)
_LEAST_PRICE, _MOST_LOG_PRICE = 1e-3, 12.0


class SliceActor(nn.Module):
    """Gives a logit for each level of a slice's minimum and of its maximum."""

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(FEATURES, width), nn.ReLU(), nn.Linear(width, width))
        self.rounds = nn.ModuleList(_Round(width) for _ in range(rounds))
        self.head = nn.Linear(width, 2 * LEVELS)
        with torch.no_grad():
            self.head.weight *= 0.05
            self.head.bias.zero_()[::LEVELS] = _FIRST_PREFERENCE

    def forward(self, observations: Tensor, features: SliceFeatures) -> Tensor:
        """Shape (slices, states, 2, `LEVELS`)."""
        seen, power = features(observations)
        weights = power / (power + power.new_tensor(_HALF_POWERS))
        nodes = self.embed(seen)
        for layer in self.rounds:
            nodes = layer(nodes, weights, features.graph)
        return self.head(nodes).unflatten(2, (2, LEVELS))


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.price = nn.Linear(width, 2 * len(_HALF_POWERS))
        self.own = nn.Linear(width, width)
        self.cell = nn.Linear(width + 2 * len(_HALF_POWERS), width, bias=False)
        self.update = nn.Linear(width, width)

    def forward(self, nodes: Tensor, weights: Tensor, graph: SliceGraph) -> Tensor:
        active = nodes.relu()
        prices = (3 * self.price(active)).clamp(max=_MOST_LOG_PRICE).exp()
        for_neighbours, for_siblings = prices.chunk(2, 2)
        sums = graph.from_listeners(weights, for_neighbours), graph.by_cell(for_siblings)
        mean = graph.by_cell(active) / graph.is_member.sum(1).clamp(min=1)
        cells = self.cell(torch.cat([mean, (torch.cat(sums, 2) + _LEAST_PRICE).log() / 3], 2))
        return nodes + self.update((self.own(active) + gathered(cells, graph.home)).relu())


class Levels(nn.Module):
    """From the chosen levels to an action that the task takes as it is, with nothing to mend."""

    percent: Tensor
    dedicated: Tensor

    def __init__(self, network: Network, task: Any) -> None:
        super().__init__()
        resources, self._step = task.resources(network), float(task.ratio_step)
        own, self.graph = resources.own_decision(), SliceGraph(resources.cells)
        others = (np.outer(each, np.ones(network.num_slices)) for each in (_MINIMUMS, _MAXIMUMS))
        levels = Quotas(*map(np.vstack, zip(own, others, strict=True)))
        percent = np.transpose(requested(levels.actions(), self._step), (2, 0, 1))
        constant(self, "percent", percent[:, None])
        constant(self, "dedicated", 100 * resources.cells.claims["dedicated"][:, None, None])

    def asked(self, choices: Tensor) -> Tensor:
        """In percent, shape (slices, states, 2)."""
        return self.percent.expand(-1, choices.shape[1], -1, -1).gather(3, choices[..., None])[
            ..., 0
        ]

    def forward(self, choices: Tensor) -> Tensor:
        least, most = self.asked(choices).chunk(2, 2)
        least = torch.minimum(least, most)
        excess = (least - self.dedicated).clamp(min=0)
        wanted, taken = (
            gathered(self.graph.by_cell(own), self.graph.home) for own in (excess, self.dedicated)
        )
        scaled = self.dedicated + excess * (100 - taken) / wanted.clamp(min=1e-6)
        rounded_down = (scaled / self._step + 1e-4).floor() * self._step
        least = torch.where(wanted > 100 - taken, rounded_down, least)
        return torch.cat([least, most], 2).transpose(0, 1).flatten(1) / 50 - 1


class BoundActor(nn.Module):
    """A `SliceActor` on one network, from observations to its most preferred action."""

    def __init__(self, actor: SliceActor, network: Network, task: Any) -> None:
        super().__init__()
        self.actor = actor
        self.features, self.levels = SliceFeatures(network, task), Levels(network, task)

    def logits(self, observations: Tensor) -> Tensor:
        return self.actor(observations, self.features)

    def forward(self, observations: Tensor) -> Tensor:
        return self.levels(self.logits(observations).argmax(3))
