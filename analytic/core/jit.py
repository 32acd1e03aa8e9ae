"""How kernels are compiled and cached.

No kernel allocates an array, so their arrays need no reference counts. What rests on private
parts of numba only saves time: where those differ, plain numba gives the same results.
"""

import hashlib
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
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
_REORDERED_SUMS = {"reassoc", "contract"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _cached(function)


def vectorised(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them use SIMD."""
    return _cached(function, fastmath=_REORDERED_SUMS)


def inlined(function: Function) -> Function:
    """A small function that is copied into the kernels that call it. Python cannot call it."""
    return _inner(function, forceinline=True)


def inner(function: Function) -> Function:
    """A larger function that only kernels call."""
    return _inner(function)


def inner_vectorised(function: Function) -> Function:
    return _inner(function, fastmath=_REORDERED_SUMS)


def bound_kernel(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel's code for arguments of these types. It checks none, so others would crash it."""
    code = function.compile(tuple(map(numba.typeof, arguments)))
    return code if callable(code) else function


def _inner(function: Function, **options: Any) -> Function:
    return link_only(function, **_COMMON, **options)


def _cached(function: Function, **options: Any) -> Function:
    # Numba checks only a kernel's own file, and would keep old code of those that it calls. It
    # names its cache files after the function, so the name takes a digest of all their sources.
    function.__qualname__ += "_" + _digest(function.__module__.partition(".")[0])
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


@cache
def _digest(package: str) -> str:
    """Of every source that a kernel of the package can call: its own tree, and `analytic`."""
    roots = {root for name in (package, "analytic") for root in sys.modules[name].__path__}
    sources = sorted(path for root in roots for path in Path(root).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


class _Notice(event.Listener):
    """Says once why nothing seems to happen. Without a logging setup, it goes to standard error."""

    is_given = False

    def on_start(self, started: Any) -> None:
        package = started.data["dispatcher"].py_func.__module__ or ""
        if not self.is_given and package.startswith(("analytic.", "ranslice_gym.", "policies.")):
            self.is_given = True
            logging.getLogger("ranslice").warning(
                "Compiling ranslice-gym's kernels for this job. It takes seconds; they are kept."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
