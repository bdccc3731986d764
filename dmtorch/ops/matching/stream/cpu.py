"""Numba kernels of `stream` and `reselect`."""

from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside
from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import lane_max, lane_sum
from dmtorch.ops.backends.cpu.simd import dot_pairs, first_lane, full, lanes, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.matching.aggregate.cpu import patch_aggregator
from dmtorch.ops.matching.backtrack.cpu import best_keys, list_for, list_reached, no_keys, step_of
from dmtorch.ops.matching.correlate.cpu import plain_tiles, tile_correlator
from dmtorch.ops.matching.packing.cpu import entries
from dmtorch.ops.matching.packing.definition import CELL, CENTRE, STORED_ONE, TILE, pooled_size
from dmtorch.ops.matching.stream.definition import RUN


def stream(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int) -> Tensor:
    """A thread keeps the bottom maps of the last few runs in a ring, and aggregates the parents that are ready."""
    (batch, count), size = links.shape[:2], [pooled_size(side) for side in targets.shape[2:]]
    members, origins = plain_tiles(patches)
    correlator = tile_correlator(patches, targets, usable, members, origins, table, *targets.shape[2:])
    out, aggregator = patch_aggregator(
        links, torch.arange(count, dtype=torch.int32).repeat(batch, 1), table, size[0], size[1], stride
    )

    # Bottom maps are counted over the batch. For each parent: the first that it or a later one needs, and how many
    # it and the earlier ones need.
    tiles, rows = batch * origins.shape[1], np.arange(batch * len(members)).reshape(batch, -1)
    children, present = rows[:, :1, None] + array(links)[..., 0], array(links)[..., 3] > 0
    first = np.minimum.accumulate(children.min(2, where=present, initial=rows.size).ravel()[::-1])[::-1]
    needed = np.maximum.accumulate(children.max(2, where=present, initial=-1).ravel() + 1)
    slots = (pooled_size(max((needed - first).max(), 0), RUN) + 1) * RUN
    ring_rows = (rows % slots - slots * np.arange(batch)[:, None]).astype(np.int32)  # All pairs share one ring.

    def work(start: int, stop: int) -> None:
        ring, done = scratch((1, slots, *size), np.int16), first[start] // RUN * RUN
        correlate, aggregate = correlator(), aggregator()
        while start < stop:
            if needed[start] > done:
                at = done % slots
                correlate(ring[0, at : at + RUN].reshape(-1), done // TILE, min((done + RUN) // TILE, tiles))
                done += RUN
            ready = min(int(needed.searchsorted(done, "right")), stop)
            aggregate(ring, ring_rows, start, ready)
            start = max(start, ready)

    parallel(work, batch * count, 64)
    return out


@inline
def _bottom_entry(patch: ndarray, vectors: ndarray, usable: ndarray, table: ndarray, v: int, u: int) -> int:
    """What `correlate` stores for a patch in the pooled cell (v, u)."""
    key = CENTRE
    for down in range(3):
        for across in range(3):
            y, x = uint64(2 * v + step_of(down)), uint64(2 * u + step_of(across))
            if y < uint64(usable.shape[0]) and x < uint64(usable.shape[1]) and usable[y, x]:
                products = full(patch, 0)
                for k in range(0, len(patch), LANES):
                    products += dot_pairs(load(patch, k), load(vectors, (y, x, k)))
                key = max(key, max(lane_sum(products), 1) << 4 | 4 * down + across)
    return first_lane(entries(full(table, key), table)) & 0xFFFF


@inline
def _weakest(cells: ndarray, v: int, u: int) -> int:
    """The lowest key among the cells of the target in which the pooled cell (v, u) can end."""
    top, bottom = uint64(max(2 * v - 1, 0) // CELL), uint64((2 * v + 1) // CELL)
    left, right = uint64(max(2 * u - 1, 0) // CELL), uint64((2 * u + 1) // CELL)
    return min(min(cells[top, left], cells[top, right]), min(cells[bottom, left], cells[bottom, right]))


@inline
def _highest(scores: ndarray, task: int) -> int:
    size, highest = scores.shape[2] * scores.shape[3], full(lanes(), 0)
    for start in range(0, size, LANES):
        highest = max(highest, where(lanes() < size - start, load_inside(scores, task * size + start, False), 0))
    return lane_max(highest)


@kernel
def _reselect(
    patches: ndarray,
    vectors: ndarray,
    usable: ndarray,
    table: ndarray,
    links: ndarray,
    maps: ndarray,
    scores: ndarray,
    found: ndarray,
    stride: int,
    only_best: bool,
    by_patch: ndarray,
    by_cell: ndarray,
    start: int,
    stop: int,
) -> None:
    height, width = (usable.shape[1] + 1) // 2, (usable.shape[2] + 1) // 2
    for task in range(start, stop):
        b, patch = divmod(task, links.shape[1])
        floor = max(_highest(scores, task) - 1, 0) if only_best else 0
        total, cells = list_reached(scores, task, maps[b, patch], stride, floor, found), by_cell[b]
        for quadrant in range(4):
            child, dy, dx, weight = links[b, patch, quadrant]
            best = by_patch[b, child]
            for i in range(total if weight else 0):
                v, u, above = found[uint64(i), 0] + dy, found[uint64(i), 1] + dx, found[uint64(i), 2]
                if uint64(v) >= uint64(height) or uint64(u) >= uint64(width):
                    continue
                if above + STORED_ONE << 32 <= min(best, _weakest(cells, v, u)):
                    continue
                entry = _bottom_entry(patches[b, child], vectors[b], usable[b], table, v, u)
                if entry >> 4:
                    y, x, key = 2 * v + step_of(entry >> 2 & 3), 2 * u + step_of(entry & 3), above + (entry >> 4) << 32
                    best, cell = max(best, key | y << 16 | x), (y // CELL, x // CELL)
                    cells[cell] = max(cells[cell], key | child)
            by_patch[b, child] = best


def _in_vectors(components: Tensor) -> ndarray:
    """Pairs of int16 components along the last axis, filled up to whole vectors."""
    return array(F.pad(components, (0, -components.shape[-1] % (2 * LANES))).contiguous()).view(np.int32)


def reselect(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    table: Tensor,
    links: Tensor,
    stride: int,
    maps: Tensor,
    scores: Tensor,
) -> tuple[Tensor, Tensor]:
    vectors = _in_vectors(patches), _in_vectors(targets.permute(0, 2, 3, 1))
    inputs = *vectors, *(array(tensor) for tensor in (usable, table, links, maps, scores))

    def fill(only_best: bool, *rest: Any) -> None:
        _reselect(*inputs, list_for(scores), stride, only_best, *rest)

    # After each parent's best entry, few of the others can still win a patch or a cell.
    keys = best_keys(partial(fill, True), links, no_keys(*patches.shape[:2], *targets.shape[2:]))
    return best_keys(partial(fill, False), links, keys)
