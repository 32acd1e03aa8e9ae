"""The quota task as an object: how often it sets ratios, how finely, and on which reports."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from analytic.allocation.graph import ChannelGraph
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_choice, check_count
from analytic.network import Network
from analytic.quotas.cells import carrier_cells
from analytic.quotas.graph import quota_graph
from analytic.quotas.ratios import requested
from analytic.quotas.resources import SharedCarriers, shared_carriers
from ranslice_gym.tasks.periodic.task import LONGEST_DELAY, PeriodicTask, is_between
from ranslice_gym.tasks.quota.actions import BY_SLICE
from ranslice_gym.tasks.quota.engine import QuotaEngine
from ranslice_gym.tasks.quota.options import QuotaOptions
from ranslice_gym.tasks.quota.period_state import REPORT, REPORT_ROWS
from ranslice_gym.tasks.quota.simulator import QuotaSimulator

_FINEST_RATIO_STEP = 0.01


@dataclass(frozen=True)
class QuotaTask(PeriodicTask):
    """The settings of the quota task, which sets each slice's ratios of PRBs once a period.

    Attributes:
        period_s: Simulated seconds between two decisions. By default 0.1.
        ratio_step: Ratios are rounded to multiples of this many percent, or to 100. By default 1.
        report_delay: Periods by which the slices' reports reach the controller late. By default 0.
        action_delay: Periods by which its ratios reach the cells late. By default 0.
        report_memory: Periods over which the reports' moving averages run. By default 0, for none.
        observed_reports: The names of the reports that the base stations expose. By default all.

    Raises:
        InputError: If a value is of the wrong kind or out of range.

    Example:
        >>> from analytic import Network
        >>> from ranslice_gym import QuotaTask
        >>> QuotaTask().neighbours(Network("two-cells")).tolist()
        [[1], [1], [0], [0]]
    """

    period_s: float = 0.1
    ratio_step: float = 1
    report_delay: int = 0
    action_delay: int = 0
    report_memory: int = 0
    observed_reports: Sequence[str] | None = None

    name, id_prefix, default_scenario = "quota", "RanSliceQuota", "two-cells"
    entry_points = (
        "ranslice_gym.quota_env:RanSliceQuotaEnv",
        "ranslice_gym.quota_env:RanSliceQuotaVectorEnv",
    )
    score_meaning, score_setting, moves_flows = BY_SLICE, "ratio_step", False
    options_type, simulator_type, engine_type = QuotaOptions, QuotaSimulator, QuotaEngine

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_between(self.ratio_step, _FINEST_RATIO_STEP, 100):
            raise InputError(
                f"ratio_step must be a percentage from {_FINEST_RATIO_STEP:g} to 100, not "
                f"{self.ratio_step!r}."
            )
        check_count("action_delay", self.action_delay, 0, LONGEST_DELAY)
        if self.observed_reports is not None:
            object.__setattr__(self, "observed_reports", _in_order(self.observed_reports))

    @property
    def exposed(self) -> tuple[str, ...]:
        """The names of the reports that a controller reads, in the order of an observation."""
        return tuple(self.observed_reports or REPORT)

    def neighbours(self, network: Network) -> IntArray:
        """Tell which cell each column of `neighbour_power` is about.

        Args:
            network: The radio network.

        Returns:
            Indices into the scenario's cells, strongest first, shape (slices, columns). A column
                that a cell has no neighbour for holds -1.
        """
        return carrier_cells(network)[1].reported["cell"].astype(np.int64)

    def resources(self, network: Network) -> SharedCarriers:
        return shared_carriers(network, self.ratio_step)

    def graph(self, network: Network) -> ChannelGraph:
        return quota_graph(network)

    def lone_rate_mbps(self, network: Network) -> FloatArray:
        return self.resources(network).rate_model.slices["clear_rate_mbps"].copy()

    def for_fixed_decisions(self, period_s: float) -> Self:
        return type(self)(period_s, self.ratio_step)

    def report_height(self, network: Network) -> int:
        return len(REPORT) - 1 + self.neighbours(network).shape[1]

    def named_reports(self, reports: FloatArray) -> dict[str, FloatArray]:
        return {name: reports[:, REPORT_ROWS[name]].swapaxes(1, -1) for name in self.exposed}

    def score_count(self, network: Network) -> int:
        return 2 * network.num_slices

    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> FloatArray:
        return np.hstack(requested(scores, self.resources(network).rounding.step))


class UnroundedQuotaTask(QuotaTask):
    """For ratios that an operator has configured, which no controller's `ratio_step` rounds."""

    @property
    def public(self) -> QuotaTask:
        return QuotaTask(**vars(self))

    def resources(self, network: Network) -> SharedCarriers:
        return shared_carriers(network, None)


def _in_order(names: object) -> tuple[str, ...]:
    given = [names] if isinstance(names, str) else names
    if not isinstance(given, Iterable) or not (given := list(given)):
        raise InputError(f"observed_reports must list some of {', '.join(REPORT)}, not {names!r}.")
    for name in given:
        check_choice("report", name, REPORT)
    return tuple(name for name in REPORT if name in given)
