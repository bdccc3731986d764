"""Counters by which the threads of a kernel share out work and wait for each other."""

import sys
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from dmtorch.ops.backends.cpu.vector import intrinsic


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def count_up(_: Any, counters: Any, index: Any) -> Any:
    """Atomically add 1 to `counters[index]`, of int64, and give the value that it had."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _counter(context, builder, signature, values), ir.IntType(64)(1), "acq_rel")

    return types.int64(counters, types.intp), generate


@intrinsic
def publish(_: Any, counters: Any, index: Any, value: Any) -> Any:
    """Set `counters[index]`, after all of this thread's earlier writes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], _counter(context, builder, signature, values), "release", 8)

    return types.none(counters, types.intp, types.int64), generate


@intrinsic
def observe(_: Any, counters: Any, index: Any) -> Any:
    """Read `counters[index]`, and see every write that came before its `publish`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8, typ=ir.IntType(64))

    return types.int64(counters, types.intp), generate


@intrinsic
def give_way(_: Any) -> Any:
    """Let another thread have the core."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return types.none(), generate
