"""Edges in blocks that fill a processor's vector: one source, and a few targets side by side."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.lanes import LANES, aligned_zeros

# The numbers that each channel and each edge has.
PARTS = 4
_TARGETS = LANES // PARTS


class EdgeBlocks:
    """Channels are put in an order in which neighbours stand together, so few lanes are wasted.

    Attributes:
        places: Where each channel's numbers begin in an array by channel.
        first_block: By source, with the end of the last.
        targets: Where each block's targets begin in an array by channel.
    """

    def __init__(self, source: IntArray, target: IntArray, channels: int) -> None:
        links = csr_array((np.ones(len(source)), (source, target)), shape=(channels, channels))
        self._ranks = np.argsort(reverse_cuthill_mckee(links))
        self._groups = groups = -(-channels // _TARGETS)
        keys = source * groups + self._ranks[target] // _TARGETS
        blocks, block_of_edge = np.unique(keys, return_inverse=True)
        self._edge_rows = block_of_edge * _TARGETS + self._ranks[target] % _TARGETS
        self.places = (self._ranks * PARTS).astype(np.uint32)
        self.first_block = np.searchsorted(blocks // groups, np.arange(channels + 1))
        self.targets = (blocks % groups * LANES).astype(np.uint32)

    def by_channel(self, values: FloatArray) -> FloatArray:
        return _spread(values, self._ranks, self._groups)

    def by_block(self, values: FloatArray) -> FloatArray:
        return _spread(values, self._edge_rows, len(self.targets))


def _spread(values: FloatArray, rows: IntArray, blocks: int) -> FloatArray:
    spread = aligned_zeros((blocks * _TARGETS, PARTS))
    spread[rows] = values
    return spread.ravel()
