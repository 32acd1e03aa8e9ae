"""Actions that are a number from -1 to 1 for each of some entries."""

from abc import abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.network import Network
from ranslice_gym.sim.scores import as_scores, has_nan
from ranslice_gym.tasks.actions import ActionMode


class BoxMode(ActionMode):
    """`meaning` says what an action holds, for errors."""

    meaning: str

    def __init__(self, network: Network, task: Any) -> None:
        super().__init__(network, task)
        self._resources = task.resources(network)
        self.owners = self._owners()
        self._shape = self.owners.shape
        self.space = gym.spaces.Box(-1.0, 1.0, self._shape, np.float32)

    @abstractmethod
    def _owners(self) -> IntArray: ...

    def _checked(self, actions: Any, batch: tuple[int, ...]) -> FloatArray:
        """With a row per state."""
        values = as_scores(actions, batch + self._shape, "The action", self.meaning)
        values = values if batch else values[None]
        if has_nan(values):
            raise InputError(f"The action holds NaN. It needs {self.meaning}.")
        return values
