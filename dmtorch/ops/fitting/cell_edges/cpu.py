"""Numba kernel of `cell_edges`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_inside, store
from dmtorch.ops.backends.cpu.arrays import array, padded
from dmtorch.ops.backends.cpu.calls import step
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.simd import full, to_float
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.fitting.cell_edges.definition import NOISE, empty_edges
from dmtorch.ops.image.resize.definition import grey_levels


@kernel
def _pool(images: ndarray, means: ndarray, sums: ndarray, stride: int, start: int, stop: int) -> None:
    (_, channels, height, width), (_, _, rows, columns) = images.shape, means.shape
    for task in range(start, stop):
        b, row = divmod(task, rows)
        top, bottom = row * stride, min((row + 1) * stride, height)
        for channel in range(channels):
            for x in range(0, width, LANES):
                strip = full(sums, 0)
                for y in range(top, bottom):
                    strip += to_float(
                        load_inside(images, ((b * channels + channel) * height + y) * width + x, False), sums
                    )
                store(sums, x, strip)
            for column in range(columns):
                left, right, total = column * stride, min((column + 1) * stride, width), 0.0
                for x in range(left, right):
                    total += sums[x]
                means[b, channel, row, column] = total / ((bottom - top) * (right - left))


def _contrasts(means: ndarray, edges: ndarray, scale: float) -> None:
    edges[:, 0, :, -1] = edges[:, 1, -1] = 0
    edges[:, 0, :, :-1], edges[:, 1, :-1] = (np.square(np.diff(means, axis=axis)).mean(1) for axis in (3, 2))
    np.maximum(np.sqrt(edges) * scale - NOISE, 0, out=edges)


def cell_edges(image: Tensor, stride: int) -> Tensor:
    out = empty_edges(image, stride)
    (batch, _, rows, columns), edges = out.shape, array(out)
    means, width = np.empty((batch, image.shape[1], rows, columns), edges.dtype), padded(image.shape[3])
    parallel(lambda *span: _pool(array(image), means, np.empty(width, edges.dtype), stride, *span), batch * rows, 4)
    step(_contrasts, means, edges, grey_levels(image))
    return out
