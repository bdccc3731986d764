"""Triton kernels of the top-down pass.

Scores have 16 bits, for which there are no atomics, so `descend` gathers: a thread walks down one column of a child,
two rows at a time, and looks at the 2x2 cells of each parent that could lead to them. `select` never stores the
bottom level's scores. There, each reached entry pushes packed keys with an atomic maximum, whose result does not
depend on the order.
"""

from functools import partial
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.pyramid.backtrack.definition import empty_keys, level_by_level
from dmtorch.ops.pyramid.packing.cuda import AHEAD, BACK, STAY, below, entries_of_level, move_of, value_of
from dmtorch.ops.pyramid.packing.definition import CELL

_BLOCK = 256
_TOP = 8, 32  # Patches of a program of `_start`, and entries that it reads of each at a time.
_COLUMNS = 128  # A program of `_descend`, one a thread.


@triton.jit
def _parent(level: tl.tuple, child: tl.tensor, x: tl.tensor, inside: tl.tensor, QUADRANT: tl.constexpr) -> tl.tuple:
    """The patch of which `child` is this quadrant: its scores, its map, its dy, and its unpooled column for `x`."""
    scores, maps, rows, links, area = level
    parent = tl.load(links + child * 16 + (3 - QUADRANT) * 4, mask=inside, other=0).to(tl.int64)
    link = links + parent * 16 + QUADRANT * 4
    exists = inside & (tl.load(link) == child) & (tl.load(link + 3) > 0)
    u = tl.where(exists, x - tl.load(link + 2), -2)  # No cell leads to -2.
    return scores + parent * area, maps + tl.load(rows + parent).to(tl.int64) * area, tl.load(link + 1), u


@triton.jit
def _arrivals(parent: tl.tuple, y: tl.tensor, height: tl.tensor, width: tl.tensor, STRIDE: tl.constexpr) -> tl.tuple:
    """The best scores among the parent's entries that lead to the child's rows `y` and `y + 1`, for an even `y`."""
    scores, entries, dy, u = parent
    if STRIDE == 1:
        cell, inside = (y - dy) * width + u, below(u, width)
        first = tl.load(scores + cell, mask=inside & below(y - dy, height), other=0).to(tl.int32)
        second = tl.load(scores + cell + width, mask=inside & below(y + 1 - dy, height), other=0).to(tl.int32)
    else:
        # An even position lies in one pooling window along its axis, and an odd one in two.
        first, second, even = 0, 0, dy & 1 == 0
        for down in tl.static_range(2):
            row = (y - dy >> 1) + down
            to_first = tl.where(even, -1, 4 * BACK) if down else tl.where(even, 4 * STAY, 4 * AHEAD)
            to_second = tl.where(even, 4 * BACK, 4 * STAY) if down else tl.where(even, 4 * AHEAD, -1)
            for across in tl.static_range(2):
                column, move = (u >> 1) + across, BACK if across else tl.where(u & 1 == 0, STAY, AHEAD)
                near = below(row, height) & below(column, width) & (u & 1 >= across)
                score = tl.load(scores + (row * width + column), mask=near, other=0).to(tl.int32)
                entry = tl.load(entries + (row * width + column), mask=score > 0).to(tl.int32)
                vertical = entry & 15 ^ move  # Equal to a move down only if the move across is the right one.
                first = tl.maximum(first, tl.where(vertical == to_first, score, 0))
                second = tl.maximum(second, tl.where(vertical == to_second, score, 0))
    return first, second


@triton.jit
def _store_score(out: tl.tensor, entries: tl.tensor, best: tl.tensor, inside: tl.tensor) -> None:
    value = value_of(tl.load(entries, mask=inside & (best > 0), other=0))
    tl.store(out, tl.where(value > 0, best + value, 0).to(tl.int16), mask=inside)


