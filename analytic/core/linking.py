"""A numba pipeline for functions that only kernels call.

Numba optimises each function and makes machine code of it, and then does both again in every
caller. Leaving the first round out gives the same kernels in far less time. That takes private
parts of numba, so it is tried on a small function first, and left out if it fails there.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typeconv import Conversion
from numba.extending import lower_cast, models, register_model


def link_only(function: Any, **options: Any) -> Any:
    """As `numba.njit`, but Python cannot call the result."""
    return _dispatcher(function, _LinkOnlyIfPossible, options)


@cache
def can_link_only() -> bool:
    """Asked only once something must be compiled, so it costs nothing with cached kernels."""
    try:
        doubled = _dispatcher(lambda number: 2 * number, _LinkOnlyCompiler, {})
        return bool(numba.njit(lambda number: doubled(number) + 1)(20) == 41)
    except Exception:
        return False


def _dispatcher(function: Any, pipeline: type, options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(pipeline_class=pipeline, **options)(function)

    def refuse(*_: Any) -> None:
        raise TypeError(f"Only kernels can call {function.__name__}.")

    with suppress(AttributeError):
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda kinds, named: template(
            tuple(map(_as_passed, kinds)), named
        )
        dispatcher._compile_for_args = refuse
        dispatcher._insert = lambda *_: None
    return dispatcher


def _as_passed(kind: types.Type) -> types.Type:
    if type(kind) is types.NamedTuple:
        return _Whole(kind.types, kind.instance_class)
    # Or a constant argument, such as a loop's first 0, would have a function compiled once more.
    return types.unliteral(kind)


class _Whole(types.NamedTuple):
    """A named tuple as one argument. Numba would pass some fifty, which is slow to compile."""

    def can_convert_from(self, context: object, other: types.Type) -> Conversion | None:
        return Conversion.exact if _as_passed(other) == self else None


@register_model(_Whole)
class _WholeModel(models.TupleModel):
    def get_argument_type(self) -> object:
        return self.get_value_type()

    def as_argument(self, builder: object, value: object) -> object:
        return value

    from_argument = as_argument


@lower_cast(types.NamedTuple, _Whole)
def _unchanged(context: object, builder: object, old: object, new: object, value: object) -> object:
    return value


class _LinkOnlyCompiler(Compiler):
    def define_pipelines(self) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkOnlyLibrary(codegen, self.state.func_id.func_qualname)
        self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


class _LinkOnlyIfPossible(_LinkOnlyCompiler):
    def define_pipelines(self) -> Any:
        return (_LinkOnlyCompiler if can_link_only() else Compiler).define_pipelines(self)


class _LinkOnlyLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)


class _WithoutEnvironments:
    """Only code that makes Python objects needs an environment, and there is no address to set."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass
