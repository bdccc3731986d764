"""Numba kernels of `lay_out` and `weigh_children`."""

from functools import partial

import numpy as np
from numba import uint32, uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.pyramid.layout.definition import empty_layout, empty_weights
from dmtorch.ops.pyramid.layout.geometry import (
    ANCHOR,
    CENTRE,
    CHILD,
    COVER,
    LIMIT,
    SHIFT,
    TILE_SIDE,
    WINDOW,
    plan_axes,
    section_places,
)
from dmtorch.ops.pyramid.packing.definition import TILE, TOTAL_WEIGHT


@inline
def _origin(shifts: ndarray, axes: ndarray, level: int, y: int, x: int) -> tuple[int, int]:
    row, column = axes[0, uint64(y)], axes[1, uint64(x)]
    shift = shifts[uint64(row[WINDOW]), uint64(column[WINDOW])]
    top, left = shift[0] + row[ANCHOR] >> level + 1, shift[1] + column[ANCHOR] >> level + 1
    return min(max(top, 0), row[LIMIT]), min(max(left, 0), column[LIMIT])


@inline
def _split(link: ndarray) -> int:
    """Turn the covers in the four weights of `link` into weights, and give their sum."""
    total, spare, running, edge = 0, TOTAL_WEIGHT, 0, 0
    for quadrant in range(4):
        total, spare = total + link[quadrant, 3], spare - (link[quadrant, 3] > 0)
    for quadrant in range(4):
        running += link[quadrant, 3]
        previous, edge = edge, uint32(running * spare) // uint32(max(total, 1))
        link[quadrant, 3] = np.int64(edge) - np.int64(previous) + (link[quadrant, 3] > 0)
    return total


@kernel
def _lay_out(
    shifts: ndarray, axes: ndarray, place: tuple, section: int, tiled: bool, outputs: tuple, start: int, stop: int
) -> None:
    """Lines `start:stop` of one section, counted over its pairs, layers and rows."""
    (centres, origins, maps, links), (first, padding, rows, columns) = outputs, place
    (batch, layers, tiles_y, tiles_x, _), own, shorter = shifts.shape, axes[section], section == 2
    for line in range(start, stop):
        (b, layer), y = divmod(line // rows, layers), line % rows
        moves, row = shifts[b, layer], own[0, y]
        for x in range(columns):
            slot, column = uint64(batch * first + line * columns + x), own[1, x]
            top, left = _origin(moves, own, max(section - 1, 0), y, x)
            centres[slot, 0], centres[slot, 1], origins[slot, 0], origins[slot, 1] = (
                row[CENTRE],
                column[CENTRE],
                top,
                left,
            )
            window = (layer * tiles_y + row[WINDOW]) * tiles_x + column[WINDOW]
            within = y % TILE_SIDE * TILE_SIDE + x % TILE_SIDE
            maps[slot] = window * TILE + within if tiled else (layer * rows + y) * columns + x
            for quadrant in range(4):
                down, across, link = quadrant >> 1, quadrant & 1, links[slot, quadrant]
                v, u, child, theirs = row[CHILD + down], column[CHILD + across], 0, (0, 0)
                if min(v, u) >= 0:
                    child = (layer * (rows - shorter) + v) * (columns - shorter) + u
                    theirs = _origin(moves, axes[section - 1], section - 2, v, u)
                link[0], link[3] = child, row[COVER + down] * column[COVER + across]
                link[1], link[2] = (
                    row[SHIFT + down] + 2 * top - theirs[0],
                    column[SHIFT + across] + 2 * left - theirs[1],
                )
            _split(links[slot])
    end = batch * (first + layers * rows * columns)
    for unused in range(end, end + batch * padding * (start == 0)):
        centres[unused, 0] = centres[unused, 1] = origins[unused, 0] = origins[unused, 1] = maps[unused] = 0
        for k in range(16):
            links[unused, k >> 2, k & 3] = 0


def lay_out(shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: int | None) -> tuple[Tensor, ...]:
    outputs, (batch, layers) = empty_layout(shifts, grid, target, depth, radius), shifts.shape[:2]
    inputs = array(shifts), array(plan_axes(tuple(grid), tuple(target), depth, radius, shifts.device))
    for section, place in enumerate(section_places(grid, depth, layers)):
        work = partial(
            _lay_out, *inputs, place, section, section == 1 and radius is not None, tuple(map(array, outputs))
        )
        parallel(work, batch * layers * place[2], 2048 // place[3] + 1)
    return outputs


@kernel
def _weigh_children(links: ndarray, covers: ndarray, out: ndarray, totals: ndarray) -> None:
    for b in range(links.shape[0]):
        for patch in range(links.shape[1]):
            given, link = links[b, patch], out[b, patch]
            for quadrant in range(4):
                for field in range(3):
                    link[quadrant, field] = given[quadrant, field]
                link[quadrant, 3] = covers[b, given[quadrant, 0] % covers.shape[1]] if given[quadrant, 3] else 0
            totals[b, patch] = _split(link)


def weigh_children(links: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    outputs = empty_weights(links, covers)
    _weigh_children(*(array(tensor) for tensor in (links, covers, *outputs)))
    return outputs
