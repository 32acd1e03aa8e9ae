"""The control task's reports as an observation."""

from functools import lru_cache
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.metrics.sla import usual_limit_s
from analytic.network import Network
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.tasks.control.period_state import REPORT
from ranslice_gym.tasks.observations import Part
from ranslice_gym.tasks.periodic.observations import report_owners, scaled_reports

_ROWS = np.arange(len(REPORT))


def _owners(network: Network, task: Any) -> IntArray:
    return report_owners(network, task, len(REPORT))


def _values(snapshot: Snapshot, network: Network, task: Any) -> FloatArray:
    period_s = (snapshot.task or task).period_s
    return scaled_reports(snapshot, task, _ROWS, _usual_sizes(network, period_s))


def _scales(network: Network, task: Any) -> tuple[IntArray, FloatArray]:
    return _ROWS, _usual_sizes(network, task.period_s)


REPORTS = Part("reports", _owners, _values, scales=_scales)


@lru_cache(maxsize=32)
def _usual_sizes(network: Network, period_s: float) -> FloatArray:
    """Shape (6, slices). They follow from the scenario alone, whatever an episode's load is."""
    flows = np.maximum(network.arrival_rate * period_s, 1)
    lone_flow_s = network.flow_size_mbit / network.clear_rate_mbps
    limit_s = usual_limit_s(network)
    delay_s = np.where(np.isfinite(limit_s), limit_s / 2, lone_flow_s)
    volume_mbit, few = flows * network.flow_size_mbit, flows**0.5 / 2
    return np.array([volume_mbit, volume_mbit, delay_s, np.zeros(len(few)), few, few], np.float32)
