"""What the compiled forms of the graph networks share.

On a city, torch would spend most of a decision on starting a hundred small operations.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from functools import partial

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError
from analytic.core.lanes import aligned_zeros
from policies.agents.event.inputs import ChannelInputs
from policies.jobs import over_spare_cores


class CompiledActor(ABC):
    """It copies the weights, so make a new one after they change."""

    def __init__(self, inputs: ChannelInputs, scratch_shape: tuple[int, int]) -> None:
        self._channels, self._size = inputs.channels, inputs.on_entries.stop
        self._last: tuple[FloatArray, FloatArray] | None = None
        # By a batch's first row, since threads share it.
        self._scratch = defaultdict[int, FloatArray](partial(aligned_zeros, scratch_shape))

    @abstractmethod
    def _fill(self, observations: FloatArray, scratch: FloatArray, logits: FloatArray) -> None: ...

    def __call__(self, observations: FloatArray) -> FloatArray:
        """A logit per channel, shape (states, channels)."""
        if observations.shape[1] < self._size:
            raise InputError("A graph agent needs observe_channels=True.")
        if len(observations) == 1:
            return self._logits(np.ascontiguousarray(observations))
        # Runs that wait for the others at the end of a window ask the same again and again.
        if self._last is None or self._last[0].shape != observations.shape:
            logits = self._logits(np.ascontiguousarray(observations))
        else:
            logits, is_new = self._last[1].copy(), (observations != self._last[0]).any(axis=1)
            logits[is_new] = self._logits(observations[is_new])
        self._last = observations.copy(), logits.copy()
        return logits

    def _logits(self, given: FloatArray) -> FloatArray:
        logits = np.empty((len(given), self._channels), np.float32)

        def decide(rows: slice) -> None:
            self._fill(given[rows], self._scratch[rows.start or 0], logits[rows])

        over_spare_cores(decide, *logits.shape)
        return logits
