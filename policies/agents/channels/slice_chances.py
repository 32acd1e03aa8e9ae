"""From the logits of a slice's channels to their chances of being on, which add up to its flows."""

import math

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.jit import inlined

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
# Of two channels that tie at the cut, one must count as above it.
_TIE_MARGIN = np.float32(1e-4)


@inlined
def share_out(
    flows: int,
    idle: bool,
    bound: np.float32,
    order: FloatArray,
    logits: FloatArray,
    chances: FloatArray,
) -> None:
    """It also shifts the logits, so that one for each flow is above 0, and keeps them in bounds.

    Args:
        order: The channels' numbers within the slice, as the last call sorted them.
    """
    count = len(logits)
    cut = _cut(order, flows, logits) if flows < count else _ZERO
    # With idling, the flows bind only a slice that wants more channels than it has flows.
    binds = not idle or cut > 0
    shift, odds, total = _ZERO, _ONE, _ZERO
    if binds:
        shift, odds = _TIE_MARGIN - cut, np.float32(flows / (count - flows))
    for channel in range(count):
        logits[channel] = min(max(logits[channel] + shift, -bound), bound)
        chances[channel] = weight = odds * math.exp(logits[channel])
        total += weight / (_ONE + weight)
    # One correction of the odds brings the sum close enough.
    excess = total / (odds * (np.float32(count) - total)) if binds else _ONE
    for channel in range(count):
        chances[channel] /= chances[channel] + excess


@inlined
def _cut(order: FloatArray, flows: int, logits: FloatArray) -> float:
    """Half-way between the last logit that gets a flow and the next."""
    for rank in range(1, len(order)):
        channel, place = order[rank], rank
        while place > 0 and logits[np.uint64(order[place - 1])] < logits[np.uint64(channel)]:
            order[place], place = order[place - 1], place - 1
        order[place] = channel
    return _HALF * (logits[np.uint64(order[flows - 1])] + logits[np.uint64(order[flows])])
