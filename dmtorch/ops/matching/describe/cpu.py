"""Numba kernel of `describe`: each orientation streams down the image through two rings of rows."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.filters import blur_across, blur_down, clamp, replicate
from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel, padded, zeros
from dmtorch.ops.backends.cpu.simd import evens, exp, odds
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.convolve.cpu import convolve

_DIRECTIONS = np.array(
    [(round(math.cos(i * math.pi / 4), 9), round(math.sin(i * math.pi / 4), 9)) for i in range(8)], np.float32
)


@inline
def _sigmoid(x: Vector) -> Vector:
    """2 / (1 + exp(-x)) - 1."""
    decay = exp(0 - x)
    return (1 - decay) / (1 + decay)


@inline
def _project(images: ndarray, b: int, y: int, direction: ndarray, line: ndarray, row: ndarray, margin: int) -> None:
    """Row y of the gradient's positive part along `direction`, into `row` with its margins."""
    _, height, width = images.shape
    for x in range(0, width, LANES):
        store(line, 1 + x, load_inside(images, (b * height + y) * width + x, False))
    replicate(line, 1, width)
    above, below = (b * height + clamp(y - 1, height)) * width, (b * height + clamp(y + 1, height)) * width
    cosine, sine = direction
    for x in range(0, width, LANES):
        dx = load(line, x + 2) - load(line, x)
        dy = load_inside(images, below + x, False) - load_inside(images, above + x, False)
        store(row, margin + x, max(dx * cosine + dy * sine, 0.0))
    replicate(row, margin, width)


@kernel
def _describe(
    images: ndarray,
    directions: ndarray,
    taps2: ndarray,
    taps3: ndarray,
    out: ndarray,
    rings: ndarray,
    lines: ndarray,
    slope: float,
    downscale: int,
    start: int,
    stop: int,
) -> None:
    _, height, width = images.shape
    lag2, lag3, block = len(taps2) // 2, len(taps3) // 2, 1 << downscale
    margin = (max(lag2, lag3) // LANES + 1) * LANES
    line, row, total = lines[0], lines[1], lines[2]
    for task in range(start, stop):
        b, channel = divmod(task, 8)
        for y in range(-lag2 - lag3, out.shape[2] * block):
            if y + lag2 + lag3 < height:
                _project(images, b, y + lag2 + lag3, directions[channel], line, row, margin)
                ring = rings[0, y + lag2 + lag3 & rings.shape[1] - 1]
                for x in range(0, width, LANES):
                    store(ring, x, blur_across(row, margin + x, taps2))
            if 0 <= y + lag3 < height:
                blur_down(rings[0], y + lag3, height, taps2, line, 0)
                for x in range(0, width, LANES):
                    store(rings, (1, y + lag3 & rings.shape[1] - 1, x), _sigmoid(load(line, x) * slope))
            if y < 0:
                continue
            blur_down(rings[1], y, height, taps3, line, 0)
            for x in range(0, width, LANES):
                store(total, margin + x, load(line, x) + load(total, margin + x) if y % block else load(line, x))
            if y % block == block - 1:
                # The filters are linear, so the last one can wait until the block's rows are summed.
                replicate(total, margin, width)
                for x in range(0, width, LANES):
                    store(line, x, blur_across(total, margin + x, taps3) * (1 / block**2))
                for halving in range(1, downscale + 1):
                    for x in range(0, width >> halving, LANES):
                        left, right = load(line, 2 * x), load(line, 2 * x + LANES)
                        store(line, x, evens(left, right) + odds(left, right))
                for x in range(0, out.shape[3], LANES):
                    store_some(out, (b, channel, y >> downscale, x), load(line, x), out.shape[3] - x)


def describe(
    grey: Tensor, taps1: list[float], taps2: list[float], taps3: list[float], slope: float, bias: float, downscale: int
) -> Tensor:
    batch, _, height, width = grey.shape
    out = empty((batch, 9, height >> downscale, width >> downscale), np.float32)
    array(out)[:, 8] = bias
    inputs = (
        array((convolve(grey, taps1, taps1) if len(taps1) > 1 else grey)[:, 0]),
        _DIRECTIONS,
        np.array(taps2, np.float32),
        np.array(taps3, np.float32),
    )
    longest = max(len(taps2), len(taps3))

    def work(start: int, stop: int) -> None:
        rings = zeros((2, 1 << longest.bit_length(), padded(width)), np.float32)
        lines = zeros((3, padded(width + longest + 4 * LANES)), np.float32)
        _describe(*inputs, array(out), array(rings), array(lines), slope, downscale, start, stop)

    parallel(work, batch * 8)
    return out
