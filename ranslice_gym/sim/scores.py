"""The checks on a policy's scores that kernels leave out."""

import math
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError
from analytic.core.jit import kernel


def as_scores(
    scores: Any, shape: tuple[int, ...], source: str, each: str = "one score per channel"
) -> FloatArray:
    """Scores as kernels take them. The caller looks for NaN, which a kernel does faster."""
    try:
        array = np.ascontiguousarray(scores, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{source} must be an array of numbers, of shape {shape}.") from None
    if array.shape != shape:
        raise InputError(f"{source} must have shape {shape}, with {each}, not {np.shape(scores)}.")
    return array


@kernel
def has_nan(scores: FloatArray) -> bool:
    found = False
    for score in scores.flat:
        found |= math.isnan(score)
    return found


def nan_error(source: str) -> InputError:
    return InputError(f"{source} holds NaN. Every channel needs a score.")
