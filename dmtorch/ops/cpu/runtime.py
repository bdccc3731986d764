"""Compiles kernels and allocates their outputs."""

import hashlib
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from torch import Tensor

from dmtorch.ops.cpu.vector import LANES, config

# Kernels allocate nothing, so they need no reference counts, whose atomics would be shared by all threads.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_CACHE_LINE = 64


@cache
def _fingerprint() -> str:
    digest = hashlib.sha256(f"{LANES} {config.BOUNDSCHECK}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if path.stem.startswith("cpu") or path.parent.name == "cpu" or path.stem in ("__init__", "filters", "packing"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class _DiskCache(FunctionCache):
    """Numba watches only a kernel's own file; this also watches the files of the helpers it inlines."""

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), _fingerprint())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import its whole compiler, for half a second; kernels that allocate nothing need none of it.
        compiled = None
        with self._guard_against_spurious_io_errors():
            compiled = self._load_overload(sig, target_context)
        if compiled is None:
            _announce()
        return compiled


@cache
def _announce() -> None:
    logging.getLogger("dmtorch").info("compiling the CPU kernels; later runs load them from a cache")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # No writable cache folder: compile in each process.
        dispatcher._cache = _DiskCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)  # type: ignore[call-overload]


def zeros(shape: Sequence[int], dtype: Any) -> Tensor:
    """A zero tensor from NumPy, whose large blocks are lazy huge pages: far fewer faults than torch's."""
    return _aligned(np.zeros, shape, np.dtype(dtype))


def empty(shape: Sequence[int], dtype: Any) -> Tensor:
    """An uninitialised tensor; see `zeros`."""
    return _aligned(np.empty, shape, np.dtype(dtype))


def _aligned(allocate: Callable[..., np.ndarray], shape: Sequence[int], dtype: np.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    block = allocate(size + _CACHE_LINE, np.uint8)
    start = -block.ctypes.data % _CACHE_LINE
    return torch.from_numpy(block[start : start + size].view(dtype).reshape(shape))


def array(tensor: Tensor) -> np.ndarray:
    """The tensor's memory as an array."""
    return tensor.detach().numpy()


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES
