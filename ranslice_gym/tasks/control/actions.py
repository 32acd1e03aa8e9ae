"""The controller's ways to act. Each turns its actions into divisions."""

from abc import abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.divisions.pools import Division, ResourcePools
from analytic.divisions.scores import divide_by_scores, scores_of
from analytic.divisions.shares import divide_by_shares
from analytic.network import Network
from ranslice_gym.sim.scores import as_scores, has_nan
from ranslice_gym.tasks.actions import ActionMode

BY_BID = "a score for each slice and each channel that it may have"


class DivisionMode(ActionMode):
    _meaning: str

    def __init__(self, network: Network, task: Any) -> None:
        super().__init__(network, task)
        self._resources: ResourcePools = task.resources(network)
        self.owners = self._owners(self._resources)
        self._shape = self.owners.shape
        self.space = gym.spaces.Box(-1.0, 1.0, self._shape, np.float32)

    def division(self, actions: Any, batch: tuple[int, ...]) -> Division:
        values = as_scores(actions, batch + self._shape, "The action", self._meaning)
        values = values if batch else values[None]
        if has_nan(values):
            raise InputError(f"The action holds NaN. It needs {self._meaning}.")
        return self._divide(values)

    def scores(
        self, actions: Any, batch: tuple[int, ...], flows: IntArray, occupied: BoolArray
    ) -> FloatArray:
        return scores_of(self._resources, self.division(actions, batch))

    @abstractmethod
    def _owners(self, resources: ResourcePools) -> IntArray: ...

    @abstractmethod
    def _divide(self, actions: FloatArray) -> Division: ...


class Scores(DivisionMode):
    _meaning, is_scale_free = BY_BID, True

    def _owners(self, resources: ResourcePools) -> IntArray:
        return resources.bids["slice"]

    def _divide(self, actions: FloatArray) -> Division:
        return divide_by_scores(self._resources, actions)


class Shares(DivisionMode):
    _meaning = "a share for each slice, then one for the part of each cell that stays off"

    def _owners(self, resources: ResourcePools) -> IntArray:
        pools = resources.pools
        return np.append(range(len(pools.claims)), pools.members[pools.pools["first_member"]])

    def _divide(self, actions: FloatArray) -> Division:
        return divide_by_shares(self._resources, actions.clip(-1, 1) + 1.0)


DIVISION_MODES: dict[str, type[ActionMode]] = {"scores": Scores, "shares": Shares}
