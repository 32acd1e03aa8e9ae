"""What a period counts for each slice, and the kernels that count it."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from analytic.core.arrays import FloatArray, Index, IntArray, Records, record_type
from analytic.core.jit import inlined
from analytic.network.radio.rate_model import RateModel
from analytic.queueing import occupancy
from analytic.queueing.occupancy import count_ended_flow
from ranslice_gym.sim.flows import admit, allowed_s, schedule_arrival
from ranslice_gym.sim.state import ARRIVAL, HORIZON, State, Tally

# The first rows of `figures`. A task may add its own.
OFFERED, SERVED, DELAY, CHANNEL_USE, LATE, BLOCKED = range(6)
ARRIVED, ENDED, CHANNELS, REASSIGNED, BUSY, ADMITTED = range(6, 12)
# The share of all carriers that the slice was granted.
SPECTRUM_HELD = 12
# The seconds in which an admission limit below `max_flows` turned arrivals away.
CLOSED_S = 13
FIGURES = 14

# An arrival with its size, or an end with none. A blocked flow has a negative size.
LOG_ENTRY = record_type(time_s=np.float64, size_mbit=np.float64, slice=np.int32, number=np.uint32)


class Periods(Protocol):
    """What the kernels here read of a task's named tuple.

    Attributes:
        figures: By sub-environment: the last period's, shape (figures, slices).
        seconds_at: By sub-environment and slice: the last period's seconds at each flow count.
        reports: By sub-environment: the one that has come in, the moving average of those, and
            the ones that are still under way, oldest first. Shape (2 + delay, reported, slices).
        log: Every arrival and end, while there is room. Its first entry's `number` counts them.
    """

    @property
    def period_s(self) -> float: ...
    @property
    def averaging_weight(self) -> float: ...
    @property
    def figures(self) -> FloatArray: ...
    @property
    def seconds_at(self) -> FloatArray: ...
    @property
    def reports(self) -> FloatArray: ...
    @property
    def log(self) -> Records: ...


_Resources = TypeVar("_Resources", covariant=True)
_Periods = TypeVar("_Periods", bound=Periods, covariant=True)


class SubEnv(NamedTuple, Generic[_Resources, _Periods]):
    """What the kernels of a period pass on: a network, the state of all, and the row to work on."""

    rate_model: RateModel
    resources: _Resources
    state: State
    periods: _Periods
    env: int


AnySubEnv = SubEnv[object, Periods]


@inlined
def open_period(state: State, periods: Periods, env: int, count: int = 1) -> float:
    """Returns when it ends, and clears the figures. At the horizon, `dt_s` is 0 and they stay."""
    clock = state.clocks[env]
    end_s = (np.rint(clock.now_s / periods.period_s) + count) * periods.period_s
    clock.event = ARRIVAL
    if end_s >= clock.horizon_s - 1e-6 * periods.period_s:
        clock.event, end_s = HORIZON, clock.horizon_s
    clock.dt_s = end_s - clock.now_s
    if clock.dt_s > 0:
        periods.figures[env] = periods.seconds_at[env] = 0.0
    return end_s


@inlined
def arrive(sub: AnySubEnv, index: Index, is_open: bool = True) -> bool:
    """The slice's next flow comes, and joins its line. Returns False if it is blocked."""
    rate_model, _, state, periods, env = sub
    queue, figures, before = state.queues[env, index], periods.figures[env], state.flows[env, index]
    admit(rate_model, state, env, index, state.non_markovian)
    if not is_open:
        # It has been drawn all the same, so that later flows do not depend on the limit.
        queue.waiting = state.flows[env, index] = before
    schedule_arrival(state, env, index, state.non_markovian)
    is_blocked, size_mbit = state.flows[env, index] == before, queue.last_size_mbit
    figures[ARRIVED, index] += 1
    figures[OFFERED, index] += size_mbit
    figures[BLOCKED, index] += is_blocked
    figures[ADMITTED, index] += 0.0 if is_blocked else size_mbit
    number, now_s = np.uint32(queue.drawn - 1), state.clocks[env].now_s
    _log(periods, index, number, -size_mbit if is_blocked else size_mbit, now_s)
    return not is_blocked


