"""Memory that keeps its addresses after the tensors in it have gone, and is used again as they go."""

import weakref
from bisect import insort
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

_ALIGNMENT = 256


class Arena:
    """Lends parts of `capacity` bytes, which take no memory until they are used. Raises OverflowError beyond those."""

    def __init__(self, capacity: int) -> None:
        block = np.empty(capacity + _ALIGNMENT, np.uint8)
        self._memory = block[-block.ctypes.data % _ALIGNMENT :][:capacity]
        self._loans: list[tuple[int, int, weakref.ref[ndarray]]] = []

    def lend(self, size: int) -> ndarray:
        """The first gap of `size` bytes. It is free again when the last view of the result has gone."""
        size, start = -(-max(size, 1) // _ALIGNMENT) * _ALIGNMENT, 0
        self._loans = [loan for loan in self._loans if loan[2]() is not None]
        for low, high, _ in [*self._loans, (len(self._memory), 0, None)]:
            if low - start >= size:
                lent = np.frombuffer(self._memory[start : start + size].data, np.uint8)  # Its views refer to it.
                insort(self._loans, (start, start + size, weakref.ref(lent)), key=lambda loan: loan[0])
                return lent
            start = high
        raise OverflowError("the arena is full")

    def like(self, tensor: Tensor) -> Tensor:
        """An uninitialised tensor with the type and the layout of `tensor`."""
        lent = torch.from_numpy(self.lend(tensor.untyped_storage().nbytes()))
        return lent.view(tensor.dtype).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def lasting(self, tree: Any) -> Any:
        """`tree`, with each lent tensor or array replaced by one of the same memory that does not prolong the loan."""
        if isinstance(tree, tuple | list):
            items = [self.lasting(item) for item in tree]
            return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
        if not isinstance(tree, Tensor | ndarray):
            return tree
        offset = (tree.data_ptr() if isinstance(tree, Tensor) else tree.ctypes.data) - self._memory.ctypes.data
        if not 0 <= offset < len(self._memory):
            return tree
        if isinstance(tree, ndarray):
            return ndarray(tree.shape, tree.dtype, self._memory, offset, tree.strides)
        whole = torch.from_numpy(self._memory)
        return whole.view(tree.dtype).as_strided(tree.shape, tree.stride(), offset // tree.itemsize)
