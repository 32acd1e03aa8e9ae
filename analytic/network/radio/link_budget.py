"""The rate of a channel, from the noise and interference at its users' locations."""

from typing import TypeVar

import numpy as np
from numba.extending import register_jitable

from analytic.core.arrays import FloatArray
from analytic.network.scenario.link_curves import curve_points
from analytic.network.scenario.schema import Radio

_Values = TypeVar("_Values", float, FloatArray)
_USUAL_SINR_EFFICIENCY = Radio().sinr_efficiency


def noise_to_signal(radio: Radio, power_dbm: float) -> float:
    """Noise over signal 1 km from a base station. Both grow with the width, so it cancels."""
    density_dbm_per_hz = power_dbm - 10 * np.log10(radio.power_bandwidth_mhz * 1e6)
    signal_dbm_per_hz = density_dbm_per_hz - radio.path_loss_db_at_1km
    return 10 ** ((radio.noise_dbm_per_hz + radio.noise_rise_db - signal_dbm_per_hz) / 10)


def noise_dbm(radio: Radio) -> float:
    """The noise in the bandwidth that a base station spreads its power over."""
    density_dbm_per_hz = radio.noise_dbm_per_hz + radio.noise_rise_db
    return density_dbm_per_hz + 10 * np.log10(radio.power_bandwidth_mhz * 1e6)


def seconds_and_slope(radio: Radio, inverse_sinr: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The time to send a nat per hertz, but for eta_1, and its derivative by the inverse SINR.

    It ranks interferers, so it is always Shannon's: a link curve has no slope on its flat parts.
    """
    efficiency = radio.sinr_efficiency if radio.link_curve is None else _USUAL_SINR_EFFICIENCY
    seconds = 1 / np.log1p(efficiency / inverse_sinr)
    return seconds, seconds**2 * efficiency / (inverse_sinr * (inverse_sinr + efficiency))


def mbps_per_nat(radio: Radio, width_mhz: float) -> float:
    """A link curve already holds every overhead."""
    return (radio.bandwidth_efficiency if radio.link_curve is None else 1) * width_mhz / np.log(2)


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
        sinr_db, bits = np.array(curve_points(radio.link_curve)).T
        nats = np.interp(-10 * np.log10(inverse_sinr), sinr_db, bits * np.log(2))
    return mbps_per_nat(radio, width_mhz) / ((1 / nats) @ weights)


@register_jitable(error_model="numpy")
def loss_ratio(distance_m: _Values, reference_m: _Values | float, exponent: float) -> _Values:
    """The loss at one distance over that at another, for numbers or arrays."""
    return (distance_m / reference_m) ** exponent
