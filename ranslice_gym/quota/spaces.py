"""The quota task's ways to act, its counters as an observation, its rewards and its options."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.network import carriers
from analytic.queueing.measurements import usual_limit_s
from analytic.quota.carriers import Quotas, carrier_cells, own_quotas
from ranslice_gym.periodic.spaces import BoxMode, ChoiceMode, Period, PeriodicOptions
from ranslice_gym.periodic.task import REPORTS
from ranslice_gym.quota.dynamics import REPORT, REPORT_ROWS
from ranslice_gym.quota.schedulers import scheduler_table
from ranslice_gym.sim.spaces import COUNTS, ActionMode, as_choices

BY_SLICE = "a minimum and a maximum for each slice, then any schedulers and admission limits"
# A neighbour that is 10 dB below the serving cell already costs a user much of its rate.
_USUAL_NEIGHBOUR_POWER, _USUAL_CQI = 0.1, 8
# A minimum and a maximum, in percent.
LEVELS = ((0, 0), (0, 50), (0, 100), (50, 50), (50, 100), (100, 100))


class Ratios(BoxMode):
    meaning, splits_by_cell = BY_SLICE, True

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        return self._checked(actions, batch)

    def places_in_cell(self, slot: IntArray, slots: int) -> tuple[IntArray, int]:
        rows = 2 + len(self._task.choice_counts(self._network))
        choices = np.arange(2, rows)[:, None] * slots + slot
        return np.append(np.c_[2 * slot, 2 * slot + 1], choices), rows * slots

    def _owners(self) -> IntArray:
        slices, rows = np.arange(self._network.num_slices), self._task.choice_counts(self._network)
        return np.append(slices.repeat(2), np.tile(slices, len(rows)))


class Offsets(Ratios):
    """0 is the scenario's own ratio or choice. Each side runs straight to that end of `Ratios`."""

    def _set_up(self, network: Network) -> None:
        super()._set_up(network)
        self._stated = np.ones(len(self.owners), np.float32)
        self._stated[: 2 * network.num_slices] = own_quotas(network).actions()

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        offsets = self._checked(actions, batch).clip(-1, 1)
        return self._stated + offsets - abs(offsets) * self._stated


class Levels(ChoiceMode):
    """For each slice: its own ratios, then each of `LEVELS`. Any other choice 0 is its own too."""

    def _set_up(self, network: Network) -> None:
        slices, counts = np.arange(network.num_slices), self._task.choice_counts(network)
        self.owners, counts = np.tile(slices, 1 + len(counts)), counts.ravel()
        sizes = np.append(np.full(len(slices), 1 + len(LEVELS)), counts)
        self.space, rows = gym.spaces.MultiDiscrete(sizes), np.arange(sizes.max())[:, None]
        levels = Quotas(*np.transpose(LEVELS)[:, :, None].repeat(len(slices), axis=2))
        ratios = np.vstack([own_quotas(network).actions(), levels.actions()])
        choices = (2 * ((rows - 1) % counts) + 1) / counts - 1
        self._scores = np.hstack([ratios[rows[:, 0] % len(ratios)], choices], dtype=np.float32)
        self._entry_of_score = np.append(slices.repeat(2), np.arange(len(slices), len(sizes)))


class Discrete(ActionMode):
    """One change to the scenario's own ratios: none, a guarantee or a pause."""

    def _set_up(self, network: Network) -> None:
        if len(self._task.choice_counts(network)):
            raise InputError(
                'action_mode "discrete" cannot go with scheduler_choices or admission_control.'
            )
        self.owners, self._cells = np.zeros(1, np.int64), carriers(network)[0]
        self._stated = own_quotas(network).actions().reshape(-1, 2)
        self._count = 1 + 2 * network.num_slices + len(network.scenario.cells)
        self.space = gym.spaces.Discrete(self._count)

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        choices, cells = as_choices(actions, batch, self._count).reshape(-1, 1) - 1, self._cells
        slices = np.arange(len(cells))
        is_guaranteed = choices == slices
        is_paused = (choices == len(cells) + slices) | (choices == 2 * len(cells) + cells)
        scores = np.repeat(self._stated[None], len(choices), axis=0)
        scores[is_guaranteed.any(axis=1)[:, None] & (cells[choices % len(cells)] == cells), 0] = -1
        scores[is_guaranteed], scores[is_paused] = 1, -1
        return scores.reshape(len(choices), -1)


