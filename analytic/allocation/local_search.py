"""Raise the weighted sum of service rates, one slice's choice at a time."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inner, kernel
from analytic.radio.rate_model import RateModel
from analytic.radio.running_rates import (
    new_rows,
    running_rate_mbps,
    start_row,
    trial_rate_mbps,
    update_row,
)

_MAX_ROUNDS = 20


def improve_locally(
    rate_model: RateModel,
    slices: IntArray,
    flows: IntArray,
    weights: FloatArray,
    idle: bool,
    active: BoolArray,
) -> None:
    """Improve the channels of one interacting group in `active`, until no slice alone can.

    Args:
        flows, weights: Shape (states, all slices).
    """
    per_mbps = weights / rate_model.slices["flow_size_mbit"]
    rates_mbps, gains = np.empty((2, active.shape[1]))
    _improve(
        rate_model, slices, flows, per_mbps, idle, active, rates_mbps, new_rows(rate_model), gains
    )


@kernel
def _improve(
    rate_model: RateModel,
    slices: IntArray,
    flows: IntArray,
    per_mbps: FloatArray,
    idle: bool,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
    gains: FloatArray,
) -> None:
    for state in range(len(flows)):
        on, weights, scale = active[state], per_mbps[state], 0.0
        for index in slices:
            slice_ = rate_model.slices[index]
            if flows[state, index]:
                scale = max(scale, weights[index] * slice_.clear_rate_mbps)
                for channel in range(slice_.first_channel, slice_.end_channel):
                    start_row(rate_model, channel, on, rows)
                    rates_mbps[channel] = running_rate_mbps(rate_model, channel, on, rows)
        settled = 0
        for turn in range(_MAX_ROUNDS * len(slices)):
            index = slices[turn % len(slices)]
            count, least = flows[state, index], 1e-6 * scale
            dropped, added = move(
                rate_model, index, count, weights, idle, least, on, rates_mbps, rows, gains
            )
            settled = 0 if max(dropped, added) >= 0 else settled + 1
            if settled == len(slices):
                break


@inner
def move(
    rate_model: RateModel,
    slice_index: int,
    flows: int,
    weights: FloatArray,
    idle: bool,
    least_gain: float,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
    gains: FloatArray,
) -> tuple[int, int]:
    """Trade the slice's least useful channel for its most useful vacant one, if that gains.

    Under idling it may also drop or add a channel alone. Returns the two channels, each -1 if
    there is none.
    """
    slice_ = rate_model.slices[slice_index]
    if flows == 0 or (flows >= slice_.end_channel - slice_.first_channel and not idle):
        return -1, -1
    drop = add = -1
    busy = 0
    for channel in range(slice_.first_channel, slice_.end_channel):
        if active[channel]:
            gains[channel] = flip(rate_model, channel, weights, active, rates_mbps, rows, False)
            busy += 1
            drop = channel if drop < 0 or gains[channel] > gains[drop] else drop
    # A new channel only harms its neighbours, unless a link curve dips. So most trials end early.
    is_pruned = drop >= 0 and not (idle or len(rate_model.curve))
    floor = -gains[drop] if is_pruned else -np.inf
    for channel in range(slice_.first_channel, slice_.end_channel):
        if not active[channel]:
            trial = rate_model, channel, weights, active, rates_mbps, rows
            gains[channel] = flip(*trial, False, floor)
            add = channel if add < 0 or gains[channel] > gains[add] else add
    if idle:
        for channel in (drop, add if busy < flows else -1):
            if channel >= 0 and gains[channel] > least_gain:
                flip(rate_model, channel, weights, active, rates_mbps, rows, True)
                return (channel, -1) if channel == drop else (-1, channel)
    if drop < 0 or add < 0 or gains[drop] + gains[add] <= least_gain:
        return -1, -1
    # The two gains add up only if no wide channel overlaps both, so the trade is checked.
    gain = 0.0
    for channel in (drop, add):
        gain += flip(rate_model, channel, weights, active, rates_mbps, rows, True)
    if gain <= least_gain:
        for channel in (add, drop):
            flip(rate_model, channel, weights, active, rates_mbps, rows, True)
    return (drop, add) if gain > least_gain else (-1, -1)


@inner
def flip(
    rate_model: RateModel,
    channel: int,
    weights: FloatArray,
    active: BoolArray,
    rates_mbps: FloatArray,
    rows: FloatArray,
    keep: bool,
    floor: float = -np.inf,
) -> float:
    """What switching the channel over gains. Unless `keep`, it is switched back.

    It stops adding up once the sum is below `floor`.
    """
    entry = rate_model.channels[channel]
    active[channel] = not active[channel]
    if active[channel]:
        rates_mbps[channel] = running_rate_mbps(rate_model, channel, active, rows)
    gain = weights[entry.slice] * rates_mbps[channel] * (1 if active[channel] else -1)
    for overlap in rate_model.overlaps[entry.first_overlap : entry.end_overlap]:
        if gain < floor:
            break
        other = overlap.channel
        if active[other]:
            rate_mbps = trial_rate_mbps(rate_model, overlap, active, rows)
            gain += weights[rate_model.channels[other].slice] * (rate_mbps - rates_mbps[other])
            if keep:
                rates_mbps[other] = rate_mbps
        if keep:
            update_row(rate_model, overlap, active, rows)
    if not keep:
        active[channel] = not active[channel]
    return gain
