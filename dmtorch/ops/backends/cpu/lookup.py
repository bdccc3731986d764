"""Vectors of entries from small tables, and arithmetic on the 16-bit halves and across the lanes of a vector."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from dmtorch.ops.backends.cpu.access import gather, load
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.simd import where
from dmtorch.ops.backends.cpu.vector import FEATURES, I16, I32, INTS, LANES, Vector, call, config, intrinsic, spread

_AVX512 = LANES == 16 and "+avx512bw" in FEATURES and not config.BOUNDSCHECK
_AVX2 = LANES == 8 and "+avx2" in FEATURES and not config.BOUNDSCHECK


@intrinsic
def _gather_wide(_: Any, table: Any, indices: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        base = builder.bitcast(context.make_array(table)(context, builder, values[0]).data, cgutils.voidptr_t)
        vector, every = values[1].type, ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        return call(
            builder, "llvm.x86.avx512.mask.gather.dpi.512", vector, vector(None), base, values[1], every, I32(4)
        )

    return INTS(table, indices), generate


@intrinsic
def permute(_: Any, floats: Any, indices: Any) -> Any:
    """The lanes of `floats` that `indices` name, modulo LANES."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if floats.dtype.bitwidth == 32 and (_AVX512 or _AVX2):
            name = "llvm.x86.avx512.permvar.sf.512" if _AVX512 else "llvm.x86.avx2.permps"
            return call(builder, name, values[0].type, *values)
        result = values[0]
        for lane in map(I32, range(LANES)):
            index = builder.and_(builder.extract_element(values[1], lane), I32(LANES - 1))
            result = builder.insert_element(result, builder.extract_element(values[0], index), lane)
        return result

    return floats(floats, indices), generate


def _in_one_register(table: Any, indices: Vector) -> Vector:
    return permute(load(table, 0), indices)


def _in_two_registers(table: Any, indices: Vector) -> Vector:
    return where(indices < 8, permute(load(table, 0), indices), permute(load(table, 8), indices))


# The int32 entries of a table that stays in the first cache, where the instruction beats sixteen loads.
look_up = _gather_wide if _AVX512 else gather
# The entries of a table of 16 float32.
look_up_few = inline(_in_one_register) if _AVX512 else inline(_in_two_registers) if _AVX2 else gather


@intrinsic
def min_pairs(_: Any, a: Any, b: Any) -> Any:
    """Each lane holds two uint16: the smaller low half and the smaller high half."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        halves = ir.VectorType(I16, 2 * LANES)
        first, second = (builder.bitcast(v, halves) for v in (values[0], spread(context, builder, values[1], b, INTS)))
        return builder.bitcast(builder.select(builder.icmp_unsigned("<", first, second), first, second), values[0].type)

    return INTS(a, b), generate


def _across_lanes(operation: str) -> Any:
    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        name = f"llvm.vector.reduce.{operation}.v{LANES}i32"
        return types.int32(a), lambda context, builder, _, values: call(builder, name, I32, values[0])

    return apply


lane_sum, lane_max = _across_lanes("add"), _across_lanes("smax")  # Of a vector of integers.
