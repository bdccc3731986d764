"""Numba kernel of `correlate`: 16-bit multiply-adds, four patches by two vectors of positions at a time."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, prefetch, store
from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel, padded
from dmtorch.ops.backends.cpu.simd import dot_pairs, full, lanes, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.packing.cpu import pool_across, pool_down
from dmtorch.ops.matching.packing.definition import TILE, pooled_size

_GROUP = 8  # Tiles that take a row of the target in turn, while it is in the cache.


@kernel
def _interleave(targets: ndarray, usable: ndarray, planes: ndarray, start: int, stop: int) -> None:
    """Lay out rows as (channel pair, column parity, column / 2), followed by all-ones bits where usable."""
    _, rank, height, width = targets.shape
    for row in range(start, stop):
        b, y = divmod(row, height)
        for k in range(rank // 2):
            at = ((b * rank + 2 * k) * height + y) * width
            for x in range(0, planes.shape[-1], LANES):
                low = load_inside(targets, at + 2 * x, True)
                high = load_inside(targets, at + height * width + 2 * x, True)
                store(planes, (b, y, 2 * k, x), low & 0xFFFF | high << 16)
                store(planes, (b, y, 2 * k + 1, x), low >> 16 | high >> 16 << 16)
        for x in range(2 * planes.shape[-1]):
            planes[b, y, rank + (x & 1), x >> 1] = -1 if x < width and usable[b, y, x] else 0


@inline
def _pool(rows: ndarray, slot: int, y: int, x: int, even: Vector, odd: Vector, keep: tuple) -> None:
    """Pool across into the ring of `slot`, whose spare row carries the odd columns over to the next call."""
    odd = max(odd, 1) << 4 & keep[1]
    store(rows, (slot, y & 3, x), pool_across(load(rows, (slot, 4, 0)), max(even, 1) << 4 & keep[0], odd))
    store(rows, (slot, 4, 0), odd)


@inline
def _correlate_row(patches: ndarray, row: ndarray, rows: ndarray, y: int, left: int, width: int, share: range) -> None:
    """One tile against one row of its window, pooled across. Also fetches the `share` of the next row's planes."""
    pairs, zero = len(patches) // TILE, full(rows, 0)
    for slot in range(TILE):
        store(rows, (slot, 4, 0), zero)
    for x in range(0, (width + 1) // 2, LANES):
        # A row is too many streams for the hardware's prefetcher.
        for k in range(share.start, share.stop if x % 16 == 0 else 0):
            prefetch(row, row.size + k * row.shape[1] + left + x)
        odd_inside = lanes() < width // 2 - x
        keep = load(row, (2 * pairs, left + x)), where(odd_inside, load(row, (2 * pairs + 1, left + x)), 0)
        for slot in range(0, TILE, 4):
            e0 = e1 = e2 = e3 = o0 = o1 = o2 = o3 = zero
            for k in range(pairs):
                even, odd = load(row, (2 * k, left + x)), load(row, (2 * k + 1, left + x))
                patch = item(patches, k * TILE + slot)
                e0, o0 = e0 + dot_pairs(even, patch), o0 + dot_pairs(odd, patch)
                patch = item(patches, k * TILE + slot + 1)
                e1, o1 = e1 + dot_pairs(even, patch), o1 + dot_pairs(odd, patch)
                patch = item(patches, k * TILE + slot + 2)
                e2, o2 = e2 + dot_pairs(even, patch), o2 + dot_pairs(odd, patch)
                patch = item(patches, k * TILE + slot + 3)
                e3, o3 = e3 + dot_pairs(even, patch), o3 + dot_pairs(odd, patch)
            _pool(rows, slot, y, x, e0, o0, keep)
            _pool(rows, slot + 1, y, x, e1, o1, keep)
            _pool(rows, slot + 2, y, x, e2, o2, keep)
            _pool(rows, slot + 3, y, x, e3, o3, keep)


@kernel
def _correlate(
    patches: ndarray,
    planes: ndarray,
    origins: ndarray,
    table: ndarray,
    out: ndarray,
    rings: ndarray,
    height: int,
    width: int,
    start: int,
    stop: int,
) -> None:
    """Tiles `start:stop`, as many at a time as there are `rings`."""
    columns, group, count = (width + 1) // 2, len(rings), planes.shape[2]
    size = (height + 1) // 2 * columns
    for first in range(start, stop, group):
        for y in range(height):
            for i in range(min(group, stop - first)):
                b, tile = divmod(first + i, origins.shape[1])
                top, left = origins[b, tile]
                share = range(count * i // group, count * (i + 1) // group)
                _correlate_row(patches[first + i], planes[b, 2 * top + y], rings[i], y, left, width, share)
                for slot in range(TILE):
                    at = ((first + i) * TILE + slot) * size
                    pool_down(rings[i], slot, y, height, table, out, at, columns, at + size)


def correlate(
    patches: Tensor, targets: Tensor, usable: Tensor, origins: Tensor, table: Tensor, height: int, width: int
) -> Tensor:
    batch, rank, target_height, target_width = targets.shape
    shape = batch, target_height, rank + 2, padded(pooled_size(target_width) + LANES)
    planes = array(empty(shape, np.int32))
    parallel(lambda *span: _interleave(array(targets), array(usable), planes, *span), batch * target_height, 16)

    out = empty((*patches.shape[:2], pooled_size(height), pooled_size(width)), np.int16)
    pairs = array(patches).view(np.int32).reshape(-1, TILE, rank // 2).swapaxes(1, 2).copy()
    inputs = pairs.reshape(len(pairs), -1), planes, array(origins), array(table), array(out).reshape(-1)

    def work(start: int, stop: int) -> None:
        rings = array(empty((_GROUP, TILE, 5, padded(pooled_size(width))), np.int32))
        _correlate(*inputs, rings, height, width, start, stop)

    parallel(work, batch * origins.shape[1])
    return out
