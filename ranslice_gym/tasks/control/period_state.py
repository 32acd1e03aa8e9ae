"""What the simulator also remembers when a controller divides the cells once a period."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records, record_type
from analytic.divisions.pools import OFF
from analytic.network import Network
from ranslice_gym.tasks.periodic.figures import FIGURES, common_fields

# The first rows of `figures`.
REPORT = ("offered_mbit", "served_mbit", "delay_s", "channel_use", "late", "blocked")

# `first` and `length` place the slice's list in `Periods.listed`.
LIST = record_type(first=np.int32, length=np.int32, since_s=np.float64)


class Periods(NamedTuple):
    """The `common_fields`, and these by sub-environment.

    Attributes:
        holder: The slice that lists each channel, or -1.
        listed: The slices' lists, one after another.
        since_s: When each channel's remaining bits were last brought up to date.
        event_list: The future event list, as a tree of times. Its leaves are the channels' ends,
            then the slices' arrivals, and each node holds the earlier of its two children.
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
        **common_fields(network, num_envs, task, FIGURES, len(REPORT)),
        holder=np.full((num_envs, channels), OFF, np.int16),
        listed=np.zeros((num_envs, channels), np.int16),
        lists=np.zeros((num_envs, slices), LIST),
        since_s=np.zeros((num_envs, channels)),
        event_list=np.full((num_envs, 2 << (slices + channels - 1).bit_length()), np.inf),
    )
