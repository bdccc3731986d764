"""The arrays that kernels read and write."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmtorch.ops.backends.cpu.vector import LANES

_CACHE_LINE = 64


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
