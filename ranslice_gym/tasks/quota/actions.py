"""The quota task's ways to act. Each gives a minimum and a maximum for every slice."""

from typing import Any

import gymnasium as gym
import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network import Network, carriers
from analytic.quotas.ratios import own_quotas
from ranslice_gym.tasks.actions import ActionMode, as_choices
from ranslice_gym.tasks.periodic.actions import BoxMode

BY_SLICE = "a minimum and a maximum for each slice"


class Ratios(BoxMode):
    meaning, splits_by_cell = BY_SLICE, True

    def scores(
        self, actions: Any, batch: tuple[int, ...], flows: IntArray, occupied: BoolArray
    ) -> FloatArray:
        return self._checked(actions, batch)

    def places_in_cell(self, slot: IntArray, slots: int) -> tuple[IntArray, int]:
        return np.c_[2 * slot, 2 * slot + 1].ravel(), 2 * slots

    def _owners(self) -> IntArray:
        return np.arange(self._network.num_slices).repeat(2)


class Discrete(ActionMode):
    """One change to the scenario's own ratios: none, a guarantee or a pause."""

    def __init__(self, network: Network, task: Any) -> None:
        super().__init__(network, task)
        self.owners, self._cells = np.zeros(1, np.int64), carriers(network)[0]
        self._own = own_quotas(network).actions().reshape(-1, 2)
        self._count = 1 + 2 * network.num_slices + len(network.scenario.cells)
        self.space = gym.spaces.Discrete(self._count)

    def scores(
        self, actions: Any, batch: tuple[int, ...], flows: IntArray, occupied: BoolArray
    ) -> FloatArray:
        choices, cells = as_choices(actions, batch, self._count).reshape(-1, 1) - 1, self._cells
        slices = np.arange(len(cells))
        is_guaranteed = choices == slices
        is_paused = (choices == len(cells) + slices) | (choices == 2 * len(cells) + cells)
        scores = np.repeat(self._own[None], len(choices), axis=0)
        scores[is_guaranteed.any(axis=1)[:, None] & (cells[choices % len(cells)] == cells), 0] = -1
        scores[is_guaranteed], scores[is_paused] = 1, -1
        return scores.reshape(len(choices), -1)


QUOTA_MODES: dict[str, type[ActionMode]] = {"ratios": Ratios, "discrete": Discrete}
