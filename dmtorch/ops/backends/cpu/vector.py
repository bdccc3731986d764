"""A SIMD vector as a Numba type, and what `simd` and `access` need to generate code for it."""

import os
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model

from dmtorch._internal.private.of_numba import get_host_cpu_features

config: Any = numba.config
FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
# The variable exists so that both widths can be tested on one machine.
LANES = int(os.environ.get("DMTORCH_LANES", 16 if "+avx512bw" in FEATURES else 8))
I1, I16, I32 = ir.IntType(1), ir.IntType(16), ir.IntType(32)

# For annotations. A vector exists only in compiled code, where an intrinsic also loses its first parameter.
Vector: TypeAlias = Any
intrinsic: Any = numba.extending.intrinsic


class VectorType(types.Type):
    """LANES values of one element type."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = I1 if vector.dtype == types.boolean else manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


INTS, MASK = VectorType(types.int32), VectorType(types.boolean)


def constants(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(I32, len(values)), list(values))


def call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def spread(context: Any, builder: Any, value: Any, source: types.Type, target: VectorType) -> Any:
    """`value` as a vector of type `target`, repeating it if it is a scalar."""
    if isinstance(source, VectorType):
        return value
    blank = ir.Constant(context.get_value_type(target), None)
    first = builder.insert_element(blank, context.cast(builder, value, source, target.dtype), I32(0))
    return builder.shuffle_vector(first, blank, constants([0] * LANES))


def vector_of(array: Any) -> VectorType:
    """The type that loading from `array` gives."""
    return VectorType(array.dtype) if isinstance(array.dtype, types.Float) else INTS
