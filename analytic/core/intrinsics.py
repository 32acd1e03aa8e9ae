"""What kernels need and numba lacks: scratch space, SIMD steps, and counter-based random bits."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from analytic.core.jit import inlined, kernel

LANES = 8
_ROOT_HALF_BITS = np.int32(0x3F3504F3)


@intrinsic(prefer_literal=True)
def stack_floats(_: Any, count: Any) -> Any:
    """A pointer to `count` float32 on the calling kernel's stack. `count` must be a constant."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        float32 = context.get_data_type(types.float32)
        return cgutils.alloca_once(builder, float32, size=count.literal_value)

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


@intrinsic
def highest_lanes(_: Any, values: Any, first: Any, length: Any, count: Any) -> Any:
    """A bit for each of the `count` highest of `values[first:][:length]`, the earlier on a tie.

    `values` must be contiguous float32, and `length` from 1 to `LANES`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        first, length, count = arguments[1:]
        whole, real = ir.VectorType(ir.IntType(32), LANES), ir.VectorType(ir.FloatType(), LANES)
        lanes, last = whole(list(range(LANES))), builder.sub(length, length.type(1))

        def below(limit: Any, vector: Any) -> Any:
            return builder.icmp_signed(
                "<", vector, _spread(builder, builder.trunc(limit, ir.IntType(32)), whole)
            )

        loaded, ranks = real(None), whole(None)
        for lane in range(LANES):
            place = builder.select(
                builder.icmp_signed("<", last, last.type(lane)), last, last.type(lane)
            )
            value = builder.load(builder.gep(data, [builder.add(first, place)]))
            loaded = builder.insert_element(loaded, value, ir.IntType(32)(lane))
        loaded = builder.select(below(length, lanes), loaded, real([-np.inf] * LANES))
        for lane in range(LANES):
            other = builder.shuffle_vector(loaded, loaded, whole([lane] * LANES))
            is_later = builder.icmp_signed(">", lanes, whole([lane] * LANES))
            tied = builder.and_(builder.fcmp_ordered("==", other, loaded), is_later)
            beaten = builder.or_(builder.fcmp_ordered(">", other, loaded), tied)
            ranks = builder.add(ranks, builder.zext(beaten, whole))
        return builder.zext(builder.bitcast(below(count, ranks), ir.IntType(LANES)), length.type)

    if values.dtype != types.float32 or values.layout != "C":
        return None
    return types.int64(values, types.int64, types.int64, types.int64), generate


@intrinsic
def load_shared(_: Any, flag: Any) -> Any:
    """The first int64 of an array that another thread writes, read afresh each time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return types.int64(flag), generate


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.int64), generate


@intrinsic
def weighted_sums(_: Any, sums: Any, weights: Any, table: Any, width: Any) -> Any:
    """`sums[:LANES]` becomes the sum over k of `weights[k] * table[k * width:][:LANES]`.

    The arrays must be contiguous float64. No bound is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, weights, table = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        vector = ir.VectorType(ir.DoubleType(), LANES)
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, weights.nitems) as loop:
            weight = _spread(builder, builder.load(builder.gep(weights.data, [loop.index])), vector)
            row = builder.gep(table.data, [builder.mul(loop.index, arguments[3])])
            values = builder.load(builder.bitcast(row, vector.as_pointer()), align=8)
            builder.store(builder.fadd(builder.load(total), builder.fmul(weight, values)), total)
        builder.store(builder.load(total), builder.bitcast(sums.data, vector.as_pointer()), align=8)

    return types.none(sums, weights, table, types.int64), generate


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    one = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)


@inlined
def scramble(counter: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def derive(key: np.uint64, index: int) -> np.uint64:
    """The `index`-th key below `key`."""
    return scramble(key + np.uint64(index + 1) * STREAM_STEP)


@inlined
def uniform(key: np.uint64, index: int) -> float:
    """The `index`-th number of the stream `key`, strictly between 0 and 1."""
    return (np.int64(derive(key, index) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def draw(key: np.uint64, index: int) -> float:
    """`uniform`, for Python."""
    return uniform(key, index)
