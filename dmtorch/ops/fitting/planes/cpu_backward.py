"""Numba kernel of `planar_flow_backward`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_some, store
from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import lanes, to_float, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.fitting.planes.cpu import blend_line, blend_run
from dmtorch.ops.fitting.planes.definition import FARTHEST, NEAREST
from dmtorch.ops.image.sample_at.cpu import between


@kernel
def _to_models(gradient: ndarray, models: ndarray, sums: ndarray, stride: int, line: ndarray) -> None:
    """Add one pair's pixels to the `sums` (8, h, w, LANES) of the four cells around them."""
    (_, height, width), (_, rows, columns) = gradient.shape, models.shape
    unit = max(height, width) / 2
    for row in range(height):
        blend_line(models, row, stride, line)
        (top, bottom, down), y = between((row + 0.5) / stride - 0.5, rows), (row - height / 2) / unit
        for place in range(columns + 1):
            first = place * stride - (stride + 1) // 2
            end, left, right = min(first + stride, width), clamp(place - 1, columns), clamp(place, columns)
            for column in range(max(first, 0), end, LANES):
                across, h = blend_run(line, place, column, stride)
                x = (to_float(lanes() + column, line) - width / 2) * (1 / unit)
                free = h[6] * x + h[7] * y
                tilt = min(max(free, NEAREST - 1), FARTHEST - 1)
                to_u = load_some(gradient, (0, row, column), end - column) * (unit / (1 + tilt))
                to_v = load_some(gradient, (1, row, column), end - column) * (unit / (1 + tilt))
                moved = to_u * ((1 + h[0]) * x + h[1] * y + h[2]) + to_v * (h[3] * x + (1 + h[4]) * y + h[5])
                to_tilt = where(free == tilt, moved / (-1 - tilt), 0)
                to_h = to_u * x, to_u * y, to_u, to_v * x, to_v * y, to_v, to_tilt * x, to_tilt * y
                for cell_row, share in ((top, 1 - down), (bottom, down)):
                    for cell_column, weight in ((left, share * (1 - across)), (right, share * across)):
                        for k in range(8):
                            at = k, cell_row, cell_column, 0
                            store(sums, at, load(sums, at) + weight * to_h[k])


def planar_flow_backward(gradient: Tensor, models: Tensor, height: int, width: int, stride: int) -> Tensor:
    cells = array(models)
    sums = np.zeros((*cells.shape, LANES), cells.dtype)

    def work(start: int, stop: int) -> None:
        line = np.empty((8, cells.shape[3] + 2), cells.dtype)
        for b in range(start, stop):
            _to_models(array(gradient)[b], cells[b], sums[b], stride, line)

    parallel(work, len(cells))
    return torch.from_numpy(sums.sum(4))
