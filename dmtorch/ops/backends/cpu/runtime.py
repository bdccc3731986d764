"""Compiles kernels and allocates their outputs."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from dmtorch.ops.backends.cpu.cache import DiskCache
from dmtorch.ops.backends.cpu.vector import LANES

# Kernels allocate nothing, so they need no reference counts, whose atomics would be shared by all threads.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_CACHE_LINE = 64


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # No source file to cache it by: compile in each process.
        dispatcher._cache = DiskCache(function)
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
