"""The paper's greedy lookup table (its Algorithm 2), computed state by state."""

from functools import partial

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.intrinsics import derive, uniform
from analytic.core.jit import inner, inner_vectorised, kernel
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.state_space import CountRule

# Mirror-image interferers give rates that differ only by rounding; those are ties.
_TIE_TOLERANCE = 1e-9


def lookup_table_rule(rate_model: RateModel, seed: int = 0) -> CountRule:
    allocate = partial(lookup_table, rate_model, seed=seed)
    return CountRule(allocate, separable=True, ignores_waiting=True)


def lookup_table(rate_model: RateModel, flows: IntArray, seed: int = 0) -> BoolArray:
    """The LT's active channels, shape (states, channels), for `flows` of shape (states, slices).

    Slices choose in descending order of flows per channel. Each takes the channels that are
    fastest given those chosen so far. Ties between slices are drawn from the seed and the state
    of their own group.
    """
    slices = len(rate_model.slices)
    active = np.zeros((len(flows), len(rate_model.channels)), dtype=bool)
    ranking = np.empty(slices, np.uint64), np.empty(slices)
    scratch = *ranking, np.empty(len(rate_model.channels)), np.empty(2 * slices, np.int64)
    _fill_rows(rate_model, np.ascontiguousarray(flows, np.int64), np.uint64(seed), active, *scratch)
    return active


@kernel
def _fill_rows(
    rate_model: RateModel,
    flows: IntArray,
    seed: np.uint64,
    active: BoolArray,
    group_keys: IntArray,
    priority: FloatArray,
    rates_mbps: FloatArray,
    order: IntArray,
) -> None:
    for state in range(len(flows)):
        _rank_slices(rate_model, flows[state], seed, group_keys, priority, active[state])
        for rank in range(_sort_choosers(priority, order)):
            chooser = order[rank]
            _take_fastest(rate_model, chooser, flows[state, chooser], rates_mbps, active[state])


@inner_vectorised
def _sort_choosers(priority: FloatArray, order: IntArray) -> int:
    """By falling priority, the earlier on a tie. Returns how many have one.

    Counting the better ones uses SIMD, and has no branch to mispredict.
    """
    slices, count = order[len(priority) :], 0
    for index in range(len(priority)):
        value = priority[index]
        slices[count], priority[count] = index, value
        count += value > 0
    for place in range(count):
        value, rank = priority[place], 0
        for other in range(count):
            rank += (priority[other] > value) | ((priority[other] == value) & (other < place))
        order[rank] = slices[place]
    return count


@inner
def _rank_slices(
    rate_model: RateModel,
    flows: IntArray,
    seed: np.uint64,
    group_keys: IntArray,
    priority: FloatArray,
    active: BoolArray,
) -> None:
    """Switch full slices on, and give a positive priority to those that have a choice."""
    for group in range(len(group_keys)):
        group_keys[group] = seed
    for slice_index in range(len(flows)):
        slice_ = rate_model.slices[slice_index]
        busy = min(flows[slice_index], slice_.end_channel - slice_.first_channel)
        group_keys[slice_.group] = derive(group_keys[slice_.group], busy)
    for slice_index in range(len(flows)):
        slice_ = rate_model.slices[slice_index]
        load = flows[slice_index] / (slice_.end_channel - slice_.first_channel)
        priority[slice_index] = 0
        if load >= 1:
            for channel in range(slice_.first_channel, slice_.end_channel):
                active[channel] = True
        elif load > 0:
            # Unequal loads differ by at least 1 / 512**2, so the draw reorders only ties.
            priority[slice_index] = load + 1e-6 * uniform(group_keys[slice_.group], slice_index)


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
