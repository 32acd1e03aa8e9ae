"""Kernels for a search that switches channels one at a time.

Each channel with no table keeps a row of its inverse SINRs. A trial then adds one interferer to the
row, where a fresh rate would add them all.
"""

from typing import Any

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.intrinsics import log1p_float32
from analytic.core.jit import inlined, inner_vectorised
from analytic.radio.curve_kernels import seconds_on_curve
from analytic.radio.rate_kernels import background_activity, fill_inverse_sinr, tabulated_rate_mbps
from analytic.radio.rate_model import POINT_BLOCK, RateModel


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
    rate_model: RateModel, overlap: Any, active: BoolArray, rows: FloatArray
) -> float:
    """The rate of the channel in `overlap`, whose row lacks the switch of that list's owner."""
    entry, back = rate_model.channels[overlap.channel], rate_model.overlaps[overlap.mirror]
    if entry.first_rate >= 0:
        return tabulated_rate_mbps(rate_model, overlap.channel, active)
    row, power = rows[overlap.channel], _added_power(back, active)
    return _rate_mbps(rate_model, rate_model.slices[entry.slice], row, back.first_gain, power)


@inner_vectorised
def update_row(rate_model: RateModel, overlap: Any, active: BoolArray, rows: FloatArray) -> None:
    """Take that switch into the row."""
    entry, back = rate_model.channels[overlap.channel], rate_model.overlaps[overlap.mirror]
    if entry.first_rate < 0:
        row, gains = rows[overlap.channel], rate_model.points[back.first_gain :]
        power = _added_power(back, active)
        for point in range(rate_model.slices[entry.slice].point_count):
            row[point] += power * gains[point]


@inlined
def _added_power(overlap: Any, active: BoolArray) -> np.float32:
    return np.float32(overlap.relative_power * (2 * active[overlap.channel] - 1))


@inner_vectorised
def _rate_mbps(
    rate_model: RateModel, slice_: Any, row: FloatArray, first_gain: Any, power: np.float32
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
