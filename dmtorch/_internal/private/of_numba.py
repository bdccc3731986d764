"""The insides of Numba's compiler and cache. Importing this module raises if one of them is gone."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate, infer_global

from dmtorch._internal.files import try_writing

__all__ = [
    "AbstractTemplate",
    "KernelCache",
    "compile_entry",
    "compile_linked",
    "get_host_cpu_features",
    "infer_global",
]

# Kernels allocate nothing, so they need no reference counts, whose atomics would be shared by all threads.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# The names that are otherwise first looked up in the middle of a call.
_NEEDED = (
    (compiler, "Flags compile_extra"),
    (cpu_target.options, "parse_as_flags _nrt no_cfunc_wrapper no_cpython_wrapper forceinline"),
    (type(cpu_target.target_context), "add_linking_libs call_internal call_internal_no_propagate"),
    (JITCodeLibrary, "_optimize_final_module _finalize_final_module"),
    (FunctionCache, "_impl_class _index_key load_overload save_overload"),
    (CompileResultCacheImpl, "check_cachable reduce rebuild filename_base"),
    (_CacheLocator, "get_suitable_cache_subpath ensure_cache_path"),
)
for _owner, _names in _NEEDED:
    for _name in _names.split():
        getattr(_owner, _name)


class _LinkedLibrary(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        """The kernel's own optimisation does this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compile_linked(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """`function` for these types of `arguments`, as code for others to inline. It gets no machine code of its own."""
    flags: Any = compiler.Flags()
    context = cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True})
    flags.no_compile = True
    library = _LinkedLibrary(context.codegen(), function.__name__)
    return compiler.compile_extra(cpu_target.typing_context, context, function, arguments, None, flags, {}, library)


def compile_entry(function: Callable[..., Any], cache: "KernelCache | None") -> Any:
    """`numba.njit` for a kernel, with a `cache` of our own."""
    entry = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    if cache is not None:
        entry._cache = cache
    return entry


class _ReadOnlyLocator(_CacheLocator):
    """The last resort. Numba's own locators refuse a folder that cannot be written, even if it is full of kernels."""

    def __init__(self, function: Any) -> None:
        self._function = function

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> Any:
        return cls(py_func) if Path(py_file).is_file() else None

    def get_cache_path(self) -> str:
        return str(_preferred_folder(self._function))

    def get_source_stamp(self) -> None:
        """`KernelCache.read` tells what is out of date."""

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


def _giving_up(locator: Any) -> Any:
    """One of Numba's locators, which gives up a read-only folder at once. On Windows, its own test would not."""

    def ensure_cache_path(self: Any) -> None:
        (folder := Path(self.get_cache_path())).mkdir(parents=True, exist_ok=True)
        try_writing(folder / "kernel")
        locator.ensure_cache_path(self)

    return type(locator.__name__, (locator,), {"ensure_cache_path": ensure_cache_path})


class _Storage(CompileResultCacheImpl):
    _locator_classes: Any = [*map(_giving_up, CompileResultCacheImpl._locator_classes), _ReadOnlyLocator]  # noqa: RUF012


class KernelCache(FunctionCache):
    """A cache with a file for each signature of `function`. A subclass reads and writes the files."""

    _impl_class = _Storage

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.function = function

    def read(self, paths: list[Path]) -> bytes | None:
        """The code in the first of `paths` that is whole and up to date."""
        raise NotImplementedError

    def write(self, path: Path, code: bytes) -> None:
        raise NotImplementedError

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # No `target_context.refresh()`: it imports the whole compiler, which kernels that allocate nothing do not need.
        writable = self._path(sig, target_context.codegen())
        # Another user may have filled the preferred folder, as when a container's image was built.
        code = self.read(list(dict.fromkeys((_preferred_folder(self.function) / writable.name, writable))))
        return None if code is None else self._impl.rebuild(target_context, pickle.loads(code))

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            self.write(self._path(sig, data.codegen), dumps(self._impl.reduce(data)))

    def _path(self, sig: Any, codegen: Any) -> Path:
        """The name tells signatures and CPUs apart, so that different machines can share a folder."""
        key = hashlib.sha256(repr(self._index_key(sig, codegen)).encode()).hexdigest()
        return Path(self.cache_path, f"{self._impl.filename_base}.{key[:16]}.nbc")


def _preferred_folder(function: Any) -> Path:
    """Where Numba keeps a function's kernels if it may write there."""
    source = function.__code__.co_filename
    if folder := vars(numba.config)["CACHE_DIR"]:
        return Path(folder, _CacheLocator.get_suitable_cache_subpath(source))
    return Path(source).with_name("__pycache__")
