"""Explicit SIMD for Numba: a vector type with arithmetic, loads and stores.

LLVM's loop vectoriser gives up on kernels that touch many arrays or hold many accumulators. With this type a
kernel says what it means. A scalar operand takes the vector's element type, so literals never widen float32.
Loads and stores run along an array's last axis, and obey NUMBA_BOUNDSCHECK.
"""

import math
import operator
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

config: Any = numba.config
_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
# The variable exists so that both widths can be tested on one machine.
LANES = int(os.environ.get("DMTORCH_LANES", 16 if "+avx512bw" in _FEATURES else 8))
_I1, _I16, _I32 = ir.IntType(1), ir.IntType(16), ir.IntType(32)

# For annotations. A vector exists only in compiled code, where an intrinsic also loses its first parameter.
Vector: TypeAlias = Any
intrinsic: Any = numba.extending.intrinsic


class _Vector(types.Type):
    """LANES values of one element type."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = _I1 if vector.dtype == types.boolean else manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


INTS, MASK = _Vector(types.int32), _Vector(types.boolean)


def _constants(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(_I32, len(values)), list(values))


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _spread(context: Any, builder: Any, value: Any, source: types.Type, target: _Vector) -> Any:
    """`value` as a vector of type `target`, repeating it if it is a scalar."""
    if isinstance(source, _Vector):
        return value
    blank = ir.Constant(context.get_value_type(target), None)
    first = builder.insert_element(blank, context.cast(builder, value, source, target.dtype), _I32(0))
    return builder.shuffle_vector(first, blank, _constants([0] * LANES))


def _common(*operands: types.Type) -> _Vector | None:
    vectors = {operand for operand in operands if isinstance(operand, _Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _binary(on_ints: Callable[..., Any] | None, on_floats: Callable[..., Any] | None, mask: bool = False) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        vector = _common(a, b)
        if vector is None:
            return None
        emit = on_floats if isinstance(vector.dtype, types.Float) else on_ints
        if emit is None:
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = zip(values, signature.args, strict=True)
            return emit(builder, *(_spread(context, builder, v, t, vector) for v, t in operands))

        return (MASK if mask else vector)(a, b), generate

    return apply


def _define(function: Any, symbols: list[Any]) -> None:
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: function(a, b)) if _common(a, b) else None
        )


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
        if lanes == LANES and feature in _FEATURES:
            halves = ir.VectorType(_I16, 2 * LANES)
            return _call(builder, f"llvm.x86.{name}", a.type, builder.bitcast(a, halves), builder.bitcast(b, halves))
    sixteen = _constants([16] * LANES)
    low = [builder.ashr(builder.shl(v, sixteen), sixteen) for v in (a, b)]
    high = [builder.ashr(v, sixteen) for v in (a, b)]
    return builder.add(builder.mul(*low), builder.mul(*high))


def _shuffle(order: list[int]) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.shuffle_vector(a, b, _constants(order))

    return _binary(emit, emit)


_ZIPPED = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
dot_pairs = _binary(_dot_pairs, None)  # Each lane holds two int16: low * low + high * high.
evens = _shuffle(list(range(0, 2 * LANES, 2)))  # Of two vectors laid end to end.
odds = _shuffle(list(range(1, 2 * LANES, 2)))
zip_low = _shuffle(_ZIPPED[:LANES])  # The first and second half of a0, b0, a1, b1, ...
zip_high = _shuffle(_ZIPPED[LANES:])
shift_in = _shuffle(list(range(LANES - 1, 2 * LANES - 1)))  # The last lane of a, then b without its last.


def _unary(result: Callable[[_Vector], types.Type], emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        return result(a)(a), lambda context, builder, signature, values: emit(builder, values[0])

    return apply


def _builtin(name: str) -> Any:
    return _unary(lambda a: a, lambda builder, a: _call(builder, f"llvm.{name}.{_suffix(a.type)}", a.type, a))


sqrt, floor, rint = _builtin("sqrt"), _builtin("floor"), _builtin("rint")
to_int = _unary(lambda a: INTS, lambda builder, a: builder.fptosi(a, ir.VectorType(_I32, LANES)))
trailing_zeros = _unary(lambda a: a, lambda builder, a: builder.cttz(a, _I1(1)))  # Of a scalar that is not 0.
first_lane = _unary(lambda a: a.dtype, lambda builder, a: builder.extract_element(a, _I32(0)))
any_lane = _unary(
    lambda a: types.boolean, lambda builder, a: _call(builder, f"llvm.vector.reduce.or.v{LANES}i1", _I1, a)
)
lane_bits = _unary(
    lambda a: types.int64, lambda builder, a: builder.zext(builder.bitcast(a, ir.IntType(LANES)), ir.IntType(64))
)


@intrinsic
def to_float(_: Any, a: Any, like: Any) -> Any:
    """Integers with the floating-point type of the vector or array `like`."""
    result = _loaded(like)
    return result(a, like), lambda context, builder, _, values: builder.sitofp(
        values[0], context.get_value_type(result)
    )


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
    return INTS(), lambda *_: _constants(range(LANES))


@intrinsic
def full(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the element type of the vector or array `like`."""
    result = _loaded(like)
    return result(like, value), lambda context, builder, _, values: _spread(context, builder, values[1], value, result)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where `mask` holds, `b` in the others."""
    vector: Any = _common(a, b)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        choices = (_spread(context, builder, values[1], a, vector), _spread(context, builder, values[2], b, vector))
        return builder.select(values[0], *choices)

    return vector(mask, a, b), generate


def _loaded(array: Any) -> _Vector:
    return _Vector(array.dtype) if isinstance(array.dtype, types.Float) else INTS


def _require_below(context: Any, builder: Any, position: Any, size: Any) -> None:
    with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", position, size)):
        context.call_conv.return_user_exc(builder, IndexError, ("vector access is out of bounds",))


def _address(context: Any, builder: Any, signature: Any, values: Any, count: Any = LANES) -> Any:
    """Pointer to array[index], the first two arguments, from which `count` elements will be touched."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if hasattr(index_type, "types"):
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type.types, strict=True))
    else:
        parts = [(values[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    if context.enable_boundscheck:
        shape = cgutils.unpack_tuple(builder, array.shape)
        last = builder.add(index[-1], index[-1].type(count - 1) if isinstance(count, int) else count)
        for position, size in [*zip(index, shape, strict=True), (last, shape[-1])]:
            _require_below(context, builder, position, size)
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


def _load(builder: Any, pointer: Any, element: ir.Type) -> Any:
    vector = ir.VectorType(element, LANES)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """LANES elements from `array[index]` on. Integers narrower than 32 bits are read as unsigned."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _load(builder, _address(context, builder, signature, values), context.get_data_type(array.dtype))
        return builder.zext(vector, ir.VectorType(_I32, LANES)) if array.dtype.bitwidth < 32 else vector

    return _loaded(array)(array, index), generate


@intrinsic
def load_pairs(_: Any, array: Any, index: Any) -> Any:
    """2 * LANES 16-bit elements, two a lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(builder, _address(context, builder, signature, values, 2 * LANES), _I32)

    return INTS(array, index), generate


@intrinsic
def load_inside(_: Any, array: Any, index: Any, pairs: Any) -> Any:
    """`load`, or `load_pairs` if the constant `pairs` holds, at a flat index; zero beyond either end."""
    if not isinstance(pairs, types.BooleanLiteral):
        return None
    count, result = LANES * (1 + pairs.literal_value), _loaded(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flat = context.make_array(array)(context, builder, values[0])
        start = context.cast(builder, values[1], index, types.intp)
        vector = ir.VectorType(context.get_data_type(array.dtype), count)
        slot = cgutils.alloca_once(builder, vector)
        spare = cgutils.alloca_once(builder, vector.element, size=count)
        inside = builder.and_(
            builder.icmp_signed(">=", start, start.type(0)),
            builder.icmp_signed("<=", builder.add(start, start.type(count)), flat.nitems),
        )

        def fill_slot(pointer: Any) -> None:
            builder.store(builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector), slot)

        with builder.if_else(inside, likely=True) as (whole, part):
            with whole:
                fill_slot(builder.gep(flat.data, [start]))
            with part:
                with cgutils.for_range(builder, start.type(count)) as loop:
                    position, target = builder.add(start, loop.index), builder.gep(spare, [loop.index])
                    builder.store(vector.element(0), target)
                    with builder.if_then(builder.icmp_unsigned("<", position, flat.nitems)):
                        builder.store(builder.load(builder.gep(flat.data, [position])), target)
                fill_slot(spare)
        loaded, wanted = builder.load(slot), context.get_value_type(result)
        narrow = array.dtype.bitwidth < 32 and not pairs.literal_value
        return builder.zext(loaded, wanted) if narrow else builder.bitcast(loaded, wanted)

    return result(array, index, pairs), generate


def _stored(context: Any, builder: Any, array: Any, vector: Any) -> Any:
    narrow = ir.VectorType(context.get_data_type(array.dtype), LANES)
    return builder.trunc(vector, narrow) if array.dtype.bitwidth < 32 else vector


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write LANES elements from `array[index]` on."""
    if vector != _loaded(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _stored(context, builder, array, values[2])
        pointer = builder.bitcast(_address(context, builder, signature, values), value.type.as_pointer())
        builder.store(value, pointer, align=1)

    return types.none(array, index, vector), generate


@intrinsic
def store_some(_: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    """Write only the first `count` lanes; `count` may be negative, or above LANES."""
    if vector != _loaded(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _stored(context, builder, array, values[2])
        wanted = context.cast(builder, values[3], count, types.intp)
        with builder.if_else(builder.icmp_signed(">=", wanted, wanted.type(LANES)), likely=True) as (whole, part):
            with whole:
                pointer = _address(context, builder, signature, values)
                builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)
            with part, builder.if_then(builder.icmp_signed(">", wanted, wanted.type(0))):
                pointer = _address(context, builder, signature, values, builder.sub(wanted, wanted.type(1)))
                with cgutils.for_range(builder, wanted) as loop:
                    builder.store(builder.extract_element(value, loop.index), builder.gep(pointer, [loop.index]))

    return types.none(array, index, vector, count), generate


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane, without Numba's test for a negative index."""
    result = _loaded(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values, 1))
        return _spread(context, builder, value, array.dtype, result)

    return result(array, index), generate


def _lane_addresses(context: Any, builder: Any, flat: Any, indices: Any) -> list[Any]:
    positions = [builder.sext(builder.extract_element(indices, _I32(i)), flat.nitems.type) for i in range(LANES)]
    for position in positions if context.enable_boundscheck else ():
        _require_below(context, builder, position, flat.nitems)
    return [builder.gep(flat.data, [position]) for position in positions]


@intrinsic
def scatter_add(_: Any, array: Any, indices: Any, vector: Any) -> Any:
    """Add to the floats of a contiguous array at flat `indices`, one lane after another."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        flat = context.make_array(array)(context, builder, values[0])
        for lane, pointer in enumerate(_lane_addresses(context, builder, flat, values[1])):
            builder.store(builder.fadd(builder.load(pointer), builder.extract_element(values[2], _I32(lane))), pointer)

    return types.none(array, indices, vector), generate


@intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """The elements of a contiguous array at flat `indices`."""
    result = _loaded(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector = ir.Constant(context.get_value_type(result), None)
        flat = context.make_array(array)(context, builder, values[0])
        if LANES == 8 and "+avx2" in _FEATURES and array.dtype.bitwidth == 32 and not context.enable_boundscheck:
            # Asked for by name: LLVM judges the instruction slow on processors where it still beats eight loads.
            base = builder.bitcast(flat.data, cgutils.voidptr_t)
            every = _constants([-1] * LANES)
            zero = _constants([0] * LANES)
            found = _call(
                builder, "llvm.x86.avx2.gather.d.d.256", every.type, zero, base, values[1], every, ir.IntType(8)(4)
            )
            return builder.bitcast(found, vector.type)
        for lane, pointer in enumerate(_lane_addresses(context, builder, flat, values[1])):
            vector = builder.insert_element(vector, builder.load(pointer), _I32(lane))
        return vector

    return result(array, indices), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line at a flat index, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        pointer = builder.bitcast(
            builder.gep(data, [context.cast(builder, values[1], index, types.intp)]), cgutils.voidptr_t
        )
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))

    return types.none(array, index), generate
