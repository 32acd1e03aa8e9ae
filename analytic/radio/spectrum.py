"""The rate model, as pickles of earlier releases name it."""

from typing import Any

from analytic.radio.rate_model import ARRAY_TYPES, RateModel


class Spectrum:
    def __new__(cls, *arrays: Any) -> Any:
        """It has no curve. Its records have the same fields in order, under other names."""
        pairs = zip(arrays, ARRAY_TYPES, strict=False)
        return RateModel(*(own.astype(kind) for own, kind in pairs))
