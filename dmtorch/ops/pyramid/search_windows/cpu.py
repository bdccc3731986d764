"""Numba kernel of `search_windows`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.search_windows.definition import DISTANCE_COST, MARGIN, SIDE, STEP, empty_shifts


@kernel
def _propose(positions: ndarray, scores: ndarray, valid: ndarray, out: ndarray, near: ndarray, apart: int) -> None:
    """`near` has room for the dy, dx and merit of each coarse match around a tile."""
    (batch, rows, columns), (_, count, tiles_y, tiles_x, _) = scores.shape, out.shape
    for task in range(batch * tiles_y * tiles_x):
        b, tile_y, tile_x = task // tiles_x // tiles_y, task // tiles_x % tiles_y, task % tiles_x
        for k in range(SIDE * SIDE):
            y, x = STEP * tile_y - MARGIN + k // SIDE, STEP * tile_x - MARGIN + k % SIDE
            near[k, 0], near[k, 1], near[k, 2] = 0, 0, -np.inf
            if 0 <= y < rows and 0 <= x < columns and scores[b, y, x] > 0:
                distance = np.float32(abs(k // SIDE - (SIDE - 1) / 2) + abs(k % SIDE - (SIDE - 1) / 2))
                near[k, 0] = 2 * (positions[b, y, x, 0] - y * CELL) - CELL
                near[k, 1] = 2 * (positions[b, y, x, 1] - x * CELL) - CELL
                near[k, 2] = scores[b, y, x] + np.float32(valid[b, y, x]) - np.float32(DISTANCE_COST) * distance
        first = 0
        for window in range(count):
            best = first
            for k in range(SIDE * SIDE):
                best = k if near[k, 2] > near[best, 2] else best
            first = first if window else best
            out[b, window, tile_y, tile_x, 0], out[b, window, tile_y, tile_x, 1] = near[best, 0], near[best, 1]
            for k in range(SIDE * SIDE):
                if abs(near[k, 0] - near[best, 0]) < apart and abs(near[k, 1] - near[best, 1]) < apart:
                    near[k, 2] = -np.inf


def search_windows(
    positions: Tensor, scores: Tensor, valid: Tensor, grid: list[int], tiles: list[int], count: int, apart: int
) -> Tensor:
    out = empty_shifts(positions, scores, valid, grid, tiles, count, apart)
    matches = (array(field.unflatten(1, grid)) for field in (positions, scores, valid))
    _propose(*matches, array(out), np.empty((SIDE * SIDE, 3), np.float32), apart)
    return out
