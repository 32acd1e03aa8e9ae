"""Allocations state by state: the paper's greedy lookup table, and the best one by enumeration."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.intrinsics import LANES, derive, trailing_zeros, uniform, weighted_sums
from analytic.core.jit import inlined, inner, kernel
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.state_space import CountRule

# Mirror-image interferers give rates that differ only by rounding; those are ties.
_TIE_TOLERANCE = 1e-9
# A slice's choice of channels is a mask with a bit for each.
_MAX_MASK_BITS = 62
# The allocations that are weighed at a time.
_BATCH = 16 * LANES


def lookup_table_rule(rate_model: RateModel) -> CountRule:
    return CountRule(partial(lookup_table, rate_model), separable=True, ignores_waiting=True)


def lookup_table(rate_model: RateModel, flows: IntArray, seed: int = 0) -> BoolArray:
    """The LT's active channels, shape (states, channels), for `flows` of shape (states, slices).

    Slices choose in descending order of flows per channel. Each takes the channels that are
    fastest given those chosen so far. Ties between slices are drawn from the seed and the state
    of their own group.
    """
    slices, channels = len(rate_model.slices), len(rate_model.channels)
    active = np.zeros((len(flows), channels), dtype=bool)
    ranking = np.empty(slices, np.uint64), np.empty(slices), np.empty(slices, np.int64)
    flows = np.ascontiguousarray(flows, np.int64)
    _fill_rows(rate_model, flows, np.uint64(seed), active, *ranking, np.empty(channels))
    return active


@kernel
def _fill_rows(
    rate_model: RateModel,
    flows: IntArray,
    seed: np.uint64,
    active: BoolArray,
    group_keys: IntArray,
    priority: FloatArray,
    order: IntArray,
    rates_mbps: FloatArray,
) -> None:
    for state in range(len(flows)):
        counts, on, choosers = flows[state], active[state], 0
        group_keys[:] = seed
        for index, slice_ in enumerate(rate_model.slices):
            busy = min(counts[index], slice_.end_channel - slice_.first_channel)
            group_keys[slice_.group] = derive(group_keys[slice_.group], busy)
        for index, slice_ in enumerate(rate_model.slices):
            load = counts[index] / (slice_.end_channel - slice_.first_channel)
            if load >= 1:
                for channel in range(slice_.first_channel, slice_.end_channel):
                    on[channel] = True
            elif load > 0:
                # Unequal loads differ by at least 1 / 512**2, so the draw reorders only ties.
                priority[index] = load + 1e-6 * uniform(group_keys[slice_.group], index)
                rank, choosers = choosers, choosers + 1
                while rank and priority[order[rank - 1]] < priority[index]:
                    order[rank], rank = order[rank - 1], rank - 1
                order[rank] = index
        for chooser in order[:choosers]:
            _take_fastest(rate_model, chooser, counts[chooser], rates_mbps, on)


@inner
def _take_fastest(
    rate_model: RateModel, slice_index: int, count: int, rates_mbps: FloatArray, active: BoolArray
) -> None:
    slice_ = rate_model.slices[slice_index]
    for channel in range(slice_.first_channel, slice_.end_channel):
        rates_mbps[channel] = channel_rate_mbps(rate_model, channel, active)
    for _ in range(count):
        fastest = slice_.first_channel
        for channel in range(slice_.first_channel + 1, slice_.end_channel):
            if rates_mbps[channel] > rates_mbps[fastest] * (1 + _TIE_TOLERANCE):
                fastest = channel
        active[fastest] = True
        rates_mbps[fastest] = -1.0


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


def lookup_table_operations(network: Network) -> int:
    """The paper's count of work: in every state, each channel of each slice that holds a flow."""
    sizes = (network.max_flows + 1).tolist()
    pairs = zip(sizes, network.channel_count.tolist(), strict=True)
    return sum(math.prod(sizes) // size * (size - 1) * channels for size, channels in pairs)


def exhaustive_operations(network: Network) -> int:
    """Likewise: in every state, each busy channel of each allocation."""
    ways = [allocation_counts(network, index, idle=False) for index in range(network.num_slices)]
    allocations, total = math.prod(map(sum, ways)), 0
    for by_flows, channels in zip(ways, network.channel_count.tolist(), strict=True):
        busy = sum(min(flows, channels) * count for flows, count in enumerate(by_flows))
        total += allocations // sum(by_flows) * busy
    return total


def enumerate_best(
    rate_model: RateModel,
    slices: IntArray,
    flows: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
) -> FloatArray:
    """Set the best channels of one interacting group in `active`. Returns their weighted sums.

    Args:
        flows, weights: Shape (states, all slices).
        active: Shape (states, all channels). Other groups' channels are left as they are.
    """
    # States that differ only in their waiting flows have the same allocations and rates.
    counts = rate_model.slices["end_channel"] - rate_model.slices["first_channel"]
    busy = np.minimum(flows, counts).astype(np.int16).take(slices, axis=1)
    order = np.lexsort(busy.T[::-1])
    starts = np.flatnonzero(np.diff(busy[order], axis=0, prepend=-1, append=-1).any(axis=1))
    values, masks = np.empty(len(flows)), np.empty(busy.shape, np.int64)
    weights = weights.take(slices, axis=1).astype(float, copy=False)
    channels, batch = active.shape[1], (len(slices), _BATCH)
    trial = _Trial(
        np.zeros(len(slices), np.int64), np.zeros(channels, bool), np.zeros(channels, np.int64)
    )
    tried = _Batch(np.empty(batch, np.int64), np.zeros(batch), np.empty(_BATCH))
    runs = busy, order, starts
    _enumerate(rate_model, slices, *runs, weights, idle, active, values, masks, trial, tried)
    return values


class _Trial(NamedTuple):
    """An allocation by slice and by channel, and each channel's row in its table of rates."""

    masks: IntArray
    active: BoolArray
    rows: IntArray


class _Batch(NamedTuple):
    """Allocations side by side, so that a state can weigh them in SIMD."""

    masks: IntArray
    service: FloatArray
    sums: FloatArray


@kernel
def _enumerate(
    rate_model: RateModel,
    slices: IntArray,
    busy: IntArray,
    order: IntArray,
    starts: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
    values: FloatArray,
    best_masks: IntArray,
    trial: _Trial,
    batch: _Batch,
) -> None:
    for run in range(len(starts) - 1):
        alike, counts = order[starts[run] : starts[run + 1]], busy[order[starts[run]]]
        for member, index in enumerate(slices):
            _apply(rate_model, index, member, (1 << counts[member]) - 1, trial)
        is_first = has_more = True
        while has_more:
            size = 0
            while has_more and size < _BATCH:
                for member, index in enumerate(slices):
                    batch.masks[member, size] = mask = trial.masks[member]
                    batch.service[member, size] = _service_rate(rate_model, index, mask, trial)
                size, has_more = size + 1, _next_allocation(rate_model, slices, counts, idle, trial)
            for state in alike:
                _weigh(weights[state], batch, size)
                best, value = (0, batch.sums[0]) if is_first else (-1, values[state])
                for place in range(size):
                    # Of allocations that differ only by rounding, the first stays.
                    if batch.sums[place] - 1e-12 * abs(batch.sums[place]) > value:
                        best, value = place, batch.sums[place]
                values[state] = value
                if best >= 0:
                    for member in range(len(slices)):
                        best_masks[state, member] = batch.masks[member, best]
            is_first = False
        for state in alike:
            for member, index in enumerate(slices):
                slice_, mask = rate_model.slices[index], best_masks[state, member]
                for bit in range(slice_.end_channel - slice_.first_channel):
                    active[state, np.uint32(slice_.first_channel + bit)] = mask >> bit & 1


@inlined
def _weigh(weights: FloatArray, batch: _Batch, size: int) -> None:
    for first in range(0, size, LANES):
        weighted_sums(batch.sums[first:], weights, batch.service[0, first:], len(weights), _BATCH)


@inlined
def _service_rate(rate_model: RateModel, slice_index: int, mask: int, trial: _Trial) -> float:
    total_mbps, slice_ = 0.0, rate_model.slices[slice_index]
    while mask:
        channel = np.uint32(slice_.first_channel + trailing_zeros(mask))
        first_rate, mask = rate_model.channels[channel].first_rate, mask & (mask - 1)
        if first_rate >= 0:
            total_mbps += rate_model.rates_mbps[np.uint32(first_rate + trial.rows[channel])]
        else:
            total_mbps += channel_rate_mbps(rate_model, channel, trial.active)
    return total_mbps / slice_.flow_size_mbit


@inlined
def _next_allocation(
    rate_model: RateModel, slices: IntArray, busy: IntArray, idle: bool, trial: _Trial
) -> bool:
    """Count on like an odometer, from each slice's lowest channels. False after the last."""
    for member, index in enumerate(slices):
        following = _next_mask(rate_model, index, trial.masks[member], idle)
        mask = following if following >= 0 else (1 << busy[member]) - 1
        _apply(rate_model, index, member, mask, trial)
        if following >= 0:
            return True
    return False


@inlined
def _next_mask(rate_model: RateModel, slice_index: int, mask: int, idle: bool) -> int:
    """The next larger mask with as many bits; under idling, then those with one fewer; else -1."""
    if mask == 0:
        return -1
    slice_ = rate_model.slices[slice_index]
    lowest = mask & -mask
    carried = mask + lowest
    if carried >> (slice_.end_channel - slice_.first_channel) == 0:
        return carried | (mask ^ carried) >> 2 >> trailing_zeros(mask)
    return mask >> trailing_zeros(mask) >> 1 if idle else -1


@inlined
def _apply(rate_model: RateModel, slice_index: int, member: int, mask: int, trial: _Trial) -> None:
    changed, trial.masks[member] = mask ^ trial.masks[member], mask
    while changed:
        channel = np.uint32(rate_model.slices[slice_index].first_channel + trailing_zeros(changed))
        entry, changed = rate_model.channels[channel], changed & (changed - 1)
        trial.active[channel] = not trial.active[channel]
        for index in range(entry.first_overlap, entry.end_overlap):
            overlap = rate_model.overlaps[np.uint32(index)]
            bit = np.int64(overlap.mirror) - rate_model.channels[overlap.channel].first_overlap
            trial.rows[overlap.channel] ^= 1 << (bit & 63)
