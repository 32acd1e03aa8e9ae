"""Reports as an observation: each figure x as x / (x + its usual size), so from 0 to 1."""

from functools import lru_cache
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.jit import kernel
from analytic.metrics.sla import usual_limit_s
from analytic.network import Network
from ranslice_gym.sim.snapshot import REPORT, Snapshot
from ranslice_gym.tasks.control.period_state import CHANNEL_USE
from ranslice_gym.tasks.observations import Part


def _owners(network: Network, task: Any) -> IntArray:
    return np.arange(network.num_slices).repeat(len(REPORT) * (1 + bool(task.report_memory)))


def _values(snapshot: Snapshot, network: Network, task: Any) -> FloatArray:
    table, memory = snapshot.report_table(), task.report_memory
    if memory and snapshot.task.report_memory != memory:
        raise InputError(
            f"The agent reads averages over {memory} periods, so its environment needs "
            f"report_memory={memory}."
        )
    scaled = np.empty((len(table), table.shape[3], 1 + bool(memory), len(REPORT)), np.float32)
    _scale(table, _usual_sizes(network, snapshot.task.period_s), scaled)
    return scaled.reshape(len(table), -1)


# Slice by slice: its six figures, then their moving averages if the task has a `report_memory`.
REPORTS = Part("reports", _owners, _values)


@lru_cache(maxsize=32)
def _usual_sizes(network: Network, period_s: float) -> FloatArray:
    """Shape (6, slices). They follow from the scenario alone, whatever an episode's load is."""
    flows = np.maximum(network.arrival_rate * period_s, 1)
    lone_flow_s = network.flow_size_mbit / network.clear_rate_mbps
    limit_s = usual_limit_s(network)
    delay_s = np.where(np.isfinite(limit_s), limit_s / 2, lone_flow_s)
    volume_mbit, few = flows * network.flow_size_mbit, flows**0.5 / 2
    return np.array([volume_mbit, volume_mbit, delay_s, np.ones(len(few)), few, few], np.float32)


@kernel
def _scale(table: FloatArray, usual: FloatArray, scaled: FloatArray) -> None:
    for state, index, age, row in np.ndindex(scaled.shape):
        value = table[state, age, row, index]
        share = value if row == CHANNEL_USE else value / (value + usual[row, index])
        scaled[state, index, age, row] = min(max(share, 0), 1)
