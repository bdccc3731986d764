"""Numba kernels of `backtrack_recomputing`. They follow only the paths that can still win a patch or a target cell.

Two rounds follow the most promising ones. That sets the keys so high that about one path in a hundred could beat them,
even if its last two levels were perfect, and a last round follows those. On flat or evenly patterned images nearly all
paths tie, and it is quicker to compute the whole bottom level again.
"""

from collections.abc import Callable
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
from dmtorch.ops.pyramid.backtrack.cpu import claim_cell, no_keys, select_stored, tiers_of
from dmtorch.ops.pyramid.backtrack.cpu_lists import Lists, best_keys, listed, shift_of, unpooled
from dmtorch.ops.pyramid.backtrack.definition import ANY_DISPLACEMENT
from dmtorch.ops.pyramid.correlate_aggregate.cpu_ring import ring_walker
from dmtorch.ops.pyramid.packing.cpu import entries
from dmtorch.ops.pyramid.packing.definition import AHEAD, BACK, CELL, CENTRE, STAY, STORED_ONE, pooled_size

_RANKS = BACK, STAY, AHEAD
# A round follows what comes within a slack of the best of its patch or position, unless that is more than a share of
# the third level. The first share is low because every later round would follow the same ties again.
_ROUNDS = (0, 0.02), (3 * STORED_ONE // 2, 0.11), (1 << 30, 0.11)
_FEW = 1 << 14  # Items that a round always follows, since they take only milliseconds.
_SPARSE = 0.02  # If paths reach less of the third level, as with a narrow margin, one round follows them all.
_NEVER = np.iinfo(np.int64).max
_SECOND_REACH, _THIRD_REACH = 3, 9  # Pixels by which a path from those levels can end away from where it is.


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
                at_position[b, y, x] = _out_of_reach(_weakest(by_cell[b], CELL * y, CELL * x, _THIRD_REACH), 2)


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
                vectors[b, 1 + y, 1 + x, k] = targets[b, k, y, x]


@inline
def _bottom_entry(patch: ndarray, vectors: ndarray, usable: ndarray, table: ndarray, v: int, u: int) -> int:
    """What `correlate` stores for a patch in the pooled cell (v, u). Both other arrays have a border."""
    key = CENTRE
    for i in range(3):
        y, x = uint64(2 * v + i), uint64(2 * u)
        left = middle = right = full(patch, 0)
        for k in range(0, len(patch), LANES):
            own = load(patch, k)
            left += dot_pairs(own, load(vectors, (y, x, k)))
            middle += dot_pairs(own, load(vectors, (y, x + uint64(1), k)))
            right += dot_pairs(own, load(vectors, (y, x + uint64(2), k)))
        sums = lane_sum(left), lane_sum(middle), lane_sum(right)
        for j in range(3):
            key = max(key, (max(sums[j], 1) << 4 | 4 * _RANKS[i] + _RANKS[j]) * usable[y, x + uint64(j)])
    return first_lane(entries(full(table, key), table)) & 0xFFFF


@inline
def _weakest(cells: ndarray, y: int, x: int, reach: int) -> int:
    """The lowest key among the cells of the target that lie within `reach` of position (y, x)."""
    weakest = _NEVER
    for v in range(max(y - reach, 0) // CELL, min((y + reach) // CELL + 1, cells.shape[0])):
        for u in range(max(x - reach, 0) // CELL, min((x + reach) // CELL + 1, cells.shape[1])):
            weakest = min(weakest, cells[uint64(v), uint64(u)])
    return weakest


@kernel
def _backtrack_recomputing(
    patches: ndarray,
    vectors: ndarray,
    usable: ndarray,
    table: ndarray,
    links: ndarray,
    lists: tuple,
    by_patch: ndarray,
    by_cell: ndarray,
    floors: ndarray,
    start: int,
    stop: int,
) -> None:
    """`floors` remembers how low an item at each position was found to be of no use to a cell. Keys only rise."""
    (items, spans), height, width = lists, floors.shape[1], floors.shape[2]
    for task in range(start, stop):
        b, own = task // (len(links) // len(patches)), items[spans[task, 0] : spans[task, 1]]
        link, cells, known, floor = links[task], by_cell[b], floors[b], _NEVER
        for quadrant in range(4):
            floor = min(floor, _out_of_reach(by_patch[b, link[quadrant, 0]], 1)) if link[quadrant, 3] else floor
        for i in range(len(own)):
            y, x = own[i] >> 16 & 0xFFFF, own[i] & 0xFFFF
            if own[i] <= min(floor, known[uint64(y), uint64(x)]):
                continue
            known[y, x] = _out_of_reach(_weakest(cells, 2 * y, 2 * x, _SECOND_REACH), 1)
            for quadrant in range(4 if own[i] > min(floor, known[y, x]) else 0):
                child, item = link[quadrant, 0], own[i] + shift_of(link, quadrant)
                v, u, best = item >> 16 & 0xFFFF, item & 0xFFFF, by_patch[b, child]
                if link[quadrant, 3] == 0 or v >= height or u >= width:
                    continue
                if item > _out_of_reach(min(best, _weakest(cells, 2 * v, 2 * u, 1)), 1):
                    entry = _bottom_entry(patches[b, child], vectors[b], usable[b], table, v, u)
                    if entry > 15:
                        by_patch[b, child] = max(best, unpooled(item, entry))
                        claim_cell(cells, unpooled(item, entry), child)


def _in_vectors(patches: ndarray, targets: ndarray) -> tuple[ndarray, ndarray]:
    """Both with pairs of components along the last axis, filled up to whole vectors. The targets get a border."""
    (batch, rank, height, width), length = targets.shape, 2 * padded(patches.shape[2] // 2)
    own, theirs = (
        np.zeros((*patches.shape[:2], length), np.int16),
        scratch((batch, height + 2, width + 2, length), np.int16),
    )
    own[..., :rank] = patches  # Its zeros cancel whatever the others hold there.
    parallel(partial(_by_position, targets, theirs), batch * height, 8)
    return own.view(np.int32), theirs.view(np.int32)


def backtrack_recomputing(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    table: Tensor,
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    margin: int,
) -> list[Tensor]:
    tiers, second = tiers_of(maps, rows, links, margin, False), [pooled_size(side) for side in targets.shape[2:]]
    keys = *no_keys(*patches.shape[:2], *targets.shape[2:]), np.zeros((len(patches), *second), np.int64)
    vectors, lists = _in_vectors(array(patches), array(targets)), listed(tiers[1:])
    select = partial(
        _backtrack_recomputing, *vectors, np.pad(array(usable), ((0, 0), (1, 1), (1, 1))), array(table), tiers[0].links
    )
    if lists is None or np.diff(lists.spans).sum() < _SPARSE * tiers[1].maps.size:
        return [torch.from_numpy(key) for key in best_keys(lambda: select, tiers, lists, keys)[:2]]

    best, needed = ([np.zeros(len(lists.spans), np.int64), np.zeros_like(keys[1])] for _ in range(2))
    _best_items(tuple(lists), *best)
    for slack, most in _ROUNDS:
        if keys[0].any():
            _needed_items((tiers[0].links, tiers[1].links), *keys[:2], *needed)
        kept = _above(lists, [np.maximum(own - (slack << 32), least) for own, least in zip(best, needed, strict=True)])
        if np.diff(kept.spans).sum() > max(most * len(kept.items), _FEW):
            selector = _whole_selector(patches, targets, usable, table, links[0])
            keys = best_keys(selector, tiers, _above(lists, needed), keys)
            break
        keys = best_keys(lambda: select, tiers, kept, keys)
    return [torch.from_numpy(key) for key in keys[:2]]


def _whole_selector(
    patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor
) -> Callable[[], Callable[..., None]]:
    """Makes a thread's stand-in for `_reselect`, which computes whole bottom maps as it goes."""
    walker = ring_walker(patches, targets, usable, table, links)
    flat_links, places = array(links).reshape(-1, 4, 4), (np.zeros((*patches.shape[:2], 2), np.int32),) * 2

    def select(
        walk: Callable, lists: tuple, by_patch: ndarray, by_cell: ndarray, floors: ndarray, start: int, stop: int
    ) -> None:
        def visit(maps: ndarray, rows: ndarray, *span: int) -> None:
            bottom = maps.view(np.uint16), rows, places, ANY_DISPLACEMENT
            select_stored(flat_links, *bottom, lists, by_patch, by_cell, *span)

        walk(visit, start, stop)

    return lambda: partial(select, walker())


def _above(lists: Lists, floors: list[ndarray]) -> Lists:
    kept = Lists(*map(np.empty_like, lists))
    parallel(partial(_keep_above, tuple(lists), *floors, tuple(kept)), len(lists.spans), 256)
    return kept
