"""Memory that keeps its addresses after the tensors in it have gone, and is used again as they go."""

import weakref
from bisect import insort
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

_ALIGNMENT = 256
_CHUNK = 8 << 20  # Bytes that it grows by at least.


class Arena:
    """Lends tensors on a `device`. A step that has to outlive one of them holds its `lasting` twin."""

    def __init__(self, device: torch.device, expected: int) -> None:
        self.device, self._first = device, expected
        self._chunks: list[tuple[Tensor, list[tuple[int, int, weakref.ref[Any]]]]] = []

    @property
    def nbytes(self) -> int:
        return sum(len(memory) for memory, _ in self._chunks)

    def like(self, tensor: Tensor) -> Tensor:
        """An uninitialised tensor with the type and the layout of `tensor`."""
        size = -(-max(tensor.untyped_storage().nbytes(), 1) // _ALIGNMENT) * _ALIGNMENT
        memory, loans, start = self._room(size)
        lent = from_dlpack(to_dlpack(memory[start : start + size]))  # A storage of its own shows when it has gone.
        insort(loans, (start, start + size, weakref.ref(lent.untyped_storage())), key=lambda loan: loan[0])
        return lent.view(tensor.dtype).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def lasting(self, tree: Any) -> Any:
        """`tree`, with each lent tensor or array replaced by one of the same memory that does not prolong the loan."""
        if isinstance(tree, tuple | list):
            items = [self.lasting(item) for item in tree]
            return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
        if isinstance(tree, Tensor | np.ndarray):
            address = tree.data_ptr() if isinstance(tree, Tensor) else tree.ctypes.data
            for memory, _ in self._chunks:
                if 0 <= (offset := address - memory.data_ptr()) < len(memory):
                    if isinstance(tree, np.ndarray):
                        return np.ndarray(tree.shape, tree.dtype, memory.numpy(), offset, tree.strides)
                    first = (offset + memory.storage_offset()) // tree.itemsize
                    return memory.view(tree.dtype).as_strided(tree.shape, tree.stride(), first)
        return tree

    def _room(self, size: int) -> tuple[Tensor, list[Any], int]:
        """The first gap that fits."""
        for memory, loans in self._chunks:
            loans[:] = [loan for loan in loans if loan[2]() is not None]
            start = 0
            for low, high, _ in [*loans, (len(memory), 0, None)]:
                if low - start >= size:
                    return memory, loans, start
                start = high
        length = -(-max(size, _CHUNK if self._chunks else self._first) // _ALIGNMENT) * _ALIGNMENT
        if self.device.type == "cpu":  # NumPy's large blocks are huge pages, and take no memory until they are used.
            block = np.empty(length + _ALIGNMENT, np.uint8)
            self._chunks.append((torch.from_numpy(block[-block.ctypes.data % _ALIGNMENT :][:length]), []))
        else:
            self._chunks.append((torch.empty(length, dtype=torch.uint8, device=self.device), []))
        return *self._chunks[-1], 0
