"""The control task as an object: how often it decides, over what, and on which reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_choice, check_count
from analytic.divisions.pools import ResourcePools, resource_pools
from analytic.divisions.scores import divide_by_scores
from analytic.network import Network
from ranslice_gym.tasks.base import Task
from ranslice_gym.tasks.control.actions import BY_BID
from ranslice_gym.tasks.control.engine import ControlEngine
from ranslice_gym.tasks.control.options import ControlOptions
from ranslice_gym.tasks.control.simulator import ControlSimulator

_SHORTEST_PERIOD_S, _LONGEST_PERIOD_S = 1e-4, 1e6
_WARM_UP_PERIODS = 40
_LIMITS = ("min_channels", "max_channels")


@dataclass(frozen=True)
class ControlTask(Task):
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

    name, id_prefix, default_scenario, is_periodic = "control", "RanSliceControl", "two-cells", True
    entry_points = (
        "ranslice_gym.control_env:RanSliceControlEnv",
        "ranslice_gym.control_env:RanSliceControlVectorEnv",
    )
    score_meaning, score_setting = BY_BID, "reslice"
    options_type, simulator_type, engine_type = ControlOptions, ControlSimulator, ControlEngine

    def __post_init__(self) -> None:
        period_s = self.period_s
        is_number = isinstance(period_s, Real) and not isinstance(period_s, bool)
        if not (is_number and _SHORTEST_PERIOD_S <= period_s <= _LONGEST_PERIOD_S):
            raise InputError(
                f"The period (period_s) must be a positive time, from {_SHORTEST_PERIOD_S:g} to "
                f"{_LONGEST_PERIOD_S:g} s, not {period_s!r}."
            )
        if self.reslice not in (True, False):
            raise InputError(f"reslice must be True or False, not {self.reslice!r}.")
        check_count("report_delay", self.report_delay, 0, 1_000)
        check_count("report_memory", self.report_memory, 0, 1_000_000)
        for name in _LIMITS:
            if isinstance(limit := getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(limit))

    @property
    def settling_s(self) -> float:
        return self.period_s * (_WARM_UP_PERIODS + self.report_delay)

    def applied_to(self, network: Network) -> Network:
        if self.min_channels is None and self.max_channels is None:
            return network
        return _limited(network, self)

    def resources(self, network: Network) -> ResourcePools:
        return resource_pools(network, bool(self.reslice))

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
