"""Numba kernels of `cell_edges`."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_inside, store
from dmtorch.ops.backends.cpu.runtime import array, kernel, padded
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.flow.edges.definition import NOISE, empty_edges


@kernel
def _pool(images: ndarray, means: ndarray, sums: ndarray, stride: int, start: int, stop: int) -> None:
    (_, planes, height, width), (_, rows, columns, channels) = images.shape, means.shape
    for task in range(start, stop):
        b, row = divmod(task, rows)
        top, bottom = row * stride, min((row + 1) * stride, height)
        for channel in range(channels):
            for x in range(0, width, LANES):
                strip = full(sums, 0)
                for y in range(top, bottom):
                    strip += load_inside(images, ((b * planes + channel) * height + y) * width + x, False)
                store(sums, x, strip)
            for column in range(columns):
                left, right, total = column * stride, min((column + 1) * stride, width), 0.0
                for x in range(left, right):
                    total += sums[x]
                means[b, row, column, channel] = total / ((bottom - top) * (right - left))


@kernel
def _contrast(means: ndarray, out: ndarray, start: int, stop: int) -> None:
    _, rows, columns, channels = means.shape
    for task in range(start, stop):
        b, row = divmod(task, rows)
        for axis in range(2):
            for column in range(columns):
                next_row, next_column, total = min(row + axis, rows - 1), min(column + 1 - axis, columns - 1), 0.0
                for channel in range(channels):
                    total += (means[b, next_row, next_column, channel] - means[b, row, column, channel]) ** 2
                out[b, axis, row, column] = max(math.sqrt(total / channels) - NOISE, 0.0)


def cell_edges(images: Tensor, channels: int, stride: int) -> Tensor:
    pixels, out = array(images), empty_edges(images, channels, stride)
    (batch, _, rows, columns), width = out.shape, padded(images.shape[3])
    means = np.empty((batch, rows, columns, channels))
    parallel(lambda *span: _pool(pixels, means, np.empty(width, pixels.dtype), stride, *span), batch * rows, 4)
    parallel(lambda *span: _contrast(means, array(out), *span), batch * rows, 64)
    return out
