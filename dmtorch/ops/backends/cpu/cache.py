"""Keeps compiled kernels on disk."""

import hashlib
import logging
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

from dmtorch._internal.files import write_whole
from dmtorch._internal.private.of_numba import KernelCache
from dmtorch.ops.backends.availability import ON_FIRST_MISS
from dmtorch.ops.backends.cpu.vector import LANES, config

_SEAL_BYTES = 32
_IMPORT = re.compile(r"^from (dmtorch\.(?:ops|_internal\.private\.of_numba)[\w.]*) import (\w*)", re.MULTILINE)


class DiskCache(KernelCache):
    """A file for each signature of a kernel, sealed with all that went into it. A broken seal means compiling again.

    Numba's own cache misses changes to the helpers that a kernel inlines, and processes that fill it at once can leave
    one signature's code under another's name.
    """

    def read(self, paths: list[Path]) -> bytes | None:
        for path in paths:
            with suppress(OSError):
                stored = path.read_bytes()
                seal, code = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
                if seal == self._seal(path, code):
                    return code
        _announce()
        return None

    def write(self, path: Path, code: bytes) -> None:
        with suppress(OSError):  # A full or read-only disk only costs the next process a compilation.
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, self._seal(path, code) + code)

    def _seal(self, path: Path, code: bytes) -> bytes:
        return hashlib.sha256(_fingerprint(self.function.__module__) + path.name.encode() + code).digest()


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
    for action in ON_FIRST_MISS:
        action()
