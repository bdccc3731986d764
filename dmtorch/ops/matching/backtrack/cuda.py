"""Triton kernels of the top-down pass.

Scores have 16 bits, for which there are no atomics, so `descend` gathers: each entry looks at the cells of its
four parents that could lead to it. `select` never stores the bottom level's scores. There, each reached entry
pushes packed keys with an atomic maximum, whose result does not depend on the order.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.matching.backtrack.definition import parents_of
from dmtorch.ops.matching.packing.cuda import move_of, value_of
from dmtorch.ops.matching.packing.definition import CELL, pooled_size

_BLOCK = 256


@triton.jit
def _entries(patches: tl.tensor, height: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's pair, and the patch, y, x and flat index of its entries."""
    b, element = block_of(tl.cast(patches, tl.int64) * height * width, BLOCK)
    patch, cell = (element // (height * width)).to(tl.int32), (element % (height * width)).to(tl.int32)
    return b, patch, cell // width, cell % width, b * patches * height * width + element


@kernel
def _descend(
    scores: tl.tensor,
    maps: tl.tensor,
    rows: tl.tensor,
    links: tl.tensor,
    child_maps: tl.tensor,
    child_rows: tl.tensor,
    parents: tl.tensor,
    out: tl.tensor,
    patches: int,
    height: int,
    width: int,
    children: int,
    map_count: int,
    child_height: int,
    child_width: int,
    stride: int,
    BLOCK: tl.constexpr,
) -> None:
    b, child, y, x, index = _entries(children, child_height, child_width, BLOCK)
    inside = child < children
    best = tl.zeros((BLOCK,), tl.int32)
    for quadrant in range(4):
        parent = tl.load(parents + (b * children + child) * 4 + quadrant, mask=inside, other=-1)
        link = links + ((b * patches + parent) * 4 + quadrant) * 4
        v, u = y - tl.load(link + 1, mask=parent >= 0, other=0), x - tl.load(link + 2, mask=parent >= 0, other=0)
        row = tl.load(rows + b * patches + parent, mask=parent >= 0, other=0)
        exists = (parent >= 0) & (v >= 0) & (u >= 0)
        for corner in tl.static_range(4):
            # An even position lies in one pooling window along its axis, and an odd one in two.
            cell_y, cell_x = v // stride + corner // 2, u // stride + corner % 2
            near = (
                exists & (v % stride >= corner // 2) & (u % stride >= corner % 2) & (cell_y < height) & (cell_x < width)
            )
            cell = cell_y * width + cell_x
            score = tl.load(scores + (b * patches + parent) * height * width + cell, mask=near, other=0).to(tl.int32)
            dy, dx = move_of(tl.load(maps + (b * patches + row) * height * width + cell, mask=score > 0, other=0))
            best = tl.maximum(best, tl.where((stride * cell_y + dy == v) & (stride * cell_x + dx == u), score, 0))
    row = tl.load(child_rows + b * children + child, mask=inside, other=0)
    value = value_of(
        tl.load(child_maps + ((b * map_count + row) * child_height + y) * child_width + x, mask=best > 0, other=0)
    )
    tl.store(out + index, tl.where(value > 0, best + value, 0).to(tl.int16), mask=inside)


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
    places: tl.tensor,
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
    b, patch, cell_y, cell_x, index = _entries(patches, height, width, BLOCK)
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

        place = places + (b * children + child) * 4
        move_y, move_x = move_of(entry)
        y = 2 * (tl.load(place, mask=live, other=0) + v) + move_y
        x = 2 * (tl.load(place + 1, mask=live, other=0) + u) + move_x
        down, across = y - tl.load(place + 2, mask=live, other=0), x - tl.load(place + 3, mask=live, other=0)
        live = (value_of(entry) > 0) & (down * down + across * across <= reach)
        key = (above + value_of(entry)).to(tl.int64) << 32
        _raise(by_patch + b * children + child, key | y << 16 | x, live)
        _raise(by_cell + (b * cell_rows + y // CELL) * cell_columns + x // CELL, key | child, live)


def descend(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Tensor:
    children = child_rows.shape[1]
    out = scores.new_empty(len(scores), children, *child_maps.shape[2:])
    tensors = scores, maps, rows, links, child_maps, child_rows, parents_of(links, children), out
    sizes = *scores.shape[1:], children, *child_maps.shape[1:], stride
    launch(_descend, len(out) * blocks(out[0].numel(), _BLOCK), *tensors, *sizes, _BLOCK)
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
    cells = pooled_size(height, CELL), pooled_size(width, CELL)
    keys = (
        scores.new_zeros(child_rows.shape, dtype=torch.long),
        scores.new_zeros(len(scores), *cells, dtype=torch.long),
    )
    tensors = scores, maps, rows, links, child_maps, child_rows, places, *keys
    sizes = *scores.shape[1:], child_rows.shape[1], *child_maps.shape[1:], stride, *cells, reach
    launch(_select, len(scores) * blocks(scores[0].numel(), _BLOCK), *tensors, *sizes, CELL, _BLOCK)
    return keys
