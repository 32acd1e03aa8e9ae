"""Flow sizes from any of scipy's distributions, as a table that a kernel reads."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray

# Bins are even in the root of an exponential draw. So none holds over 0.06% of the flows, and the
# last begins at one flow in 10^11.
SIZE_BINS, BINS_PER_ROOT = 8_192, 8_192 / 5
# The share of flows above each bin's edges, and above its middle.
_ABOVE = np.exp(-((np.arange(2 * SIZE_BINS + 1) / 2 / BINS_PER_ROOT) ** 2))
_MEAN_TOLERANCE = 0.01
# A discrete distribution is listed if this many values hold all but that share of its flows.
_MOST_VALUES, _UNLISTED_SHARE = 2**20, 1e-6


def is_distribution(value: object) -> bool:
    return hasattr(value, "isf") or hasattr(value, "iccdf")


@lru_cache(maxsize=16)
def size_table(distribution: Any) -> FloatArray:
    """The size in each bin, over the mean size."""
    try:
        mean = float(distribution.mean())
    except (TypeError, ValueError) as error:
        raise InputError(
            f"flow_sizes needs one distribution with its parameters, as in gamma(2): {error}"
        ) from error
    if not distribution.cdf(0) == 0:
        raise InputError("flow_sizes: the distribution must be valid, and give only sizes above 0.")
    sizes = _quantiles(distribution, _ABOVE[1::2]) if mean < np.inf else np.zeros(SIZE_BINS)
    tabulated = sizes @ -np.diff(_ABOVE[::2])
    if not math.isclose(tabulated, mean, rel_tol=_MEAN_TOLERANCE):
        raise InputError("flow_sizes: the tail is so heavy that no run would show a mean size.")
    return np.maximum(sizes / tabulated, 1e-12)


def check_tail(sizes: object, cv: float, flows: int) -> None:
    """If the largest 30 flows hold over 4% of the bits, a score errs beyond its interval."""
    held, normal = 0.0, NormalDist()
    if is_distribution(sizes):
        held = size_table(sizes) @ (-np.diff(_ABOVE[::2]) * (_ABOVE[1::2] < 30 / flows))
    elif sizes == "lognormal":
        held = normal.cdf(math.sqrt(math.log1p(cv**2)) + normal.inv_cdf(30 / flows))
    if held > 0.04:
        raise InputError(f"flow_sizes: {flows:,} flows cannot show so heavy a tail. Give more.")


def _quantiles(distribution: Any, shares_above: FloatArray) -> FloatArray:
    """Far into a discrete tail, such as that of zipf, scipy's own search fails or never ends."""
    (least, most), is_classic = distribution.support(), hasattr(distribution, "isf")
    if is_classic and hasattr(distribution, "pmf") and np.isfinite(least) and most == np.inf:
        values = least + np.arange(_MOST_VALUES)
        if (below := distribution.pmf(values).cumsum())[-1] > 1 - _UNLISTED_SHARE:
            return values[below.searchsorted(np.minimum(1 - shares_above, below[-1]))]
    return (distribution.isf if is_classic else distribution.iccdf)(shares_above)
