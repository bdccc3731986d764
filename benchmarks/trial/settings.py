"""What the sections share: the methods, the images and the clock."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from statistics import median
from traceback import print_exc
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.errors import one_line
from dmtorch.evaluation import random_scenes
from dmtorch.ops.backends.registry import resolve_backend

Row = dict[str, Any]
METHODS = "fast", "realtime", "matching", "accurate", "default"


class Settings(NamedTuple):
    device: torch.device
    quick: bool
    data: Path | None

    @property
    def on_gpu(self) -> bool:
        return self.device.type == "cuda"

    @property
    def backend(self) -> str:
        """That of the fused kernels. Raises if the definitions would stand in for them."""
        if (backend := resolve_backend("auto", self.device)) == "torch":
            raise RuntimeError(f"the fused kernels cannot run on {self.device}; the warning above says why")
        return backend

    @property
    def sizes(self) -> list[tuple[int, int]]:
        return [(128, 136)] if self.quick else [(436, 1024), (368, 496)]

    @property
    def batches(self) -> list[int]:
        """The one that matters most comes first."""
        return [2] if self.quick else [8, 1, 32]

    def model(self, name: str) -> nn.Module:
        return build(name, self.backend).to(self.device)

    def images(self, size: tuple[int, int], batch: int) -> list[Tensor]:
        """A generated pair in [0, 1], repeated."""
        return [image.to(self.device).repeat(batch, 1, 1, 1) for image in _pair(size)]

    def stopwatch(self, call: Callable[[], Any]) -> tuple[Any, Callable[[], float]]:
        """The result of `call`, and a function that waits for its seconds. On a GPU, events measure them."""
        if not self.on_gpu:
            start, result = time.perf_counter(), call()
            seconds = time.perf_counter() - start
            return result, lambda: seconds
        before, after = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        before.record()
        result = call()
        after.record()
        return result, lambda: after.synchronize() or before.elapsed_time(after) / 1e3

    def seconds(self, call: Callable[[], Any]) -> float:
        """Of a `call` that has run before, as one of a stream: the median of three bursts of about 0.05 s."""
        once = self.stopwatch(call)[1]()
        if self.quick or once > 0.5:
            return once
        count = min(100, int(0.05 / once) + 1)

        def burst() -> None:
            for _ in range(count):
                call()

        return median(self.stopwatch(burst)[1]() for _ in range(3)) / count


def build(name: str, backend: str) -> nn.Module:
    """One of the `METHODS`."""
    return DeepMatching(backend=backend) if name == "matching" else DeepFlow.from_preset(name, backend=backend)


def name_of(size: tuple[int, int]) -> str:
    return f"{size[1]}x{size[0]}"


@contextmanager
def filling(**known: Any) -> Iterator[Row]:
    """A row to fill in. An error fails that row alone, and a call too large for the device is no failure."""
    try:
        yield known
    except (MemoryError, torch.OutOfMemoryError):
        known["note"] = "out of memory"
    except Exception as error:
        print_exc()
        known |= {"passed": False, "note": one_line(error)[:300]}


@cache
def _pair(size: tuple[int, int]) -> tuple[Tensor, ...]:
    return tuple(random_scenes(1, size, motion=min(size) / 8)[:2])
