"""Numba kernel of `convolve_backward`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.image.convolve.definition import transposed_taps


@kernel
def _convolve_backward(
    planes: ndarray, across: ndarray, down: ndarray, out: ndarray, row: ndarray, start: int, stop: int
) -> None:
    _, height, width = planes.shape
    margin, reach = across.shape[1] // 2, down.shape[1] // 2
    for task in range(start, stop):
        plane, y = task // height, task % height
        taps = down[(y == 0) + 2 * (y == height - 1)]
        for x in range(0, width, LANES):
            total = full(row, 0)
            for v in range(max(y - reach, 0), min(y + reach + 1, height)):
                total += item(taps, v - y + reach) * load_some(planes, (plane, v, x), width - x)
            store(row, margin + x, total)
        for x in range(0, width, LANES):
            total = full(row, 0)
            for i in range(across.shape[1]):
                total += item(across, (0, i)) * load(row, x + i)
            store_some(out, (plane, y, x), total, width - x)
        for x in (0, width - 1):
            out[plane, y, x] = 0
            for i in range(across.shape[1]):
                out[plane, y, x] += across[(x == 0) + 2 * (x == width - 1), i] * row[x + i]


def convolve_backward(gradient: Tensor, across: list[float], down: list[float]) -> Tensor:
    planes = array(gradient.flatten(0, 1))
    out = empty(gradient.shape, planes.dtype)
    inputs = (
        planes,
        *(np.array(transposed_taps(taps), planes.dtype) for taps in (across, down)),
        array(out.flatten(0, 1)),
    )

    def work(start: int, stop: int) -> None:
        _convolve_backward(*inputs, np.zeros(padded(planes.shape[2]) + len(across), planes.dtype), start, stop)

    parallel(work, planes.shape[0] * planes.shape[1], 64)
    return out
