"""Numba kernels of `match_weights`. Only the gradient's products are planes; all else is computed at the matches."""

import math

import numpy as np
from numpy import float64, ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside, store
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.fitting.bin_matches.cpu import inside
from dmtorch.ops.fitting.match_weights.definition import (
    FAINT,
    FLAT,
    FLOOR,
    GAIN,
    NEAR,
    NOISE,
    PEAK,
    POWER,
    RING,
    ROUNDING,
    SPREAD,
    WINDOW,
    empty_weights,
)
from dmtorch.ops.image.filters import DERIVATIVE
from dmtorch.ops.image.sample_at.cpu import Between, between, bilinear, nearest

_RADIUS, _SPAN = len(WINDOW) // 2, len(WINDOW) + 1  # Between two pixels, the window has one tap more.
_TAPS, _STENCIL = np.array([0, *WINDOW, 0]), np.array([0, *DERIVATIVE, 0])
_INNER, _OUTER = DERIVATIVE[3:]


@kernel
def _multiply(smooth: ndarray, products: ndarray, row: ndarray, start: int, stop: int) -> None:
    """Rows `start:stop` of `products` (B, H, 3, margins and W): xx, xy and yy of image0's gradient."""
    _, planes, height, width = smooth.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        xx, xy, yy = products[b, y, 0], products[b, y, 1], products[b, y, 2]
        for channel in range(planes // 2):
            top = (b * planes + channel) * height
            for x in range(0, width, LANES):
                store(row, 2 + x, load_inside(smooth, (top + y) * width + x, False))
            replicate(row, 2, width)
            for x in range(0, width, LANES):
                dx = dy = full(row, 0)
                for step, tap in ((1, _INNER), (2, _OUTER)):
                    dx += tap * (load(row, 2 + x + step) - load(row, 2 + x - step))
                    below = load_inside(smooth, (top + clamp(y + step, height)) * width + x, False)
                    dy += tap * (below - load_inside(smooth, (top + clamp(y - step, height)) * width + x, False))
                for out, product in ((xx, dx * dx), (xy, dx * dy), (yy, dy * dy)):
                    store(out, _SPAN + x, load(out, _SPAN + x) + product if channel else product)
        for out in (xx, xy, yy):
            replicate(out, _SPAN, width)


@inline
def _smallest_eigenvalue(products: ndarray, rows: Between, columns: Between, copies: float, sums: ndarray) -> float:
    """Of the structure tensor at a point. The window is summed down its columns first, into `sums`."""
    (top, _, down), (left, _, across) = rows, columns
    for j in range(0, _SPAN, LANES):
        first = second = third = full(sums, 0)
        for i in range(_SPAN):
            tap, row = _TAPS[i + 1] + down * (_TAPS[i] - _TAPS[i + 1]), clamp(top + i - _RADIUS, len(products))
            column = _SPAN + left - _RADIUS + j
            first += tap * load(products, (row, 0, column))
            second += tap * load(products, (row, 1, column))
            third += tap * load(products, (row, 2, column))
        store(sums, (0, j), first)
        store(sums, (1, j), second)
        store(sums, (2, j), third)
    xx = xy = yy = 0.0
    for j in range(_SPAN):
        tap = copies * (_TAPS[j + 1] + across * (_TAPS[j] - _TAPS[j + 1]))
        xx, xy, yy = xx + tap * sums[0, j], xy + tap * sums[1, j], yy + tap * sums[2, j]
    return (xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy**2 + FLAT)


@inline
def _look(plane: ndarray, rows: Between, columns: Between) -> tuple[float, float, float]:
    """The value and both derivatives of `plane` at a point. Between two pixels, the stencil is a blend of theirs."""
    (height, width), (top, bottom, down), (left, right, across) = plane.shape, rows, columns
    value, dx, dy = bilinear(plane, rows, columns), 0.0, 0.0
    for i in range(len(_STENCIL) - 1):
        row, column, tap, change = (
            nearest(top + i - 2, height),
            nearest(left + i - 2, width),
            _STENCIL[i + 1],
            _STENCIL[i] - _STENCIL[i + 1],
        )
        upper, first = plane[top, column], plane[row, left]
        dx += (tap + across * change) * (upper - value + down * (plane[bottom, column] - upper))
        dy += (tap + down * change) * (first - value + across * (plane[row, right] - first))
    return value, dx, dy


@inline
def _evident(pair: ndarray, x: float, y: float, dx: float, dy: float) -> bool:
    """Whether a match looks better than standing still. Most show it after a few of their samples."""
    planes, height, width = pair.shape
    channels, still, error = planes // 2, 0.0, 0.0
    for moved in range(2):
        still, error = error, 0.0
        for spot in range(9):
            ring_x, ring_y = x + (spot % 3 - 1) * RING, y + (spot // 3 - 1) * RING
            rows0, rows1 = between(ring_y, height), between(ring_y + moved * dy, height)
            columns0, columns1 = between(ring_x, width), between(ring_x + moved * dx, width)
            for c in range(channels):
                error += abs(bilinear(pair[channels + c], rows1, columns1) - bilinear(pair[c], rows0, columns0))
            if error > NOISE * 9 * channels:
                return not moved
    return still > GAIN * error + ROUNDING * 9 * channels


@kernel
def _match_weights(
    smooth: ndarray,
    products: ndarray,
    keypoints0: ndarray,
    keypoints1: ndarray,
    valid: ndarray,
    rows: ndarray,
    trust: ndarray,
    usable: ndarray,
    sums: ndarray,
    start: int,
    stop: int,
) -> None:
    _, planes, height, width = smooth.shape
    channels, copies = planes // 2, 6 / planes
    for task in range(start, stop):
        b, n = divmod(task, valid.shape[1])
        x0, y0, x1, y1 = keypoints0[b, n, 0], keypoints0[b, n, 1], keypoints1[b, n, 0], keypoints1[b, n, 1]
        usable[b, n] = valid[b, n] & inside(x0, y0, height, width) & inside(x1, y1, height, width)
        if not usable[b, n]:
            continue
        x, y, dx, dy = max(x0, 0.0), max(y0, 0.0), float64(x1 - x0), float64(y1 - y0)
        here, there = (
            (between(y, height), between(x, width)),
            (between(float64(y1), height), between(float64(x1), width)),
        )
        difference = 0.0
        for c in range(channels):
            first, second = _look(smooth[b, c], here[0], here[1]), _look(smooth[b, channels + c], there[0], there[1])
            difference += abs(first[0] - second[0]) + abs(first[1] - second[1]) + abs(first[2] - second[2])
        smallest = _smallest_eigenvalue(products[b], here[0], here[1], copies, sums)
        weight = PEAK * math.sqrt(max(smallest, 0.0) + FLAT) * math.exp(-((difference * copies / SPREAD) ** 2) / 2)
        rows[b, n, 0], rows[b, n, 1], rows[b, n, 2], rows[b, n, 3], rows[b, n, 4] = x, y, dx, dy, weight
        trusted = weight > FAINT
        if trusted and dx * dx + dy * dy >= NEAR**2:
            trusted = _evident(smooth[b], x, y, dx, dy)
        if trusted:
            trust[b, n] = (weight + FLOOR) ** POWER


def match_weights(
    smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    pair, (batch, _, height, width) = array(smooth), smooth.shape
    products = scratch((batch, height, 3, padded(width + _SPAN + padded(_SPAN))), pair.dtype)
    parallel(
        lambda *span: _multiply(pair, products, cleared([padded(width) + 4], pair.dtype), *span), batch * height, 32
    )

    rows, trust, usable = empty_weights(smooth, keypoints0, keypoints1, valid)
    inputs = pair, products, *map(array, (keypoints0, keypoints1, valid, rows.zero_(), trust.zero_(), usable))
    parallel(lambda *span: _match_weights(*inputs, cleared((3, padded(_SPAN)), pair.dtype), *span), valid.numel(), 128)
    return rows, trust, usable
