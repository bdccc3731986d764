"""Loads and stores of vectors. They run along an array's last axis, and obey NUMBA_BOUNDSCHECK."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from dmtorch.ops.backends.cpu.vector import (
    FEATURES,
    I1,
    I32,
    INTS,
    LANES,
    call,
    constants,
    intrinsic,
    spread,
    suffix,
    vector_of,
)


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
        count = index[-1].type(count) if isinstance(count, int) else count
        last = builder.add(index[-1], builder.sub(count, count.type(1)))
        with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            for position, size in [*zip(index, shape, strict=True), (last, shape[-1])]:
                _require_below(context, builder, position, size)
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


def _load(builder: Any, pointer: Any, element: ir.Type) -> Any:
    vector = ir.VectorType(element, LANES)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)


def _first_lanes(builder: Any, lanes: int, count: Any) -> Any:
    """A mask of so many `lanes`, which holds in the first `count`. That may be negative, or above `lanes`."""
    for symbol, limit in (("<", count.type(0)), (">", count.type(lanes))):
        count = builder.select(builder.icmp_signed(symbol, count, limit), limit, count)
    bits = builder.sub(builder.shl(count.type(1), count), count.type(1))
    return builder.bitcast(builder.trunc(bits, ir.IntType(lanes)), ir.VectorType(I1, lanes))


def _load_where(builder: Any, pointer: Any, vector: ir.VectorType, mask: Any) -> Any:
    return call(builder, f"llvm.masked.load.{suffix(vector)}.p0", vector, pointer, I32(1), mask, vector(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """LANES elements from `array[index]` on. Integers narrower than 32 bits are read as unsigned."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _load(builder, _address(context, builder, signature, values), context.get_data_type(array.dtype))
        return builder.zext(vector, ir.VectorType(I32, LANES)) if array.dtype.bitwidth < 32 else vector

    return vector_of(array)(array, index), generate


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`load` of floats in only the first `count` lanes, and zeros in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        wanted = context.cast(builder, values[2], count, types.intp)
        touched = builder.select(builder.icmp_signed("<", wanted, wanted.type(LANES)), wanted, wanted.type(LANES))
        pointer = builder.bitcast(_address(context, builder, signature, values, touched), vector.as_pointer())

        def masked() -> Any:
            mask = builder.icmp_signed("<", constants(range(LANES)), spread(context, builder, values[2], count, INTS))
            return _load_where(builder, pointer, vector, mask)

        if "+avx2" in FEATURES:
            return masked()
        slot = cgutils.alloca_once(builder, vector)  # Elsewhere, a masked load is a branch for each lane.
        with builder.if_else(builder.icmp_signed(">=", wanted, wanted.type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(_load(builder, pointer, vector.element), slot)
            with part:
                builder.store(masked(), slot)
        return builder.load(slot)

    return vector_of(array)(array, index, count), generate


@intrinsic
def load_packed(_: Any, array: Any, index: Any) -> Any:
    """Narrow elements that fill the lanes: two a lane of 16 bits, or four of 8."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(builder, _address(context, builder, signature, values, 32 // array.dtype.bitwidth * LANES), I32)

    return INTS(array, index), generate


@intrinsic
def load_inside(_: Any, array: Any, index: Any, pairs: Any) -> Any:
    """`load`, or `load_packed` if the constant `pairs` holds, at a flat index; zero beyond either end."""
    if not isinstance(pairs, types.BooleanLiteral):
        return None
    count, result = LANES * (1 + pairs.literal_value), vector_of(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flat = context.make_array(array)(context, builder, values[0])
        start = context.cast(builder, values[1], index, types.intp)
        vector = ir.VectorType(context.get_data_type(array.dtype), count)
        slot, pointer = cgutils.alloca_once(builder, vector), builder.gep(flat.data, [start])
        pointer, starts = builder.bitcast(pointer, vector.as_pointer()), builder.sub(flat.nitems, start.type(count - 1))
        starts = builder.select(builder.icmp_signed(">", starts, start.type(0)), starts, start.type(0))
        with builder.if_else(builder.icmp_unsigned("<", start, starts), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1, typ=vector), slot)
            with part:
                ends = (_first_lanes(builder, count, builder.sub(end, start)) for end in (start.type(0), flat.nitems))
                builder.store(_load_where(builder, pointer, vector, builder.xor(*ends)), slot)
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
    if vector != vector_of(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _stored(context, builder, array, values[2])
        pointer = builder.bitcast(_address(context, builder, signature, values), value.type.as_pointer())
        builder.store(value, pointer, align=1)

    return types.none(array, index, vector), generate


@intrinsic
def store_some(_: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    """Write only the first `count` lanes; `count` may be negative, or above LANES."""
    if vector != vector_of(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _stored(context, builder, array, values[2])
        wanted = context.cast(builder, values[3], count, types.intp)
        with builder.if_else(builder.icmp_signed(">=", wanted, wanted.type(LANES)), likely=True) as (whole, part):
            with whole:
                pointer = _address(context, builder, signature, values)
                builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)
            with part:
                pointer = builder.bitcast(
                    _address(context, builder, signature, values, wanted), value.type.as_pointer()
                )
                name, mask = f"llvm.masked.store.{suffix(value.type)}.p0", _first_lanes(builder, LANES, wanted)
                call(builder, name, ir.VoidType(), value, pointer, I32(1), mask)

    return types.none(array, index, vector, count), generate


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane, without Numba's test for a negative index."""
    result = vector_of(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values, 1))
        return spread(context, builder, value, array.dtype, result)

    return result(array, index), generate


def _lane_addresses(
    context: Any, builder: Any, flat: Any, indices: Any, offset: Any = None, count: int = 1
) -> list[Any]:
    """Pointers to flat `indices` + `offset`, from each of which `count` elements will be touched."""
    intp = flat.nitems.type
    offset = intp(0) if offset is None else offset
    positions = [builder.sext(builder.extract_element(indices, I32(i)), intp) for i in range(LANES)]
    for position in positions if context.enable_boundscheck else ():
        for end in {0, count - 1}:
            _require_below(context, builder, builder.add(builder.add(position, offset), intp(end)), flat.nitems)
    base = builder.gep(flat.data, [offset])
    return [builder.gep(base, [position]) for position in positions]


@intrinsic
def scatter_add(_: Any, array: Any, indices: Any, vector: Any) -> Any:
    """Add to the floats of a contiguous array at flat `indices`, one lane after another."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        flat = context.make_array(array)(context, builder, values[0])
        for lane, pointer in enumerate(_lane_addresses(context, builder, flat, values[1])):
            builder.store(builder.fadd(builder.load(pointer), builder.extract_element(values[2], I32(lane))), pointer)

    return types.none(array, indices, vector), generate


@intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """The elements of a contiguous array at flat `indices`."""
    result = vector_of(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector = ir.Constant(context.get_value_type(result), None)
        flat = context.make_array(array)(context, builder, values[0])
        if LANES == 8 and "+avx2" in FEATURES and array.dtype.bitwidth == 32 and not context.enable_boundscheck:
            # Asked for by name: LLVM judges the instruction slow on processors where it still beats eight loads.
            base = builder.bitcast(flat.data, cgutils.voidptr_t)
            every = constants([-1] * LANES)
            zero = constants([0] * LANES)
            found = call(
                builder, "llvm.x86.avx2.gather.d.d.256", every.type, zero, base, values[1], every, ir.IntType(8)(4)
            )
            return builder.bitcast(found, vector.type)
        for lane, pointer in enumerate(_lane_addresses(context, builder, flat, values[1])):
            vector = builder.insert_element(vector, builder.load(pointer), I32(lane))
        return vector

    return result(array, indices), generate


@intrinsic
def gather_fours(_: Any, array: Any, indices: Any, offset: Any) -> Any:
    """`gather` at `indices` + `offset` and at the three elements after: one short load a lane, then a transpose."""
    result = types.UniTuple(vector_of(array), 4)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        flat = context.make_array(array)(context, builder, values[0])
        four = ir.VectorType(context.get_data_type(array.dtype), 4)
        pointers = _lane_addresses(context, builder, flat, values[1], values[2], 4)
        runs = [builder.load(builder.bitcast(pointer, four.as_pointer()), align=1, typ=four) for pointer in pointers]

        def joined(parts: list[Any]) -> Any:
            if len(parts) == 1:
                return parts[0]
            halves = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
            return builder.shuffle_vector(*halves, constants(range(4 * len(parts))))

        def mixed(a: Any, b: Any, *order: int) -> Any:
            return builder.shuffle_vector(a, b, constants([i + k for i in range(0, LANES, 4) for k in order]))

        a, b, c, d = (joined(runs[i::4]) for i in range(4))
        pairs = [[mixed(x, y, k, LANES + k, k + 1, LANES + k + 1) for x, y in ((a, b), (c, d))] for k in (0, 2)]
        columns = [mixed(x, y, k, k + 1, LANES + k, LANES + k + 1) for x, y in pairs for k in (0, 2)]
        return context.make_tuple(builder, result, columns)

    return result(array, indices, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line at a flat index, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        pointer = builder.bitcast(
            builder.gep(data, [context.cast(builder, values[1], index, types.intp)]), cgutils.voidptr_t
        )
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    return types.none(array, index), generate
