"""Numba kernel of `subpixel_peak`.

A match's 6x6 block is copied out row after row. Position (i, j) of the 3x3 then lies 6 i + j further on, so one
vector of 16 neighbours holds the same pixel of all nine windows.
"""

import math

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, prefetch, store
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import full, sqrt
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.project_patches.definition import TINY
from dmtorch.ops.pyramid.subpixel_peak.definition import BLOCK, FLAT, MAX_STEP, MAX_TWIST

SPAN = 16  # Elements that hold the nine positions.
MIDDLE = BLOCK + 1  # The match's own.


@inline
def measure(source: ndarray, target: ndarray, patch: int, y: int, x: int, blocks: ndarray, out: ndarray) -> None:
    """For one pair's `patch` at (y, x), fill `out` (3, SPAN): cosines, 1 / the windows' lengths, 1 / the patch's."""
    channels, height, width = target.shape
    top, left = patch // (source.shape[2] // CELL) * CELL, patch % (source.shape[2] // CELL) * CELL
    for i in range(BLOCK):
        row = uint64(clamp(y + i - BLOCK // 2, height))
        if 0 <= x - BLOCK // 2 <= width - LANES:  # The lanes past the block fall on its next row.
            for channel in range(channels):
                prefetch(target, (channel * height + np.int64(row)) * width + x + 3 * LANES)
                store(blocks, (channel, i * BLOCK), load(target, (channel, row, x - BLOCK // 2)))
        else:
            for channel in range(channels):
                for j in range(BLOCK):
                    blocks[channel, i * BLOCK + j] = target[channel, row, uint64(clamp(x + j - BLOCK // 2, width))]
    for at in range(0, BLOCK * BLOCK, LANES):  # The last row of `blocks` gets each pixel's squared length.
        squares = full(out, 0)
        for channel in range(channels):
            squares += load(blocks, (channel, at)) * load(blocks, (channel, at))
        store(blocks, (channels, at), squares)
    for first in range(0, SPAN, LANES):
        zero = energy = full(out, 0)
        products = owns = zero, zero, zero, zero  # A sum for each column, so that none waits for the one before.
        for i in range(CELL):
            at = first + i * BLOCK
            for channel in range(channels):
                a, b = item(source, (channel, top + i, left)), item(source, (channel, top + i, left + 1))
                c, d = item(source, (channel, top + i, left + 2)), item(source, (channel, top + i, left + 3))
                owns = owns[0] + a * a, owns[1] + b * b, owns[2] + c * c, owns[3] + d * d
                products = (
                    products[0] + a * load(blocks, (channel, at)),
                    products[1] + b * load(blocks, (channel, at + 1)),
                    products[2] + c * load(blocks, (channel, at + 2)),
                    products[3] + d * load(blocks, (channel, at + 3)),
                )
            for j in range(CELL):
                energy += load(blocks, (channels, at + j))
        product, own = products[0] + products[1] + products[2] + products[3], owns[0] + owns[1] + owns[2] + owns[3]
        window_scale, patch_scale = 1 / sqrt(energy + TINY), 1 / max(sqrt(own), TINY)
        store(out, (0, first), product * patch_scale * window_scale)
        store(out, (1, first), window_scale)
        store(out, (2, first), patch_scale)


@inline
def quadratic(c: ndarray) -> tuple[float, ...]:
    """The slopes along y and x, and the curvatures yy, xx and xy, before their limits, of the cosines `c`."""
    up, down, left, right = c[MIDDLE - BLOCK], c[MIDDLE + BLOCK], c[MIDDLE - 1], c[MIDDLE + 1]
    twist = (c[2] - c[0]) + (c[2 * BLOCK] - c[2 * MIDDLE])
    return (down - up) / 2, (right - left) / 2, 2 * c[MIDDLE] - down - up, 2 * c[MIDDLE] - right - left, twist / 4


@inline
def limited(yy: float, xx: float, xy: float) -> tuple[float, float, float]:
    """The curvatures within their limits."""
    yy, xx = max(yy, 0) + FLAT, max(xx, 0) + FLAT
    limit = MAX_TWIST * math.sqrt(yy * xx)
    return yy, xx, min(max(xy, -limit), limit)


@inline
def solve(yy: float, xx: float, xy: float, y: float, x: float) -> tuple[float, float]:
    """The inverse of the curvatures' matrix, applied to (y, x)."""
    determinant = yy * xx - xy * xy
    return (xx * y - xy * x) / determinant, (yy * x - xy * y) / determinant


@kernel
def _refine(
    source: ndarray,
    target: ndarray,
    positions: ndarray,
    scores: ndarray,
    out: ndarray,
    blocks: ndarray,
    measured: ndarray,
    start: int,
    stop: int,
) -> None:
    for task in range(start, stop):
        b, patch = task // scores.shape[1], task % scores.shape[1]
        y, x, dy, dx = positions[b, patch, 0], positions[b, patch, 1], 0.0, 0.0
        if scores[b, patch] > 0:
            measure(source[b], target[b], patch, y, x, blocks, measured)
            slope_y, slope_x, yy, xx, xy = quadratic(measured[0])
            yy, xx, xy = limited(yy, xx, xy)
            dy, dx = solve(yy, xx, xy, slope_y, slope_x)
        out[b, patch, 0] = y + min(max(dy, -MAX_STEP), MAX_STEP)
        out[b, patch, 1] = x + min(max(dx, -MAX_STEP), MAX_STEP)


def room_to_measure(channels: int) -> tuple[ndarray, ndarray]:
    """One thread's `blocks` and `out` for `measure`."""
    return cleared((channels + 1, padded(BLOCK * BLOCK + LANES)), np.float32), np.empty((3, SPAN), np.float32)


def subpixel_peak(source: Tensor, target: Tensor, positions: Tensor, scores: Tensor) -> Tensor:
    out = empty(positions.shape, np.float32)
    arrays = [array(tensor) for tensor in (source, target, positions, scores, out)]
    parallel(lambda *span: _refine(*arrays, *room_to_measure(source.shape[1]), *span), scores.numel(), 128)
    return out
