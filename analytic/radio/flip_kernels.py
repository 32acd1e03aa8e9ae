"""Kernels that give a channel's rate if any one of its interferers were switched over."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.intrinsics import log1p_float32, stack_floats
from analytic.core.jit import inner, inner_vectorised
from analytic.radio.curve_kernels import seconds_on_curve
from analytic.radio.rate_kernels import background_activity, fill_inverse_sinr, rate_table_row
from analytic.radio.rate_model import POINT_BLOCK, RateModel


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
    inverse_sinr, background = (
        stack_floats(POINT_BLOCK),
        background_activity(rate_model, channel, active),
    )
    for block in range(0, slice_.point_count, POINT_BLOCK):
        fill_inverse_sinr(rate_model, channel, active, background, block, inverse_sinr)
        weights = rate_model.points[slice_.first_point + block :]
        losses = weights[slice_.point_count :]
        for index, overlap in enumerate(
            rate_model.overlaps[entry.first_overlap : entry.end_overlap]
        ):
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
