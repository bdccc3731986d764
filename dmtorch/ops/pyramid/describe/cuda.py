"""Triton kernels of `describe`: one up to the sigmoid, and one for the last filter and the reduction together."""

import math

import numpy as np
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.image.convolve.cuda import convolve, on_device

_DIAGONAL = tl.constexpr(math.sqrt(0.5))


@kernel
def _cap(grey: tl.tensor, taps: tl.tensor, out: tl.tensor, slope: float, reach: int, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    image, size = grey + b * height * width, tl.cast(height, tl.int64) * width
    zero = tl.zeros(y.shape, tl.float32)
    east, south_east, south, south_west = zero, zero, zero, zero
    west, north_west, north, north_east = zero, zero, zero, zero
    for i in range(-reach, reach + 1):
        v = tl.minimum(tl.maximum(y + i, 0), height - 1)
        for j in range(-reach, reach + 1):
            u, tap = tl.minimum(tl.maximum(x + j, 0), width - 1), tl.load(taps + reach + i) * tl.load(taps + reach + j)
            dx = clamped(image, v, u + 1, height, width) - clamped(image, v, u - 1, height, width)
            dy = clamped(image, v + 1, u, height, width) - clamped(image, v - 1, u, height, width)
            falling, rising = (dx + dy) * _DIAGONAL, (dy - dx) * _DIAGONAL
            east, west = east + tap * tl.maximum(dx, 0), west + tap * tl.maximum(-dx, 0)
            south, north = south + tap * tl.maximum(dy, 0), north + tap * tl.maximum(-dy, 0)
            south_east += tap * tl.maximum(falling, 0)
            north_west += tap * tl.maximum(-falling, 0)
            south_west, north_east = south_west + tap * tl.maximum(rising, 0), north_east + tap * tl.maximum(-rising, 0)
    smoothed = east, south_east, south, south_west, west, north_west, north, north_east
    for channel in tl.static_range(8):
        decay = tl.exp(-slope * smoothed[channel])
        tl.store(out + (8 * b + channel) * size + y * width + x, (1 - decay) / (1 + decay), mask=live)


@kernel
def _reduce(
    capped: tl.tensor, taps: tl.tensor, out: tl.tensor, bias: float, length: int, block: int, height: int, width: int
) -> None:
    rows, columns = height // block, width // block
    plane, y, x, live = pixels(rows, columns)
    total = tl.zeros(y.shape, tl.float32)
    if plane % 9 == 8:
        total += bias
    else:
        source = capped + (plane - plane // 9) * height * width
        top, left = y * block - (length - block) // 2, x * block - (length - block) // 2
        for i in range(length):
            row = tl.zeros(y.shape, tl.float32)
            for j in range(length):
                row += tl.load(taps + j) * clamped(source, top + i, left + j, height, width)
            total += tl.load(taps + i) * row
    tl.store(out + plane * rows * columns + (y * columns + x), total, mask=live)


def describe(
    grey: Tensor, taps1: list[float], taps2: list[float], taps3: list[float], slope: float, bias: float, downscale: int
) -> Tensor:
    (batch, _, height, width), block = grey.shape, 1 << downscale
    capped, out = grey.new_empty(batch, 8, height, width), grey.new_empty(batch, 9, height // block, width // block)
    smooth = convolve(grey, taps1, taps1) if len(taps1) > 1 else grey
    taps = on_device(tuple(taps2), grey.device)
    launch(_cap, programs(grey), smooth, taps, capped, slope, len(taps2) // 2, height, width)
    taps = on_device(tuple(np.convolve(taps3, np.full(block, 1 / block)).tolist()), grey.device)
    launch(_reduce, programs(out, batch * 9), capped, taps, out, bias, len(taps), block, height, width)
    return out
