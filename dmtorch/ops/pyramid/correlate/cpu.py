"""Numba kernel of `correlate`: 16-bit multiply-adds, a few patches by four vectors of positions at a time.

Both factors are scaled by 4, so that a dot product is already a key. Unusable positions hold zeros.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, prefetch, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.shares import evenly
from dmtorch.ops.backends.cpu.simd import dot_pairs, evens, full, lanes, odds, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.pyramid.packing.cpu import MOVES, entries, pool_across, pool_down
from dmtorch.ops.pyramid.packing.definition import TILE, pooled_size

_GROUP = 4  # Tiles that take two rows of the target in turn, while those are in the cache.
_SLOTS = TILE + 1  # The last one pools the lowest keys.
_AT_ONCE = LANES // 4  # Patches whose sums fill half of the registers.
_LOWEST = 1 << 4  # Key of a usable position.


@kernel
def _interleave(targets: ndarray, usable: ndarray, planes: ndarray, start: int, stop: int) -> None:
    """Lay out each row as (column parity, channel pair, column / 2), with the lowest keys as a last pair.

    One more row, of zeros, follows the last.
    """
    _, rank, height, width = targets.shape
    pairs = rank // 2
    for row in range(start, stop):
        own = planes[row]
        for x in range(0, planes.shape[3], LANES):
            at, left = row * width + 2 * x, width - 2 * x if row < len(planes) - 1 else 0
            low, high = load_inside(usable, at, False), load_inside(usable, at + LANES, False)
            store(own, (0, pairs, x), where(2 * lanes() < left, evens(low, high) * _LOWEST, 0))
            store(own, (1, pairs, x), where(2 * lanes() + 1 < left, odds(low, high) * _LOWEST, 0))
        b, y = divmod(row, height)
        for k in range(pairs):
            at = ((b * rank + 2 * k) * height + y) * width
            for x in range(0, planes.shape[3], LANES):
                low = load_inside(targets, at + 2 * x, True) << 2
                high = load_inside(targets, at + height * width + 2 * x, True) << 2
                store(own, (0, k, x), where(load(own, (0, pairs, x)) > 0, low & 0xFFFC | high << 16, 0))
                store(own, (1, k, x), where(load(own, (1, pairs, x)) > 0, low >> 18 << 2 | high >> 18 << 18, 0))


@inline
def _positions(rows: tuple, k: int, x: int) -> tuple:
    """Channel pair k at the 2x2 positions of each cell, in the order of MOVES."""
    upper, lower = rows
    return load(upper, (0, k, x)), load(upper, (1, k, x)), load(lower, (0, k, x)), load(lower, (1, k, x))


@inline
def _added(keys: tuple, positions: tuple, patch: Vector) -> tuple:
    return (
        keys[0] + dot_pairs(positions[0], patch),
        keys[1] + dot_pairs(positions[1], patch),
        keys[2] + dot_pairs(positions[2], patch),
        keys[3] + dot_pairs(positions[3], patch),
    )


@inline
def _products(tile: ndarray, slot: int, rows: tuple, x: int) -> tuple:
    """The keys of four patches from `slot` on. Only the first _AT_ONCE are computed."""
    a = b = c = d = full(tile, MOVES[0]), full(tile, MOVES[1]), full(tile, MOVES[2]), full(tile, MOVES[3])
    for k in range(len(tile)):
        positions = _positions(rows, k, x)
        a, b = _added(a, positions, item(tile, (k, slot))), _added(b, positions, item(tile, (k, slot + 1)))
        if _AT_ONCE > 2:
            c, d = _added(c, positions, item(tile, (k, slot + 2))), _added(d, positions, item(tile, (k, slot + 3)))
    return a, b, c, d


@inline
def _pool(state: tuple, slot: int, x: int, keys: tuple, inside: Vector) -> Vector:
    """The pooled keys of one slot. `inside` tells the odd columns that lie in the window."""
    above, before = state
    even, odd = pool_down(above, 2 * (x * _SLOTS + slot * LANES), keys)
    odd, left = where(inside, odd, 0), load(before, slot * LANES)
    store(before, slot * LANES, odd)
    return pool_across(left, even, odd)


@inline
def _pool_rows(tile: ndarray, rows: tuple, left: int, width: int, state: tuple, keys: ndarray, x: int) -> None:
    """Fill `keys` (TILE * LANES) with a tile's pooled keys in two `rows` of its window, from pooled column `x` on."""
    flags, inside = _positions(rows, len(tile), left + x), lanes() < width // 2 - x
    # Raising the maximum to that of the lowest keys is the same as raising each key first.
    lowest = _pool(state, TILE, x, (flags[0] | MOVES[0], flags[1] | MOVES[1], flags[2] | MOVES[2], flags[3]), inside)
    for slot in range(0, TILE, _AT_ONCE):
        products = _products(tile, slot, rows, left + x)
        for i in range(_AT_ONCE):
            store(keys, (slot + i) * LANES, max(_pool(state, slot + i, x, products[i], inside), lowest))