@lru_cache(maxsize=32)
def report_scales(
    network: Network, period_s: float, names: tuple[str, ...]
) -> tuple[IntArray, FloatArray]:
    rate_model, cells = carrier_cells(network)
    clear_mbps, size_mbit = rate_model.slices["clear_rate_mbps"], network.flow_size_mbit
    limit_s = usual_limit_s(network)
    limit_s = np.where(np.isfinite(limit_s), limit_s, 4 * size_mbit / clear_mbps)
    volume_mbit = np.maximum(network.arrival_rate * period_s, 1) * size_mbit
    usual = np.zeros((len(REPORT) - 1 + cells.reported.shape[1], len(limit_s)), np.float32)
    for name, size in (
        ("served_mbit", np.minimum(volume_mbit, clear_mbps * period_s / 2)),
        ("user_throughput_mbps", size_mbit / limit_s),
        ("active_users", 1),
        ("buffered_mbit", size_mbit),
        ("oldest_delay_s", limit_s / 2),
        ("backlogged_users", 1),
        ("cqi", _USUAL_CQI),
        ("neighbour_power", _USUAL_NEIGHBOUR_POWER),
    ):
        usual[REPORT_ROWS[name]] = size
    rows = np.hstack([np.arange(len(usual))[REPORT_ROWS[name]] for name in names])
    return rows, usual[rows]


OBSERVATIONS = {"reports": [REPORTS], "counts": [COUNTS]}


@dataclass(frozen=True)
class QuotaOptions(PeriodicOptions):
    """See `RanSliceQuotaEnv` for their meaning."""

    action_mode: str = "ratios"
    observations: str = "reports"

    action_modes: ClassVar = {
        "ratios": Ratios,
        "discrete": Discrete,
        "levels": Levels,
        "offsets": Offsets,
    }
    observation_kinds = OBSERVATIONS
    report_settings = (*PeriodicOptions.report_settings, "observed_reports")
    observation_forms = (
        *({"observations": name} for name in OBSERVATIONS),
        {"observations": "counts", "observe_loads": True},
    )

    def warn_of_unused_schedulers(self, network: Network) -> None:
        scenario, task = network.scenario, self.task
        powers = scheduler_table(network, task.scheduler_choices, task.flow_scheduler)["rate_power"]
        # A gNB's default was not asked for.
        powers[-1, [not (task.flow_scheduler or s.scheduler) for s in scenario.slices]] = 0
        if powers.any() and self.flow_model.within(scenario).fidelity == "averaged":
            message = (
                f"{scenario.name}: a scheduler by rate has no effect in the averaged model, where "
                'all flows of a slice have one rate. Set fidelity="flow".'
            )
            warnings.warn(message, ResultWarning, stacklevel=1)


@dataclass(frozen=True)
class QuotaPeriod(Period):
    """One step of `RanSliceQuotaEnv`, as a reward function of your own sees it.

    It has the attributes of a `Period`, so one function serves both periodic tasks. Here `channels`
    is the maximum ratio times the cell's channels, `channel_use` is the PRB utilisation, and
    nothing is `reassigned`. Every array has a row per slice.

    Attributes:
        min_ratio: The minimum that held, in percent of the carrier.
        max_ratio: The maximum that held, in percent.
        prb_utilisation: The slice's mean share of its carrier, from 0 to 1.
        user_throughput_mbps: Its served volume over its users' active time, in Mbit/s.
        active_users: Its mean number of flows.
        buffered_mbit: The Mbit that its flows have left at the period's end.
        oldest_delay_s: The age of its oldest flow then, in seconds.
        neighbour_power: Each strong neighbour's received power over the serving cell's, summed
            over those flows. It has a column per neighbour.
        backlogged_users: Its users with data at the period's end.
        cqi: Their mean channel quality indicator (CQI) then, from 1 to 15, or 0 with none.

    Example:
        >>> import gymnasium as gym
        >>> from ranslice_gym import QuotaPeriod
        >>> def spare_prbs(period: QuotaPeriod) -> float:
        ...     return 1 - period.prb_utilisation.sum()
        >>> env = gym.make("RanSliceQuota-OneGnb-v0", reward=spare_prbs)
        >>> observation, info = env.reset(seed=0)
        >>> 0 <= env.step(env.action_space.sample())[1] <= 1
        True
    """

    min_ratio: FloatArray
    max_ratio: FloatArray
    prb_utilisation: FloatArray
    user_throughput_mbps: FloatArray
    active_users: FloatArray
    buffered_mbit: FloatArray
    oldest_delay_s: FloatArray
    neighbour_power: FloatArray
    backlogged_users: FloatArray
    cqi: FloatArray
