"""Numba kernels of `search_motions`. A vector holds four shifts a lane, and a row of shifts ends once none can win."""

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_packed, store
from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.lookup import capped_gaps, min_pairs
from dmtorch.ops.backends.cpu.simd import any_lane, lanes
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.repair.search_motions.definition import (
    CAP,
    HALF,
    NOTHING,
    REACH,
    SHIFTS,
    SIDE,
    SPACING,
    SUSPECT,
    USUAL,
    WORTH_A_SEARCH,
    empty_seeds,
)
from dmtorch.ops.repair.warp_residual.definition import CELL

_SPAN, _BYTES, _LOW_BYTES = HALF + REACH, 4 * LANES, 0x00FF00FF


@kernel
def _pick(cells: ndarray, left: ndarray, seeds: ndarray, suspect: ndarray) -> None:
    """`left` takes the cells that no seed is next to."""
    (rows, columns), total = cells.shape, 0
    for y in range(rows):
        for x in range(columns):
            left[uint64(y * columns + x)] = cells[y, x]
            total += cells[y, x]
    suspect[0] = 9 * SUSPECT + 9 * USUAL * (total // (rows * columns)) // CELL**2
    for seed in seeds:
        worst, at = np.int32(0), 0
        for cell in range(len(left)):
            worst = max(worst, left[cell])
        while left[uint64(at)] != worst:
            at += 1
        (row, column), worth = divmod(at, columns), worst >= WORTH_A_SEARCH
        seed[0], seed[1], seed[2] = (column * CELL + CELL // 2) * worth, (row * CELL + CELL // 2) * worth, NOTHING
        for y in range(max(row - 1, 0), min(row + 2, rows)):
            for x in range(max(column - 1, 0), min(column + 2, columns)):
                left[y * columns + x] = 0


@inline
def _copy_row(row: ndarray, first: int, out: ndarray) -> None:
    """`row` from `first` on, with a replicated border."""
    start, stop = min(max(-first, 0), len(out)), min(len(row) - first, len(out))
    for x in range(start):
        out[x] = row[0]
    for x in range(start, stop):
        out[uint64(x)] = row[uint64(first + x)]
    for x in range(stop, len(out)):
        out[uint64(x)] = row[len(row) - 1]


@inline
def _best_shift(planes: ndarray, x: int, y: int, around: ndarray, patch: ndarray, costs: ndarray) -> int:
    (_, height, width), present, key = planes.shape, 0, NOTHING
    for i in range(SIDE):
        for j in range(SIDE):
            row, column = clamp(y - HALF + i * SPACING, height), clamp(x - HALF + j * SPACING, width)
            patch[i, j] = planes[0, row, column] * 0x01010101
            present += min(planes[2, row, column], CAP)
    top, bottom = max(REACH - y, 0), min(height + REACH - y, SHIFTS)
    left, right, limit = max(REACH - x, 0), min(width + REACH - x, SHIFTS), (present - 1) // 2
    for i in range(top, bottom + 2 * HALF):
        _copy_row(planes[1, clamp(y - _SPAN + i, height)], x - _SPAN, around[i])
    for down in range(top, bottom):
        for first in range(left, right, _BYTES):
            even, odd, alive = lanes() * 0, lanes() * 0, True
            for i in range(SIDE):
                line, sums = around[uint64(down + i * SPACING)], lanes() * 0  # A row's sum fits a byte.
                for j in range(SIDE):
                    sums += capped_gaps(load_packed(line, first + j * SPACING), patch[i, j], CAP * 0x01010101)
                even, odd = even + (sums & _LOW_BYTES), odd + (sums >> 8 & _LOW_BYTES)
                least = min_pairs(even, odd)
                alive = any_lane(min(least & 0xFFFF, least >> 16) <= limit)
                if not alive:
                    break
            if alive:
                store(costs, (0, 0), even)
                store(costs, (1, 0), odd)
                for k in range(min(_BYTES, right - first)):
                    cost, across = costs[k & 1, k >> 2] >> (k & 2) * 8 & 0xFFFF, first + k
                    if cost <= limit:
                        length, limit = max(abs(down - REACH), abs(across - REACH)), cost
                        key = min(key, cost << 20 | length >> 3 << 16 | down << 8 | across)
    return key


@kernel
def _search(
    planes: ndarray, seeds: ndarray, around: ndarray, patch: ndarray, costs: ndarray, start: int, stop: int
) -> None:
    for task in range(start, stop):
        b, seed = divmod(task, seeds.shape[1])
        if seeds[b, seed, 0]:
            seeds[b, seed, 2] = _best_shift(planes[b], seeds[b, seed, 0], seeds[b, seed, 1], around, patch, costs)


def search_motions(planes: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    seeds, suspect = empty_seeds(planes, cells)
    for sums, *outputs in zip(array(cells), array(seeds), array(suspect)[:, None], strict=True):
        _pick(sums, scratch((sums.size,), np.int32), *outputs)

    def work(start: int, stop: int) -> None:
        around = scratch((2 * _SPAN + 1, 2 * _SPAN + _BYTES), np.uint8)
        room = scratch((SIDE, SIDE), np.int32), scratch((2, LANES), np.int32)
        _search(array(planes), array(seeds), around, *room, start, stop)

    parallel(work, len(seeds) * seeds.shape[1], 2)
    return seeds, suspect
