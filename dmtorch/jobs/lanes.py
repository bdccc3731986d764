"""Computes several batches at once on a CPU. Threads that divide each kernel wait for each other, and these do not."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

import torch

from dmtorch._internal.memory import available_memory

_Result = TypeVar("_Result")
_MOST = 4  # More would wait for Python's lock.
_BYTES = 2048  # For each pixel of a batch. No preset takes half as much.


class Lanes:
    """Divides torch's threads among `count` lanes, and gives them back on leaving its context.

    Attributes:
        count: the lanes, which is 1 on any device but the CPU.
        in_use: those that the last piece of work had beside it, with its own.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._threads = device, torch.get_num_threads()
        self.count, self.in_use = min(self._threads, _MOST) if device.type == "cpu" else 1, 1
        self._each = -(-self._threads // self.count)
        self._pool = ThreadPoolExecutor(self.count, initializer=torch.set_num_threads, initargs=(self._each,))

    def start(self, work: Callable[[], _Result], pixels: int) -> Callable[[], _Result]:
        """Gives a function that waits for the result. Work on too many `pixels` to share the memory is done at once."""
        is_shared = self.count > 1 and self.count * pixels * _BYTES < available_memory(self._device)
        self._use(self.count if is_shared else 1)
        if is_shared:
            return self._pool.submit(work).result
        result = work()
        return lambda: result

    def _use(self, lanes: int) -> None:
        """What the caller computes beside the lanes must not take all cores either."""
        if lanes != self.in_use:
            torch.set_num_threads(self._each if lanes > 1 else self._threads)
        self.in_use = lanes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._use(1)
