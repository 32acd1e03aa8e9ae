"""The control task's ways to act, its reports as an observation, and its options."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from analytic import Network
from analytic.control.divisions import Division
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.queueing.measurements import usual_limit_s
from ranslice_gym.periodic.spaces import BoxMode, ChoiceMode, PeriodicOptions
from ranslice_gym.periodic.task import REPORTS
from ranslice_gym.sim.spaces import COUNTS

BY_BID = "a score for each slice and each channel that it may have"


class DivisionMode(BoxMode):
    def decisions(
        self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray
    ) -> Division:
        return self._divide(self._checked(actions, batch))

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        return self._resources.scores(self.decisions(actions, batch, occupied))

    @abstractmethod
    def _divide(self, actions: FloatArray) -> Division: ...


class Scores(DivisionMode):
    meaning, is_scale_free = BY_BID, True

    def _owners(self) -> IntArray:
        return self._resources.bids["slice"]

    def _divide(self, actions: FloatArray) -> Division:
        return self._resources.divide_by_scores(actions)


class Shares(DivisionMode):
    meaning = "a share for each slice, then one for the part of each cell that stays off"
    splits_by_cell = True

    def _owners(self) -> IntArray:
        pools = self._resources.pools
        return np.append(range(len(pools.claims)), pools.members[pools.pools["first_member"]])

    def places_in_cell(self, slot: IntArray, slots: int) -> tuple[IntArray, int]:
        return np.append(slot, np.full(len(self._resources.cell_names), slots)), slots + 1

    def _divide(self, actions: FloatArray) -> Division:
        return self._resources.divide_by_shares(actions.clip(-1, 1) + 1.0)


class Channels(ChoiceMode):
    """For each channel: its owner, then each other slice that may have it, and last of all off."""

    def _set_up(self, network: Network) -> None:
        self._resources = resources = self._task.resources(network)
        self.owners, bids = network.slice_of_channel, resources.bids
        self._entry_of_score = bids["channel"]
        is_lent = self.owners[bids["channel"]] != bids["slice"]
        bidders = np.bincount(bids["channel"])
        self.space = gym.spaces.MultiDiscrete(bidders + 1)
        choices = np.concatenate([np.arange(count) for count in bidders])
        by_channel = np.lexsort((is_lent, bids["channel"]))
        place = resources.dealing_order.argsort()
        # A slice that is short of its minimum takes channels in the same order.
        wanted = np.float32(1) - (place[bids["channel"]] / len(place)).astype(np.float32) / 2
        self._scores = np.tile(wanted - 1.25, (bidders.max() + 1, 1))
        self._scores[choices, by_channel] = wanted[by_channel]

    def decisions(
        self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray
    ) -> Division:
        return self._resources.divide_by_scores(self.scores(actions, batch, occupied))


@lru_cache(maxsize=32)
def report_scales(network: Network, period_s: float) -> tuple[IntArray, FloatArray]:
    flows = np.maximum(network.arrival_rate * period_s, 1)
    lone_flow_s = network.flow_size_mbit / network.clear_rate_mbps
    limit_s = usual_limit_s(network)
    delay_s = np.where(np.isfinite(limit_s), limit_s / 2, lone_flow_s)
    volume_mbit, few = flows * network.flow_size_mbit, flows**0.5 / 2
    usual = [volume_mbit, volume_mbit, delay_s, np.zeros(len(few)), few, few]
    return np.arange(len(usual)), np.array(usual, np.float32)


OBSERVATIONS = {"counts": [COUNTS], "reports": [REPORTS]}


@dataclass(frozen=True)
class ControlOptions(PeriodicOptions):
    action_modes: ClassVar = {"scores": Scores, "shares": Shares, "channels": Channels}
    observation_kinds = OBSERVATIONS
    observation_forms = (
        *({"observations": name} for name in OBSERVATIONS),
        {"observe_loads": True},
    )
