"""The actions, reports, rewards and options that the control and quota tasks share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_choice
from analytic.core.jit import kernel
from analytic.network.network import carriers
from analytic.queueing.kpis import tenant_members
from analytic.queueing.measurements import has_sla
from ranslice_gym.sim.episode import Episode
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.spaces import COUNTS, LOADS, ActionMode, Part, as_choices, as_scores, has_nan
from ranslice_gym.traffic.schedule import mean_arrival_rates

REWARDS = ("cost", "sla", "spectrum", "quiet")
COST, SLA, SPECTRUM, QUIET = range(4)


class BoxMode(ActionMode):
    """`meaning` says what an action holds, for errors."""

    meaning: str

    def _set_up(self, network: Network) -> None:
        self._resources = self._task.resources(network)
        self.owners = self._owners()
        self.space = gym.spaces.Box(-1.0, 1.0, self.owners.shape, np.float32)

    @abstractmethod
    def _owners(self) -> IntArray: ...

    def _checked(self, actions: ArrayLike, batch: tuple[int, ...]) -> FloatArray:
        """With a row per state."""
        values = as_scores(actions, batch + self.owners.shape, "The action", self.meaning)
        values = values if batch else values[None]
        if has_nan(values):
            raise InputError(f"The action holds NaN. It needs {self.meaning}.")
        return values


class ChoiceMode(ActionMode):
    """A number for each entry, which picks a row of `_scores`. 0 keeps the scenario's own."""

    space: gym.spaces.MultiDiscrete
    # The entry of an action that decides each column of `_scores`.
    _entry_of_score: IntArray
    _scores: FloatArray

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        choices = as_choices(actions, batch + self.owners.shape, self.space.nvec)
        by_score = np.atleast_2d(choices).take(self._entry_of_score, axis=1)
        return np.take_along_axis(self._scores, by_score, axis=0)


@kernel
def scale_reports(table: FloatArray, rows: IntArray, usual: FloatArray, scaled: FloatArray) -> None:
    """Each x as x / (x + its usual size), unless that is 0. By state, slice, age and row."""
    for state, age, row in np.ndindex((len(scaled), scaled.shape[2], len(rows))):
        for index, value in enumerate(table[state, age, rows[row]]):
            share = value / (value + usual[row, index]) if usual[row, index] else value
            scaled[state, index, age, row] = min(max(share, 0), 1)


@dataclass(frozen=True)
class Period:
    """One step of `RanSliceControlEnv`, as a reward function of your own sees it.

    Every array has shape (slices,). A flow is one download.

    Attributes:
        network: The radio network.
        dt: The period's duration in seconds.
        cost: Its mean isolation cost, which is 1 on average at zero interference.
        flows: Flows in each slice at its end.
        channels: The number of channels that each slice had.
        arrived: Flows that came, admitted or not.
        blocked: Flows that were turned away.
        ended: Flows that finished.
        late: Flows that passed their provider's limit on delay, finished or not. Each counts once.
        offered_mbit: The size of the flows that came, in Mbit.
        served_mbit: The Mbit that were sent.
        delay_s: The mean delay of the flows that finished, in seconds, or 0 if none did.
        channel_use: The share of its cell's channel-seconds in which the slice transmitted.
        reassigned: Channels that were taken from a flow.

    Example:
        >>> import gymnasium as gym
        >>> from ranslice_gym import Period
        >>> def throughput_mbps(period: Period) -> float:
        ...     return period.served_mbit.sum() / period.dt
        >>> env = gym.make("RanSliceControl-v0", reward=throughput_mbps)
        >>> observation, info = env.reset(seed=0)
        >>> env.step(env.action_space.sample())[1] >= 0
        True
    """

    network: Network
    dt: float
    cost: float
    flows: IntArray
    channels: FloatArray
    arrived: FloatArray
    blocked: FloatArray
    ended: FloatArray
    late: FloatArray
    offered_mbit: FloatArray
    served_mbit: FloatArray
    delay_s: FloatArray
    channel_use: FloatArray
    reassigned: FloatArray


def violation_weights(network: Network, arrival_rate: FloatArray) -> FloatArray:
    """What one blocked or late flow per second adds to the tenants' mean share, by slice.

    Dividing by a period's own arrivals would bias the mean, and fail where there were none.
    """
    weights = np.zeros(network.num_slices)
    tenants = [slices for slices in tenant_members(network).values() if arrival_rate[slices].any()]
    for members in tenants:
        weights[members] = 1 / (len(tenants) * arrival_rate[members].sum())
    return weights


@lru_cache(maxsize=4)
def episode_weights(episode: Episode, network: Network) -> FloatArray:
    rates = mean_arrival_rates(episode.schedule, network.arrival_rate, episode.horizon_s)
    return violation_weights(network, rates)


def spectrum_shares(network: Network, widths_mhz: FloatArray) -> FloatArray:
    """Some widths over the carriers of all cells that have a slice."""
    cells, carrier_mhz = carriers(network)
    return widths_mhz / carrier_mhz[np.unique(cells)].sum()


@dataclass(frozen=True)
class PeriodicOptions(Options):
    """See the environments for their meaning.

    Attributes:
        observation_kinds: The parts that each value of `observations` stands for.
        report_settings: The task's settings that only matter to whoever reads reports.
    """

    observations: str = "counts"

    observation_kinds: ClassVar[Mapping[str, list[Part]]]
    report_settings: ClassVar[tuple[str, ...]] = ("report_delay", "report_memory")
    rewards, split_rewards = REWARDS, REWARDS
    agent_keywords = ("action_mode", "observations", "observe_loads")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind of observations", self.observations, self.observation_kinds)
        if self.observe_loads and self.observations != "counts":
            raise InputError('Reports show the traffic, so observe_loads needs "counts".')

    @classmethod
    def implied(cls, keywords: Mapping[str, object]) -> dict[str, object]:
        reads_reports = any(keywords.get(name) for name in cls.report_settings)
        return {"observations": "reports"} if reads_reports else {}

    def within(self, network: Network) -> Self:
        reward = self.reward or ("sla" if has_sla(network) else "quiet")
        return replace(super().within(network), reward=reward)

    @property
    def parts(self) -> list[Part]:
        parts = self.observation_kinds[self.observations]
        return [*parts, LOADS] if self.observe_loads else parts

    def check_environment(self) -> None:
        task, horizon_s = self.task, self.traffic.horizon_s
        if task.period_s > horizon_s:
            raise InputError(
                f"A period of {task.period_s:g} s is longer than an episode. Raise horizon_s from "
                f"{horizon_s:g}."
            )
        if set(self.parts) <= {COUNTS, LOADS} and self.implied(vars(task)):
            *others, last = self.report_settings
            raise InputError(f'{", ".join(others)} and {last} need observations="reports".')
