"""The quota task, which sets each slice's least and largest share of its carrier once a period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_choice
from analytic.event.graph import ChannelGraph
from analytic.network.network import channel_width_mhz
from analytic.network.scenario.schema import checked_scheduler
from analytic.queueing.measurements import delay_limits
from analytic.quota.carriers import (
    carrier_cells,
    carrier_shares,
    first_turn_rows,
    own_quotas,
    requested,
)
from analytic.quota.resources import SharedCarriers, quota_graph, shared_carriers
from ranslice_gym.periodic.dynamics import CHANNEL_USE
from ranslice_gym.periodic.spaces import Period
from ranslice_gym.periodic.task import PERIOD_ROWS, PeriodicSimulator, PeriodicTask
from ranslice_gym.quota import dynamics, schedulers
from ranslice_gym.quota.dynamics import REPORT, REPORT_ROWS
from ranslice_gym.quota.messages import first_samples
from ranslice_gym.quota.schedulers import AskingKernel, Scheduler, scheduler_table
from ranslice_gym.quota.spaces import BY_SLICE, QuotaOptions, QuotaPeriod, report_scales
from ranslice_gym.sim.state import Tally
from ranslice_gym.sim.threads import RangeKernel

# One call of the kernel takes milliseconds at most, so that progress is still reported.
_HELD_SLICE_PERIODS, _MOST_HELD_PERIODS = 200_000, 128
# The settings that add entries to an action, at the values that add none.
ACTION_SETTINGS: dict[str, Any] = {"scheduler_choices": None, "admission_control": None}
# What `observed_reports` may name: the counters of the standards, and of srsRAN's WebSocket.
REPORT_SETS = {
    "standard": REPORT[:4],
    "srsran": ("served_mbit", "buffered_mbit", "backlogged_users", "cqi"),
}
_USUAL_REPORTS = (*REPORT[:6], "neighbour_power")
# A maximum caps the uplink too, and with fewer PRBs a slice's acknowledgements would stop.
PAUSED_PRBS = 2


class QuotaSimulator(PeriodicSimulator):
    """Until the first action takes effect, the scenario's own ratios hold."""

    reads_rate_tables, period_type = False, QuotaPeriod
    info_rows: ClassVar = (
        dict[str, int | slice]((key, row) for row, key in enumerate(REPORT, dynamics.UTILISATION))
        | {"neighbour_power": slice(dynamics.NEIGHBOUR_POWER, None)}
        | {"min_ratio": dynamics.MIN_RATIO, "max_ratio": dynamics.MAX_RATIO}
        | {k: PERIOD_ROWS[k] for k in ("offered_mbit", "delay_s", "arrived", "late", "blocked")}
    )

    def _set_up(self) -> None:
        self.resources = resources = self.task.resources(self.network)
        self.rate_model, cells = resources.rate_model, resources.cells
        (envs, slices), cell_count = self.state.flows.shape, len(cells.cells)
        rows = dynamics.NEIGHBOUR_POWER + cells.reported.shape[1]
        task, network = self.task, self.network
        table = scheduler_table(network, task.scheduler_choices, task.flow_scheduler)
        stated = np.vstack(own_quotas(network)) / 100
        is_equal = (table["kind"] == schedulers.BY_RATE) & (table["rate_power"] == 0)
        if is_equal.all() and not len(task.choice_counts(network)):
            table = table[:0]
        else:
            stated = np.vstack([stated, np.full(slices, len(table) - 1), network.max_flows])
        stated = np.vstack([stated, first_turn_rows(cells)])
        self._first_samples = first_samples(network, self._flow_model, task.latency_s(network))
        self.periods = dynamics.QuotaPeriods(
            **self._common_fields(rows, rows - dynamics.UTILISATION, resources.carrier_mhz),
            schedulers=table,
            ratios=np.zeros((envs, 1 + task.action_delay, *stated.shape)),
            samples=np.tile(self._first_samples, (envs, 1)),
            full_load=np.ones(cell_count),
            shares=np.zeros((envs, slices)),
            utilisation=np.zeros((envs, cell_count)),
            background=np.zeros((envs, cells.background.shape[1]), np.float32),
            next_s=np.zeros((envs, cell_count)),
            cells=np.zeros((envs, cell_count), dynamics.CELL_STATE),
            links=np.zeros(self.state.slots.shape, dynamics.LINK),
        )
        self.periods.ratios[:] = self._first_ratios = stated
        self.periods.links["weight"] = 1
        self._channels_per_carrier = resources.carrier_mhz / channel_width_mhz(network)
        self._kernel: Any = RangeKernel(dynamics.step_periods)
        if callable(function := task.flow_scheduler):
            self._kernel = AskingKernel(self._kernel, function, network, table, self.periods.links)
        if len(task.choice_counts(network)):
            vars(self)["info_rows"] = self.info_rows | {
                "scheduler_choice": dynamics.SCHEDULER_CHOICE,
                "admission_limit": dynamics.ADMISSION_LIMIT,
            }

    def model(self) -> tuple[object, ...]:
        resources = self.resources
        return self.rate_model, resources.cells, resources.rounding, self._channels_per_carrier

    def branched(self) -> list[np.ndarray]:
        # Under srsRAN, the last row tells which slices still have their dedicated ratio.
        return [self.periods.samples, self.periods.ratios[:, 0, -1]]

    def hold(self, scores: FloatArray, from_s: float, tally: Tally) -> bool:
        count = int(np.clip(_HELD_SLICE_PERIODS // self.state.flows.size, 1, _MOST_HELD_PERIODS))
        if (before := round((from_s - self.state.clocks[0].now_s) / self.periods.period_s)) > 0:
            count = min(count, before)
        return self.step(scores, 0, from_s, tally, 1 if self.task.action_delay else count)

    def period(self, values: dict[str, Any]) -> Period:
        cell = self.resources.pool_of_slice
        cell_channels = np.bincount(cell, self.network.channel_count)[cell]
        return super().period(values | {"channels": values["max_ratio"] / 100 * cell_channels})

    def _is_serving(self) -> bool:
        return bool(self.periods.figures[:, CHANNEL_USE].any())

    def memory(self) -> list[np.ndarray]:
        return [self.periods.reports, self.periods.ratios]

    def restart(self, env: int, generator: np.random.Generator, assign: bool = False) -> None:
        super().restart(env, generator, assign)
        self.periods.ratios[env] = self._first_ratios
        self.periods.samples[env] = self.variant_of(env)._first_samples
        self.periods.samples["stride"][env] *= not self.state.clocks[env].replays

    def carrier_use(self, env: int) -> FloatArray:
        ratios, flows = self.periods.ratios[env, :1].copy(), self.state.flows[env, None]
        return np.vstack([ratios[0, :2], carrier_shares(self.resources.cells, ratios, flows)])


@dataclass(frozen=True)
class QuotaTask(PeriodicTask):
    """The settings of the quota task, which sets each slice's ratios of PRBs once a period.

    Attributes:
        period_s: Simulated seconds between two decisions. By default 0.1.
        ratio_step: Ratios are rounded to multiples of this many percent, or to 100. By default 1.
        report_delay: Periods by which the slices' reports reach the controller late. By default 0.
        action_delay: Periods by which its ratios reach the cells late. By default 0.
        report_memory: Periods over which the reports' moving averages run. By default 0, for none.
        observed_reports: The names of the reports that the base stations expose, or of a set of
            them: "standard" or "srsran". By default all but `backlogged_users` and `cqi`.
        flow_scheduler: The scheduler of every slice: a name, a power of the rate, or a function
            from `SliceFlows` to the index of the flow to serve, or to a weight for each. By default
            each slice has the scenario's.
        scheduler_choices: Names or powers. The action then picks one of them, or the slice's own
            scheduler, for each slice. By default it does not.
        admission_control: The action sets each slice's admission limit. By default it does not.
        paused_prbs: The PRBs that no action takes from a slice's maximum. By default 2 under the
            gnb "srsran", and else 0. "auto" is also 2 if the scenario gives its carriers in PRBs.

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
    flow_scheduler: Scheduler | None = None
    scheduler_choices: Sequence[str | float] | None = None
    admission_control: bool | None = None
    paused_prbs: int | str | None = None

    name, id_prefix, default_scenario = "quota", "RanSliceQuota", "two-cells"
    entry_points = (
        "ranslice_gym.quota_env:RanSliceQuotaEnv",
        "ranslice_gym.quota_env:RanSliceQuotaVectorEnv",
    )
    score_meaning, score_setting, moves_flows = BY_SLICE, "ratio_step", False
    options_type, simulator_type, report_rows = QuotaOptions, QuotaSimulator, REPORT_ROWS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.observed_reports is not None:
            object.__setattr__(self, "observed_reports", _in_order(self.observed_reports))
        if not (self.flow_scheduler is None or callable(self.flow_scheduler)):
            object.__setattr__(self, "flow_scheduler", checked_scheduler(self.flow_scheduler))
        if (choices := self.scheduler_choices) is not None:
            object.__setattr__(self, "scheduler_choices", tuple(map(checked_scheduler, choices)))
        object.__setattr__(self, "admission_control", bool(self.admission_control) or None)

    @property
    def exposed(self) -> tuple[str, ...]:
        return tuple(self.observed_reports or _USUAL_REPORTS)

    def neighbours(self, network: Network) -> IntArray:
        """Tell which cell each column of `neighbour_power` is about.

        Args:
            network: The radio network.

        Returns:
            Indices into the scenario's cells, strongest first, shape (slices, columns). A column
                that a cell has no neighbour for holds -1.
        """
        return carrier_cells(network)[1].reported["cell"].astype(np.int64)

    def choice_counts(self, network: Network) -> IntArray:
        """By slice: a row for schedulers and one for admission limits, if an action has them."""
        counts = [network.max_flows] if self.admission_control else []
        if self.scheduler_choices:
            counts.insert(0, np.full(network.num_slices, len(self.scheduler_choices) + 1))
        return np.array(counts, np.int64).reshape(-1, network.num_slices)

    def is_markovian(self, network: Network) -> BoolArray:
        kinds = scheduler_table(network, self.scheduler_choices, self.flow_scheduler)["kind"]
        reads_sizes = (kinds == schedulers.SOONEST_END) | (kinds == schedulers.BY_FUNCTION)
        is_due_by_size = delay_limits(network).s_per_mbit > 0
        reads_sizes |= (kinds == schedulers.EARLIEST_DEADLINE) & is_due_by_size
        return ~reads_sizes.any(axis=0) & (not self.admission_control)

    def resources(self, network: Network) -> SharedCarriers:
        if (prbs := self.paused_prbs) is None or isinstance(prbs, str):
            has_prbs = prbs == "auto" and carrier_cells(network)[1].claims["prbs"].any()
            prbs = PAUSED_PRBS if has_prbs or network.scenario.radio.gnb == "srsran" else 0
        return shared_carriers(network, self.ratio_step, prbs)

    def graph(self, network: Network) -> ChannelGraph:
        return quota_graph(network)

    def lone_rate_mbps(self, network: Network) -> FloatArray:
        return self.resources(network).rate_model.slices["clear_rate_mbps"].copy()

    def latency_s(self, network: Network) -> FloatArray:
        return carrier_cells(network)[1].claims["slot_s"].copy()

    def for_fixed_decisions(self, period_s: float) -> Self:
        fixed = type(self)(period_s, self.ratio_step, flow_scheduler=self.flow_scheduler)
        return replace(fixed, paused_prbs=self.paused_prbs)

    def report_height(self, network: Network) -> int:
        return len(REPORT) - 1 + self.neighbours(network).shape[1]

    def report_scales(self, network: Network, period_s: float) -> tuple[IntArray, FloatArray]:
        return report_scales(network, period_s, self.exposed)

    def score_count(self, network: Network) -> int:
        per_slice = 2 + bool(self.scheduler_choices) + bool(self.admission_control)
        return per_slice * network.num_slices

    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> FloatArray:
        ratios = scores[:, : 2 * network.num_slices]
        return np.hstack(requested(ratios, self.resources(network).rounding.step))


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
        check_choice("report", name, (*REPORT, *REPORT_SETS))
    listed = {report for name in given for report in REPORT_SETS.get(name, [name])}
    return tuple(name for name in REPORT if name in listed)
