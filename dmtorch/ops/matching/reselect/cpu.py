"""Numba kernels of `reselect`, which follow only the paths that can still win a patch or a cell of the target.

A first round follows the most promising ones. That sets the keys so high that about one path in a hundred could beat
them, even if its last two levels were perfect, and a second round follows those.
"""

from functools import partial

import numpy as np
import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load
from dmtorch.ops.backends.cpu.arrays import array, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import lane_sum
from dmtorch.ops.backends.cpu.simd import dot_pairs, first_lane, full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.matching.backtrack.cpu import claim_cell, no_keys, tiers_of
from dmtorch.ops.matching.backtrack.cpu_lists import Lists, best_keys, listed, shift_of, unpooled
from dmtorch.ops.matching.packing.cpu import entries
from dmtorch.ops.matching.packing.definition import CELL, CENTRE, STORED_ONE, TAPS

_TAPS = np.array(TAPS)
_NEVER = np.iinfo(np.int64).max
# A path from position q of the third level ends within 9 pixels of the corner of cell q: in these cells around it.
_FIRST_CELL, _END_CELL = -3, 3


@kernel
def _best_items(lists: tuple, of_patch: ndarray, at_position: ndarray) -> None:
    """Raise both to just below the best item of each patch, and of each position in the target."""
    (items, spans), patches = lists, len(of_patch) // len(at_position)
    for task in range(len(of_patch)):
        own, positions, best = items[spans[task, 0] : spans[task, 1]], at_position[task // patches], 0
        for i in range(len(own)):
            position, best = (uint64(own[i] >> 16 & 0xFFFF), uint64(own[i] & 0xFFFF)), max(best, own[i] - 1)
            positions[position] = max(positions[position], own[i] - 1)
        of_patch[task] = best


@kernel
def _needed_items(links: tuple, by_patch: ndarray, by_cell: ndarray, of_patch: ndarray, at_position: ndarray) -> None:
    """Set both to the highest item of the third level that can reach neither key."""
    (batch, height, width), patches = by_cell.shape, len(of_patch) // len(by_cell)
    for b in range(batch):
        for task in range(b * patches, (b + 1) * patches):
            weakest = _NEVER
            for i in range(16):
                upper = links[1][task, i // 4]
                lower = links[0][b * patches + upper[0], i % 4]
                weakest = min(weakest, by_patch[b, lower[0]]) if upper[3] > 0 and lower[3] > 0 else weakest
            of_patch[task] = _out_of_reach(weakest, 2)
        for y in range(height):
            for x in range(width):
                weakest = _NEVER
                for v in range(max(y + _FIRST_CELL, 0), min(y + _END_CELL, height)):
                    for u in range(max(x + _FIRST_CELL, 0), min(x + _END_CELL, width)):
                        weakest = min(weakest, by_cell[b, uint64(v), uint64(u)])
                at_position[b, y, x] = _out_of_reach(weakest, 2)


@inline
def _out_of_reach(key: int, levels: int) -> int:
    """The highest item whose score stays below that of `key`, whatever so many more `levels` add."""
    return ((key >> 32) - levels * (STORED_ONE - 1) << 32) - 1


@kernel
def _keep_above(lists: tuple, of_patch: ndarray, at_position: ndarray, kept: tuple, start: int, stop: int) -> None:
    (items, spans), patches, end = lists, len(of_patch) // len(at_position), lists[1][start, 0]
    for task in range(start, stop):
        own, positions, floor = items[spans[task, 0] : spans[task, 1]], at_position[task // patches], of_patch[task]
        kept[1][task, 0] = end
        for i in range(len(own)):
            if own[i] > min(floor, positions[uint64(own[i] >> 16 & 0xFFFF), uint64(own[i] & 0xFFFF)]):
                kept[0][uint64(end)], end = own[i], end + 1
        kept[1][task, 1] = end


@kernel
def _by_position(targets: ndarray, vectors: ndarray, start: int, stop: int) -> None:
    _, rank, height, width = targets.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        for k in range(rank):
            for x in range(width):
                vectors[b, y, x, k] = targets[b, k, y, x]


@inline
def _bottom_entry(patch: ndarray, vectors: ndarray, usable: ndarray, table: ndarray, v: int, u: int) -> int:
    """What `correlate` stores for a patch in the pooled cell (v, u)."""
    key = CENTRE
    for tap in range(len(_TAPS)):
        y, x = uint64(2 * v + _TAPS[tap, 0]), uint64(2 * u + _TAPS[tap, 1])
        if y < uint64(usable.shape[0]) and x < uint64(usable.shape[1]) and usable[y, x]:
            products = full(patch, 0)
            for k in range(0, len(patch), LANES):
                products += dot_pairs(load(patch, k), load(vectors, (y, x, k)))
            key = max(key, max(lane_sum(products), 1) << 4 | _TAPS[tap, 2])
    return first_lane(entries(full(table, key), table)) & 0xFFFF


@inline
def _weakest(cells: ndarray, v: int, u: int) -> int:
    """The lowest key among the cells of the target in which the pooled cell (v, u) can end."""
    top, bottom = uint64(max(2 * v - 1, 0) // CELL), uint64((2 * v + 1) // CELL)
    left, right = uint64(max(2 * u - 1, 0) // CELL), uint64((2 * u + 1) // CELL)
    return min(min(cells[top, left], cells[top, right]), min(cells[bottom, left], cells[bottom, right]))


@kernel
def _reselect(
    patches: ndarray,
    vectors: ndarray,
    usable: ndarray,
    table: ndarray,
    links: ndarray,
    lists: tuple,
    by_patch: ndarray,
    by_cell: ndarray,
    start: int,
    stop: int,
) -> None:
    (items, spans), height, width = lists, (usable.shape[1] + 1) // 2, (usable.shape[2] + 1) // 2
    for task in range(start, stop):
        b, own = task // (len(links) // len(patches)), items[spans[task, 0] : spans[task, 1]]
        for quadrant in range(4):
            child, shift, cells = links[task, quadrant, 0], shift_of(links[task], quadrant), by_cell[b]
            best = by_patch[b, child]
            for i in range(len(own) if links[task, quadrant, 3] else 0):
                item = own[i] + shift
                v, u = item >> 16 & 0xFFFF, item & 0xFFFF
                if v < height and u < width and item > _out_of_reach(min(best, _weakest(cells, v, u)), 1):
                    entry = _bottom_entry(patches[b, child], vectors[b], usable[b], table, v, u)
                    if entry > 15:
                        best = max(best, unpooled(item, entry))
                        claim_cell(cells, unpooled(item, entry), child)
            by_patch[b, child] = best


def _in_vectors(patches: ndarray, targets: ndarray) -> tuple[ndarray, ndarray]:
    """Both with pairs of components along the last axis, filled up to whole vectors."""
    (batch, rank, height, width), length = targets.shape, 2 * padded(patches.shape[2] // 2)
    own, theirs = np.zeros((*patches.shape[:2], length), np.int16), scratch((batch, height, width, length), np.int16)
    own[..., :rank] = patches  # Its zeros cancel whatever the others hold there.
    parallel(partial(_by_position, targets, theirs), batch * height, 8)
    return own.view(np.int32), theirs.view(np.int32)


def reselect(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    table: Tensor,
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
) -> list[Tensor]:
    tiers, keys = tiers_of(maps, rows, links, False), no_keys(*patches.shape[:2], *targets.shape[2:])
    vectors, lists = _in_vectors(array(patches), array(targets)), listed(tiers[1:])
    select = partial(_reselect, *vectors, array(usable), array(table), tiers[0].links)
    if lists is not None:
        floors = np.empty(len(lists.spans), np.int64), np.zeros_like(keys[1])
        _best_items(tuple(lists), *floors)
        keys = best_keys(select, tiers, _above(lists, floors), keys)
        _needed_items((tiers[0].links, tiers[1].links), *keys, *floors)
        lists = _above(lists, floors)
    return [torch.from_numpy(key) for key in best_keys(select, tiers, lists, keys)]


def _above(lists: Lists, floors: tuple[ndarray, ndarray]) -> Lists:
    kept = Lists(*map(np.empty_like, lists))
    parallel(partial(_keep_above, tuple(lists), *floors, tuple(kept)), len(lists.spans), 256)
    return kept
