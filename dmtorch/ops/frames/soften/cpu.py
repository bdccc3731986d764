"""Numba kernel of `soften`: down the columns into one row, and then along it."""

import math

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.frames.banks import empty_filtered
from dmtorch.ops.frames.soften.definition import EXTENT, MAX_RADIUS, TINY


@inline
def _mirrored(index: int, size: int) -> int:
    return min(index % (2 * size), 2 * size - 1 - index % (2 * size))


@inline
def _fill_taps(sigma: float, taps: ndarray) -> int:
    """Gives their radius."""
    radius, total = min(int(EXTENT * sigma), MAX_RADIUS), 0.0
    for i in range(2 * radius + 1):
        taps[i] = math.exp(-((i - radius) ** 2) / (2 * sigma * sigma + TINY))
        total += taps[i]
    for i in range(2 * radius + 1):
        taps[i] /= total
    return radius


@kernel
def _soften(planes: ndarray, sigmas: ndarray, out: ndarray, taps: ndarray, row: ndarray, start: int, stop: int) -> None:
    (_, given, height, width), count = planes.shape, out.shape[1]
    down, across, reach, margin = taps[0], taps[1], 0, 0
    for task in range(start, stop):
        n, q, y = task // (count * height), task // height % count, task % height
        if task == start or y == 0:
            own = sigmas[n % sigmas.shape[0], q % sigmas.shape[1]]
            reach, margin = _fill_taps(own[0], down), _fill_taps(own[1], across)
        for i in range(2 * reach + 1):
            at, tap = ((n * given + q % given) * height + _mirrored(y + i - reach, height)) * width, item(down, i)
            for x in range(0, width, LANES):
                total = load(row, MAX_RADIUS + x) if i else full(row, 0)
                store(row, MAX_RADIUS + x, total + tap * load_inside(planes, at + x, False))
        for i in range(margin):
            row[MAX_RADIUS - 1 - i] = row[MAX_RADIUS + _mirrored(-1 - i, width)]
            row[MAX_RADIUS + width + i] = row[MAX_RADIUS + _mirrored(width + i, width)]
        for x in range(0, width, LANES):
            total = full(row, 0)
            for i in range(2 * margin + 1):
                total += item(across, i) * load(row, MAX_RADIUS - margin + x + i)
            store_some(out, (n, q, y, x), total, width - x)


def soften(planes: Tensor, sigmas: Tensor) -> Tensor:
    out = empty_filtered(planes, sigmas)
    inputs = list(map(array, (planes, sigmas, out)))

    def work(start: int, stop: int) -> None:
        dtype, length = inputs[0].dtype, padded(planes.shape[3]) + 2 * MAX_RADIUS
        _soften(*inputs, scratch((2, 2 * MAX_RADIUS + 1), dtype), cleared([length], dtype), start, stop)

    parallel(work, out.shape[:3].numel(), 64)
    return out
