"""Numba kernel of `find_sites`. A vector holds places along a row, and four rows of places share their loads."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, store
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import any_lane, full, sqrt
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.frames.find_sites.definition import CHANCE, FLAT, PATCH, RAMP, empty_sites, search_span, site_grid

_ROWS = 4


@inline
def _correlate(window: ndarray, patch: ndarray, scores: ndarray, y: int, x: int) -> None:
    """`patch` has _ROWS - 1 rows of zeros above and below it."""
    a = b = c = d = full(window, 0)
    top = middle = above = below = a  # The energies of the rows of the window.
    for i in range(PATCH + _ROWS - 1):
        energy = full(window, 0)
        for j in range(PATCH):
            value = load(window, (y + i, x + j))
            a, b = a + value * item(patch, (i + 3, j)), b + value * item(patch, (i + 2, j))
            c, d = c + value * item(patch, (i + 1, j)), d + value * item(patch, (i, j))
            energy += value * value
        top, above = top + energy * int(i < PATCH), above + energy * int(1 <= i < PATCH + 1)
        middle, below = middle + energy * int(2 <= i < PATCH + 2), below + energy * int(i >= 3)
    store(scores, (0, 0), a / sqrt(top + FLAT))
    store(scores, (1, 0), b / sqrt(above + FLAT))
    store(scores, (2, 0), c / sqrt(middle + FLAT))
    store(scores, (3, 0), d / sqrt(below + FLAT))


@kernel
def _find(
    pair: ndarray,
    corners: ndarray,
    trust: ndarray,
    sizes: tuple[int, int, int, int],
    window: ndarray,
    patch: ndarray,
    scores: ndarray,
    start: int,
    stop: int,
) -> None:
    (_, _, height, width), (rows, columns, tall, wide) = pair.shape, sizes
    for task in range(start, stop):
        b, site = divmod(task, rows * columns)
        y = site // columns * (height - PATCH) // max(rows - 1, 1)
        x = site % columns * (width - PATCH) // max(columns - 1, 1)
        top = min(max(y - tall // 2, 0), height - PATCH + 1 - tall)
        left = min(max(x - wide // 2, 0), width - PATCH + 1 - wide)
        own = 2 * ((site // columns + site % columns) % 2)
        energy, best, place = FLAT, -math.inf, 0
        for i in range(PATCH):
            for j in range(PATCH):
                patch[_ROWS - 1 + i, j] = pair[b, own, y + i, x + j] - 0.5
                energy += patch[_ROWS - 1 + i, j] ** 2
        for i in range(tall + PATCH - 1):
            source, target = pair[b, own + 1, top + i, left:], window[i]
            for j in range(wide + PATCH - 1):
                target[j] = source[j] - np.float32(0.5)
        for i in range(0, tall, _ROWS):
            for j in range(0, wide, LANES):
                _correlate(window, patch, scores, i, j)
                for row in range(min(_ROWS, tall - i)):
                    for lane in range(min(LANES, wide - j) if any_lane(load(scores, (row, 0)) >= best) else 0):
                        score, here = scores[row, lane], (i + row) * wide + j + lane
                        if score > best or (score == best and here < place):
                            best, place = score, here
        corners[b, 0, site, 0], corners[b, 0, site, 1] = y, x
        corners[b, 1, site, 0], corners[b, 1, site, 1] = top + place // wide, left + place % wide
        trust[b, site] = min(max((best / math.sqrt(energy) - CHANCE) / RAMP, 0.0), 1.0)


def find_sites(pair: Tensor) -> tuple[Tensor, Tensor]:
    (corners, trust), (tall, wide) = empty_sites(pair), search_span(*pair.shape[2:])
    inputs = array(pair), array(corners), array(trust), (*site_grid(*pair.shape[2:]), tall, wide)
    shapes = (tall + PATCH + _ROWS, padded(wide) + PATCH), (PATCH + 2 * _ROWS - 2, PATCH), (_ROWS, LANES)
    parallel(lambda *span: _find(*inputs, *(cleared(s, inputs[0].dtype) for s in shapes), *span), trust.numel(), 4)
    return corners, trust
