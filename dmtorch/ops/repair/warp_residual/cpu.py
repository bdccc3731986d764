"""Numba kernel of `warp_residual`. It takes a row of cells at a time."""

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load, load_inside, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import floor, full, to_int, where
from dmtorch.ops.backends.cpu.threads import by_rows
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.repair.warp_residual.definition import CAP, CELL
from dmtorch.ops.solver.linearize.cpu import landing, side_by_side


@inline
def _whole(values: Vector) -> Vector:
    return to_int(min(max(values + 0.5, 0), 255))


@inline
def _warped(image: ndarray, u: Vector, v: Vector) -> Vector:
    """The sum of the channels at (u, v)."""
    (channels, height, width), total = image.shape, full(image, 0)
    u, v = min(max(u, 0), width - 1), min(max(v, 0), height - 1)
    left, top, across, down = to_int(u), to_int(v), u - floor(u), v - floor(v)
    whole, row, column = side_by_side(left, top, True)
    for c in range(channels):
        plane = image[c]
        if whole and row + 1 < height and column + LANES < width:
            above = load(plane, (row, column)), load(plane, (row, column + 1))
            below = load(plane, (row + 1, column)), load(plane, (row + 1, column + 1))
        else:
            right, bottom = min(left + 1, width - 1), min(top + 1, height - 1) * width
            above = gather(plane, top * width + left), gather(plane, top * width + right)
            below = gather(plane, bottom + left), gather(plane, bottom + right)
        upper, lower = above[0] + across * (above[1] - above[0]), below[0] + across * (below[1] - below[0])
        total += upper + down * (lower - upper)
    return total


@kernel
def _residual(
    pair: ndarray, flow: ndarray, seen: ndarray, planes: ndarray, cells: ndarray, sums: ndarray, start: int, stop: int
) -> None:
    """`seen` is empty if all pixels are."""
    channels, (_, height, width) = len(pair) // 2, pair.shape
    for row in range(start, stop):
        for y in range(row * CELL, min(row * CELL + CELL, height)):
            for x in range(0, width, LANES):
                first = second = full(pair, 0)
                for c in range(channels):
                    first += load_some(pair, (c, y, x), width - x)
                    second += load_some(pair, (channels + c, y, x), width - x)
                u, v, inside = landing(flow, y, x)
                change = (_warped(pair[channels:], u, v) - first) * (1 / channels)
                residual = where(inside, _whole(max(change, 0 - change)), 0)
                if len(seen):
                    residual *= load_inside(seen, y * width + x, False)
                store_some(planes, (0, y, x), _whole(first * (1 / channels)), width - x)
                store_some(planes, (1, y, x), _whole(second * (1 / channels)), width - x)
                store_some(planes, (2, y, x), residual, width - x)
                store(sums, x, min(residual, CAP) + (load(sums, x) & -(y > row * CELL)))
        for column in range(cells.shape[1]):
            total = 0
            for x in range(column * CELL, min(column * CELL + CELL, width)):
                total += sums[uint64(x)]
            cells[row, column] = total


def warp_residual(pair: Tensor, flow: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    batch, _, height, width = flow.shape
    planes, cells = (
        empty((batch, 3, height, width), np.uint8),
        empty((batch, *grid_size(height, width, CELL)), np.int32),
    )
    marks = scratch((batch, 0, 0, 0), np.uint8) if seen is None else array(seen).view(np.uint8)
    arrays = array(pair), array(flow), marks, array(planes), array(cells)

    def work(b: int, start: int, stop: int) -> None:
        _residual(*(part[b] for part in arrays), scratch((padded(width),), np.int32), start, stop)

    by_rows(work, batch, cells.shape[1])
    return planes, cells
