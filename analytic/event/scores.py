"""From channel scores to the channels that are switched on."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.intrinsics import LANES, highest_lanes
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio.rate_model import RateModel

# Under idling, a channel stays off unless its score is above this.
IDLE_SCORE = -0.5


@inlined
def choose_channels(
    rate_model: RateModel, flows: IntArray, scores: FloatArray, idle: bool, active: BoolArray
) -> None:
    """Each slice takes a best-scored channel per flow, the lowest index on a tie."""
    for slice_index in range(len(flows)):
        slice_, count = rate_model.slices[slice_index], flows[slice_index]
        first, size = slice_.first_channel, slice_.end_channel - slice_.first_channel
        if size > LANES:
            _choose_among_many(scores[first:][:size], count, active[first:])
            continue
        bits = highest_lanes(scores, first, size, count)
        for lane in range(size):
            active[np.uint32(first + lane)] = bits >> lane & 1
    if idle:
        for channel in range(len(active)):
            active[channel] &= scores[channel] > IDLE_SCORE


@inner
def _choose_among_many(scores: FloatArray, count: int, active: BoolArray) -> None:
    for channel in range(len(scores)):
        # Counting the better channels has no branch to mispredict, unlike a sort.
        score, rank = scores[channel], 0
        for other in range(len(scores)):
            rank += (scores[other] > score) | ((scores[other] == score) & (other < channel))
        active[channel] = rank < count


def active_channels(
    rate_model: RateModel, flows: IntArray, scores: FloatArray, idle: bool
) -> BoolArray:
    """The channels that scores of shape (states, channels) switch on."""
    active, scores = np.empty(scores.shape, dtype=bool), np.ascontiguousarray(scores, np.float32)
    _fill_active_channels(rate_model, flows, scores, idle, active)
    return active


def scores_for(active: BoolArray) -> FloatArray:
    """Scores that switch on exactly the given channels."""
    return active * np.float32(2) - np.float32(1)


@kernel
def _fill_active_channels(
    rate_model: RateModel, flows: IntArray, scores: FloatArray, idle: bool, active: BoolArray
) -> None:
    for state in range(len(flows)):
        choose_channels(rate_model, flows[state], scores[state], idle, active[state])
