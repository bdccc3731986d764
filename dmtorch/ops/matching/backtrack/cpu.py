"""Numba kernels of the top-down pass. Paths reach few entries, so each parent lists its own first."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_inside
from dmtorch.ops.backends.cpu.arrays import array, zeros
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import lane_bits, trailing_zeros
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.matching.packing.definition import CELL, pooled_size


@inline
def step_of(rank: int) -> int:
    """The move along one axis that has this rank."""
    return (1 - (rank >> 1)) * (1 - 2 * rank)


@inline
def list_reached(scores: ndarray, task: int, own_map: ndarray, stride: int, floor: int, found: ndarray) -> int:
    """List the unpooled y, x and score of one patch's entries above `floor` in `found`, and count them."""
    _, count, height, width = scores.shape
    b, patch = divmod(task, count)
    size, total = height * width, 0
    for start in range(0, size, 64):
        bits = 0
        for lane in range(0, 64, LANES):
            bits |= lane_bits(load_inside(scores, task * size + start + lane, False) > floor) << lane
        if size - start < 64:
            bits &= (1 << size - start) - 1
        while bits:
            found[uint64(total), 0] = start + trailing_zeros(bits)
            total += 1
            bits &= bits - 1
    own_scores = scores[b, patch]
    for i in range(total):
        y = int((found[i, 0] + 0.5) * (1 / width))
        x = found[i, 0] - y * width
        entry = own_map[uint64(y), uint64(x)]
        found[i, 0] = stride * y + step_of(entry >> 2 & 3)
        found[i, 1] = stride * x + step_of(entry & 3)
        found[i, 2] = own_scores[uint64(y), uint64(x)]
    return total


@kernel
def _descend(
    scores: ndarray,
    maps: ndarray,
    rows: ndarray,
    links: ndarray,
    child_maps: ndarray,
    child_rows: ndarray,
    out: ndarray,
    found: ndarray,
    stride: int,
    start: int,
    stop: int,
) -> None:
    """Fill the scores of children `start:stop`, so that no two threads write to one."""
    _, children, height, width = out.shape
    for b in range(start // children, (stop - 1) // children + 1):
        for patch in range(links.shape[1]):
            total = -1
            for quadrant in range(4):
                child, dy, dx, weight = links[b, patch, quadrant]
                if weight == 0 or not start <= b * children + child < stop:
                    continue
                if total < 0:
                    total = list_reached(scores, b * links.shape[1] + patch, maps[b, rows[b, patch]], stride, 0, found)
                child_map, best = child_maps[b, child_rows[b, child]], out[b, child]
                for i in range(total):
                    y, x = uint64(found[i, 0] + dy), uint64(found[i, 1] + dx)
                    if y < uint64(height) and x < uint64(width):
                        value = child_map[y, x] >> 4 & 0xFFF
                        if value:
                            best[y, x] = max(best[y, x], found[i, 2] + value)


@kernel
def _select(
    scores: ndarray,
    maps: ndarray,
    rows: ndarray,
    links: ndarray,
    child_maps: ndarray,
    child_rows: ndarray,
    places: ndarray,
    found: ndarray,
    stride: int,
    reach: int,
    by_patch: ndarray,
    by_cell: ndarray,
    start: int,
    stop: int,
) -> None:
    height, width = child_maps.shape[2:]
    for task in range(start, stop):
        b, patch = divmod(task, links.shape[1])
        total = list_reached(scores, task, maps[b, rows[b, patch]], stride, 0, found)
        cells = by_cell[b]
        for quadrant in range(4):
            child, dy, dx, weight = links[b, patch, quadrant]
            if weight == 0:
                continue
            top, left, centre_y, centre_x = places[b, child]
            child_map, best = child_maps[b, child_rows[b, child]], by_patch[b, child]
            # These loads miss the cache. In a loop of their own, many are in flight at once.
            for i in range(total):
                v, u = uint64(found[i, 0] + dy), uint64(found[i, 1] + dx)
                found[i, 3] = child_map[v, u] & 0xFFFF if v < uint64(height) and u < uint64(width) else 0
            for i in range(total):
                entry = found[i, 3]
                y = 2 * (top + found[i, 0] + dy) + step_of(entry >> 2 & 3)
                x = 2 * (left + found[i, 1] + dx) + step_of(entry & 3)
                if entry >> 4 and (y - centre_y) ** 2 + (x - centre_x) ** 2 <= reach:
                    key = found[i, 2] + (entry >> 4) << 32
                    best = max(best, key | y << 16 | x)
                    cell = uint64(y) // uint64(CELL), uint64(x) // uint64(CELL)
                    if key | child > cells[cell]:
                        cells[cell] = key | child
            by_patch[b, child] = best


def list_for(scores: Tensor) -> ndarray:
    """Room for `list_reached`."""
    return np.empty((scores.shape[2] * scores.shape[3], 4), np.int32)


def descend(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Tensor:
    out = zeros((*child_rows.shape, *child_maps.shape[2:]), np.int16)
    inputs = [array(tensor) for tensor in (scores, maps, rows, links, child_maps, child_rows, out)]
    parallel(lambda *span: _descend(*inputs, list_for(scores), stride, *span), child_rows.numel(), 64)
    return out


def select(
    scores: Tensor,
    maps: Tensor,
    rows: Tensor,
    links: Tensor,
    child_maps: Tensor,
    child_rows: Tensor,
    stride: int,
    places: Tensor,
    height: int,
    width: int,
    reach: int,
) -> tuple[Tensor, Tensor]:
    inputs = [array(tensor) for tensor in (scores, maps, rows, links, child_maps, child_rows, places)]
    keys = no_keys(child_rows.shape[0], child_rows.shape[1], height, width)
    return best_keys(lambda *rest: _select(*inputs, list_for(scores), stride, reach, *rest), links, keys)


def no_keys(batch: int, patches: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The keys of `select` before anything arrives."""
    return zeros((batch, patches), np.int64), zeros(
        (batch, pooled_size(height, CELL), pooled_size(width, CELL)), np.int64
    )


def best_keys(fill: Callable[..., None], links: Tensor, keys: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The `keys` of `select`, raised. Each thread calls `fill(by_patch, by_cell, start, stop)` on its own copies."""

    def work(start: int, stop: int) -> tuple[ndarray, ndarray]:
        by_patch, by_cell = (array(tensor).copy() for tensor in keys)
        fill(by_patch, by_cell, start, stop)
        return by_patch, by_cell

    by_patch, by_cell = zip(*parallel(work, len(links) * links.shape[1], 64), strict=True)
    return torch.from_numpy(np.maximum.reduce(by_patch)), torch.from_numpy(np.maximum.reduce(by_cell))
