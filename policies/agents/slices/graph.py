"""Which slices share a cell, and which cells they hear, as sums over a batch.

A batch has the slices or the cells as its first axis, so that a gather moves whole blocks.
"""

import numpy as np
from torch import Tensor, nn

from analytic.core.arrays import IntArray
from analytic.quotas.cells import Cells
from policies.agents.constants import constant


def padded_lists(labels: IntArray, count: int) -> IntArray:
    """For each label from 0 to `count` - 1, the places that have it, and then -1."""
    places = np.flatnonzero(labels >= 0)
    places = places[np.argsort(labels[places], kind="stable")]
    sizes = np.bincount(labels[places], minlength=count)
    lists = np.full((count, max(sizes.max(), 1)), -1)
    lists[np.arange(lists.shape[1]) < sizes[:, None]] = places
    return lists


def gathered(values: Tensor, places: Tensor) -> Tensor:
    """As `values[places]`, with a much faster gradient."""
    return values.index_select(0, places.flatten()).unflatten(0, places.shape)


class SliceGraph(nn.Module):
    """An edge is a column of a slice's `neighbour_power`. Padding has the weight 0.

    Attributes:
        home: Each slice's cell.
        members: Each cell's slices.
        heard: The cell of each slice's columns.
        edges: Those that end at each cell, numbered slice by slice.
        ranks: Whether each of a slice's cell's `members` is another slice of higher, equal or
            lower priority, shape (slices, 3, members).
    """

    home: Tensor
    members: Tensor
    is_member: Tensor
    heard: Tensor
    is_heard: Tensor
    edges: Tensor
    listeners: Tensor
    is_edge: Tensor
    ranks: Tensor

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        home, heard = cells.claims["cell"].astype(int), cells.reported["cell"].astype(int)
        members, edges = (padded_lists(own, len(cells.cells)) for own in (home, heard.ravel()))
        for name, mask, places in (
            ("members", "is_member", members),
            ("heard", "is_heard", heard),
            ("edges", "is_edge", edges),
        ):
            constant(self, name, places.clip(0), np.int64)
            constant(self, mask, places[..., None, None] >= 0)
        constant(self, "home", home, np.int64)
        constant(self, "listeners", edges.clip(0) // heard.shape[1], np.int64)
        priority, siblings = cells.claims["priority"].astype(int), members[home]
        is_other = (siblings >= 0) & (siblings != np.arange(len(home))[:, None])
        order = np.sign(priority[siblings] - priority[:, None])
        constant(self, "ranks", np.stack([is_other & (order == n) for n in (1, 0, -1)], axis=1))

    def by_cell(self, values: Tensor) -> Tensor:
        """The sum over each cell's slices, from shape (slices, states, numbers)."""
        return (gathered(values, self.members) * self.is_member).sum(1)

    def by_priority(self, values: Tensor) -> Tensor:
        """Over a slice's siblings of higher, equal and lower priority: thrice the numbers."""
        siblings = gathered(values, self.members[self.home]).flatten(2)
        return (self.ranks @ siblings).unflatten(2, values.shape[1:]).transpose(1, 2).flatten(2)

    def from_neighbours(self, weights: Tensor, by_cell: Tensor) -> Tensor:
        """Over the cells that a slice hears. `weights` has shape (slices, columns, states, 1)."""
        return (gathered(by_cell, self.heard) * (weights * self.is_heard)).sum(1)

    def from_listeners(self, weights: Tensor, values: Tensor) -> Tensor:
        """For each cell, over the slices that hear it. A weight may be given for each number."""
        own = gathered(weights.flatten(0, 1), self.edges) * self.is_edge
        return (gathered(values, self.listeners) * own).sum(1)
