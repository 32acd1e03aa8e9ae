"""The controller's ways to act. Each turns its actions into divisions."""

from abc import abstractmethod
from typing import Any

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.divisions.pools import Division
from analytic.divisions.scores import divide_by_scores, scores_of
from analytic.divisions.shares import divide_by_shares
from ranslice_gym.tasks.actions import ActionMode
from ranslice_gym.tasks.periodic.actions import BoxMode

BY_BID = "a score for each slice and each channel that it may have"


class DivisionMode(BoxMode):
    def division(self, actions: Any, batch: tuple[int, ...]) -> Division:
        return self._divide(self._checked(actions, batch))

    def scores(
        self, actions: Any, batch: tuple[int, ...], flows: IntArray, occupied: BoolArray
    ) -> FloatArray:
        return scores_of(self._resources, self.division(actions, batch))

    @abstractmethod
    def _divide(self, actions: FloatArray) -> Division: ...


class Scores(DivisionMode):
    meaning, is_scale_free = BY_BID, True

    def _owners(self) -> IntArray:
        return self._resources.bids["slice"]

    def _divide(self, actions: FloatArray) -> Division:
        return divide_by_scores(self._resources, actions)


class Shares(DivisionMode):
    meaning = "a share for each slice, then one for the part of each cell that stays off"
    splits_by_cell = True

    def _owners(self) -> IntArray:
        pools = self._resources.pools
        return np.append(range(len(pools.claims)), pools.members[pools.pools["first_member"]])

    def places_in_cell(self, slot: IntArray, slots: int) -> tuple[IntArray, int]:
        return np.append(slot, np.full(len(self._resources.cell_names), slots)), slots + 1

    def _divide(self, actions: FloatArray) -> Division:
        return divide_by_shares(self._resources, actions.clip(-1, 1) + 1.0)


DIVISION_MODES: dict[str, type[ActionMode]] = {"scores": Scores, "shares": Shares}
