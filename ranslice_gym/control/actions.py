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
from ranslice_gym.mdp.actions import ActionMode
from ranslice_gym.sim.events import has_nan
from ranslice_gym.sim.simulator import BY_BID, as_scores


class DivisionMode(ActionMode):
    """`pool_of_entry` is the pool that each entry of an action is about."""

    pool_of_entry: IntArray
    _meaning: str

    def __init__(self, resources: ResourcePools) -> None:
        super().__init__(resources.network, idle=False)
        self._resources, self._shape = resources, self.pool_of_entry.shape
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

    def masks(self, flows: IntArray, occupied: BoolArray) -> BoolArray:
        raise InputError("The control task has no masks: every action gives a valid division.")

    @abstractmethod
    def _divide(self, actions: FloatArray) -> Division: ...


class Scores(DivisionMode):
    _meaning = BY_BID

    def __init__(self, resources: ResourcePools) -> None:
        self.pool_of_entry = resources.pool_of_slice[resources.bids["slice"]]
        super().__init__(resources)

    def _divide(self, actions: FloatArray) -> Division:
        return divide_by_scores(self._resources, actions)


class Shares(DivisionMode):
    _meaning = "a share for each slice, then one for the part of each cell that stays off"

    def __init__(self, resources: ResourcePools) -> None:
        self.pool_of_entry = np.append(resources.pool_of_slice, range(len(resources.cell_names)))
        super().__init__(resources)

    def _divide(self, actions: FloatArray) -> Division:
        return divide_by_shares(self._resources, actions.clip(-1, 1) + 1.0)


DIVISION_MODES: dict[str, type[Scores | Shares]] = {"scores": Scores, "shares": Shares}
