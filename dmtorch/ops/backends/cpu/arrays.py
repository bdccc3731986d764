"""The arrays that kernels read and write."""

import ctypes
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.calls import agenda
from dmtorch.ops.backends.cpu.vector import LANES

_CACHE_LINE = 64
_BYTE, _first_byte = np.dtype(np.uint8), ctypes.c_char.from_buffer
_item_size = cache(lambda dtype: np.dtype(dtype).itemsize)

# glibc keeps free memory up to twice the largest block of under 32 MiB that it has seen freed. With less, each call's
# temporaries go back to the system, and faulting them in again takes a quarter of a quick preset's time.
np.empty(31 << 20, np.uint8)


def scratch(shape: Sequence[int], dtype: Any) -> ndarray:
    """An uninitialised array that begins on a cache line."""
    return _aligned(shape, dtype, False)


def cleared(shape: Sequence[int], dtype: Any) -> ndarray:
    """`scratch`, filled with zeros."""
    return _aligned(shape, dtype, True)


def empty(shape: Sequence[int], dtype: Any) -> Tensor:
    """`scratch` as a tensor. NumPy's large blocks are lazy huge pages, with far fewer faults than torch's."""
    return torch.from_numpy(_aligned(shape, dtype, False))


def zeros(shape: Sequence[int], dtype: Any) -> Tensor:
    """`cleared` as a tensor."""
    return torch.from_numpy(_aligned(shape, dtype, True))


def _aligned(shape: Sequence[int], dtype: Any, clear: bool) -> ndarray:
    size = math.prod(shape) * _item_size(dtype)
    if agenda.tape is not None:
        return ndarray(shape, dtype, agenda.tape.allocate(size, clear))
    block: Any = (np.zeros if clear else np.empty)(size + _CACHE_LINE, _BYTE)
    return ndarray(shape, dtype, block, -ctypes.addressof(_first_byte(block)) % _CACHE_LINE)


def array(tensor: Tensor) -> ndarray:
    """The tensor's memory as an array."""
    return (tensor.detach() if tensor.requires_grad else tensor).numpy()


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES
