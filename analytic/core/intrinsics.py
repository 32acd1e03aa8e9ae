"""What kernels need and numba lacks: scratch space, SIMD steps, and counter-based random bits."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from analytic.core.jit import inlined, kernel

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

    # What numba asks of an intrinsic: its signature, and what writes its instructions.
    _Typed = tuple[Signature, Callable[..., ir.Value | None]]

LANES = 8
_ROOT_HALF_BITS = np.int32(0x3F3504F3)
_STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)
_INT32 = ir.IntType(32)


def instructions(
    signature: Signature,
) -> Callable[[Callable[..., ir.Value | None]], Callable[..., Any]]:
    """Let kernels call a function that writes LLVM instructions with its first argument.

    An array comes as a pointer to its first entry. No bound is checked.
    """

    def decorate(write: Callable[..., ir.Value | None]) -> Callable[..., Any]:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, used: Signature, values: list[ir.Value]
        ) -> ir.Value | None:
            operands = (
                context.make_array(kind)(context, builder, value).data if _is_array(kind) else value
                for kind, value in zip(used.args, values, strict=True)
            )
            return write(builder, *operands)

        @wraps(write)
        def typed(typing: Context, *given: types.Type) -> _Typed | None:
            pairs = list(zip(given, signature.args, strict=True))
            if any(_is_array(b) and not typing.can_convert(a, b) for a, b in pairs):
                return None
            return signature.return_type(*(a if _is_array(b) else b for a, b in pairs)), generate

        return intrinsic(typed)

    return decorate


def _is_array(kind: types.Type) -> bool:
    return isinstance(kind, types.Array)


def flat(number: types.Type) -> types.Array:
    """The type of a contiguous array, which may be read-only."""
    return types.Array(number, 1, "C", readonly=True)


def spread(builder: ir.IRBuilder, value: ir.Value, vector: ir.VectorType) -> ir.Value:
    """The value in every lane."""
    one = builder.insert_element(vector(None), value, _INT32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT32, vector.count)(None))


@intrinsic(prefer_literal=True)
def stack_floats(_: Context, count: types.IntegerLiteral) -> _Typed:
    """A pointer to `count` float32 on the calling kernel's stack. `count` must be a constant."""

    def generate(_: BaseContext, builder: ir.IRBuilder, *__: object) -> ir.Value:
        return cgutils.alloca_once(builder, ir.FloatType(), size=count.literal_value)

    return types.CPointer(types.float32)(count), generate


@inlined
def log1p_float32(value: np.float32) -> np.float32:
    """log(1 + value) to about 1e-6, for value >= 0, with no call that would stop SIMD."""
    bits = np.float32(np.float32(1) + value).view(np.int32)
    exponent = np.int32((bits - _ROOT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    excess = value if exponent == 0 else mantissa - np.float32(1)
    ratio = excess / (np.float32(2) + excess)
    square = ratio * ratio
    twice_atanh = ratio * (np.float32(2) + square * (np.float32(2 / 3) + square * np.float32(0.41)))
    return np.float32(exponent) * np.float32(0.6931472) + twice_atanh


@instructions(types.int64(flat(types.float32), types.int64, types.int64, types.int64))
def highest_lanes(
    builder: ir.IRBuilder, values: ir.Value, first: ir.Value, length: ir.Value, count: ir.Value
) -> ir.Value:
    """A bit for each of the `count` highest of `values[first:][:length]`, the earlier on a tie.

    `length` must be from 1 to `LANES`.
    """
    whole, real = ir.VectorType(_INT32, LANES), ir.VectorType(ir.FloatType(), LANES)
    lanes, last = whole(list(range(LANES))), builder.sub(length, length.type(1))

    def below(limit: ir.Value, vector: ir.Value) -> ir.Value:
        limits = spread(builder, builder.trunc(limit, _INT32), whole)
        return builder.icmp_signed("<", vector, limits)

    loaded, ranks = real(None), whole(None)
    for lane in range(LANES):
        is_past = builder.icmp_signed("<", last, last.type(lane))
        place = builder.add(first, builder.select(is_past, last, last.type(lane)))
        value = builder.load(builder.gep(values, [place]))
        loaded = builder.insert_element(loaded, value, _INT32(lane))
    loaded = builder.select(below(length, lanes), loaded, real([-np.inf] * LANES))
    for lane in range(LANES):
        other = builder.shuffle_vector(loaded, loaded, whole([lane] * LANES))
        is_later = builder.icmp_signed(">", lanes, whole([lane] * LANES))
        tied = builder.and_(builder.fcmp_ordered("==", other, loaded), is_later)
        beaten = builder.or_(builder.fcmp_ordered(">", other, loaded), tied)
        ranks = builder.add(ranks, builder.zext(beaten, whole))
    return builder.zext(builder.bitcast(below(count, ranks), ir.IntType(LANES)), length.type)


@instructions(types.int64(flat(types.int64)))
def load_shared(builder: ir.IRBuilder, counter: ir.Value) -> ir.Value:
    """The first entry of an array that another thread writes, read afresh each time."""
    return builder.load_atomic(counter, "acquire", 8)


@instructions(types.int64(types.int64))
def trailing_zeros(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return builder.cttz(bits, cgutils.false_bit)


@instructions(types.none(*[flat(types.float64)] * 3, types.int64, types.int64))
def weighted_sums(
    builder: ir.IRBuilder,
    sums: ir.Value,
    weights: ir.Value,
    table: ir.Value,
    rows: ir.Value,
    width: ir.Value,
) -> None:
    """`sums[:LANES]` becomes the sum over k < rows of `weights[k] * table[k * width:][:LANES]`."""
    vector = ir.VectorType(ir.DoubleType(), LANES)
    total = cgutils.alloca_once_value(builder, vector(None))
    with cgutils.for_range(builder, rows) as loop:
        weight = spread(builder, builder.load(builder.gep(weights, [loop.index])), vector)
        row = builder.gep(table, [builder.mul(loop.index, width)])
        values = builder.load(builder.bitcast(row, vector.as_pointer()), align=8)
        builder.store(builder.fadd(builder.load(total), builder.fmul(weight, values)), total)
    builder.store(builder.load(total), builder.bitcast(sums, vector.as_pointer()), align=8)


@inlined
def derive(key: np.uint64, index: int) -> np.uint64:
    """The `index`-th key below `key`, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = key + np.uint64(index + 1) * _STREAM_STEP
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def uniform(key: np.uint64, index: int) -> float:
    """The `index`-th number of the stream `key`, strictly between 0 and 1."""
    return (np.int64(derive(key, index) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def draw(key: np.uint64, index: int) -> float:
    """`uniform`, for Python."""
    return uniform(key, index)
