"""Array types, and the rows that kernels read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Records = NDArray[Any]
# In a kernel, a whole number of any width.
Index = int | np.integer[Any]


def record_type(**fields: type) -> np.dtype[Any]:
    """A row type for kernels. One array of rows costs a call far less than an array per field."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
