"""The allocation with the largest weighted sum of service rates, by enumeration.

A slice's choice is a bit mask of its channels.
"""

import math

import numpy as np

from analytic.arrays import BoolArray, FloatArray, IntArray
from analytic.compiled import inlined, kernel
from analytic.network import Network
from analytic.rates import service_rate
from analytic.spectrum import Spectrum

_MAX_MASK_BITS = 62


def allocation_counts(network: Network, slice_index: int, idle: bool) -> list[int]:
    """The number of ways to choose the slice's channels, for each count of flows from 0 to K."""
    channels = int(network.channel_count[slice_index])
    exactly = [math.comb(channels, busy) for busy in range(channels + 1)]
    ways = np.cumsum(np.array(exactly, dtype=object)).tolist() if idle else exactly
    return [ways[min(flows, channels)] for flows in range(network.max_flows[slice_index] + 1)]


def most_allocations(network: Network, slices: IntArray, idle: bool) -> int:
    """The most allocations that any state of these slices has."""
    if network.channel_count[slices].max() > _MAX_MASK_BITS:
        return 2 ** int(network.channel_count[slices].sum())
    return math.prod(max(allocation_counts(network, index, idle)) for index in slices)


def enumerate_best(
    spectrum: Spectrum,
    slices: IntArray,
    flows: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
) -> FloatArray:
    """Set the best channels of one interacting group in `active`, and return their values.

    Args:
        flows, weights: Shape (states, all slices).
        active: Shape (states, all channels). Other groups' channels are left as they are.
    """
    values = np.empty(len(flows))
    masks, best_masks = np.empty((2, len(slices)), np.int64)
    _enumerate(spectrum, slices, flows, weights, idle, active, values, masks, best_masks)
    return values


@kernel
def _enumerate(
    spectrum: Spectrum,
    slices: IntArray,
    flows: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
    values: FloatArray,
    masks: IntArray,
    best_masks: IntArray,
) -> None:
    for state in range(len(flows)):
        on, best = active[state], -np.inf
        for member, index in enumerate(slices):
            masks[member] = _first_mask(spectrum, index, flows[state, index])
            _apply(spectrum, index, masks[member], on)
        has_more = True
        while has_more:
            value = 0.0
            for member, index in enumerate(slices):
                if masks[member]:
                    value += weights[state, index] * service_rate(spectrum, index, on)
            # Of allocations that differ only by rounding, the first stays.
            if value - 1e-12 * abs(value) > best:
                best = value
                for member in range(len(slices)):
                    best_masks[member] = masks[member]
            has_more = False
            for member, index in enumerate(slices):
                following = _next_mask(spectrum, index, masks[member], idle)
                has_more = following >= 0
                mask = following if has_more else _first_mask(spectrum, index, flows[state, index])
                if mask != masks[member]:
                    masks[member] = mask
                    _apply(spectrum, index, mask, on)
                if has_more:
                    break
        values[state] = best
        for member, index in enumerate(slices):
            _apply(spectrum, index, best_masks[member], on)


@inlined
def _first_mask(spectrum: Spectrum, slice_index: int, flows: int) -> int:
    slice_ = spectrum.slices[slice_index]
    return (1 << min(flows, slice_.end_channel - slice_.first_channel)) - 1


@inlined
def _next_mask(spectrum: Spectrum, slice_index: int, mask: int, idle: bool) -> int:
    """The next larger mask with as many bits; under idling, then those with one fewer; else -1."""
    if mask == 0:
        return -1
    slice_ = spectrum.slices[slice_index]
    lowest = mask & -mask
    carried = mask + lowest
    if carried >> (slice_.end_channel - slice_.first_channel) == 0:
        return carried | ((mask ^ carried) >> 2) // lowest
    return mask // lowest >> 1 if idle else -1


@inlined
def _apply(spectrum: Spectrum, slice_index: int, mask: int, active: BoolArray) -> None:
    slice_ = spectrum.slices[slice_index]
    for bit in range(slice_.end_channel - slice_.first_channel):
        active[slice_.first_channel + bit] = mask >> bit & 1
