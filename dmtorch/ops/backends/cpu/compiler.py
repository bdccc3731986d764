"""Compiles kernels, and the helpers that they are made of, in as few steps as Numba allows.

Left to itself, Numba optimises every helper twice and makes machine code for it, only to do both again inside each
caller.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from dmtorch.ops.backends.cpu.cache import DiskCache
from dmtorch.ops.backends.cpu.calls import RECORD_WORDS, Call, agenda, check, write_record
from dmtorch.ops.backends.cpu.vector import intrinsic

# Kernels allocate nothing, so they need no reference counts, whose atomics would be shared by all threads.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _LinkedLibrary(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        """The kernel's own optimisation does this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _compiled(function: Callable[..., Any], arguments: tuple[types.Type, ...]) -> Any:
    flags: Any = compiler.Flags()
    context = cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True})
    flags.no_compile = True
    library = _LinkedLibrary(context.codegen(), function.__name__)
    return compiler.compile_extra(cpu_target.typing_context, context, function, arguments, None, flags, {}, library)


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
        self.entry: Any = numba.njit(**_OPTIONS)(entry)  # type: ignore[call-overload]
        with suppress(RuntimeError):  # No source file to cache it by: compile in each process.
            self.entry._cache = DiskCache(function)

    def prepare(self, *arguments: Any) -> Call:
        """The call, which has not run yet."""
        record = np.empty(RECORD_WORDS, np.int64)
        return Call(record, self.entry(record, arguments), arguments)

    def __call__(self, *arguments: Any) -> None:
        call = self.prepare(*arguments)
        if agenda.calls is None:
            call.run()
            check([call])
        else:
            agenda.calls.append(call)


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
