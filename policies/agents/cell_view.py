"""A periodic task as each cell sees it, so that one small network can serve every cell."""

import numpy as np
from scipy.sparse import csr_array

from analytic import Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.event.graph import channel_graph
from analytic.queueing.measurements import usual_limit_s
from ranslice_gym.sim.options import Options

# In a small network each cell also knows which one it is, and can learn a part of its own.
_MOST_NAMED_CELLS = 24


class CellView:
    """A cell has a slot for each slice, as many as the fullest cell needs.

    Its inputs are its slices' observations, its neighbours' weighted by their coupling, and fixed
    facts about its slices. Its outputs are its part of the action.

    `of_entry` has the slice that each observed number describes, if they are not the options' own.

    Attributes:
        width: How many of a cell's inputs are its own observations.
        seen_at, acts_at: The place of each observed number, and of each number of the action,
            among those of all cells.
        coupling: The weight of each cell's observations in another's inputs.
        facts: A cell's last inputs, which never change.
    """

    def __init__(
        self, network: Network, options: Options, of_entry: IntArray | None = None
    ) -> None:
        resources = options.task.resources(network)
        pool, self.cells = resources.pool_of_slice, len(resources.cell_names)
        slot, slots = _ranks(pool), np.bincount(pool).max()
        of_entry = options.observer(network).owners if of_entry is None else of_entry
        self.width = slots * (width := np.bincount(of_entry).max())
        self.seen_at = (pool * slots + slot)[of_entry] * width + _ranks(of_entry)
        mode = options.actions(network)
        places, outputs = mode.places_in_cell(slot, int(slots))
        self.outputs, self.acts_at = outputs, pool[mode.owners] * outputs + places
        graph = channel_graph(network)
        sources, victims = pool[network.slice_of_channel][graph.edge_index]
        coupling = csr_array((graph.coupling, (victims, sources)), (self.cells,) * 2)
        coupling = (coupling + coupling.T) / np.bincount(pool, network.channel_count)[:, None]
        strongest = max(coupling.sum(axis=1).max(), 1e-9)
        self.coupling = (coupling / strongest).tocsr().astype(np.float32)
        lone_flow_s = network.flow_size_mbit / network.clear_rate_mbps
        typical_mbps = np.bincount(network.slice_of_channel, graph.typical_rate_mbps)
        ratios = np.c_[
            network.arrival_rate * lone_flow_s / network.channel_count,
            lone_flow_s / usual_limit_s(network),
            lone_flow_s / options.task.period_s,
            network.clear_rate_mbps / typical_mbps * network.channel_count - 1,
        ]
        facts = np.zeros((self.cells, slots, ratios.shape[1] + 1), np.float32)
        facts[pool, slot] = np.c_[
            ratios / (1 + ratios),
            network.channel_count / np.bincount(pool, network.channel_count)[pool],
        ]
        named = self.cells if self.cells <= _MOST_NAMED_CELLS else 0
        names = np.eye(self.cells, named, dtype=np.float32)
        self.facts = np.hstack([facts.reshape(self.cells, -1), names])
        self.inputs = int(2 * self.width + self.facts.shape[1])
        self._pool_sums = csr_array((np.ones(len(pool)), (pool, np.arange(len(pool)))))

    def by_cell(self, observations: FloatArray) -> FloatArray:
        """Shape (cells x states, inputs), cell by cell."""
        states = len(observations)
        seen = np.zeros((self.cells * self.width, states), np.float32)
        seen[self.seen_at] = observations.T
        seen = seen.reshape(self.cells, -1)
        inputs = np.empty((self.cells, states, self.inputs), np.float32)
        for first, part in ((0, seen), (self.width, self.coupling @ seen)):
            by_state = part.reshape(self.cells, -1, states).swapaxes(1, 2)
            inputs[..., first : first + self.width] = by_state
        inputs[..., 2 * self.width :] = self.facts[:, None]
        return inputs.reshape(-1, self.inputs)

    def joined(self, outputs: FloatArray) -> FloatArray:
        """The action of each state, from the rows that answer `by_cell`."""
        by_state = outputs.reshape(self.cells, -1, self.outputs).swapaxes(0, 1)
        return by_state.reshape(len(by_state), -1)[:, self.acts_at]

    def rewards(self, by_slice: FloatArray, altruism: float) -> FloatArray:
        """For those rows: the cell's own reward, and a share of its neighbours' by coupling."""
        by_cell = self._pool_sums @ by_slice.T
        return (by_cell + altruism * (self.coupling @ by_cell)).ravel()


def _ranks(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    return (np.arange(len(labels)) - (counts.cumsum() - counts)[labels[order]])[np.argsort(order)]
