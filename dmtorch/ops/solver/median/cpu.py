"""Numba kernel of `median`."""

import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import full, rsqrt
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.median.definition import SOFTNESS, Window


@inline
def _likeness(planes: ndarray, sample: tuple, centre: tuple, contrast: float) -> Vector:
    """For two places (row, column) of `planes` (3 + C, H, W): the root of the share of trust that colour leaves."""
    difference = full(planes, 0)
    for c in range(3, len(planes)):
        change = load(planes, (c, sample[0], sample[1])) - load(planes, (c, centre[0], centre[1]))
        difference += change * change
    return 1 / (1 + difference * (1 / ((len(planes) - 3) * contrast**2)))


@kernel
def _median(bordered: ndarray, out: ndarray, samples: ndarray, window: tuple, start: int, stop: int) -> None:
    (_, _, height, width), (radius, spacing, steps, contrast) = out.shape, window
    side, reach, zero = 2 * radius + 1, spacing * radius, full(out, 0)
    for task in range(start, stop):
        b, y = divmod(task, height)
        planes = bordered[b]
        for x in range(0, width, LANES):
            total = u = v = zero
            for i in range(side):
                for j in range(side):
                    row, column = y + spacing * i, x + spacing * j
                    like = _likeness(planes, (row, column), (y + reach, x + reach), contrast)
                    weight = load(planes, (2, row, column)) * like * like
                    sample = load(planes, (0, row, column)), load(planes, (1, row, column)), weight
                    for k in range(3):
                        store(samples, (i * side + j, k * LANES), sample[k])
                    total, u, v = total + weight, u + weight * sample[0], v + weight * sample[1]
            u, v = u / total, v / total
            for _ in range(steps):
                total = step_u = step_v = zero
                for k in range(side * side):
                    du, dv = load(samples, (k, 0)) - u, load(samples, (k, LANES)) - v
                    weight = load(samples, (k, 2 * LANES)) * rsqrt(du * du + dv * dv + SOFTNESS)
                    total, step_u, step_v = total + weight, step_u + weight * du, step_v + weight * dv
                u, v = u + step_u / total, v + step_v / total
            store_some(out, (b, 0, y, x), u, width - x)
            store_some(out, (b, 1, y, x), v, width - x)


def median(planes: Tensor, radius: int) -> Tensor:
    (batch, _, height, width), window = planes.shape, Window(radius)
    bordered = array(F.pad(planes, (window.reach, window.reach + LANES, window.reach, window.reach), mode="replicate"))
    out = empty((batch, 2, height, width), bordered.dtype)

    def work(start: int, stop: int) -> None:
        samples = scratch(((2 * radius + 1) ** 2, 3 * LANES), bordered.dtype)
        _median(bordered, array(out), samples, tuple(window), start, stop)

    parallel(work, batch * height, 4)
    return out
