"""Compiles kernels, and the helpers that they are made of, in as few steps as Numba allows.

Left to itself, Numba optimises every helper twice and makes machine code for it, only to do both again inside each
caller. That would be half of a first run.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from dmtorch.ops.backends.cpu.cache import DiskCache

# Kernels allocate nothing, so they need no reference counts, whose atomics would be shared by all threads.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _HelperLibrary(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        """The kernel's own optimisation does this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # No source file to cache it by: compile in each process.
        dispatcher._cache = DiskCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. They pass all of its arguments, by position."""

    @cache
    def compiled(arguments: tuple[types.Type, ...]) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = _HelperLibrary(context.codegen(), function.__name__)
        return compiler.compile_extra(cpu_target.typing_context, context, function, arguments, None, flags, {}, library)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, _: Any) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Call))
    lower_builtin(function, types.VarArg(types.Any))(generate)
    return function
