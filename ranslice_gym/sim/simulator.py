"""Sub-environments on one network, with the checks that kernels leave out."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, MethodError
from analytic.divisions.pools import OFF
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network
from ranslice_gym.sim import events
from ranslice_gym.sim.arrivals import fill_load_factors
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.sim.period_state import REPORT, new_periods
from ranslice_gym.sim.state import follow_schedule, joined_entries, new_state
from ranslice_gym.traffic.schedule import Schedule
from ranslice_gym.traffic.traces import random_start_s

EVERY_ROW = slice(None)
BY_BID = "a score for each slice and each channel that it may have"


@dataclass(frozen=True)
class Snapshot:
    """A batch of states, as `Policy.act` sees them. An environment's `snapshot()` gives one.

    Attributes:
        network: The radio network, with the episode's loads.
        flows: Flows (downloads, in service or waiting) in each slice, shape (states, slices).
        idle: Whether a slice may use fewer channels than it has flows for. If not, it is
            work-conserving.
        load_factors: What a load profile multiplies those loads by at present, shape (states,
            slices), or None if there is no profile.
        task: The settings of the control task, or None in the event task.
    """

    network: Network
    flows: IntArray
    idle: bool = False
    _occupied: BoolArray | None = None
    load_factors: FloatArray | None = None
    task: ControlTask | None = None
    _reports: FloatArray | None = None

    @property
    def occupied(self) -> BoolArray:
        """The channels that carry a flow, shape (states, channels). Only a simulation has them."""
        if self._occupied is None:
            raise MethodError(
                "the policy reads which channels are occupied, so it must set "
                'reads_only_counts = False, and be scored by the method "simulation".'
            )
        return self._occupied

    @property
    def reports(self) -> dict[str, FloatArray]:
        """The control task's reports, `report_delay` periods old, each of shape (states, slices).

        The keys are `offered_mbit`, `served_mbit`, `delay_s`, `channel_use`, `late` and `blocked`.
        """
        return dict(zip(REPORT, self.report_table()[:, 0].swapaxes(0, 1), strict=True))

    def report_table(self) -> FloatArray:
        """The reports and their moving averages, shape (states, 2, 6, slices)."""
        if self._reports is None:
            raise MethodError(
                "the policy reads reports, so it needs a period, must set reads_only_counts = "
                'False, and be scored by the method "simulation".'
            )
        return self._reports


class Simulator:
    """Independent sub-environments on a network, which the kernels in `events` move forward.

    Args:
        levels: The network at each load that an episode may draw.
        task: Set for the control task, which adds `resources` and `periods`.
    """

    def __init__(
        self,
        levels: Sequence[Network],
        num_envs: int,
        horizon_s: float,
        idle: bool,
        model: FlowModel,
        schedule: Schedule | None = None,
        task: ControlTask | None = None,
    ) -> None:
        self.levels = list(levels)
        self.network = levels[0]
        self.idle = idle
        self.state = new_state(self.network, num_envs, horizon_s, idle, model, schedule)
        self.task = task
        if task:
            self.resources = task.resources(self.network)
            self.periods = new_periods(self.network, num_envs, task)
        self._arrival_rates, self._start_cdfs = _start_tables(levels)
        self._schedules = [schedule] * num_envs
        # The schedules whose entries `state.schedule` holds, in order.
        self._held = [schedule] if schedule else []
        self._given_levels: dict[int, int] = {}

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        """Begin an episode, with flow counts drawn as they would be at zero interference."""
        key = np.uint64(generator.bit_generator.random_raw())
        schedule, level = self._schedules[env], self._given_levels.get(env)
        if schedule and schedule.start_s is None:
            clock = self.state.clocks[env]
            clock["schedule_start_s"] = random_start_s(
                schedule, clock["horizon_s"], int(key) / 2**64
            )
        tables = self._arrival_rates, self._start_cdfs
        if level is not None:
            tables = _start_tables([self.levels[level]])
        events.restart(self.network.rate_model, self.state, env, key, *tables, assign)
        if level is not None:
            self.state.clocks["level"][env] = level
        if self.task:
            periods = self.periods
            periods.reports[env], periods.figures[env], periods.holder[env] = 0, 0, OFF

    def level_for(self, network: Network) -> tuple[int, bool]:
        """The network's place in `levels`, and whether it is new there.

        No episode draws such a level. It takes the place of one that has gone out of use.
        """
        if network in self.levels:
            return self.levels.index(network), False
        places = range(len(self._arrival_rates), len(self.levels) + 1)
        level = min(set(places) - set(self._given_levels.values()))
        self.levels[level : level + 1] = [network]
        return level, True

    def set_traffic(
        self, env: int, horizon_s: float, schedule: Schedule | None, level: int | None
    ) -> None:
        """Set up one sub-environment, which must then `restart`. This may replace `state`."""
        self.state.clocks["horizon_s"][env] = horizon_s
        self._given_levels.pop(env, None)
        if level is not None:
            self._given_levels[env] = level
        self._schedules[env] = schedule
        if schedule and all(schedule.entries is not held.entries for held in self._held):
            self._hold_schedules_in_use()
        offset = self._offsets()[id(schedule.entries)] if schedule else 0
        follow_schedule(self.state, slice(env, env + 1), schedule, offset)

    def holders(self, env: int) -> IntArray:
        """The slice that has each channel at present, or -1 for one that a controller left off."""
        if self.task and self.state.clocks["now_s"][env] > 0:
            return self.periods.holder[env]
        return self.network.slice_of_channel

    def network_of(self, env: int) -> Network:
        return self.levels[self.state.clocks["level"][env]]

    def snapshot(self, rows: slice = EVERY_ROW) -> Snapshot:
        state, first = self.state, rows.start or 0
        flows, occupied, factors = state.flows[rows].copy(), state.occupied[rows].copy(), None
        if len(self.levels) > 1 and np.ptp(state.clocks["level"][rows]):
            raise InputError(
                "The sub-environments differ in load, so they have no common snapshot. "
                "Take one of each."
            )
        if any(not schedule.replays for schedule in self._held):
            factors = np.empty(flows.shape)
            fill_load_factors(state, first, factors)
        reports = self.periods.reports[rows, :2].copy() if self.task else None
        network = self.network_of(first)
        return Snapshot(network, flows, self.idle, occupied, factors, self.task, reports)

    def _offsets(self) -> dict[int, int]:
        ends = accumulate((sum(map(len, s.distinct_entries())) for s in self._held), initial=0)
        return {id(schedule.entries): end for schedule, end in zip(self._held, ends, strict=False)}

    def _hold_schedules_in_use(self) -> None:
        self._held = list({id(s.entries): s for s in self._schedules if s}.values())
        offsets, queues = self._offsets(), self.state.queues
        moved = np.array([offsets[id(s.entries)] if s else 0 for s in self._schedules], np.int32)
        shift = moved[:, None] - queues["first_entry"][:, :1]
        for field in ("first_entry", "end_entry", "entry"):
            queues[field] += shift
        self.state = self.state._replace(schedule=joined_entries(self._held), non_markovian=True)


def _start_tables(levels: Sequence[Network]) -> tuple[FloatArray, FloatArray]:
    """The arrival rates and the distributions of the first counts, as `events.restart` takes."""
    occupancies = [zero_interference(level).occupancy for level in levels]
    return np.array([level.arrival_rate for level in levels]), np.cumsum(occupancies, axis=2)


def as_scores(
    scores: Any, shape: tuple[int, ...], source: str, each: str = "one score per channel"
) -> FloatArray:
    """Scores as kernels take them. The caller looks for NaN, which a kernel does faster."""
    try:
        array = np.ascontiguousarray(scores, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{source} must be an array of numbers, of shape {shape}.") from None
    if array.shape != shape:
        raise InputError(f"{source} must have shape {shape}, with {each}, not {np.shape(scores)}.")
    return array


def scores_for_snapshot(scores: Any, snapshot: Snapshot, source: str) -> FloatArray:
    """A policy's result, in the shape that the snapshot's task takes."""
    states, network = len(snapshot.flows), snapshot.network
    if snapshot.task is None:
        return as_scores(scores, (states, network.num_channels), source)
    return as_scores(scores, (states, len(snapshot.task.resources(network).bids)), source, BY_BID)


def nan_error(source: str) -> InputError:
    return InputError(f"{source} holds NaN. Every channel needs a score.")
