"""The control task, which divides each cell's channels among its slices once a period."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from analytic import Network
from analytic.control.divisions import OFF, Division
from analytic.control.resources import ResourcePools, division_graph, resource_pools
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import check_choice
from analytic.event.graph import ChannelGraph
from analytic.network.network import channel_width_mhz
from ranslice_gym.control.dynamics import LIST, REPORT, Periods, step_periods
from ranslice_gym.control.spaces import BY_BID, ControlOptions, report_scales
from ranslice_gym.periodic.dynamics import FIGURES
from ranslice_gym.periodic.task import PERIOD_ROWS, PeriodicSimulator, PeriodicTask
from ranslice_gym.sim.threads import RangeKernel

_LIMITS = ("min_channels", "max_channels")


class ControlSimulator(PeriodicSimulator):
    leaves_channels_off = True
    info_rows: ClassVar = {key: PERIOD_ROWS[key] for key in (*REPORT, "arrived", "channels")}

    def _set_up(self) -> None:
        network, (envs, slices) = self.network, self.state.flows.shape
        self.resources, channels = self.task.resources(network), network.num_channels
        widths_mhz = channel_width_mhz(network)[network.slice_of_channel]
        self.periods = Periods(
            **self._common_fields(FIGURES, len(REPORT), widths_mhz),
            holder=np.full((envs, channels), OFF, np.int16),
            listed=np.zeros((envs, channels), np.int16),
            lists=np.zeros((envs, slices), LIST),
            since_s=np.zeros((envs, channels)),
            event_list=np.full((envs, 2 << (slices + channels - 1).bit_length()), np.inf),
        )
        self._kernel = RangeKernel(step_periods)
        if self.task.reslice:
            self.most_channels = self.resources.pool_size.max()

    def model(self) -> tuple[object, ...]:
        return self.resources.rate_model, self.resources.pools

    def _decisions(self, scores: FloatArray) -> Division:
        return self.resources.divide_by_scores(scores)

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
    options_type, simulator_type = ControlOptions, ControlSimulator
    report_rows: ClassVar = {name: row for row, name in enumerate(REPORT)}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _LIMITS:
            if isinstance(limit := getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(limit))

    def for_fixed_decisions(self, period_s: float) -> Self:
        return type(self)(period_s, self.reslice)

    def report_scales(self, network: Network, period_s: float) -> tuple[IntArray, FloatArray]:
        return report_scales(network, period_s)

    def applied_to(self, network: Network) -> Network:
        if self.min_channels is None and self.max_channels is None:
            return network
        return _limited(network, self)

    def resources(self, network: Network) -> ResourcePools:
        return resource_pools(network, bool(self.reslice))

    def graph(self, network: Network) -> ChannelGraph:
        return division_graph(self.resources(network))

    def score_count(self, network: Network) -> int:
        return len(self.resources(network).bids)

    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> IntArray:
        return np.hstack(self.resources(network).divide_by_scores(scores))


@lru_cache(maxsize=32)
def _limited(network: Network, task: ControlTask) -> Network:
    stated, document = network.scenario.to_mapping(), network.scenario.to_mapping()
    slices = {slice_["name"]: slice_ for slice_ in document["slices"]}
    for key in _LIMITS:
        if (limit := getattr(task, key)) is None:
            continue
        by_name = limit if isinstance(limit, Mapping) else dict.fromkeys(slices, limit)
        for name, value in by_name.items():
            check_choice(f"slice in {key}", name, slices)
            slices[name][key] = value
    return network if document == stated else Network(document)
