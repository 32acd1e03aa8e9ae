"""The control task, which divides each cell's channels among its slices once a period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from analytic.control.divisions import divide_by_scores
from analytic.control.pools import OFF, Division, Pools
from analytic.control.resources import DividedChannels, division_graph, resource_pools
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_choice
from analytic.core.jit import inlined, kernel
from analytic.event.graph import ChannelGraph
from analytic.network.network import Network, channel_width_mhz
from analytic.network.radio.rate_model import RateModel
from ranslice_gym.control.dynamics import REPORT, Periods, new_periods, run_period
from ranslice_gym.control.spaces import BY_BID, ControlOptions, DivisionMode
from ranslice_gym.periodic.dynamics import measured_slices, tally_slice
from ranslice_gym.periodic.spaces import SPECTRUM, Period, spectrum_shares
from ranslice_gym.periodic.task import (
    PERIOD_ROWS,
    PeriodicEngine,
    PeriodicSimulator,
    PeriodicTask,
    RewardTables,
    pay_period,
)
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.spaces import StepBuffers
from ranslice_gym.sim.state import HORIZON, State, Tally
from ranslice_gym.traffic.schedule import Schedule


class ControlEngine(PeriodicEngine):
    mode: DivisionMode
    info_rows: ClassVar = {key: PERIOD_ROWS[key] for key in (*REPORT, "arrived", "channels")}

    def step(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        self._check_started()
        division = self.mode.division(actions, batch)
        return self._step(division, 0, len(division.holder))

    def step_one(self, index: int, action: Any) -> FloatArray:
        self._check_started(index)
        division = self.mode.division(action, ()).rows([0] * len(self.generators))
        return self._step(division, index, index + 1)[index].copy()

    def _step(self, division: Division, first: int, end: int) -> FloatArray:
        resources = self.simulator.resources
        return self._run(_step_range, (resources.rate_model, resources.pools, division), first, end)

    def _spectrum_shares(self) -> FloatArray:
        network = self.network
        return spectrum_shares(network, channel_width_mhz(network)[network.slice_of_channel])

    def _period(self, index: int) -> Period:
        return Period(**self._period_fields(index))


@kernel
def _step_range(
    rate_model: RateModel,
    pools: Pools,
    division: Division,
    state: State,
    periods: Periods,
    tables: RewardTables,
    buffers: StepBuffers,
    first: int,
    end: int,
) -> None:
    for env in range(first, end):
        holder, position, granted = (
            division.holder[env],
            division.position[env],
            tables.rewards[env],
        )
        no_tally = tables.no_histograms, periods.seconds_at[env, :0]
        run_period(rate_model, pools, state, periods, env, holder, position, *no_tally)
        for index in range(len(granted) * (tables.reward == SPECTRUM)):
            entry, granted[index] = periods.lists[env, index], 0.0
            for rank in range(entry.length):
                granted[index] += tables.spectrum[periods.listed[env, entry.first + rank]]
        pay_period(rate_model, state, periods, tables, buffers, env)


class ControlSimulator(PeriodicSimulator):
    leaves_channels_off = True

    def __init__(
        self, setup: Setup, levels: Sequence[Network], num_envs: int, schedule: Schedule | None
    ) -> None:
        super().__init__(setup, levels, num_envs, schedule)
        self.resources = self.task.resources(self.network)
        self.periods = new_periods(self.network, num_envs, self.task)
        if self.task.reslice:
            self.most_channels = self.resources.pool_size.max()

    def _step(self, scores: FloatArray, first: int, from_s: float, tally: Tally) -> bool:
        resources = self.resources
        arguments = resources.rate_model, resources.pools, self.state, self.periods
        return _step(*arguments, divide_by_scores(resources, scores), first, from_s, tally)

    def _is_serving(self) -> bool:
        return bool(self.state.occupied.any())

    def memory(self) -> list[np.ndarray]:
        return [self.periods.reports, self.periods.holder]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.holder[env] = OFF

    def holders(self, env: int) -> IntArray:
        has_decided = self.state.clocks["now_s"][env] > 0
        return self.periods.holder[env] if has_decided else super().holders(env)


@kernel
def _step(
    rate_model: RateModel,
    pools: Pools,
    state: State,
    periods: Periods,
    division: Division,
    first: int,
    from_s: float,
    tally: Tally,
) -> bool:
    goes_on = False
    for row in range(len(division.holder)):
        env = first + row
        clock, measured = state.clocks[env], measured_slices(state, periods, env, from_s)
        run = env % len(tally.histograms)
        own = tally.histograms[run, :measured], tally.sent_mbit_at[run, :measured]
        holder, position = division.holder[row], division.position[row]
        run_period(rate_model, pools, state, periods, env, holder, position, *own)
        goes_on |= clock.event != HORIZON
        for index in range(measured * (clock.dt_s > 0)):
            extra_width_s = _extra_width_s(rate_model, periods, env, index)
            channels = periods.lists[env, index].length
            tally_slice(state, periods, env, index, channels, extra_width_s, tally)
            tally.held_s[run, index] += _held(rate_model, periods, env, index) * clock.dt_s
    return goes_on


@inlined
def _held(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    entry, total = periods.lists[env, index], 0.0
    for channel in periods.listed[env, entry.first : entry.first + entry.length]:
        total += rate_model.slices[rate_model.channels[channel].slice].mbps_per_nat
    return total / rate_model.slices[index].mbps_per_nat


@inlined
def _extra_width_s(rate_model: RateModel, periods: Periods, env: int, index: int) -> float:
    """Over the last period. A slice's `mbps_per_nat` is in proportion to its channels' width."""
    entry, own, extra, total_s = periods.lists[env, index], rate_model.slices[index], 0.0, 0.0
    for count in range(1, own.max_flows + 1):
        if count <= entry.length:
            owner = rate_model.channels[periods.listed[env, entry.first + count - 1]].slice
            extra += rate_model.slices[owner].mbps_per_nat / own.mbps_per_nat - 1
        total_s += extra * periods.seconds_at[env, index, count]
    return total_s


_LIMITS = ("min_channels", "max_channels")


@dataclass(frozen=True)
class ControlTask(PeriodicTask):
    """The settings of the control task, which divides each cell among its slices once a period.

    Attributes:
        period_s: Simulated seconds between two decisions. By default 0.5.
        reslice: Whether a slice may have channels of its cell's other slices. By default True.
        report_delay: Periods by which the slices' reports reach the controller late. By default 0.
        report_memory: Periods over which the reports' moving averages run. By default 0, for none.
        min_channels: The fewest channels of every slice, or of each named slice. By default the
            scenario's.
        max_channels: The most channels, in the same forms. By default the scenario's.

    Raises:
        InputError: If a value is of the wrong kind or out of range.
    """

    period_s: float = 0.5
    reslice: bool = True
    report_delay: int = 0
    report_memory: int = 0
    min_channels: int | Mapping[str, int] | None = field(default=None, hash=False)
    max_channels: int | Mapping[str, int] | None = field(default=None, hash=False)

    name, id_prefix, default_scenario = "control", "RanSliceControl", "two-cells"
    entry_points = (
        "ranslice_gym.control_env:RanSliceControlEnv",
        "ranslice_gym.control_env:RanSliceControlVectorEnv",
    )
    score_meaning, score_setting = BY_BID, "reslice"
    options_type, simulator_type, engine_type = ControlOptions, ControlSimulator, ControlEngine

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reslice not in (True, False):
            raise InputError(f"reslice must be True or False, not {self.reslice!r}.")
        for name in _LIMITS:
            if isinstance(limit := getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(limit))

    def for_fixed_decisions(self, period_s: float) -> Self:
        return type(self)(period_s, self.reslice)

    def report_height(self, network: Network) -> int:
        return len(REPORT)

    def named_reports(self, reports: FloatArray) -> dict[str, FloatArray]:
        return dict(zip(REPORT, reports.swapaxes(0, 1), strict=True))

    def applied_to(self, network: Network) -> Network:
        if self.min_channels is None and self.max_channels is None:
            return network
        return _limited(network, self)

    def resources(self, network: Network) -> DividedChannels:
        return resource_pools(network, bool(self.reslice))

    def graph(self, network: Network) -> ChannelGraph:
        return division_graph(self.resources(network))

    def score_count(self, network: Network) -> int:
        return len(self.resources(network).bids)

    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> IntArray:
        return np.hstack(divide_by_scores(self.resources(network), scores))


@lru_cache(maxsize=32)
def _limited(network: Network, task: ControlTask) -> Network:
    stated, document = network.scenario.to_mapping(), network.scenario.to_mapping()
    for key in _LIMITS:
        limit, slices = getattr(task, key), {own["name"]: own for own in document["slices"]}
        by_name = limit if isinstance(limit, Mapping) else dict.fromkeys(slices, limit)
        for name, value in by_name.items() if limit is not None else ():
            check_choice(f"slice in {key}", name, slices)
            slices[name][key] = value
    return network if document == stated else Network(document)
