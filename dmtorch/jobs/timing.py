"""Times calls on a device."""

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
