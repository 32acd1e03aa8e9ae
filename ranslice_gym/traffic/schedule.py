"""The form in which the simulator takes traffic that follows a schedule."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic.core.arrays import FloatArray, IntArray, Records, record_type
from analytic.core.jit import kernel

# A replayed arrival and its size in Mbit, or else the factor on the load from that time on.
# An arrival's `place_m` is x + iy from its base station, or NaN if it is to be drawn.
SCHEDULE_ENTRY = record_type(time_s=np.float64, value=np.float64, place_m=np.complex64)


class Schedule(NamedTuple):
    """`SCHEDULE_ENTRY` records for each slice, in time order.

    Attributes:
        start_s: The time in the schedule at which an episode begins. None draws it.
        cycle_s: If not 0, the load repeats after this time. A slice's last entry then marks the
            cycle's end, and holds its mean factor.
        stretches: For a cycle of days that last `day_s`, those of its `Layout`.
    """

    entries: list[Records]
    replays: bool
    start_s: float | None = 0.0
    cycle_s: float = 0.0
    day_s: float = 0.0
    stretches: tuple[tuple[float, float], ...] = ()

    def distinct_entries(self) -> list[Records]:
        """Slices with the same load share one list, since a city's would take gigabytes."""
        return list({id(rows): rows for rows in self.entries}.values())

    def spans(self) -> tuple[IntArray, IntArray]:
        """Where each slice's entries begin and end, once `distinct_entries` are joined."""
        distinct = self.distinct_entries()
        ends = dict(zip(map(id, distinct), np.cumsum(list(map(len, distinct))), strict=True))
        end = np.array([ends[id(rows)] for rows in self.entries])
        return end - [len(rows) for rows in self.entries], end


def as_entries(time_s: FloatArray, value: FloatArray, place_m: ArrayLike = np.nan) -> Records:
    entries = np.zeros(len(time_s), SCHEDULE_ENTRY)
    entries["time_s"], entries["value"], entries["place_m"] = time_s, value, place_m
    return entries


def mean_arrival_rates(
    schedule: Schedule | None, stated: FloatArray, horizon_s: float
) -> FloatArray:
    """Flows per second by slice: over a cycle, over an episode, or over all windows of a trace."""
    if schedule is None:
        return stated
    if schedule.replays:
        times_s = [arrivals["time_s"] for arrivals in schedule.entries]
        if schedule.start_s is None:
            span_s = max(np.ptp(np.concatenate(times_s)), horizon_s)
            return np.array([len(times) for times in times_s]) / span_s
        window_s = [schedule.start_s, schedule.start_s + horizon_s]
        return np.array([np.ptp(times.searchsorted(window_s)) for times in times_s]) / horizon_s
    end_s = schedule.cycle_s or horizon_s
    means = {
        id(rows): np.diff(np.minimum(rows["time_s"], end_s), append=end_s) @ rows["value"] / end_s
        for rows in schedule.distinct_entries()
        if len(rows)
    }
    return stated * [means.get(id(rows), 1.0) for rows in schedule.entries]


@kernel
def first_entry_from(schedule: Records, first: int, end: int, time_s: float) -> int:
    """The first of these entries at or after `time_s`, or else `end`."""
    low, high = np.int64(first), np.int64(end)
    while low < high:
        middle = (low + high) // 2
        if schedule[middle].time_s < time_s:
            low = middle + 1
        else:
            high = middle
    return low  # type: ignore[return-value]
