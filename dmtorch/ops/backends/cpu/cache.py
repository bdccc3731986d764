"""Keeps compiled kernels on disk."""

import hashlib
import logging
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.serialize import dumps

from dmtorch._internal.files import write_whole
from dmtorch.ops.backends.cpu.vector import LANES, config

_SEAL_BYTES = 32
_IMPORT = re.compile(r"^from (dmtorch\.ops[\w.]*) import (\w*)", re.MULTILINE)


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
        """The seal does this job."""

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _Storage(CompileResultCacheImpl):
    _locator_classes = [*CompileResultCacheImpl._locator_classes, _ReadOnlyLocator]  # noqa: RUF012  # type: ignore[list-item]


class DiskCache(FunctionCache):
    """A file for each signature of a kernel, sealed with all that went into it. A broken seal means compiling again.

    Numba's own cache misses changes to the helpers that a kernel inlines, and processes that fill it at once can leave
    one signature's code under another's name.
    """

    _impl_class = _Storage

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # No `target_context.refresh()`: it imports the whole compiler, which kernels that allocate nothing do not need.
        writable = self._path(sig, target_context.codegen())
        # Another user may have filled the preferred folder, as when a container's image was built.
        for path in dict.fromkeys((_preferred_folder(self._py_func) / writable.name, writable)):
            with suppress(OSError):
                stored = path.read_bytes()
                seal, code = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
                if seal == self._seal(path, code):
                    return self._impl.rebuild(target_context, pickle.loads(code))
        _announce()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            path, code = self._path(sig, data.codegen), dumps(self._impl.reduce(data))
            with suppress(OSError):  # A full or read-only disk only costs the next process a compilation.
                path.parent.mkdir(parents=True, exist_ok=True)
                write_whole(path, self._seal(path, code) + code)

    def _path(self, sig: Any, codegen: Any) -> Path:
        """The name tells signatures and CPUs apart, so that different machines can share a folder."""
        key = hashlib.sha256(repr(self._index_key(sig, codegen)).encode()).hexdigest()
        return Path(self.cache_path, f"{self._impl.filename_base}.{key[:16]}.nbc")

    def _seal(self, path: Path, code: bytes) -> bytes:
        return hashlib.sha256(_fingerprint(self._py_func.__module__) + path.name.encode() + code).digest()


def _preferred_folder(function: Any) -> Path:
    """Where Numba keeps a function's kernels if it may write there."""
    source = function.__code__.co_filename
    if config.CACHE_DIR:
        return Path(config.CACHE_DIR, _CacheLocator.get_suitable_cache_subpath(source))
    return Path(source).with_name("__pycache__")


@cache
def _fingerprint(module: str) -> bytes:
    """Of the compiler's settings, a kernel's module, and every module of ours that it imports, however indirectly."""
    digest = hashlib.sha256(f"{numba.__version__} {LANES} {config.BOUNDSCHECK}".encode())
    names = [module]
    for name in names:
        if path := getattr(sys.modules.get(name), "__file__", None):
            source = Path(path).read_bytes()
            digest.update(source)
            for package, first in _IMPORT.findall(source.decode()):
                names += [found for found in (package, f"{package}.{first}") if found not in names]
    return digest.digest()


@cache
def _announce() -> None:
    logging.getLogger("dmtorch").info("compiling the CPU kernels; later runs load them from a cache")
