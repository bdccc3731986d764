"""Numba kernel of `median`."""

import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, store, store_some
from dmtorch.ops.backends.cpu.runtime import array, empty, kernel
from dmtorch.ops.backends.cpu.simd import full, sqrt
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.flow.median.definition import CONTRAST, SOFTNESS, SPACING, STEPS


@kernel
def _median(bordered: ndarray, out: ndarray, samples: ndarray, radius: int, start: int, stop: int) -> None:
    _, _, height, width = out.shape
    side, channels, zero = 2 * radius + 1, bordered.shape[1] - 3, full(out, 0)
    reach = SPACING * radius
    for task in range(start, stop):
        b, y = divmod(task, height)
        planes = bordered[b]
        for x in range(0, width, LANES):
            total = u = v = zero
            for i in range(side):
                for j in range(side):
                    row, column, difference = y + SPACING * i, x + SPACING * j, zero
                    for c in range(3, 3 + channels):
                        change = load(planes, (c, row, column)) - load(planes, (c, y + reach, x + reach))
                        difference += change * change
                    falloff = 1 + difference * (1 / (channels * CONTRAST**2))
                    sample = (
                        load(planes, (0, row, column)),
                        load(planes, (1, row, column)),
                        load(planes, (2, row, column)) / (falloff * falloff),
                    )
                    for k in range(3):
                        store(samples, (i * side + j, k * LANES), sample[k])
                    total, u, v = total + sample[2], u + sample[2] * sample[0], v + sample[2] * sample[1]
            u, v = u / total, v / total
            for _ in range(STEPS):
                total = step_u = step_v = zero
                for k in range(side * side):
                    du, dv = load(samples, (k, 0)) - u, load(samples, (k, LANES)) - v
                    weight = load(samples, (k, 2 * LANES)) / sqrt(du * du + dv * dv + SOFTNESS)
                    total, step_u, step_v = total + weight, step_u + weight * du, step_v + weight * dv
                u, v = u + step_u / total, v + step_v / total
            store_some(out, (b, 0, y, x), u, width - x)
            store_some(out, (b, 1, y, x), v, width - x)


def median(planes: Tensor, radius: int) -> Tensor:
    batch, _, height, width = planes.shape
    reach = SPACING * radius
    bordered = array(F.pad(planes, (reach, reach + LANES, reach, reach), mode="replicate"))
    out = empty((batch, 2, height, width), bordered.dtype)

    def work(start: int, stop: int) -> None:
        samples = array(empty(((2 * radius + 1) ** 2, 3 * LANES), bordered.dtype))
        _median(bordered, array(out), samples, radius, start, stop)

    parallel(work, batch * height, 4)
    return out
