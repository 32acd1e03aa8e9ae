"""Kernels that give rates as channels are switched on or off, one at a time.

Each channel with no table keeps a row of its inverse SINRs. A trial then adds one interferer to the
row, where a fresh rate would add them all.
"""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, Index
from analytic.core.intrinsics import log1p_float32, stack_floats
from analytic.core.jit import inlined, inner, inner_vectorised
from analytic.network.radio.rate_kernels import (
    background_activity,
    fill_inverse_sinr,
    rate_table_row,
    seconds_on_curve,
    tabulated_rate_mbps,
)
from analytic.network.radio.rate_model import POINT_BLOCK, RateModel


def new_rows(rate_model: RateModel) -> FloatArray:
    return np.empty((len(rate_model.channels), rate_model.slices["point_count"].max()), np.float32)


@inlined
def start_row(rate_model: RateModel, channel: int, active: BoolArray, rows: FloatArray) -> None:
    entry = rate_model.channels[channel]
    if entry.first_rate < 0:
        background = background_activity(rate_model, channel, active)
        for block in range(0, rate_model.slices[entry.slice].point_count, POINT_BLOCK):
            fill_inverse_sinr(rate_model, channel, active, background, block, rows[channel, block:])


@inlined
def running_rate_mbps(
    rate_model: RateModel, channel: int, active: BoolArray, rows: FloatArray
) -> float:
    if rate_model.channels[channel].first_rate >= 0:
        return tabulated_rate_mbps(rate_model, channel, active)
    slice_ = rate_model.slices[rate_model.channels[channel].slice]
    return _rate_mbps(rate_model, slice_, rows[channel], np.int32(0), np.float32(0))


@inlined
def trial_rate_mbps(
    rate_model: RateModel, overlap: np.record, active: BoolArray, rows: FloatArray
) -> float:
    """The rate of the channel in `overlap`, whose row lacks the switch of that list's owner."""
    entry, back = rate_model.channels[overlap.channel], rate_model.overlaps[overlap.mirror]
    if entry.first_rate >= 0:
        return tabulated_rate_mbps(rate_model, overlap.channel, active)
    row, power = rows[overlap.channel], _added_power(back, active)
    return _rate_mbps(rate_model, rate_model.slices[entry.slice], row, back.first_gain, power)


@inner_vectorised
def update_row(
    rate_model: RateModel, overlap: np.record, active: BoolArray, rows: FloatArray
) -> None:
    """Take that switch into the row."""
    entry, back = rate_model.channels[overlap.channel], rate_model.overlaps[overlap.mirror]
    if entry.first_rate < 0:
        row, gains = rows[overlap.channel], rate_model.points[back.first_gain :]
        power = _added_power(back, active)
        for point in range(rate_model.slices[entry.slice].point_count):
            row[point] += power * gains[point]


@inlined
def _added_power(overlap: np.record, active: BoolArray) -> np.float32:
    return np.float32(overlap.relative_power * (2 * active[overlap.channel] - 1))


@inner_vectorised
def _rate_mbps(
    rate_model: RateModel, slice_: np.record, row: FloatArray, first_gain: Index, power: np.float32
) -> float:
    if len(rate_model.curve):
        points = 0, slice_.point_count
        seconds = seconds_on_curve(rate_model, slice_, points, row, first_gain, power)
        return min(slice_.mbps_per_nat / seconds, slice_.clear_rate_mbps)
    noise, efficiency = np.float32(slice_.noise_to_signal), np.float32(slice_.sinr_efficiency)
    weights, gains = rate_model.points[slice_.first_point :], rate_model.points[first_gain:]
    losses, seconds_per_nat = weights[slice_.point_count :], np.float32(0)
    for point in range(slice_.point_count):
        # Rounding must not take away more than the interference that was there.
        inverse_sinr = max(row[point] + power * gains[point], noise * losses[point])
        seconds_per_nat += weights[point] / log1p_float32(efficiency / inverse_sinr)
    return min(slice_.mbps_per_nat / seconds_per_nat, slice_.clear_rate_mbps)


@inner
def flipped_rates_mbps(
    rate_model: RateModel,
    channel: int,
    active: BoolArray,
    wanted: BoolArray,
    rates_mbps: FloatArray,
) -> None:
    """Write a rate for each of the channel's overlaps whose other channel is `wanted`."""
    entry = rate_model.channels[channel]
    count = entry.end_overlap - entry.first_overlap
    if entry.first_rate >= 0:
        row = rate_table_row(rate_model, channel, active)
        for bit in range(count):
            rates_mbps[bit] = rate_model.rates_mbps[entry.first_rate + (row ^ (1 << bit))]
        return
    slice_ = rate_model.slices[entry.slice]
    for index in range(count):
        rates_mbps[index] = 0.0
    _add_seconds_per_nat(rate_model, channel, active, wanted, rates_mbps)
    for index in range(count):
        rates_mbps[index] = min(slice_.mbps_per_nat / rates_mbps[index], slice_.clear_rate_mbps)


@inner_vectorised
def _add_seconds_per_nat(
    rate_model: RateModel, channel: int, active: BoolArray, wanted: BoolArray, seconds: FloatArray
) -> None:
    """The sum over the interferers is taken once, and each of them is then added or taken out."""
    entry = rate_model.channels[channel]
    slice_ = rate_model.slices[entry.slice]
    noise, efficiency = np.float32(slice_.noise_to_signal), np.float32(slice_.sinr_efficiency)
    inverse_sinr = stack_floats(POINT_BLOCK)
    background = background_activity(rate_model, channel, active)
    overlaps = rate_model.overlaps[entry.first_overlap : entry.end_overlap]
    for block in range(0, slice_.point_count, POINT_BLOCK):
        fill_inverse_sinr(rate_model, channel, active, background, block, inverse_sinr)
        weights = rate_model.points[slice_.first_point + block :]
        losses = weights[slice_.point_count :]
        for index, overlap in enumerate(overlaps):
            if wanted[overlap.channel]:
                power = np.float32(overlap.relative_power * (1 - 2 * active[overlap.channel]))
                if len(rate_model.curve):
                    points = block, POINT_BLOCK
                    seconds[index] += seconds_on_curve(
                        rate_model, slice_, points, inverse_sinr, overlap.first_gain, power
                    )
                    continue
                gains, total = rate_model.points[overlap.first_gain + block :], np.float32(0)
                for point in range(POINT_BLOCK):
                    # Rounding must not take away more than the interference that was there.
                    flipped = max(inverse_sinr[point] + power * gains[point], noise * losses[point])
                    total += weights[point] / log1p_float32(efficiency / flipped)
                seconds[index] += total
