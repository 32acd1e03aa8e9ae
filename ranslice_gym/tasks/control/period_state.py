"""What the simulator also remembers when a controller divides the cells once a period."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records, record_type
from analytic.divisions.pools import OFF
from analytic.network import Network
from ranslice_gym.sim.snapshot import REPORT

# A slice's figures for one period. The first six are its report.
OFFERED, SERVED, DELAY, CHANNEL_USE, LATE, BLOCKED = range(6)
ARRIVED, ENDED, CHANNELS, REASSIGNED, BUSY, ADMITTED = range(6, 12)
FIGURES = 12

# `first` and `length` place the slice's list in `Periods.listed`.
LIST = record_type(first=np.int32, length=np.int32, since_s=np.float64)
# An arrival with its size, or an end with none. A blocked flow has a negative size.
LOG_ENTRY = record_type(time_s=np.float64, size_mbit=np.float64, slice=np.int32, number=np.uint32)


class Periods(NamedTuple):
    """Arrays from `holder` to `reports` have the sub-environment as their first axis.

    Attributes:
        holder: The slice that lists each channel, or -1.
        listed: The slices' lists, one after another.
        since_s: When each channel's remaining bits were last brought up to date.
        event_list: The future event list, as a tree of times. Its leaves are the channels' ends,
            then the slices' arrivals, and each node holds the earlier of its two children.
        figures: The last period's, shape (figures, slices).
        seconds_at: The last period's seconds at each flow count, by slice.
        reports: The one that has come in, the moving average of those, and then the ones that
            are still under way, oldest first. Shape (2 + delay, 6, slices).
        log: Every arrival and end, while there is room. Its first entry's `number` counts them.
    """

    period_s: float
    averaging_weight: float
    holder: IntArray
    listed: IntArray
    lists: Records
    since_s: FloatArray
    event_list: FloatArray
    figures: FloatArray
    seconds_at: FloatArray
    reports: FloatArray
    log: Records


def new_periods(network: Network, num_envs: int, task: Any) -> Periods:
    slices, channels = network.num_slices, network.num_channels
    return Periods(
        period_s=float(task.period_s),
        averaging_weight=1 / max(task.report_memory, 1),
        holder=np.full((num_envs, channels), OFF, np.int16),
        listed=np.zeros((num_envs, channels), np.int16),
        lists=np.zeros((num_envs, slices), LIST),
        since_s=np.zeros((num_envs, channels)),
        event_list=np.full((num_envs, 2 << (slices + channels - 1).bit_length()), np.inf),
        figures=np.zeros((num_envs, FIGURES, slices)),
        seconds_at=np.zeros((num_envs, slices, network.max_flows.max() + 1)),
        reports=np.zeros((num_envs, 2 + task.report_delay, len(REPORT), slices), np.float32),
        log=np.zeros(0, LOG_ENTRY),
    )
