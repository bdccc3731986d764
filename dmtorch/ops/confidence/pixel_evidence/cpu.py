"""Numba kernel of `pixel_evidence`. Each row of image1 is warped once, into a ring of rows."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import full, lanes, sqrt, to_float, to_int, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.confidence.pixel_evidence.definition import FLAT, HALVES, PLANES, SEEN, SMALL_MISS, USABLE

# The ring is (field, row & 3, 1 + x). After these fields come image0's channels, and then the warped image1's.
_DX, _DY, _BACK_DX, _BACK_DY, _INSIDE, _IMAGES = range(6)


@inline
def _fill_row(image0: ndarray, image1: ndarray, forward: ndarray, backward: ndarray, ring: ndarray, y: int) -> None:
    channels, height, width = image0.shape
    for x in range(0, width, LANES):
        dx, dy = load_some(forward, (0, y, x), width - x), load_some(forward, (1, y, x), width - x)
        u, v = dx + to_float(lanes() + x, dx), dy + y
        inside = (u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5)
        store(ring, (_DX, y & 3, 1 + x), dx)
        store(ring, (_DY, y & 3, 1 + x), dy)
        store(ring, (_INSIDE, y & 3, 1 + x), where(inside, full(dx, 1), 0))
        for c in range(channels):
            store(ring, (_IMAGES + c, y & 3, 1 + x), load_some(image0, (c, y, x), width - x))

        u, v = min(max(u, 0), width - 1), min(max(v, 0), height - 1)
        left, top = to_int(u), to_int(v)
        across, down, first = u - to_float(left, u), v - to_float(top, v), top * width + left
        right, below = where(across > 0, full(left, 1), 0), where(down > 0, full(top, width), 0)
        for c in range(-2, channels):
            plane = backward[c + 2] if c < 0 else image1[c]
            upper, lower = gather(plane, first), gather(plane, first + below)
            upper += (gather(plane, first + right) - upper) * across
            lower += (gather(plane, first + below + right) - lower) * across
            field = _INSIDE + c if c < 0 else _IMAGES + channels + c
            store(ring, (field, y & 3, 1 + x), upper + (lower - upper) * down)
    for field in range(len(ring)):
        replicate(ring[field, y & 3], 1, width)


@inline
def _around(ring: ndarray, field: int, above: int, below: int, x: int) -> tuple[Vector, Vector, Vector]:
    a, b = load(ring, (field, above, x)), load(ring, (field, above, x + 2))
    c, d = load(ring, (field, below, x)), load(ring, (field, below, x + 2))
    return ((a + b) + (c + d)) * 0.25, ((b - a) + (d - c)) * 0.25, ((c - a) + (d - b)) * 0.25


@inline
def _squashed(squares: Vector, half: float) -> Vector:
    return sqrt(squares) / (sqrt(squares) + half)


@inline
def _compare_row(ring: ndarray, view: ndarray, out: ndarray, y: int) -> None:
    (_, height, width), channels = out.shape, (len(ring) - _IMAGES) // 2
    above, below, zero = clamp(y - 1, height) & 3, clamp(y + 1, height) & 3, full(out, 0)
    for x in range(0, width, LANES):
        miss = slope = bend = speed = zero
        unknown = energy = xx = yy = xy = change = zero  # 0 times a value is 0 only if that is finite.
        for axis in range(2):
            move = load(ring, (_DX + axis, y & 3, 1 + x))
            gap = move + load(ring, (_BACK_DX + axis, y & 3, 1 + x))
            mean, along_x, along_y = _around(ring, _DX + axis, above, below, x)
            along_x, along_y = along_x - view[axis, 0], along_y - view[axis, 1]
            own = move - (to_float(lanes() + x, move) * view[axis, 0] + view[axis, 1] * y + view[axis, 2])
            miss, slope = miss + gap * gap, slope + along_x * along_x + along_y * along_y
            bend, speed, unknown = bend + (mean - move) * (mean - move), speed + own * own, unknown + 0 * move
        for c in range(channels):
            mean0, x0, y0 = _around(ring, _IMAGES + c, above, below, x)
            mean1, x1, y1 = _around(ring, _IMAGES + channels + c, above, below, x)
            energy += (x0 * x0 + y0 * y0) + (x1 * x1 + y1 * y1)
            xx, yy, xy = xx + x0 * x1, yy + y0 * y1, xy + (x0 * y1 + y0 * x1) * 0.5
            change += (mean1 - mean0) * (mean1 - mean0)
            unknown += 0 * load(ring, (_IMAGES + c, y & 3, 1 + x))
        energy, xx, yy, xy, change = energy / channels, xx / channels, yy / channels, xy / channels, change / channels
        planes = (
            _squashed(miss, HALVES[0]),
            _squashed(miss, HALVES[1]),
            _squashed(slope, HALVES[2]),
            _squashed(bend, HALVES[3]),
            _squashed(speed, HALVES[4]),
            2 * (xx + yy) / (energy + FLAT),
            energy,
            xx,
            yy,
            xy,
            change,
        )
        finite = miss + slope + bend + speed + energy + change < math.inf
        seen = (unknown == 0) & finite & (load(ring, (_INSIDE, y & 3, 1 + x)) > 0)
        store_some(out, (USABLE, y, x), where(unknown == 0, full(out, 1), 0), width - x)
        store_some(out, (SEEN, y, x), where(seen, full(out, 1), 0), width - x)
        for i in range(len(planes)):
            store_some(out, (SMALL_MISS + i, y, x), where(seen, planes[i], 0), width - x)


@kernel
def _compare(
    image0: ndarray,
    image1: ndarray,
    forward: ndarray,
    backward: ndarray,
    view: ndarray,
    out: ndarray,
    ring: ndarray,
    start: int,
    stop: int,
) -> None:
    height = out.shape[2]
    for task in range(start, stop):
        b, y = divmod(task, height)
        for row in range(max(y - 1, 0) if task == start or y == 0 else y + 1, min(y + 2, height)):
            _fill_row(image0[b], image1[b], forward[b], backward[b], ring, row)
        _compare_row(ring, view[b], out[b], y)


def pixel_evidence(image0: Tensor, image1: Tensor, forward: Tensor, backward: Tensor, view: Tensor) -> Tensor:
    batch, channels, height, width = image0.shape
    out = empty((batch, PLANES, height, width), np.float32)
    inputs = [array(tensor) for tensor in (image0, image1, forward, backward, view, out)]

    def work(start: int, stop: int) -> None:
        _compare(*inputs, np.zeros((_IMAGES + 2 * channels, 4, padded(width) + 2), np.float32), start, stop)

    parallel(work, batch * height, 16)
    return out
