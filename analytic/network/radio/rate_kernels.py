"""From noise and interference to rates: for a set of active channels, or as one is switched."""

import math
from typing import TypeVar

import numpy as np
from numba.extending import register_jitable

from analytic.core.arrays import BoolArray, FloatArray, Index, IntArray, Records
from analytic.core.intrinsics import log1p_float32, stack_floats
from analytic.core.jit import inlined, inner, inner_vectorised, kernel
from analytic.network.radio.rate_model import KNOT, POINT_BLOCK, RateModel
from analytic.network.scenario.link_curves import curve_points
from analytic.network.scenario.schema import Radio

_Values = TypeVar("_Values", float, FloatArray)
# Whether each channel transmits, or the fraction of its power that it sends.
_Activity = BoolArray | FloatArray
_USUAL_SINR_EFFICIENCY = Radio().sinr_efficiency


def noise_to_signal(radio: Radio, power_dbm: float) -> float:
    """Noise over signal 1 km from a base station. Both grow with the width, so it cancels."""
    density_dbm_per_hz = power_dbm - 10 * np.log10(radio.power_bandwidth_mhz * 1e6)
    signal_dbm_per_hz = density_dbm_per_hz - radio.path_loss_db_at_1km
    return 10 ** ((radio.noise_dbm_per_hz + radio.noise_rise_db - signal_dbm_per_hz) / 10)


