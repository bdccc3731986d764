"""Numba kernel of `pool_evidence`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.simd import full, lanes
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.confidence.pool_evidence.definition import REACH, STRIDE, TAPS, pooled_size


@kernel
def _pool(planes: ndarray, out: ndarray, row: ndarray, start: int, stop: int) -> None:
    (_, height, width), (_, rows, columns) = planes.shape, out.shape
    for task in range(start, stop):
        plane, y = divmod(task, rows)
        top = STRIDE * y - REACH
        for x in range(0, width, LANES):
            total = full(row, 0)
            for i in range(max(-top, 0), min(height - top, len(TAPS))):
                total += TAPS[i] * load_some(planes, (plane, top + i, x), width - x)
            store(row, REACH + x, total)
        for x in range(0, columns, LANES):
            total = full(row, 0)
            for j in range(len(TAPS)):
                total += TAPS[j] * gather(row, STRIDE * (lanes() + x) + j)
            store_some(out, (plane, y, x), total, columns - x)


def pool_evidence(planes: Tensor) -> Tensor:
    rows, columns = map(pooled_size, planes.shape[2:])
    out = empty((*planes.shape[:2], rows, columns), np.float32)
    inputs = array(planes.flatten(0, 1)), array(out.flatten(0, 1))

    def work(start: int, stop: int) -> None:
        _pool(*inputs, np.zeros(STRIDE * padded(columns) + REACH, np.float32), start, stop)

    parallel(work, len(inputs[0]) * rows, 128)
    return out
