"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function that allocates no array, so that its arrays need no reference counts."""
    return numba.njit(**_OPTIONS, _nrt=False)(function)


def inlined(function: Function) -> Function:
    """A small kernel that is copied into its callers."""
    return numba.njit(**_OPTIONS, _nrt=False, forceinline=True)(function)


def vectorised(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them use SIMD."""
    return numba.njit(**_OPTIONS, _nrt=False, fastmath={"reassoc", "contract"})(function)
