"""Sixteen float32 as one value, so that a kernel keeps a short sum of rows in registers.

Numba's own loops over so few numbers make a mean-field agent's decision two to three times as slow.
"""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from analytic.core import intrinsics  # As a module, so that an edit of it outdates cached code.
from analytic.core.arrays import FloatArray
from analytic.core.intrinsics import instructions

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FLOATS = intrinsics.flat(types.float32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ranslice_lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned_zeros(shape: tuple[int, ...]) -> FloatArray:
    """Lanes that straddle two cache lines take twice as long to load."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES, np.float32)
    return spare[-spare.ctypes.data // spare.itemsize % LANES :][:size].reshape(shape)


def _place(builder: ir.IRBuilder, array: ir.Value, first: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(array, [first]), _VECTOR.as_pointer())


@instructions(_LANES())
def zeros(_: ir.IRBuilder) -> ir.Value:
    return _VECTOR(None)


@instructions(_LANES())
def ones(_: ir.IRBuilder) -> ir.Value:
    return _VECTOR([1.0] * LANES)


@instructions(_LANES(_FLOATS, types.int64))
def load(builder: ir.IRBuilder, array: ir.Value, first: ir.Value) -> ir.Value:
    return builder.load(_place(builder, array, first), align=4)


@instructions(types.none(_FLOATS, types.int64, _LANES))
def store(builder: ir.IRBuilder, array: ir.Value, first: ir.Value, lanes: ir.Value) -> None:
    builder.store(lanes, _place(builder, array, first), align=4)


@instructions(_LANES(_LANES, types.float32, _LANES))
def add_scaled(
    builder: ir.IRBuilder, base: ir.Value, factor: ir.Value, lanes: ir.Value
) -> ir.Value:
    """`base + factor * lanes`, in one step where the processor has one."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
    return builder.call(fused, [intrinsics.spread(builder, factor, _VECTOR), lanes, base])


@instructions(_LANES(_LANES, _LANES))
def multiply(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    return builder.fmul(first, second)


@instructions(_LANES(_LANES, _LANES))
def divide(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    """It may be off in the last digit, which makes it several times as fast."""
    return builder.fdiv(first, second, flags=("fast",))


@instructions(types.float32(_LANES))
def total(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
    places = ir.VectorType(ir.IntType(32), LANES)
    for half in (8, 4, 2, 1):
        turned = places([(lane + half) % LANES for lane in range(LANES)])
        lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, turned))
    return builder.extract_element(lanes, ir.IntType(32)(0))
