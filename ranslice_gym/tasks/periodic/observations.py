"""Reports as an observation: each figure x as x / (x + its usual size), so from 0 to 1."""

from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.jit import kernel
from analytic.network import Network
from ranslice_gym.sim.snapshot import Snapshot


def report_owners(network: Network, task: Any, figures: int) -> IntArray:
    """Slice by slice: its figures, then their moving averages if the task has a `report_memory`."""
    return np.arange(network.num_slices).repeat(figures * (1 + bool(task.report_memory)))


def scaled_reports(snapshot: Snapshot, task: Any, rows: IntArray, usual: FloatArray) -> FloatArray:
    """`usual` has a row for each of these rows of a report. Where it is 0, x stays as it is."""
    table, memory = snapshot.report_table(), task.report_memory
    if memory and snapshot.task.report_memory != memory:
        raise InputError(
            f"The agent reads averages over {memory} periods, so its environment needs "
            f"report_memory={memory}."
        )
    scaled = np.empty((len(table), table.shape[3], 1 + bool(memory), len(rows)), np.float32)
    _scale(table, rows, usual, scaled)
    return scaled.reshape(len(table), -1)


@kernel
def _scale(table: FloatArray, rows: IntArray, usual: FloatArray, scaled: FloatArray) -> None:
    for state, index, age, row in np.ndindex(scaled.shape):
        value = table[state, age, rows[row], index]
        share = value / (value + usual[row, index]) if usual[row, index] else value
        scaled[state, index, age, row] = min(max(share, 0), 1)
