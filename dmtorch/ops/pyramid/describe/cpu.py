"""Numba kernel of `describe`: each orientation streams down the image through two rings of rows."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded, zeros
from dmtorch.ops.backends.cpu.calls import step
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import evens, exp, odds
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.image.convolve.cpu import convolve

_DIRECTIONS = np.array(
    [(round(math.cos(i * math.pi / 4), 9), round(math.sin(i * math.pi / 4), 9)) for i in range(8)], np.float32
)
# The middle tap of a symmetric filter, and those on one side. A tuple's length is compiled in, so its loops unroll.
Taps = tuple[np.float32, ...]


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


@inline
def _across(row: ndarray, x: int, taps: Taps) -> Vector:
    total = taps[0] * load(row, x)
    for i in range(1, len(taps)):
        total += taps[i] * (load(row, x - i) + load(row, x + i))
    return total


@inline
def _down(ring: ndarray, y: int, x: int, height: int, taps: Taps) -> Vector:
    """The ring's length is a power of two."""
    wrap = len(ring) - 1
    total = taps[0] * load(ring, (y & wrap, x))
    for i in range(1, len(taps)):
        total += taps[i] * (load(ring, (max(y - i, 0) & wrap, x)) + load(ring, (min(y + i, height - 1) & wrap, x)))
    return total


@kernel
def _describe(
    images: ndarray,
    directions: ndarray,
    taps2: Taps,
    taps3: Taps,
    out: ndarray,
    rings: ndarray,
    lines: ndarray,
    slope: float,
    downscale: int,
    start: int,
    stop: int,
) -> None:
    _, height, width = images.shape
    lag2, lag3, block, wrap = len(taps2) - 1, len(taps3) - 1, 1 << downscale, rings.shape[1] - 1
    margin = (max(lag2, lag3) // LANES + 1) * LANES
    projected, capped, line, row, total = rings[0], rings[1], lines[0], lines[1], lines[2]
    for task in range(start, stop):
        b, channel = task // 8, task % 8
        for y in range(-lag2 - lag3, out.shape[2] * block):
            if y + lag2 + lag3 < height:
                _project(images, b, y + lag2 + lag3, directions[channel], line, row, margin)
                for x in range(0, width, LANES):
                    store(projected, (y + lag2 + lag3 & wrap, x), _across(row, margin + x, taps2))
            if 0 <= y + lag3 < height:
                for x in range(0, width, LANES):
                    store(capped, (y + lag3 & wrap, x), _sigmoid(_down(projected, y + lag3, x, height, taps2) * slope))
            if y < 0:
                continue
            for x in range(0, width, LANES):
                smooth = _down(capped, y, x, height, taps3)
                store(total, margin + x, smooth + load(total, margin + x) if y & block - 1 else smooth)
            if y & block - 1 == block - 1:
                # The filters are linear, so the last one can wait until the block's rows are summed.
                replicate(total, margin, width)
                for x in range(0, width, LANES):
                    store(line, x, _across(total, margin + x, taps3) * (1 / (block * block)))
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
    step(ndarray.fill, array(out)[:, 8], bias)
    smooth = convolve(grey, taps1, taps1) if len(taps1) > 1 else grey
    halves = (tuple(np.float32(tap) for tap in taps[len(taps) // 2 :]) for taps in (taps2, taps3))
    inputs, longest = (array(smooth[:, 0]), _DIRECTIONS, *halves), max(len(taps2), len(taps3))

    def work(start: int, stop: int) -> None:
        # One vector more, or the rows of an image of 1024 pixels would compete for the same sets of the cache.
        rings = zeros((2, 1 << longest.bit_length(), padded(width) + LANES), np.float32)
        lines = zeros((3, padded(width + longest + 4 * LANES)), np.float32)
        _describe(*inputs, array(out), array(rings), array(lines), slope, downscale, start, stop)

    parallel(work, batch * 8)
    return out
