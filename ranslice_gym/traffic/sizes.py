"""Flow sizes from any of scipy's distributions, as a table that a kernel reads."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray

# Bins are even in the root of an exponential draw. So none holds over 0.06% of the flows, and the
# last begins at one flow in 10^11.
SIZE_BINS, BINS_PER_ROOT = 8_192, 8_192 / 5
_MEAN_TOLERANCE = 0.01


def is_distribution(value: object) -> bool:
    return hasattr(value, "isf") or hasattr(value, "iccdf")


@lru_cache(maxsize=16)
def size_table(distribution: Any) -> FloatArray:
    """The size in each bin, over the mean size."""
    shares_above = np.exp(-((np.arange(2 * SIZE_BINS + 1) / 2 / BINS_PER_ROOT) ** 2))
    quantile = distribution.isf if hasattr(distribution, "isf") else distribution.iccdf
    try:
        sizes, mean = quantile(shares_above[1::2]), float(distribution.mean())
    except (TypeError, ValueError) as error:
        raise InputError(
            f"flow_sizes needs one distribution with its parameters, as in gamma(2): {error}"
        ) from error
    if not distribution.cdf(0) == 0:
        raise InputError("flow_sizes: the distribution must give only sizes above 0.")
    tabulated = sizes @ -np.diff(shares_above[::2])
    if not math.isclose(tabulated, mean, rel_tol=_MEAN_TOLERANCE):
        raise InputError("flow_sizes: the tail is so heavy that no run would show a mean size.")
    return np.maximum(sizes / tabulated, 1e-12)