@inlined
def count_end(
    sub: AnySubEnv,
    index: Index,
    flow: np.record,
    start_s: float,
    histograms: IntArray,
    latency_s: float = 0.0,
) -> None:
    """`start_s` is the period's. `histograms` count each slice's flows, unless it is empty."""
    _, _, state, periods, env = sub
    now_s, figures = state.clocks[env].now_s + latency_s, periods.figures[env]
    figures[SERVED, index] += flow.remaining_mbit
    figures[ENDED, index] += 1
    figures[DELAY, index] += now_s - flow.arrived_s
    count_if_late(sub, index, flow, start_s, latency_s)
    if len(histograms):
        count_ended_flow(histograms[index], now_s - flow.arrived_s, flow.size_mbit)
    _log(periods, index, flow.number, 0.0, now_s)


@inlined
def count_if_late(
    sub: AnySubEnv, index: Index, flow: np.record, start_s: float, latency_s: float = 0.0
) -> None:
    """A flow counts once, in the period in which it passes its limit."""
    _, _, state, periods, env = sub
    due_s = flow.arrived_s + allowed_s(state.queues[env, index], flow)
    periods.figures[env, LATE, index] += start_s <= due_s < state.clocks[env].now_s + latency_s


@inlined
def _log(periods: Periods, index: Index, number: Index, size_mbit: float, time_s: float) -> None:
    if len(periods.log):
        periods.log[0].number += 1
        if periods.log[0].number < len(periods.log):
            entry = periods.log[periods.log[0].number]
            entry.time_s, entry.size_mbit = time_s, size_mbit
            entry.slice, entry.number = index, number


@inlined
def file_reports(state: State, periods: Periods, env: int, first_row: int) -> None:
    """The figures from `first_row` on set out, and the oldest report under way comes in."""
    figures, reports = periods.figures[env], periods.reports[env]
    # A copy of another simulator's state may have less room than its clock's delay.
    newest = min(1 + state.clocks[env].report_delay, len(reports) - 1)
    for index in range(figures.shape[1]):
        figures[DELAY, index] /= max(figures[ENDED, index], 1)
    for row in range(reports.shape[1]):
        for index in range(reports.shape[2]):
            filed, report = reports[:, row, index], np.float32(figures[first_row + row, index])
            for age in range(newest, 1, -1):
                report, filed[age] = filed[age], report
            filed[0], filed[1] = report, filed[1] + (report - filed[1]) * periods.averaging_weight


@inlined
def measured_slices(state: State, periods: Periods, env: int, from_s: float) -> int:
    """All, or none if the coming period begins before `from_s`."""
    is_measured = state.clocks[env].now_s >= from_s - 1e-3 * periods.period_s
    return state.flows.shape[1] if is_measured else 0


@inlined
def tally_sent(
    sent_mbit_at: FloatArray, index: Index, before: int, after: int, so_far_mbit: float
) -> None:
    """For an event that may change the slice's count.

    A count gets the period's total when it ends, less that when it began. `tally_slice` ends
    the last one.
    """
    if len(sent_mbit_at) and before != after:
        sent_mbit_at[index, before] += so_far_mbit
        sent_mbit_at[index, after] -= so_far_mbit


@inlined
def tally_slice(
    sub: AnySubEnv, index: int, most_served: int, extra_width_s: float, tally: Tally
) -> None:
    _, _, state, periods, env = sub
    run = env % len(tally.seconds_at)
    figures, counts = periods.figures[env, :, index], tally.flow_counts[run, index]
    for count, seconds in enumerate(periods.seconds_at[env, index]):
        tally.seconds_at[run, index, count] += seconds
        tally.serving_s_at[run, index, count] += min(count, most_served) * seconds
    tally.sent_mbit_at[run, index, state.flows[env, index]] += figures[SERVED]
    tally.offered_mbit[run, index] += figures[OFFERED]
    tally.extra_width_s[run, index] += extra_width_s
    tally.admitted_mbit[run, index] += figures[ADMITTED]
    tally.reassignments[run] += figures[REASSIGNED]
    counts[occupancy.ARRIVED] += figures[ARRIVED]
    counts[occupancy.BLOCKED] += figures[BLOCKED]
    counts[occupancy.LATE] += figures[LATE]