@inline
def _take_tile(patches: ndarray, members: ndarray, tile: ndarray, above: ndarray) -> None:
    """Copy a tile's channel pairs to `tile` (pairs, TILE), and clear the row above its window."""
    for slot in range(TILE):
        patch = uint64(members[slot])
        for k in range(len(tile)):
            tile[uint64(k), uint64(slot)] = patches[patch, uint64(k)] << 2 & ~0x30000 if patch < len(patches) else 0
    for at in range(0, len(above), LANES):
        store(above, at, full(above, 0))


@kernel
def _correlate(
    patches: ndarray,
    members: ndarray,
    planes: ndarray,
    origins: ndarray,
    shared: ndarray,
    table: ndarray,
    tiles: ndarray,
    above: ndarray,
    before: ndarray,
    keys: ndarray,
    height: int,
    width: int,
    out: ndarray,
    start: int,
    stop: int,
) -> None:
    """Tiles `start:stop`, whose maps fill the flat `out` from its start. The last row of `planes` is zero."""
    columns = (width + 1) // 2
    size = (height + 1) // 2 * columns
    for first in range(start, stop, _GROUP):
        count, due = min(_GROUP, stop - first), 0
        for i in range(count):
            b, tile = divmod(first + i, len(members))
            if len(shared) and shared[first + i] != tile:
                maps = out[(first + i - start) * TILE * size :]
                for at in range(0, TILE * size, LANES):
                    store(maps, at, full(maps, 0))
            else:
                _take_tile(patches[b], members[tile], tiles[i], above[i])
                due |= 1 << i
        for y in range(0, height, 2):
            for i in range(count):
                if due >> i & 1 == 0:
                    continue
                top = (first + i) // len(members) * ((len(planes) - 1) // len(patches))
                row, left = top + 2 * origins[first + i, 0] + y, origins[first + i, 1]
                rows = planes[row], planes[row + 1 if y + 1 < height else len(planes) - 1]
                for slot in range(_SLOTS):
                    store(before, slot * LANES, full(before, 0))
                for x in range(0, columns, LANES):
                    # The next two rows are too many streams for the hardware's prefetcher. Each tile fetches a share.
                    for stream in range(i, 4 * planes.shape[2] if x % 16 == 0 else 0, count):
                        prefetch(planes, ((row + 2) * 2 * planes.shape[2] + stream) * planes.shape[3] + left + x)
                    _pool_rows(tiles[i], rows, left, width, (above[i], before), keys, x)
                    at = y // 2 * columns + x
                    for slot in range(TILE):
                        # Lanes past the row's end fall on the next row, which is written later.
                        own = ((first + i - start) * TILE + slot) * size
                        prefetch(out, own + at + 64)
                        store_some(out, own + at, entries(load(keys, slot * LANES), table), size - at)


def tile_correlator(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    members: Tensor,
    origins: Tensor,
    table: Tensor,
    height: int,
    width: int,
    rows: Tensor | None = None,
) -> Callable[[], Callable[[ndarray, int, int], None]]:
    """Makes a thread's function (out, start, stop). It writes those tiles' maps to the flat `out`."""
    batch, rank, target_height, target_width = targets.shape
    planes = scratch((batch * target_height + 1, 2, rank // 2 + 1, padded(pooled_size(target_width) + LANES)), np.int32)
    parallel(partial(_interleave, array(targets), array(usable).view(np.uint8), planes), len(planes), 16)
    inputs = (
        array(patches).view(np.int32),
        array(members).reshape(-1, TILE),
        planes,
        array(origins).reshape(-1, 2),
        np.empty(0, np.int32) if rows is None else array(rows).reshape(-1),
        array(table),
    )
    shapes = (
        (_GROUP, rank // 2, TILE),
        (_GROUP, 2 * _SLOTS * padded(pooled_size(width))),
        (_SLOTS * LANES,),
        (TILE * LANES,),
    )

    return lambda: partial(_correlate, *inputs, *(scratch(shape, np.int32) for shape in shapes), height, width)


def plain_tiles(patches: Tensor) -> tuple[Tensor, Tensor]:
    """The members and origins of a search without windows."""
    tiles = pooled_size(patches.shape[1], TILE)
    return torch.arange(tiles * TILE), torch.zeros(len(patches), tiles, 2, dtype=torch.int32)


def correlate(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    members: Tensor | None,
    origins: Tensor | None,
    table: Tensor,
    height: int,
    width: int,
    rows: Tensor | None,
) -> Tensor:
    count = patches.shape[1] if members is None else len(members)
    if members is None or origins is None:
        members, origins = plain_tiles(patches)
    correlator = tile_correlator(patches, targets, usable, members, origins, table, height, width, rows)
    out = empty((len(patches), len(members), pooled_size(height), pooled_size(width)), np.int16)
    tiles = array(out).reshape(-1, TILE * out.shape[2] * out.shape[3])

    def worker() -> Callable[[int, int], None]:
        run = correlator()
        return lambda start, stop: run(tiles[start:stop].reshape(-1), start, stop)

    if rows is None:
        parallel(lambda *span: worker()(*span), len(tiles))
    else:
        evenly(worker, len(tiles))
    return out[:, :count].contiguous()
