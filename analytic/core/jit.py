"""How kernels are compiled and cached.

No kernel allocates an array, so their arrays need no reference counts. What rests on private
parts of numba only saves time: where those differ, plain numba gives the same results.
"""

import gc
import hashlib
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

try:
    from analytic.core.linking import link_only
except (ImportError, TypeError):
    link_only = numba.njit

Function = TypeVar("Function", bound=Callable[..., Any])


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options that this numba has. It would refuse the others."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_COMMON = {"nogil": True, "error_model": "numpy"} | _if_known(_nrt=False, no_cfunc_wrapper=True)
_PACKAGES = ("analytic.", "ranslice_gym.", "policies.")
_REORDERED_SUMS = {"reassoc", "contract"}


def kernel(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls. The options are numba's."""
    # Numba checks only a kernel's own file, and would keep old code of those that it calls. It
    # names its cache files after the function, so the name takes a digest of all their sources.
    function.__qualname__ += "_" + _digest(sys.modules[function.__module__])
    # Nor does numba's cache tell code with bounds checks from code without.
    function.__qualname__ += "_checked" if getattr(numba.config, "BOUNDSCHECK", None) else ""
    try:
        compiled = numba.njit(cache=True, **_COMMON, **options)(function)
    except RuntimeError:
        # Neither the install folder nor the user's cache folder can be written.
        return numba.njit(**_COMMON, **options)(function)
    # Numba would let a full disk, or another user's file in the cache, end the program.
    with suppress(AttributeError):
        compiled._cache._guard_against_spurious_io_errors = partial(suppress, OSError)
    return compiled


def vectorised(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them use SIMD."""
    return kernel(function, fastmath=_REORDERED_SUMS)


def inlined(function: Function) -> Function:
    """A small function that is copied into the kernels that call it. Python cannot call it."""
    return inner(function, forceinline=True)


def inner(function: Function, **options: Any) -> Function:
    """A larger function that only kernels call."""
    return link_only(function, **_COMMON, **options)


def inner_vectorised(function: Function) -> Function:
    return inner(function, fastmath=_REORDERED_SUMS)


def bound_kernel(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel's code for arguments of these types. It checks none, so others would crash it."""
    code = function.compile(tuple(map(numba.typeof, arguments)))
    return code if callable(code) else function


def _digest(module: ModuleType) -> str:
    """Of all that a module's kernels are made from, so that no other edit recompiles them.

    That is its source, its constants, and the same of each module that it has kernels or named
    tuples from.
    """
    parts = [Path(file or "").read_text("utf-8") for file in (__file__, module.__file__)]
    for name, value in vars(module).items():
        if _is_constant(value) and not name.startswith("__"):
            parts.append(repr(value))
        elif (home := _home_of(value)) and home is not module:
            parts.append(_imported_digest(home))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


_imported_digest = cache(_digest)


def _is_constant(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_constant, value))
    return isinstance(value, Number | str | np.generic | np.dtype)


def _home_of(value: object) -> ModuleType | None:
    """The module of ours that a kernel could take code or a layout from, by way of this value."""
    if isinstance(value, ModuleType):
        name = "" if hasattr(value, "__path__") else value.__name__
    elif type(value).__module__.startswith("numba.") or hasattr(value, "_fields"):
        name = value.__module__
    else:
        return None
    return sys.modules[name] if name.startswith(_PACKAGES) else None


class _Notice(event.Listener):
    """Says once why nothing seems to happen. Without a logging setup, it goes to standard error.

    It also pauses the garbage collector, which would take a tenth of the time to compile.
    """

    is_given, _depth, _was_collecting = False, 0, False

    def on_start(self, started: Any) -> None:
        package = started.data["dispatcher"].py_func.__module__ or ""
        if self._depth or package.startswith(_PACKAGES):
            self._was_collecting = self._was_collecting if self._depth else gc.isenabled()
            self._depth += 1
            gc.disable()
        if self._depth and not self.is_given:
            self.is_given = True
            logging.getLogger("ranslice").warning(
                "Compiling ranslice-gym's kernels for this job. It takes seconds; they are kept."
            )

    def on_end(self, ended: Any) -> None:
        if self._depth:
            self._depth -= 1
            if not self._depth and self._was_collecting:
                gc.enable()


event.register("numba:compile", _Notice())