def seconds_and_slope(radio: Radio, inverse_sinr: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The time to send a nat per hertz, but for eta_1, and its derivative by the inverse SINR.

    It ranks interferers, so it is always Shannon's: a link curve has no slope on its flat parts.
    """
    efficiency = radio.sinr_efficiency if radio.link_curve is None else _USUAL_SINR_EFFICIENCY
    seconds = 1 / np.log1p(efficiency / inverse_sinr)
    return seconds, seconds**2 * efficiency / (inverse_sinr * (inverse_sinr + efficiency))


def mbps_per_nat(radio: Radio, width_mhz: float) -> float:
    """A link curve already holds every overhead."""
    useful_mhz = width_mhz * (radio.downlink_share or 1) * (radio.efficiency_factor or 1)
    return (radio.bandwidth_efficiency if radio.link_curve is None else 1) * useful_mhz / np.log(2)


def mean_rate_mbps(
    radio: Radio, width_mhz: float, inverse_sinr: FloatArray, weights: FloatArray
) -> FloatArray:
    """The harmonic mean over locations of C = eta_1 w log2(1 + eta_2 SINR), or the curve's.

    Args:
        inverse_sinr: Noise and interference over signal, shape (..., points).
        weights: The share of users at each point, shape (points,).
    """
    if radio.link_curve is None:
        nats = np.log1p(radio.sinr_efficiency / inverse_sinr)
    else:
        sinr_db, bits = np.array(curve_points(radio.link_curve, radio.layers)).T
        nats = np.interp(-10 * np.log10(inverse_sinr), sinr_db, bits * np.log(2))
    return mbps_per_nat(radio, width_mhz) / ((1 / nats) @ weights)


@register_jitable(error_model="numpy")
def loss_ratio(distance_m: _Values, reference_m: _Values | float, exponent: float) -> _Values:
    """The loss at one distance over that at another, for numbers or arrays."""
    return (distance_m / reference_m) ** exponent


def curve_knots(radio: Radio) -> Records:
    """Empty if the scenario has no link curve."""
    if radio.link_curve is None:
        return np.zeros(0, KNOT)
    sinr_db, bits = np.array(curve_points(radio.link_curve, radio.layers)).T
    knots = np.zeros(len(bits), KNOT)
    knots["log_sinr"] = log_sinr = sinr_db * (np.log(10) / 10)
    knots["nats"] = bits * np.log(2)
    knots["slope"][:-1] = np.diff(knots["nats"]) / np.diff(log_sinr).clip(1e-300)
    even_steps = np.linspace(log_sinr[0], log_sinr[-1], len(knots))
    knots["search_from"] = np.searchsorted(log_sinr, even_steps, "right") - 1
    return knots


@inlined
def nats_on_curve(curve: Records, inverse_sinr: float) -> float:
    """Nats per second per hertz, along straight lines in dB and flat past the ends."""
    log_sinr, last = -math.log(inverse_sinr), len(curve) - 1
    lowest, highest = curve[0].log_sinr, curve[last].log_sinr
    if not log_sinr > lowest:
        return curve[0].nats
    if log_sinr >= highest:
        return curve[last].nats
    index = curve[int((log_sinr - lowest) * (last / (highest - lowest)))].search_from
    while index < last and curve[index + 1].log_sinr < log_sinr:
        index += 1
    return curve[index].nats + curve[index].slope * (log_sinr - curve[index].log_sinr)


@inner_vectorised
def _seconds_by_ramps(curve: Records, inverse_sinr: FloatArray, weights: FloatArray) -> np.float32:
    """At a block of points. `inverse_sinr` gives way to the logarithm of the SINR."""
    log_sinr, nats, seconds = inverse_sinr, stack_floats(POINT_BLOCK), np.float32(0)
    for point in range(POINT_BLOCK):
        # Scaled up, so that the 1 that log1p adds is lost.
        scaled = log1p_float32(np.float32(1e9) / inverse_sinr[point])
        log_sinr[point], nats[point] = scaled - np.float32(math.log(1e9)), curve[0].nats
    for index in range(len(curve) - 1):
        low, slope = np.float32(curve[index].log_sinr), np.float32(curve[index].slope)
        width = np.float32(curve[index + 1].log_sinr - curve[index].log_sinr)
        for point in range(POINT_BLOCK):
            nats[point] += slope * min(max(log_sinr[point] - low, np.float32(0)), width)
    for point in range(POINT_BLOCK):
        seconds += weights[point] / nats[point]
    return seconds


@inner
def seconds_on_curve(
    rate_model: RateModel,
    slice_: np.record,
    points: tuple[int, int],
    inverse_sinr: FloatArray,
    first_gain: Index,
    power: np.float32,
) -> np.float32:
    """The weighted time per nat at some of a slice's points, with one more interferer's power.

    Args:
        points: The first of them, at which `inverse_sinr` begins, and their number.
    """
    (first, count), curve = points, rate_model.curve[slice_.first_knot : slice_.end_knot]
    weights = rate_model.points[slice_.first_point + first :]
    losses, gains = weights[slice_.point_count :], rate_model.points[first_gain + first :]
    seconds, noise = 0.0, np.float32(slice_.noise_to_signal)
    flipped = stack_floats(POINT_BLOCK)
    for block in range(0, count, POINT_BLOCK):
        for point in range(POINT_BLOCK):
            at = np.uint32(block + point)
            # Rounding must not take away more than the interference that was there.
            flipped[point] = max(inverse_sinr[at] + power * gains[at], noise * losses[at])
        if slice_.adds_ramps:
            seconds += np.float64(_seconds_by_ramps(curve, flipped, weights[block:]))
            continue
        for point in range(POINT_BLOCK):
            seconds += weights[block + point] / nats_on_curve(curve, flipped[point])
    return np.float32(seconds)


@inlined
def channel_rate_mbps(rate_model: RateModel, channel: Index, active: BoolArray) -> float:
    """The rate that `channel` has, or would have, while the channels in `active` transmit."""
    if rate_model.channels[channel].first_rate < 0:
        return integrated_rate_mbps(rate_model, np.int64(channel), active)
    return tabulated_rate_mbps(rate_model, channel, active)


@inlined
def tabulated_rate_mbps(rate_model: RateModel, channel: Index, active: BoolArray) -> float:
    row = rate_model.channels[channel].first_rate + rate_table_row(rate_model, channel, active)
    return rate_model.rates_mbps[np.uint32(row)]


@inlined
def rate_table_row(rate_model: RateModel, channel: Index, active: BoolArray) -> int:
    entry, pattern = rate_model.channels[channel], 0
    # A while loop, since the compiler would spend more on unrolling it than its few turns take.
    index = np.int64(entry.end_overlap)
    while index > entry.first_overlap:
        index -= 1
        pattern = 2 * pattern + active[rate_model.overlaps[np.uint32(index)].channel]
    return pattern


@inner_vectorised
def background_activity(rate_model: RateModel, channel: Index, active: _Activity) -> np.float32:
    """The share of the channel's background interference that transmits."""
    entry = rate_model.channels[channel]
    shares = rate_model.points[rate_model.slices[entry.slice].first_background_share :]
    activity = np.float32(0)
    for other in rate_model.background[entry.first_background : entry.end_background]:
        activity += np.float32(active[other.channel]) * other.overlap * shares[other.cell]
    return activity


@inner_vectorised
def fill_inverse_sinr(
    rate_model: RateModel,
    channel: Index,
    active: _Activity,
    background: np.float32,
    block: int,
    inverse_sinr: FloatArray,
) -> bool:
    """At a block of the quadrature's points. Returns whether anything interferes."""
    entry = rate_model.channels[channel]
    slice_ = rate_model.slices[entry.slice]
    noise = np.float32(slice_.noise_to_signal)
    losses = rate_model.points[slice_.first_point + slice_.point_count + block :]
    for point in range(POINT_BLOCK):
        inverse_sinr[point] = noise * losses[point]
    is_interfered = bool(background > 0)
    if is_interfered:
        gains = rate_model.points[slice_.first_background_gain + block :]
        for point in range(POINT_BLOCK):
            inverse_sinr[point] += background * gains[point]
    for index in range(entry.first_overlap, entry.end_overlap):
        overlap = rate_model.overlaps[index]
        if active[overlap.channel]:
            is_interfered = True
            power = np.float32(overlap.relative_power * active[overlap.channel])
            gains = rate_model.points[overlap.first_gain + block :]
            for point in range(POINT_BLOCK):
                inverse_sinr[point] += power * gains[point]
    return is_interfered


@inner_vectorised
def integrated_rate_mbps(rate_model: RateModel, channel: Index, active: _Activity) -> float:
    slice_ = rate_model.slices[rate_model.channels[channel].slice]
    efficiency, inverse_sinr = np.float32(slice_.sinr_efficiency), stack_floats(POINT_BLOCK)
    seconds_per_nat, background = np.float32(0), background_activity(rate_model, channel, active)
    for block in range(0, slice_.point_count, POINT_BLOCK):
        if not fill_inverse_sinr(rate_model, channel, active, background, block, inverse_sinr):
            return slice_.clear_rate_mbps
        if slice_.end_knot:
            points, none = (block, POINT_BLOCK), np.float32(0)
            seconds_per_nat += seconds_on_curve(rate_model, slice_, points, inverse_sinr, 0, none)
            continue
        weights = rate_model.points[slice_.first_point + block :]
        for point in range(POINT_BLOCK):
            seconds_per_nat += weights[point] / log1p_float32(efficiency / inverse_sinr[point])
    return min(slice_.mbps_per_nat / seconds_per_nat, slice_.clear_rate_mbps)


@kernel
def location_rate_mbps(
    rate_model: RateModel, channel: Index, active: _Activity, location: Index
) -> float:
    """The rate of `channel` for a user at one location."""
    entry, user = rate_model.channels[channel], rate_model.locations[location]
    slice_ = rate_model.slices[entry.slice]
    inverse_sinr = slice_.noise_to_signal * user.relative_loss
    if entry.end_background:
        gain = rate_model.points[slice_.first_background_gain + location - slice_.first_location]
        inverse_sinr += background_activity(rate_model, channel, active) * gain
    for index in range(entry.first_overlap, entry.end_overlap):
        overlap = rate_model.overlaps[index]
        if active[overlap.channel]:
            gain_there = location_gain(rate_model, slice_, overlap, location)
            inverse_sinr += overlap.relative_power * gain_there
    return rate_at_mbps(rate_model, slice_, inverse_sinr)


@inlined
def rate_at_mbps(rate_model: RateModel, slice_: np.record, inverse_sinr: float) -> float:
    if slice_.end_knot:
        curve = rate_model.curve[slice_.first_knot : slice_.end_knot]
        return slice_.mbps_per_nat * nats_on_curve(curve, inverse_sinr)
    return slice_.mbps_per_nat * math.log1p(slice_.sinr_efficiency / inverse_sinr)


@inlined
def location_gain(
    rate_model: RateModel, slice_: np.record, overlap: np.record, location: Index
) -> float:
    if slice_.gain_exponent == 0:
        return rate_model.points[overlap.first_gain + location - slice_.first_location]
    # Stored, the gains of a large grid's fine quadrature would take gigabytes.
    point_m = rate_model.locations[location].point_m
    return loss_ratio(abs(point_m), abs(point_m - overlap.link), slice_.gain_exponent)


@kernel
def add_interference(
    rate_model: RateModel, channel: int, activity: FloatArray, inverse_sinr: FloatArray
) -> None:
    """Add the mean interference at each location, if each channel is on that share of the time."""
    entry = rate_model.channels[channel]
    slice_ = rate_model.slices[entry.slice]
    for overlap in rate_model.overlaps[entry.first_overlap : entry.end_overlap]:
        power = overlap.relative_power * activity[overlap.channel]
        for location in range(slice_.first_location, slice_.end_location):
            gain = location_gain(rate_model, slice_, overlap, location)
            inverse_sinr[location - slice_.first_location] += power * gain
    if entry.end_background:
        background = background_activity(rate_model, channel, activity)
        for point in range(slice_.end_location - slice_.first_location):
            at_full_load = rate_model.points[slice_.first_background_gain + point]
            inverse_sinr[point] += background * at_full_load


@kernel
def fill_service_rates(rate_model: RateModel, active: BoolArray, rates: FloatArray) -> None:
    """M_s by state, in flows per second: the active channels' total rate over the flow size."""
    for state in range(len(active)):
        for index, slice_ in enumerate(rate_model.slices):
            total_mbps = 0.0
            for channel in range(slice_.first_channel, slice_.end_channel):
                if active[state, channel]:
                    total_mbps += channel_rate_mbps(rate_model, channel, active[state])
            rates[state, index] = total_mbps / slice_.flow_size_mbit


def channel_rates_mbps(rate_model: RateModel, channels: IntArray, active: BoolArray) -> FloatArray:
    """`channel_rate_mbps` of some channels in each state, shape (states, len(channels))."""
    rates_mbps = np.empty((len(active), len(channels)))
    _fill_channel_rates(rate_model, channels, active, rates_mbps)
    return rates_mbps


@kernel
def _fill_channel_rates(
    rate_model: RateModel, channels: IntArray, active: BoolArray, rates_mbps: FloatArray
) -> None:
    for state in range(len(active)):
        for column, channel in enumerate(channels):
            rates_mbps[state, column] = channel_rate_mbps(rate_model, channel, active[state])


def new_rows(rate_model: RateModel) -> FloatArray:
    """For a search, in which each channel with no table keeps a row of its inverse SINRs.

    A trial then adds one interferer to the row, where a fresh rate would add them all.
    """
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
    if slice_.end_knot:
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
                if slice_.end_knot:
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
