"""The arrays that kernels read and write."""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.vector import LANES

_CACHE_LINE = 64

# glibc keeps free memory up to twice the largest block of under 32 MiB that it has seen freed. With less, each call's
# temporaries go back to the system, and faulting them in again takes a quarter of a quick preset's time.
np.empty(31 << 20, np.uint8)


def scratch(shape: Sequence[int], dtype: Any) -> ndarray:
    """An uninitialised array that begins on a cache line."""
    return _aligned(np.empty, shape, np.dtype(dtype))


def cleared(shape: Sequence[int], dtype: Any) -> ndarray:
    """`scratch`, filled with zeros."""
    return _aligned(np.zeros, shape, np.dtype(dtype))


def empty(shape: Sequence[int], dtype: Any) -> Tensor:
    """`scratch` as a tensor. NumPy's large blocks are lazy huge pages, with far fewer faults than torch's."""
    return torch.from_numpy(scratch(shape, dtype))


def zeros(shape: Sequence[int], dtype: Any) -> Tensor:
    """`cleared` as a tensor."""
    return torch.from_numpy(cleared(shape, dtype))


def _aligned(allocate: Callable[..., ndarray], shape: Sequence[int], dtype: np.dtype) -> ndarray:
    block: Any = allocate(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    return ndarray(shape, dtype, block, -ctypes.addressof(ctypes.c_char.from_buffer(block)) % _CACHE_LINE)


def array(tensor: Tensor) -> ndarray:
    """The tensor's memory as an array."""
    return (tensor.detach() if tensor.requires_grad else tensor).numpy()


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES
