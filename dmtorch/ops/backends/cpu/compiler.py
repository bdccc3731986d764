"""Compiles kernels, and the helpers that they are made of, in as few steps as Numba allows.

Left to itself, Numba optimises every helper twice and makes machine code for it, only to do both again inside each
caller.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin

from dmtorch._internal.private.of_numba import AbstractTemplate, compile_entry, compile_linked, infer_global
from dmtorch.ops.backends.cpu.cache import DiskCache
from dmtorch.ops.backends.cpu.calls import RECORD_WORDS, Call, agenda, check, write_record
from dmtorch.ops.backends.cpu.vector import intrinsic

_compiled = cache(compile_linked)


class Kernel:
    """An entry point, which is compiled for each type of arguments and kept on disk. It returns nothing."""

    def __init__(self, function: Callable[..., None]) -> None:
        @intrinsic
        def write(_: Any, record: Any, arguments: Any) -> Any:
            def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
                words = context.make_array(record)(context, builder, values[0]).data
                compiled = _compiled(function, tuple(arguments))
                return write_record(context, builder, words, compiled, arguments, values[1])

            return types.int64(record, arguments), generate

        def entry(record: np.ndarray, arguments: tuple[Any, ...]) -> int:
            return write(record, arguments)

        # The symbols of all kernels share one table.
        entry.__module__, entry.__qualname__ = function.__module__, f"{function.__qualname__}.entry"
        try:
            on_disk = DiskCache(function)
        except RuntimeError:  # No source file to cache it by: compile in each process.
            on_disk = None
        self.entry = compile_entry(entry, on_disk)

    def prepare(self, *arguments: Any) -> Call:
        """The call, which has not run yet."""
        record = np.empty(RECORD_WORDS, np.int64)
        return Call(record, self.entry(record, arguments), arguments)

    def __call__(self, *arguments: Any) -> None:
        record = np.empty(RECORD_WORDS, np.int64)
        call = tuple.__new__(Call, (record, self.entry(record, arguments), arguments))
        if (calls := agenda.calls) is not None:
            calls.append(call)
        else:
            call.run()
            check([call])
            if agenda.tape is not None:
                agenda.tape.add_calls([[call]])


kernel = Kernel


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. They pass all of its arguments, by position."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, _: Any) -> Any:
            return _compiled(function, tuple(map(types.unliteral, arguments))).signature

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled = _compiled(function, signature.args)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(generate)
    return function
