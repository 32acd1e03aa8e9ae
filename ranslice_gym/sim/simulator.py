"""The driver that environments and scoring share: sub-environments, their loads and their steps."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import Self

import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.network.network import carriers
from analytic.queueing.single_queue import zero_interference
from ranslice_gym.sim.flows import begin_episode, fill_load_factors, redraw_future
from ranslice_gym.sim.setup import EXPONENTIAL, Setup
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.state import Tally, follow_schedule, joined_entries, new_state
from ranslice_gym.sim.threads import RangeKernel
from ranslice_gym.traffic.schedule import Schedule
from ranslice_gym.traffic.traces import random_start_s

EVERY_ROW = slice(None)
# The keys of a slice that spaces and actions follow from.
_SHAPING_KEYS = (
    *("max_flows", "min_channels", "max_channels", "scheduler"),
    *("dedicated_ratio", "min_ratio", "max_ratio", "priority"),
)


class Simulator:
    """Each task has a subclass, which moves them forward.

    Args:
        levels: The network at each load that an episode may draw.
        schedule: The traffic of every sub-environment, until `set_traffic` changes it.

    Attributes:
        rate_model: The one whose locations its flows stand at.
        variants: By sub-environment, a simulator whose network or settings its episode has.
        most_channels: The most that any slice can hold.
        leaves_channels_off: Whether a channel can be without a holder.
        reads_rate_tables: Whether its kernels look rates up, where the network has tables.
    """

    leaves_channels_off, reads_rate_tables = False, True

    def __init__(
        self, setup: Setup, levels: Sequence[Network], num_envs: int, schedule: Schedule | None
    ) -> None:
        self.task, self.levels, self.network = setup.task, list(levels), levels[0]
        self.rate_model, self._flow_model = self.network.rate_model, setup.flow_model
        self.schedule, self.most_channels = schedule, self.network.channel_count.max()
        self.state = new_state(self.network, num_envs, setup, schedule, self.reads_rate_tables)
        self._arrival_rates, self._start_cdfs = _start_tables(levels)
        self._schedules = [schedule] * num_envs
        # The schedules whose entries `state.schedule` holds, in order.
        self._held = [schedule] if schedule else []
        self._given_levels: dict[int, int] = {}
        self._first_rows = self.state.clocks[0].copy(), self.state.queues[0].copy()
        self.variants: dict[int, Self] = {}
        self._set_up()

    def _set_up(self) -> None:
        """Add what the task needs."""

    @abstractmethod
    def step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        """Step a sub-environment per row of scores, and tally the time from `from_s` on.

        Returns False once all of them are at their horizon.
        """

    def model(self) -> tuple[object, ...]:
        """The network as its kernels take it, in their first arguments."""
        return (self.rate_model,)

    def run(
        self, kernel: RangeKernel, inputs: tuple[object, ...], first: int, end: int, threads: int
    ) -> bool:
        """Give the kernel each sub-environment's own `model`, and then the `inputs`."""
        if not self.variants:
            return kernel.run(self.state, self.model() + inputs, first, end, threads)
        goes_on = False
        for env in range(first, end):
            model = self.variant_of(env).model()
            goes_on |= kernel.run(self.state, model + inputs, env, env + 1, 1, env - first)
        return goes_on

    def variant_of(self, env: int) -> Self:
        return self.variants.get(env, self)

    def shape(self) -> dict[str, object]:
        """What a variant must have in common with it, by the name that an error gives it."""
        scenario = self.network.scenario
        return {
            "slices by cell": carriers(self.network)[0].tolist(),
            "cells": len(scenario.cells),
            "gnb": scenario.radio.gnb or "standard",
            "channels by slice": self.network.channel_count.tolist(),
            **{key: [getattr(s, key) for s in scenario.slices] for key in _SHAPING_KEYS},
        }

    def step_by_table(self, table: FloatArray, from_s: float, tally: Tally) -> bool:
        """One step or more, with the scores of every state at hand in C order."""
        rows = np.ravel_multi_index(tuple(self.state.flows.T), tuple(self.network.max_flows + 1))
        return self.step(table[rows], 0, from_s, tally)

    def hold(self, scores: FloatArray, from_s: float, tally: Tally) -> bool:
        """One step or more, with scores that never change."""
        return self.step(scores, 0, from_s, tally)

    def whole(self, time_s: float) -> float:
        """The first time from `time_s` on at which a step can end."""
        return time_s

    def not_counted_late(self, env: int) -> IntArray:
        """The flows of each slice that no tally has as late yet. If they never end, they are."""
        return self.state.flows[env]

    def memory(self) -> list[np.ndarray]:
        """What the task carries from step to step beside `state`, by sub-environment."""
        return []

    def reports(self, rows: slice) -> FloatArray | None:
        """A view of `Snapshot.report_table`, if the task has reports."""
        return None

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        """Begin an episode, with flow counts drawn as they would be at zero interference."""
        key = np.uint64(generator.bit_generator.random_raw())
        schedule, level = self._schedules[env], self._given_levels.get(env)
        if schedule and schedule.start_s is None:
            clock, share = self.state.clocks[env], int(key) / 2**64
            clock["schedule_start_s"] = random_start_s(schedule, clock["horizon_s"], share)
        tables = self._arrival_rates, self._start_cdfs
        if level is not None:
            tables = _start_tables([self.levels[level]])
        begin_episode(self.variant_of(env).rate_model, self.state, env, key, *tables, assign)
        if level is not None:
            self.state.clocks["level"][env] = level

    def reseed(self, env: int, key: np.uint64) -> None:
        """Give a running episode other traffic from now on. It must not be a replay."""
        network, queues = self.variant_of(env).network, self.state.queues[env]
        owners = np.r_[self.holders(env), np.arange(network.num_slices).repeat(network.max_flows)]
        # A new size would move a deadline that the flow may already have passed.
        is_redrawn = (queues["flow_sizes"] == EXPONENTIAL) & (queues["allowed_s_per_mbit"] == 0)
        sizes_mbit = network.flow_size_mbit * (is_redrawn & self.task.is_markovian(network))
        redraw_future(self.rate_model, self.state, env, key, sizes_mbit[owners])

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
        self,
        env: int,
        horizon_s: float,
        schedule: Schedule | None,
        level: int | None,
        variant: Self | None,
    ) -> None:
        """Set up one sub-environment, which must then `restart`. This may replace `state`."""
        if self.variants.pop(env, None) or variant:
            self._take_on(env, variant or self)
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
        return self.network.slice_of_channel

    def carrier_use(self, env: int) -> FloatArray | None:
        """Each slice's minimum, maximum and present share of its carrier, shape (3, slices).

        None where a flow takes a channel.
        """
        return None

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
        reports = self.reports(rows)
        reports = None if reports is None else reports.copy()
        task = self.variant_of(first).task
        return task.snapshot(self.network_of(first), flows, occupied, factors, reports)

    def _take_on(self, env: int, variant: Self) -> None:
        self.state.clocks[env], self.state.queues[env] = variant._first_rows
        if variant is not self:
            self.variants[env] = variant
        if variant.state.non_markovian and not self.state.non_markovian:
            self.state = self.state._replace(non_markovian=True)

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
        entries = joined_entries(self._held, self._flow_model)
        self.state = self.state._replace(schedule=entries, non_markovian=True)


def _start_tables(levels: Sequence[Network]) -> tuple[FloatArray, FloatArray]:
    """The arrival rates and the distributions of the first counts, as `begin_episode` takes."""
    occupancies = [zero_interference(level).occupancy for level in levels]
    return np.array([level.arrival_rate for level in levels]), np.cumsum(occupancies, axis=2)
