"""Explicit SIMD for Numba: arithmetic on vectors.

LLVM's loop vectoriser gives up on kernels that touch many arrays or hold many accumulators. With vectors a kernel
says what it means. A scalar operand takes the vector's element type, so literals never widen float32.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import lower_builtin, overload

from dmtorch._internal.private.of_numba import AbstractTemplate, infer_global
from dmtorch.ops.backends.cpu.vector import (
    FEATURES,
    I1,
    I16,
    I32,
    INTS,
    LANES,
    MASK,
    VectorType,
    call,
    constants,
    intrinsic,
    spread,
    suffix,
    vector_of,
)


def _common(*operands: types.Type) -> VectorType | None:
    vectors = {operand for operand in operands if isinstance(operand, VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


def _binary(on_ints: Callable[..., Any] | None, on_floats: Callable[..., Any] | None, mask: bool = False) -> Any:
    """The typing and the code of an operation on two operands, as `intrinsic` takes them."""

    def apply(_: Any, a: Any, b: Any) -> Any:
        vector = _common(a, b)
        if vector is None:
            return None
        emit = on_floats if isinstance(vector.dtype, types.Float) else on_ints
        if emit is None:
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = zip(values, signature.args, strict=True)
            return emit(builder, *(spread(context, builder, v, t, vector) for v, t in operands))

        return (MASK if mask else vector)(a, b), generate

    return apply


def _define(operation: Any, symbols: list[Any]) -> None:
    """An `overload` would do the same, but compile a function for each pair of types."""

    def generic(_: Any, operands: Any, named: Any) -> Any:
        found = operation(None, *map(types.unliteral, operands)) if len(operands) == 2 else None
        return found and found[0]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return operation(None, *signature.args)[1](context, builder, signature, values)

    for symbol in symbols:
        infer_global(symbol)(type("OnVectors", (AbstractTemplate,), {"generic": generic}))
        for operands in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
            lower_builtin(symbol, *operands)(generate)


def _fusable(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Any:
    return _binary(
        lambda builder, a, b: builder.icmp_signed(symbol, a, b),
        lambda builder, a, b: builder.fcmp_ordered(symbol, a, b),
        mask=True,
    )


def _extreme(symbol: str) -> Any:
    return _binary(
        lambda builder, a, b: builder.select(builder.icmp_signed(symbol, a, b), a, b),
        lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b),
    )


_define(_binary(ir.IRBuilder.add, _fusable("fadd")), [operator.add, operator.iadd])
_define(_binary(ir.IRBuilder.sub, _fusable("fsub")), [operator.sub, operator.isub])
_define(_binary(ir.IRBuilder.mul, _fusable("fmul")), [operator.mul, operator.imul])
_define(_binary(None, ir.IRBuilder.fdiv), [operator.truediv])
_define(_binary(ir.IRBuilder.and_, None), [operator.and_])
_define(_binary(ir.IRBuilder.or_, None), [operator.or_])
_define(_binary(ir.IRBuilder.shl, None), [operator.lshift])
_define(_binary(ir.IRBuilder.lshr, None), [operator.rshift])  # Shifts zeros in.
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(_comparison(_symbol), [getattr(operator, _name)])
_define(_extreme(">"), [max])  # Of a NaN and a number, both give their second argument.
_define(_extreme("<"), [min])


def _dot_pairs(builder: Any, a: Any, b: Any) -> Any:
    for lanes, feature, name in ((8, "+avx2", "avx2.pmadd.wd"), (16, "+avx512bw", "avx512.pmaddw.d.512")):
        if lanes == LANES and feature in FEATURES:
            halves = ir.VectorType(I16, 2 * LANES)
            return call(builder, f"llvm.x86.{name}", a.type, builder.bitcast(a, halves), builder.bitcast(b, halves))
    sixteen = constants([16] * LANES)
    low = [builder.ashr(builder.shl(v, sixteen), sixteen) for v in (a, b)]
    high = [builder.ashr(v, sixteen) for v in (a, b)]
    return builder.add(builder.mul(*low), builder.mul(*high))


def _shuffle(order: list[int]) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.shuffle_vector(a, b, constants(order))

    return intrinsic(_binary(emit, emit))


_ZIPPED = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
dot_pairs = intrinsic(_binary(_dot_pairs, None))  # Each lane holds two int16: low * low + high * high.
evens = _shuffle(list(range(0, 2 * LANES, 2)))  # Of two vectors laid end to end.
odds = _shuffle(list(range(1, 2 * LANES, 2)))
zip_low = _shuffle(_ZIPPED[:LANES])  # The first and second half of a0, b0, a1, b1, ...
zip_high = _shuffle(_ZIPPED[LANES:])
shift_in = _shuffle(list(range(LANES - 1, 2 * LANES - 1)))  # The last lane of a, then b without its last.


def _unary(result: Callable[[VectorType], types.Type], emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        return result(a)(a), lambda context, builder, signature, values: emit(builder, values[0])

    return apply


def _builtin(name: str) -> Any:
    return _unary(lambda a: a, lambda builder, a: call(builder, f"llvm.{name}.{suffix(a.type)}", a.type, a))


sqrt, floor, rint = _builtin("sqrt"), _builtin("floor"), _builtin("rint")
to_int = _unary(lambda a: INTS, lambda builder, a: builder.fptosi(a, ir.VectorType(I32, LANES)))
trailing_zeros = _unary(lambda a: a, lambda builder, a: builder.cttz(a, I1(1)))  # Of a scalar that is not 0.
first_lane = _unary(lambda a: a.dtype, lambda builder, a: builder.extract_element(a, I32(0)))
any_lane = _unary(lambda a: types.boolean, lambda builder, a: call(builder, f"llvm.vector.reduce.or.v{LANES}i1", I1, a))
lane_bits = _unary(
    lambda a: types.int64, lambda builder, a: builder.zext(builder.bitcast(a, ir.IntType(LANES)), ir.IntType(64))
)


@intrinsic
def to_float(_: Any, a: Any, like: Any) -> Any:
    """Integers with the floating-point type of the vector or array `like`. Floats of that type stay as they are."""
    result = vector_of(like)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return values[0] if a == result else builder.sitofp(values[0], context.get_value_type(result))

    return result(a, like), generate


def _halve_exponent(builder: Any, a: Any) -> Any:
    bits = builder.lshr(builder.bitcast(a, ir.VectorType(I32, LANES)), constants([1] * LANES))
    return builder.bitcast(builder.sub(constants([0x5F375A86] * LANES), bits), a.type)


_rough_rsqrt = _unary(lambda a: a, _halve_exponent)  # Within 3.5%.


def rsqrt(x: Any) -> Any:
    """1 / √x, for finite x > 0, to the precision of its type. Only for use inside kernels.

    In float32 it spares the slow divider. The processor's own estimate would differ between makers.
    """
    raise TypeError("rsqrt takes a SIMD vector")


@overload(rsqrt, jit_options={"forceinline": True})
def _rsqrt(x: Any) -> Any:
    def refined(x: Any) -> Any:
        root = _rough_rsqrt(x)
        root *= 1.5 - 0.5 * x * root * root
        error = 1 - x * root * root
        return root + root * error * (0.5 + 0.375 * error)

    def divided(x: Any) -> Any:
        return 1 / sqrt(x)

    return refined if x.dtype.bitwidth == 32 else divided


@intrinsic
def _power_of_two(_: Any, whole: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        fraction, bias = (23, 127) if whole.dtype.bitwidth == 32 else (52, 1023)
        integers = ir.VectorType(ir.IntType(whole.dtype.bitwidth), LANES)
        biased = builder.add(builder.fptosi(values[0], integers), integers([bias] * LANES))
        return builder.bitcast(builder.shl(biased, integers([fraction] * LANES)), values[0].type)

    return whole(whole), generate


def exp(x: Any) -> Any:
    """e^x, for x <= 0, to the precision of its type. Only for use inside kernels."""
    raise TypeError("exp takes a SIMD vector")


@overload(exp, jit_options={"forceinline": True})
def _exp(x: Any) -> Any:
    order = 6 if x.dtype.bitwidth == 32 else 12

    def series(x: Any) -> Any:
        power = max(x * math.log2(math.e), -100)
        rest, total = (power - rint(power)) * math.log(2), full(x, 1)
        for k in range(order):
            total = 1 + total * (rest * (1 / (order - k)))
        return total * _power_of_two(rint(power))

    return series


@intrinsic
def lanes(_: Any) -> Any:
    """0, 1, ..., LANES - 1."""
    return INTS(), lambda *_: constants(range(LANES))


@intrinsic
def full(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the element type of the vector or array `like`."""
    result = vector_of(like)
    return result(like, value), lambda context, builder, _, values: spread(context, builder, values[1], value, result)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where `mask` holds, `b` in the others."""
    vector: Any = _common(a, b)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        choices = (spread(context, builder, values[1], a, vector), spread(context, builder, values[2], b, vector))
        return builder.select(values[0], *choices)

    return vector(mask, a, b), generate
