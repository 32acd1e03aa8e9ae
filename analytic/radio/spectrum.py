"""The rate model, as pickles of earlier releases name it."""

from typing import Any

from analytic.radio.rate_model import ARRAY_TYPES, RateModel


class Spectrum:
    def __new__(cls, *arrays: Any) -> Any:
        """Its records have the same fields in the same order, under other names."""
        return RateModel(*(own.astype(kind) for own, kind in zip(arrays, ARRAY_TYPES, strict=True)))
