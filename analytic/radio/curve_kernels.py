"""A link curve as kernels read it. Its loops stand apart from Shannon's, which use SIMD."""

import math
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, Records
from analytic.core.jit import inlined, inner, kernel
from analytic.radio.rate_model import KNOT, RateModel
from analytic.scenario.link_curves import curve_points
from analytic.scenario.schema import Radio


def curve_knots(radio: Radio) -> Records:
    """Empty if the scenario has no link curve."""
    if radio.link_curve is None:
        return np.zeros(0, KNOT)
    sinr_db, bits = np.array(curve_points(radio.link_curve)).T
    knots = np.zeros(len(bits), KNOT)
    knots["log_sinr"] = log_sinr = sinr_db * (np.log(10) / 10)
    knots["nats"] = bits * np.log(2)
    knots["slope"][:-1] = np.diff(knots["nats"]) / np.diff(log_sinr).clip(1e-300)
    even_steps = np.linspace(log_sinr[0], log_sinr[-1], len(knots))
    knots["search_from"] = np.searchsorted(log_sinr, even_steps, "right") - 1
    return knots


@inlined
def nats_on_curve(curve: Records, inverse_sinr: Any) -> float:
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


@inner
def seconds_on_curve(
    rate_model: RateModel,
    slice_: Any,
    points: tuple[int, int],
    inverse_sinr: Any,
    first_gain: int,
    power: np.float32,
) -> np.float32:
    """The weighted time per nat at some of a slice's points, with one more interferer's power.

    Args:
        points: The first of them, at which `inverse_sinr` begins, and their number.
    """
    (first, count), curve = points, rate_model.curve
    weights = rate_model.points[slice_.first_point + first :]
    losses, gains = weights[slice_.point_count :], rate_model.points[first_gain + first :]
    seconds, noise = 0.0, np.float32(slice_.noise_to_signal)
    for point in range(count):
        # Rounding must not take away more than the interference that was there.
        flipped = max(inverse_sinr[point] + power * gains[point], noise * losses[point])
        seconds += weights[point] / nats_on_curve(curve, flipped)
    return np.float32(seconds)


@kernel
def to_seconds_on_curve(curve: Records, interference: FloatArray, noise: FloatArray) -> None:
    """Replace each pattern's interference with the time that it takes to send a nat per hertz."""
    for row in interference:
        for point in range(len(row)):
            row[point] = 1 / nats_on_curve(curve, noise[point] + row[point])
