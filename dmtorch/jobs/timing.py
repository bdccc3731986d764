"""Times calls on a device, eagerly and as a CUDA graph."""

import time
from collections.abc import Callable
from statistics import median

import torch


def seconds(function: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    """The median time of a call, with the device's queue empty before and after."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    times = []
    for _ in range(repeats):
        start = now()
        function()
        times.append(now() - start)
    return median(times)


def captured(function: Callable[[], torch.Tensor]) -> Callable[[], torch.Tensor]:
    """`function`, which has run before, as a CUDA graph on the current device. Each call overwrites the result."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = function()

    def replay() -> torch.Tensor:
        graph.replay()
        return result

    return replay
