"""Numba kernel of `halve`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.image.halve.definition import empty_half


@kernel
def _halve(planes: ndarray, out: ndarray, start: int, stop: int) -> None:
    _, height, width = out.shape
    for task in range(start, stop):
        plane, y = task // height, task % height
        upper, lower, row = planes[plane, 2 * y], planes[plane, 2 * y + 1], out[plane, y]
        for x in range(width):
            row[x] = ((upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1])) * np.float32(0.25)


def halve(features: Tensor) -> Tensor:
    out = empty_half(features)
    planes, halves = array(features.flatten(0, 1)), array(out.flatten(0, 1))
    parallel(lambda *span: _halve(planes, halves, *span), halves.shape[0] * halves.shape[1], 64)
    return out
