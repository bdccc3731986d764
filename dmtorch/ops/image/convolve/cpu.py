"""Numba kernel of `convolve`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES


@kernel
def _convolve(
    planes: ndarray, across: ndarray, down: ndarray, out: ndarray, row: ndarray, start: int, stop: int
) -> None:
    _, height, width = planes.shape
    margin = len(across) // 2
    for task in range(start, stop):
        plane, y = divmod(task, height)
        for i in range(len(down)):
            at = (plane * height + clamp(y + i - len(down) // 2, height)) * width
            for x in range(0, width, LANES):
                total = load(row, margin + x) if i else full(row, 0)
                store(row, margin + x, total + item(down, i) * load_inside(planes, at + x, False))
        replicate(row, margin, width)
        for x in range(0, width, LANES):
            total = full(row, 0)
            for i in range(len(across)):
                total += item(across, i) * load(row, x + i)
            store_some(out, (plane, y, x), total, width - x)


def convolve(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    planes = array(images.flatten(0, 1))
    out = empty(images.shape, planes.dtype)
    inputs = planes, np.array(across, planes.dtype), np.array(down, planes.dtype), array(out.flatten(0, 1))

    def work(start: int, stop: int) -> None:
        _convolve(*inputs, cleared([padded(planes.shape[2]) + len(across)], planes.dtype), start, stop)

    parallel(work, planes.shape[0] * planes.shape[1], 64)
    return out
