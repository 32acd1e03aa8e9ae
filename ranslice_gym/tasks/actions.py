"""A way to act: an action space, and how its actions become the scores that a simulator takes."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.network import Network


class ActionMode(ABC):
    """Arrays have the state as their first axis, but `actions` has the shape `batch` instead.

    Attributes:
        owners: The slice that each entry of an action is about, or one of its cell.
        assigns_at_start: An episode's first flows get channels at random, not by the first action.
        is_scale_free: Only the order and the signs of an action's entries count.
        splits_by_cell: One small network can give every cell's part, by `places_in_cell`.
    """

    space: gym.Space[Any]
    owners: IntArray
    has_masks = assigns_at_start = is_scale_free = splits_by_cell = False

    def __init__(self, network: Network, task: Any) -> None:
        self._network, self._task = network, task

    @abstractmethod
    def scores(
        self, actions: Any, batch: tuple[int, ...], flows: IntArray, occupied: BoolArray
    ) -> FloatArray:
        """Raises `InputError` for an action that is not of the space's kind."""

    def masks(self, flows: IntArray, occupied: BoolArray) -> BoolArray:
        """The actions that mean what they say, flat, with no all-false part."""
        raise InputError(
            "These actions have no masks, since all are valid. The event task has them with "
            'action_mode="sets" or "placement".'
        )

    def places_in_cell(self, slot: IntArray, slots: int) -> tuple[IntArray, int]:
        """Where each entry stands if each cell acts on its own, and the length of such an action.

        Args:
            slot: Each slice's place among the `slots` of its cell.
        """
        raise NotImplementedError

    def sample_mask(self, mask: BoolArray) -> Any:
        """One state's mask, as the space's `sample` takes it."""
        return mask.astype(np.int8)


def as_choices(actions: Any, shape: tuple[int, ...], choices: IntArray | int) -> IntArray:
    try:
        values = np.asarray(actions, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The action must be whole numbers, of shape {shape}.") from None
    if values.shape != shape:
        raise InputError(f"The action must have shape {shape}, not {values.shape}.")
    valid = (values >= 0) & (values < choices) & (values == np.floor(values))
    if not valid.all():
        raise InputError(
            f"The action must be whole, at least 0 and below {choices}, not {values[~valid][0]:g}."
        )
    return values.astype(np.int64)
