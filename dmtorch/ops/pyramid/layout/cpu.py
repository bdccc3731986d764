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
    FIRST,
    LAST,
    LIMIT,
    SHARING_LEVELS,
    SHIFT,
    TILE_SIDE,
    WINDOW,
    plan_axes,
    section_places,
)
from dmtorch.ops.pyramid.packing.definition import TILE, TOTAL_WEIGHT


@inline
def _origin(shifts: ndarray, row: ndarray, column: ndarray, halvings: int) -> tuple[int, int]:
    shift = shifts[uint64(row[WINDOW]), uint64(column[WINDOW])]
    top, left = shift[0] + row[ANCHOR] >> halvings, shift[1] + column[ANCHOR] >> halvings
    return min(max(top, 0), row[LIMIT]), min(max(left, 0), column[LIMIT])


@inline
def _split(link: ndarray) -> int:
    """Turn the covers in the four weights of `link` into weights, and give their sum."""
    total, spare, running, edge = 0, TOTAL_WEIGHT, 0, 0
    for quadrant in range(4):
        total, spare = total + link[quadrant, 3], spare - (link[quadrant, 3] > 0)
    if link[0, 3] == link[1, 3] == link[2, 3] == link[3, 3]:  # As for nearly all patches, and without a division.
        link[0, 3] = link[1, 3] = link[2, 3] = link[3, 3] = TOTAL_WEIGHT // 4 * (total > 0)
        return total
    for quadrant in range(4):
        running += link[quadrant, 3]
        previous, edge = edge, uint32(running * spare) // uint32(max(total, 1))
        link[quadrant, 3] = np.int64(edge) - np.int64(previous) + (link[quadrant, 3] > 0)
    return total


@inline
def _is_repeated(moves: ndarray, firsts: ndarray, row: ndarray, column: ndarray) -> bool:
    differences = 0
    for y in range(row[FIRST], row[LAST] + 1):
        for x in range(column[FIRST], column[LAST] + 1):
            own, first = moves[uint64(y), uint64(x)], firsts[uint64(y), uint64(x)]
            differences |= own[0] ^ first[0] | own[1] ^ first[1]
    return differences == 0


@kernel
def _lay_out(
    shifts: ndarray,
    axes: ndarray,
    place: tuple,
    below: int,
    section: int,
    tiled: bool,
    outputs: tuple,
    start: int,
    stop: int,
) -> None:
    """Lines `start:stop` of one section, counted over its pairs, layers and rows. The one `below` it is done."""
    (centres, origins, maps, links), (first, padding, rows, columns) = outputs, place
    (batch, layers, tiles_y, tiles_x, _), own, shorter = shifts.shape, axes[section], section == 2
    for line in range(start, stop):
        (b, layer), y = divmod(line // rows, layers), line % rows
        moves, row = shifts[b, layer], own[0, y]
        theirs = origins[batch * below + b * layers * (rows - shorter) * (columns - shorter) :]
        for x in range(columns):
            slot, column = uint64(batch * first + line * columns + x), own[1, uint64(x)]
            top, left = _origin(moves, row, column, max(section, 1))
            centres[slot, 0], centres[slot, 1] = row[CENTRE], column[CENTRE]
            origins[slot, 0], origins[slot, 1] = top, left
            repeated = layer > 0 and section <= SHARING_LEVELS and _is_repeated(moves, shifts[b, 0], row, column)
            owner = 0 if repeated else layer
            tile = (owner * tiles_y + row[WINDOW]) * tiles_x + column[WINDOW]
            within = y % TILE_SIDE * TILE_SIDE + x % TILE_SIDE
            maps[slot] = tile * TILE + within if tiled else (owner * rows + y) * columns + x
            for quadrant in range(4):
                down, across, link = quadrant >> 1, quadrant & 1, links[slot, quadrant]
                v, u, child, dy, dx = row[CHILD + down], column[CHILD + across], 0, 2 * top, 2 * left
                if min(v, u) >= 0:
                    child = (layer * (rows - shorter) + v) * (columns - shorter) + u
                    dy, dx = dy - theirs[uint64(child), 0], dx - theirs[uint64(child), 1]
                link[0], link[1], link[2] = child, row[SHIFT + down] + dy, column[SHIFT + across] + dx
                link[3] = 0 if repeated and section == len(axes) - 1 else row[COVER + down] * column[COVER + across]
            _split(links[slot])
    end = batch * (first + layers * rows * columns)
    for unused in range(end, end + batch * padding * (start == 0)):
        centres[unused, 0] = centres[unused, 1] = origins[unused, 0] = origins[unused, 1] = maps[unused] = 0
        for k in range(16):
            links[unused, k >> 2, k & 3] = 0


def lay_out(shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: int | None) -> tuple[Tensor, ...]:
    outputs, (batch, layers) = empty_layout(shifts, grid, target, depth, radius), shifts.shape[:2]
    inputs = array(shifts), array(plan_axes(tuple(grid), tuple(target), depth, radius, shifts.device))
    arrays, below = tuple(map(array, outputs)), 0
    for section, place in enumerate(section_places(grid, depth, layers)):
        work = partial(_lay_out, *inputs, place, below, section, section == 1 and radius is not None, arrays)
        parallel(work, batch * layers * place[2], 1024 // place[3] + 1)
        below = place[0]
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
