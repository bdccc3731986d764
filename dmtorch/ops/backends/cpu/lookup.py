"""Vectors of entries from small tables, and arithmetic on the parts of each lane and across the lanes of a vector."""

from typing import Any

from llvmlite import ir
from numba.core import types

from dmtorch.ops.backends.cpu.access import gather, load
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.simd import where
from dmtorch.ops.backends.cpu.vector import FEATURES, I16, I32, INTS, LANES, Vector, call, config, intrinsic, spread

_AVX512 = LANES == 16 and "+avx512bw" in FEATURES and not config.BOUNDSCHECK
_AVX2 = LANES == 8 and "+avx2" in FEATURES and not config.BOUNDSCHECK


@intrinsic
def permute(_: Any, vector: Any, indices: Any) -> Any:
    """The lanes of `vector` that `indices` name, modulo LANES."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if vector.dtype.bitwidth == 32 and (_AVX512 or _AVX2):
            name = "llvm.x86.avx512.permvar.sf.512" if _AVX512 else "llvm.x86.avx2.permps"
            floats = builder.bitcast(values[0], ir.VectorType(ir.FloatType(), LANES))
            return builder.bitcast(call(builder, name, floats.type, floats, values[1]), values[0].type)
        result = values[0]
        for lane in map(I32, range(LANES)):
            index = builder.and_(builder.extract_element(values[1], lane), I32(LANES - 1))
            result = builder.insert_element(result, builder.extract_element(values[0], index), lane)
        return result

    return vector(vector, indices), generate


def _in_one_register(table: Any, indices: Vector) -> Vector:
    return permute(load(table, 0), indices)


def _in_two_registers(table: Any, indices: Vector) -> Vector:
    return where(indices < 8, permute(load(table, 0), indices), permute(load(table, 8), indices))


# The entries of a table of 16 values of 32 bits. A gather takes ten times as long on many processors.
look_up = inline(_in_one_register) if _AVX512 else inline(_in_two_registers) if _AVX2 else gather


@intrinsic
def min_pairs(_: Any, a: Any, b: Any) -> Any:
    """Each lane holds two uint16: the smaller low half and the smaller high half."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        halves = ir.VectorType(I16, 2 * LANES)
        first, second = (builder.bitcast(v, halves) for v in (values[0], spread(context, builder, values[1], b, INTS)))
        return builder.bitcast(builder.select(builder.icmp_unsigned("<", first, second), first, second), values[0].type)

    return INTS(a, b), generate


@intrinsic
def capped_gaps(_: Any, a: Any, b: Any, cap: Any) -> Any:
    """Each lane holds four uint8: their distances, each at most its byte of `cap`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        quarters, operands = ir.VectorType(ir.IntType(8), 4 * LANES), zip(values, signature.args, strict=True)
        first, second, most = (builder.bitcast(spread(context, builder, v, t, INTS), quarters) for v, t in operands)
        high, low = (call(builder, f"llvm.{name}.v{4 * LANES}i8", quarters, first, second) for name in ("umax", "umin"))
        gaps = call(builder, f"llvm.umin.v{4 * LANES}i8", quarters, builder.sub(high, low), most)
        return builder.bitcast(gaps, values[0].type)

    return INTS(a, b, cap), generate


def _across_lanes(operation: str) -> Any:
    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        name = f"llvm.vector.reduce.{operation}.v{LANES}i32"
        return types.int32(a), lambda context, builder, _, values: call(builder, name, I32, values[0])

    return apply


lane_sum, lane_max = _across_lanes("add"), _across_lanes("smax")  # Of a vector of integers.
