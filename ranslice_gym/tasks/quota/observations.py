"""A base station's counters as an observation."""

from functools import lru_cache
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.metrics.sla import usual_limit_s
from analytic.network import Network
from analytic.quotas.cells import carrier_cells
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.tasks.observations import Part
from ranslice_gym.tasks.periodic.observations import report_owners, scaled_reports
from ranslice_gym.tasks.quota.period_state import REPORT, REPORT_ROWS

# A neighbour that is 10 dB below the serving cell already costs a user much of its rate.
_USUAL_NEIGHBOUR_POWER = 0.1


def _owners(network: Network, task: Any) -> IntArray:
    return report_owners(network, task, len(_scales(network, task.period_s, task.exposed)[0]))


def _values(snapshot: Snapshot, network: Network, task: Any) -> FloatArray:
    shown = snapshot.task or task
    if shown is not task and (missing := [own for own in task.exposed if own not in shown.exposed]):
        raise InputError(f"The agent reads {missing[0]}, so observed_reports must have it.")
    rows, usual, height = _scales(network, shown.period_s, task.exposed)
    if snapshot.report_table().shape[2] < height:
        raise InputError("The agent reads the power of more neighbours than these cells have.")
    return scaled_reports(snapshot, task, rows, usual)


def _own_scales(network: Network, task: Any) -> tuple[IntArray, FloatArray]:
    return _scales(network, task.period_s, task.exposed)[:2]


REPORTS = Part("reports", _owners, _values, scales=_own_scales)


@lru_cache(maxsize=32)
def _scales(
    network: Network, period_s: float, names: tuple[str, ...]
) -> tuple[IntArray, FloatArray, int]:
    """The observed rows of a report, their usual sizes by slice, and the rows that they need.

    The sizes follow from the scenario alone, whatever an episode's load is.
    """
    rate_model, cells = carrier_cells(network)
    clear_mbps, size_mbit = rate_model.slices["clear_rate_mbps"], network.flow_size_mbit
    limit_s = usual_limit_s(network)
    limit_s = np.where(np.isfinite(limit_s), limit_s, 4 * size_mbit / clear_mbps)
    volume_mbit = np.maximum(network.arrival_rate * period_s, 1) * size_mbit
    usual = np.full((len(REPORT) - 1 + cells.reported.shape[1], len(limit_s)), 0.0, np.float32)
    for name, size in (
        ("served_mbit", np.minimum(volume_mbit, clear_mbps * period_s / 2)),
        ("user_throughput_mbps", size_mbit / limit_s),
        ("active_users", 1),
        ("buffered_mbit", size_mbit),
        ("oldest_delay_s", limit_s / 2),
        ("neighbour_power", _USUAL_NEIGHBOUR_POWER),
    ):
        usual[REPORT_ROWS[name]] = size
    rows = np.hstack([np.arange(len(usual))[REPORT_ROWS[name]] for name in names])
    return rows, usual[rows], int(rows.max()) + 1
