"""Sixteen float32 as one value, so that a kernel keeps a short sum of rows in registers.

Numba's own loops over so few numbers make a mean-field agent's decision two to three times as slow.
Arrays must be flat, contiguous float32. No bound is checked.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from analytic.core.arrays import FloatArray

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ranslice_lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned_zeros(shape: tuple[int, ...]) -> FloatArray:
    """Lanes that straddle two cache lines take twice as long to load."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES, np.float32)
    return spare[-spare.ctypes.data // spare.itemsize % LANES :][:size].reshape(shape)


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float32, 1, "C")


@intrinsic
def zero_lanes(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def load_lanes(_: Any, array: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, *rest: Any) -> Any:
        return builder.load(_place(context, builder, *rest), align=4)

    return (_LANES(array, types.int64), generate) if _is_flat(array) else None


@intrinsic
def store_lanes(_: Any, array: Any, first: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _place(context, builder, signature, arguments), align=4)

    return (types.none(array, types.int64, _LANES), generate) if _is_flat(array) else None


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """`total + factor * lanes`, in one step where the processor has one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, lanes = arguments
        one = builder.insert_element(_VECTOR(None), factor, ir.IntType(32)(0))
        spread = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
        return builder.call(fused, [spread, lanes, total])

    return _LANES(_LANES, types.float32, _LANES), generate


@intrinsic
def one_lanes(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR([1.0] * LANES)


@intrinsic
def multiply_lanes(_: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, arguments: builder.fmul(*arguments)


@intrinsic
def divide_lanes(_: Any, first: Any, second: Any) -> Any:
    """It may be off in the last digit, which makes it several times as fast."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments, flags=("fast",))

    return _LANES(_LANES, _LANES), generate


@intrinsic
def sum_lanes(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (total,), places = arguments, ir.VectorType(ir.IntType(32), LANES)
        for half in (8, 4, 2, 1):
            turned = places([(lane + half) % LANES for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, turned))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(_LANES), generate