@kernel
def _descend(
    scores: tl.tensor,
    maps: tl.tensor,
    rows: tl.tensor,
    links: tl.tensor,
    child_maps: tl.tensor,
    child_rows: tl.tensor,
    out: tl.tensor,
    patches: int,
    height: int,
    width: int,
    map_count: int,
    child_height: int,
    child_width: int,
    STRIDE: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    b, element = block_of(tl.cast(patches, tl.int64) * child_width, COLUMNS)
    child, x = element // child_width, (element % child_width).to(tl.int32)
    inside, first_patch, area = child < patches, b * patches, height * width
    level = scores + first_patch * area, maps + first_patch * area, rows + first_patch, links + first_patch * 16, area
    parents: tl.tuple = ()
    for quadrant in tl.static_range(4):
        parents += (_parent(level, child, x, inside, quadrant),)

    row = tl.load(child_rows + first_patch + child, mask=inside, other=0)
    child_maps += (b * map_count + row) * child_height * child_width + x
    out += (first_patch + child) * child_height * child_width + x
    for y in range(0, child_height, 2):
        best, best_below = 0, 0
        for quadrant in tl.static_range(4):
            first, second = _arrivals(parents[quadrant], y, height, width, STRIDE)
            best, best_below = tl.maximum(best, first), tl.maximum(best_below, second)
        at = y * child_width
        _store_score(out + at, child_maps + at, best, inside)
        at += child_width
        _store_score(out + at, child_maps + at, best_below, inside & (y + 1 < child_height))


@triton.jit
def _raise(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    # A stale read only costs an atomic that changes nothing; most values lose to what is there and need none.
    tl.atomic_max(pointers, values, mask=mask & (values > tl.load(pointers, mask=mask, other=0)), sem="relaxed")


@kernel
def _select(
    scores: tl.tensor,
    maps: tl.tensor,
    rows: tl.tensor,
    links: tl.tensor,
    child_maps: tl.tensor,
    child_rows: tl.tensor,
    origins: tl.tensor,
    centres: tl.tensor,
    by_patch: tl.tensor,
    by_cell: tl.tensor,
    patches: int,
    height: int,
    width: int,
    children: int,
    map_count: int,
    child_height: int,
    child_width: int,
    stride: int,
    cell_rows: int,
    cell_columns: int,
    reach: int,
    CELL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    b, patch, cell_y, cell_x, index = entries_of_level(patches, height, width, BLOCK)
    above = tl.load(scores + index, mask=patch < patches, other=0).to(tl.int32)
    row = tl.load(rows + b * patches + patch, mask=above > 0, other=0)
    dy, dx = move_of(tl.load(maps + ((b * patches + row) * height + cell_y) * width + cell_x, mask=above > 0, other=0))
    for quadrant in range(4):
        link = links + ((b * patches + patch) * 4 + quadrant) * 4
        child = tl.load(link, mask=above > 0, other=0)
        v = stride * cell_y + dy + tl.load(link + 1, mask=above > 0, other=0)
        u = stride * cell_x + dx + tl.load(link + 2, mask=above > 0, other=0)
        live = (
            (tl.load(link + 3, mask=above > 0, other=0) > 0)
            & (v >= 0)
            & (v < child_height)
            & (u >= 0)
            & (u < child_width)
        )
        child_row = tl.load(child_rows + b * children + child, mask=live, other=0)
        entry = tl.load(
            child_maps + ((b * map_count + child_row) * child_height + v) * child_width + u, mask=live, other=0
        )

        place = (b * children + child) * 2
        move_y, move_x = move_of(entry)
        y = 2 * (tl.load(origins + place, mask=live, other=0) + v) + move_y
        x = 2 * (tl.load(origins + place + 1, mask=live, other=0) + u) + move_x
        down, across = (
            y - tl.load(centres + place, mask=live, other=0),
            x - tl.load(centres + place + 1, mask=live, other=0),
        )
        live = (value_of(entry) > 0) & (down * down + across * across <= reach)
        key = (above + value_of(entry)).to(tl.int64) << 32
        _raise(by_patch + b * children + child, key | y << 16 | x, live)
        _raise(by_cell + (b * cell_rows + y // CELL) * cell_columns + x // CELL, key | child, live)


@kernel
def _start(
    maps: tl.tensor,
    rows: tl.tensor,
    out: tl.tensor,
    by_patch: tl.tensor,
    by_cell: tl.tensor,
    patches: int,
    area: int,
    margin: int,
    children: int,
    cells: int,
    PATCHES: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    """Give the top level its scores, and clear both keys."""
    b, patch = block_of(patches, PATCHES)
    exists, entry = (patch < patches)[:, None], tl.arange(0, ENTRIES)[None, :]
    own = maps + (b * patches + tl.load(rows + b * patches + patch[:, None], mask=exists, other=0)) * area
    highest = tl.zeros((PATCHES, ENTRIES), tl.int32)
    for at in range(0, area, ENTRIES):
        highest = tl.maximum(highest, value_of(tl.load(own + at + entry, mask=exists & (at + entry < area), other=0)))
    least, out = tl.max(highest, axis=1)[:, None] - margin, out + (b * patches + patch[:, None]) * area
    for at in range(0, area, ENTRIES):
        value = value_of(tl.load(own + at + entry, mask=exists & (at + entry < area), other=0))
        tl.store(out + at + entry, tl.where(value >= least, value, 0).to(tl.int16), mask=exists & (at + entry < area))

    index = patch[:, None] * ENTRIES + entry
    for at in range(0, tl.maximum(children, cells), tl.cdiv(patches, PATCHES) * PATCHES * ENTRIES):
        tl.store(by_patch + b * children + at + index, 0, mask=at + index < children)
        tl.store(by_cell + b * cells + at + index, 0, mask=at + index < cells)


def top_scores(keys: tuple[Tensor, Tensor], maps: Tensor, rows: Tensor, margin: int) -> Tensor:
    out, counts = maps.new_empty(maps.shape), [key.shape[1:].numel() for key in keys]
    sizes = rows.shape[1], maps.shape[2] * maps.shape[3], margin, *counts
    launch(_start, len(maps) * blocks(rows.shape[1], _TOP[0]), maps, rows, out, *keys, *sizes, *_TOP)
    return out


def descend(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Tensor:
    out = scores.new_empty(*child_rows.shape, *child_maps.shape[2:])
    tensors = scores, maps, rows, links, child_maps, child_rows, out
    programs = len(out) * blocks(out.shape[1] * out.shape[3], _COLUMNS)
    launch(_descend, programs, *tensors, *scores.shape[1:], *child_maps.shape[1:], stride, _COLUMNS, num_stages=1)
    return out


def select(
    keys: tuple[Tensor, Tensor],
    scores: Tensor,
    maps: Tensor,
    rows: Tensor,
    links: Tensor,
    child_maps: Tensor,
    child_rows: Tensor,
    stride: int,
    places: list[Tensor],
    height: int,
    width: int,
    reach: int,
) -> tuple[Tensor, Tensor]:
    tensors = scores, maps, rows, links, child_maps, child_rows, *places, *keys
    sizes = *scores.shape[1:], child_rows.shape[1], *child_maps.shape[1:], stride, *keys[1].shape[1:], reach
    launch(_select, len(scores) * blocks(scores[0].numel(), _BLOCK), *tensors, *sizes, CELL, _BLOCK)
    return keys


def backtrack(
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    origins: Tensor,
    centres: Tensor,
    height: int,
    width: int,
    *options: Any,
) -> list[Tensor]:
    keys = empty_keys(origins, origins.shape[1], height, width)
    steps = partial(top_scores, keys), descend, partial(select, keys)
    return level_by_level(*steps, maps, rows, links, [origins, centres], height, width, *options)
