"""Numba kernel of `smooth`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.cpu.filters import blur_across, clamp, replicate
from dmtorch.ops.cpu.runtime import array, empty, kernel, padded, parallel
from dmtorch.ops.cpu.simd import LANES, item, load_inside, store, store_some


@kernel
def _smooth(planes: ndarray, taps: ndarray, out: ndarray, row: ndarray, start: int, stop: int) -> None:
    _, height, width = planes.shape
    radius = len(taps) // 2
    for task in range(start, stop):
        plane, y = divmod(task, height)
        for x in range(0, width, LANES):
            total = item(taps, radius) * load_inside(planes, task * width + x, False)
            for i in range(1, radius + 1):
                above = load_inside(planes, (plane * height + clamp(y - i, height)) * width + x, False)
                below = load_inside(planes, (plane * height + clamp(y + i, height)) * width + x, False)
                total += item(taps, radius - i) * (above + below)
            store(row, radius + x, total)
        replicate(row, radius, width)
        for x in range(0, width, LANES):
            store_some(out, (plane, y, x), blur_across(row, radius + x, taps), width - x)


def smooth(images: Tensor, taps: list[float]) -> Tensor:
    planes = array(images.flatten(0, 1))
    out, weights = empty(images.shape, planes.dtype), np.array(taps, planes.dtype)

    def work(start: int, stop: int) -> None:
        row = np.zeros(padded(planes.shape[2]) + len(taps), planes.dtype)
        _smooth(planes, weights, array(out.flatten(0, 1)), row, start, stop)

    parallel(work, planes.shape[0] * planes.shape[1], 64)
    return out
