"""Numba kernels of `subpixel_peak_backward`: weights for each match, then one thread for each plane, in raster order.

With a cosine c = s r <p, w> of a patch p and a window w, whose lengths are 1 / s and 1 / r, and its gradient g,
p gets g (s r w - c s² p) and w gets g (s r p - c r² w).
"""

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, zeros
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.subpixel_peak.cpu import limited, measure, quadratic, room_to_measure, solve
from dmtorch.ops.pyramid.subpixel_peak.definition import BLOCK, MAX_STEP


@kernel
def _weigh(
    gradient: ndarray,
    source: ndarray,
    target: ndarray,
    positions: ndarray,
    scores: ndarray,
    weights: ndarray,
    blocks: ndarray,
    measured: ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `weights` (B, N, 3, 3, 3) with each position's g s r, g c r² and g c s²."""
    for task in range(start, stop):
        b, patch = task // scores.shape[1], task % scores.shape[1]
        if scores[b, patch] <= 0:
            continue
        measure(source[b], target[b], patch, positions[b, patch, 0], positions[b, patch, 1], blocks, measured)
        slope_y, slope_x, raw_yy, raw_xx, raw_xy = quadratic(measured[0])
        yy, xx, xy = limited(raw_yy, raw_xx, raw_xy)
        dy, dx = solve(yy, xx, xy, slope_y, slope_x)
        given_y, given_x = gradient[b, patch, 0] * (abs(dy) <= MAX_STEP), gradient[b, patch, 1] * (abs(dx) <= MAX_STEP)
        to_y, to_x = solve(yy, xx, xy, given_y, given_x)
        to_xy = -(to_y * dx + to_x * dy)
        to_limit = to_xy * xy / 2 * (xy != raw_xy)
        to_yy, to_xx = (to_limit / yy - to_y * dy) * (raw_yy >= 0), (to_limit / xx - to_x * dx) * (raw_xx >= 0)
        for i in range(-1, 2):
            for j in range(-1, 2):
                g = (j == 0) * (to_y * i / 2 + to_yy * (2 - 3 * i * i)) - (xy == raw_xy) * to_xy * i * j / 4
                g += (i == 0) * (to_x * j / 2 + to_xx * (2 - 3 * j * j))
                at, own = (i + 1) * BLOCK + j + 1, weights[b, patch, i + 1, j + 1]
                c, r, s = measured[0, at], measured[1, at], measured[2, at]
                own[0], own[1], own[2] = g * s * r, g * c * r * r, g * c * s * s


@kernel
def _spread(
    weights: ndarray,
    source: ndarray,
    target: ndarray,
    positions: ndarray,
    scores: ndarray,
    to_source: ndarray,
    to_target: ndarray,
    start: int,
    stop: int,
) -> None:
    (_, channels, height, width), columns = target.shape, source.shape[3] // CELL
    for task in range(start, stop):
        b, channel = task // channels, task % channels
        first, second = source[b, channel], target[b, channel]
        to_first, to_second = to_source[b, channel], to_target[b, channel]
        for patch in range(scores.shape[1]):
            if scores[b, patch] <= 0:
                continue
            top, left = positions[b, patch, 0] - BLOCK // 2, positions[b, patch, 1] - BLOCK // 2
            for pixel in range(CELL * CELL):
                i, j = pixel // CELL, pixel % CELL
                own = uint64(patch // columns * CELL + i), uint64(patch % columns * CELL + j)
                p, total = first[own], np.float32(0)
                for dy in range(3):
                    for dx in range(3):
                        at = uint64(clamp(top + i + dy, height)), uint64(clamp(left + j + dx, width))
                        weight, w = weights[b, patch, dy, dx], second[at]
                        total += weight[0] * w - weight[2] * p
                        to_second[at] += weight[0] * p - weight[1] * w
                to_first[own] = total


def subpixel_peak_backward(
    gradient: Tensor, source: Tensor, target: Tensor, positions: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor]:
    inputs = [array(tensor) for tensor in (source, target, positions, scores)]
    weights, (batch, channels) = np.empty((*scores.shape, 3, 3, 3), np.float32), source.shape[:2]
    parallel(
        lambda *span: _weigh(array(gradient), *inputs, weights, *room_to_measure(channels), *span), scores.numel(), 128
    )
    to_source, to_target = zeros(source.shape, np.float32), zeros(target.shape, np.float32)
    parallel(lambda *span: _spread(weights, *inputs, array(to_source), array(to_target), *span), batch * channels)
    return to_source, to_target
