"""A kernel's call as a record in memory, which any thread can run without Python.

A thread that waits for the GIL falls asleep, and often wakes on the core of the thread that woke it. That costs more
than most kernels take. So one thread writes down all the calls, and the others only run them.
"""

import ctypes
import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numpy import ndarray

from dmtorch.ops.backends.cpu.vector import config, intrinsic

# The words of a record: the function that runs it, whether that failed, and the kernel's arguments.
_CODE, _FAILED, _ARGUMENTS, RECORD_WORDS = 0, 1, 2, 512
_WORD = ir.IntType(64)
_RUNNER = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer()])
_runner_at = cache(ctypes.CFUNCTYPE(None, ctypes.c_void_p))


class Call(NamedTuple):
    """A `record` of int64 at `address`. It points into the `arguments`, which must live as long as it does."""

    record: ndarray
    address: int
    arguments: tuple[Any, ...]

    @property
    def code(self) -> int:
        """The address of the C function that takes this call's `address` and runs it."""
        return self.record.item(_CODE)

    def run(self) -> None:
        """In this thread, without the GIL."""
        _runner_at(self.record.item(_CODE))(self.address)


class _Agenda(threading.local):
    """What becomes of the kernels that this thread calls.

    Attributes:
        calls: while it is a list, they are added to it and do not run yet.
        tape: the `Tape` that writes them down, and lends their memory.
    """

    calls: list[Call] | None = None
    tape: Any = None


agenda = _Agenda()


def step(function: Callable[..., Any], *arguments: Any) -> None:
    """Call a `function` that works in place on its arrays, and have a tape that is recording repeat it."""
    function(*arguments)
    if agenda.tape is not None:
        agenda.tape.add(function, *arguments)


def check(calls: Iterable[Call]) -> None:
    """Raise if one of the finished `calls` failed, which only a check of NUMBA_BOUNDSCHECK can make it do."""
    if config.BOUNDSCHECK and any(call.record[_FAILED] for call in calls):
        raise IndexError("a kernel's access is out of bounds")


def write_record(context: Any, builder: Any, record: Any, function: Any, kinds: Any, arguments: Any) -> Any:
    """Emit code that fills a `record` with a compiled `function` and a tuple of `arguments`, and gives its address."""
    packed = context.get_value_type(kinds)
    if context.get_abi_sizeof(packed) > 8 * (RECORD_WORDS - _ARGUMENTS):
        raise TypeError("a kernel has too many arguments")

    def word(builder: Any, record: Any, index: int, kind: ir.Type = _WORD) -> Any:
        return builder.bitcast(builder.gep(record, [_WORD(index)]), kind.as_pointer())

    runner = ir.Function(builder.module, _RUNNER, "run_record")
    runner.linkage, inner = "internal", ir.IRBuilder(runner.append_basic_block())
    values = cgutils.unpack_tuple(inner, inner.load(word(inner, runner.args[0], _ARGUMENTS, packed), typ=packed))
    context.add_linking_libs([function.library])
    status, _ = context.call_internal_no_propagate(inner, function.fndesc, function.signature, values)
    inner.store(inner.zext(status.is_error, _WORD), word(inner, runner.args[0], _FAILED))
    inner.ret_void()

    builder.store(builder.ptrtoint(runner, _WORD), word(builder, record, _CODE))
    builder.store(arguments, word(builder, record, _ARGUMENTS, packed))
    return builder.ptrtoint(record, _WORD)


@intrinsic
def run_record(_: Any, address: Any) -> Any:
    """`Call.run`, inside a kernel."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        record = builder.inttoptr(values[0], _WORD.as_pointer())
        builder.call(builder.inttoptr(builder.load(record), _RUNNER.as_pointer()), [record])

    return types.none(types.int64), generate
