"""What the simulator also remembers when slices share their cells' carriers."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, Records, record_type
from analytic.quotas.resources import SharedCarriers
from ranslice_gym.tasks.periodic.figures import FIGURES, common_fields

# The rows of `figures` that this task adds. From `UTILISATION` on they are the report, and
# `NEIGHBOUR_POWER` is the first of its columns.
MIN_RATIO, MAX_RATIO, UTILISATION, VOLUME, THROUGHPUT = range(FIGURES, FIGURES + 5)
ACTIVE_USERS, BUFFERED, OLDEST_DELAY, NEIGHBOUR_POWER = range(FIGURES + 5, FIGURES + 9)
REPORT = (
    *("prb_utilisation", "served_mbit", "user_throughput_mbps", "active_users"),
    *("buffered_mbit", "oldest_delay_s", "neighbour_power"),
)
# Where each is in a report.
REPORT_ROWS: dict[str, Any] = dict(zip(REPORT, range(len(REPORT)), strict=True))
REPORT_ROWS["neighbour_power"] = slice(len(REPORT) - 1, None)

CELL_STATE = record_type(
    # When its flows' bits, and its slices' seconds, were last brought up to date.
    bits_s=np.float64,
    seconds_s=np.float64,
    # Its next arrival and its next end, each with its slice.
    arrival_s=np.float64,
    end_s=np.float64,
    arriving=np.uint32,
    ending=np.uint32,
    ending_slot=np.uint32,
    flows=np.uint32,
)
LINK = record_type(
    # A flow's rate on the whole carrier. The rest is for flow-level fidelity.
    rate_mbps=np.float64,
    # The noise and the neighbours' interference over its signal: now, and when it got that rate.
    inverse_sinr=np.float64,
    rated_inverse_sinr=np.float64,
    # Where its location begins in `Cells.gains`.
    first_gain=np.int64,
)


class QuotaPeriods(NamedTuple):
    """The `common_fields`, and these by sub-environment. A period begins by filling the last six.

    A slice's flows all transmit. They stand in its line from its first slot on, oldest first.

    Attributes:
        ratios: Those that hold, then those that are under way, shape (1 + delay, 2, slices).
        shares: Each slice's present share of its carrier.
        utilisation: The sum of those in each cell.
        background: The share of the background interference that transmits, by `Cells` users.
        next_s: The time of each cell's next event.
        links: By slot of `State.slots`.
    """

    period_s: float
    averaging_weight: float
    figures: FloatArray
    seconds_at: FloatArray
    reports: FloatArray
    log: Records
    ratios: FloatArray
    shares: FloatArray
    utilisation: FloatArray
    background: FloatArray
    next_s: FloatArray
    cells: Records
    links: Records


def new_periods(resources: SharedCarriers, num_envs: int, task: Any, slots: int) -> QuotaPeriods:
    network, cells = resources.network, resources.cells
    rows, by_cell = NEIGHBOUR_POWER + cells.reported.shape[1], (num_envs, len(cells.cells))
    return QuotaPeriods(
        **common_fields(network, num_envs, task, rows, rows - UTILISATION),
        ratios=np.zeros((num_envs, 1 + task.action_delay, 2, network.num_slices)),
        shares=np.zeros((num_envs, network.num_slices)),
        utilisation=np.zeros(by_cell),
        background=np.zeros((num_envs, cells.background.shape[1]), np.float32),
        next_s=np.zeros(by_cell),
        cells=np.zeros(by_cell, CELL_STATE),
        links=np.zeros((num_envs, slots), LINK),
    )
