"""Copies batches to a device and back. On CUDA the copies use pinned memory and streams of their own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dmtorch._internal.errors import USER_ERRORS
from dmtorch._internal.trees import map_tensors, tensors_in


class Transfers:
    """Starts copies. Each method returns a function that gives the copy once it may be used."""

    def __init__(self, device: torch.device) -> None:
        self.overlap = device.type == "cuda"
        if self.overlap:  # Each thread has its own current GPU.
            device = torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)
            # Torch hands out each priority's 32 streams in turn. A capture on one of ours would take in the copies.
            self._inward, self._outward = (torch.cuda.Stream(device, priority=-1) for _ in range(2))
        self.device = device

    def upload(self, items: list[list[Tensor]]) -> Callable[[], list[Tensor]]:
        """Join the items' first tensors into a batch, their second tensors into another, and so on."""
        columns = list(zip(*items, strict=True))

        def plainly() -> list[Tensor]:
            return [(torch.cat(column) if len(column) > 1 else column[0]).to(self.device) for column in columns]

        if not self.overlap:
            return plainly
        try:
            torch.cuda.set_device(self.device)  # A new thread begins on GPU 0, and would open a context there.
            with torch.cuda.stream(self._inward):
                batches = [_pinned(column).to(self.device, non_blocking=True) for column in columns]
                copied = self._inward.record_event()
        except USER_ERRORS:  # No memory to spare for running ahead. If there is none later, the caller hears of it.
            return plainly

        def arrived() -> list[Tensor]:
            computing = torch.cuda.current_stream(self.device)
            computing.wait_event(copied)
            for batch in batches:
                batch.record_stream(computing)  # Or the next upload might get its memory while it is being read.
            return batches

        return arrived

    def download(self, results: Any) -> Callable[[], Any]:
        """Copy the tensors in `results`, which the current stream may still be computing."""
        if not self.overlap:
            copies = map_tensors(Tensor.cpu, results)
            return lambda: copies
        self._outward.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._outward):
            copies = map_tensors(lambda tensor: tensor.to("cpu", non_blocking=True), results)  # Pinned.
            copied = self._outward.record_event()
        for tensor in tensors_in(results):
            tensor.record_stream(self._outward)

        def arrived() -> Any:
            copied.synchronize()
            return copies

        return arrived


def _pinned(parts: tuple[Tensor, ...]) -> Tensor:
    batch = torch.empty(len(parts), *parts[0].shape[1:], dtype=parts[0].dtype, pin_memory=True)
    return torch.cat(parts, out=batch)
