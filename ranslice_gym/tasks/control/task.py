"""The control task as an object: how often it decides, over what, and on which reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self

import numpy as np

from analytic.allocation.graph import ChannelGraph
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_choice
from analytic.divisions.graph import division_graph
from analytic.divisions.resources import DividedChannels, resource_pools
from analytic.divisions.scores import divide_by_scores
from analytic.network import Network
from ranslice_gym.tasks.control.actions import BY_BID
from ranslice_gym.tasks.control.engine import ControlEngine
from ranslice_gym.tasks.control.options import ControlOptions
from ranslice_gym.tasks.control.period_state import REPORT
from ranslice_gym.tasks.control.simulator import ControlSimulator
from ranslice_gym.tasks.periodic.task import PeriodicTask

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
