"""Triton kernel of `correlate`. The unpooled volume lives only in registers.

A program takes a few tiles of patches and a strip of pooled columns, and walks down the strip. It keeps each odd
row for the next pooled row; the odd columns are multiplied twice, which tensor cores make cheaper than a shuffle.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, kernel, launch, program
from dmtorch.ops.matching.packing import definition as packing
from dmtorch.ops.matching.packing.cuda import entries_of
from dmtorch.ops.matching.packing.definition import TILE, pooled_size

_STAY, _BACK, _AHEAD = tl.constexpr(packing.STAY), tl.constexpr(packing.BACK), tl.constexpr(packing.AHEAD)


@triton.jit
def _keys(
    patches: tl.tensor,
    present: tl.tensor,
    target_row: tl.tensor,
    usable_row: tl.tensor,
    x: tl.tensor,
    inside: tl.tensor,
    rank: tl.tensor,
) -> tl.tensor:
    """(patches, columns) similarities, shifted to make room for a move. `rank` is a multiple of 32."""
    total = tl.zeros((patches.shape[0], x.shape[0]), tl.float32)
    for first in range(0, rank, 32):
        k = tl.multiple_of(first, 32) + tl.arange(0, 32)
        left = tl.load(patches[:, None] + k[None, :], mask=present[:, None], other=0)
        right = tl.load(target_row + (x * rank)[None, :] + k[:, None], mask=inside[None, :], other=0)
        total = tl.dot(left, right, total)
    usable = tl.load(usable_row + x, mask=inside, other=0)
    return tl.where(usable[None, :], tl.maximum(total.to(tl.int32), 1) << 4, 0)


@triton.jit
def _pooled_row(
    patches: tl.tensor,
    present: tl.tensor,
    target_row: tl.tensor,
    usable_row: tl.tensor,
    x: tl.tensor,
    width: tl.tensor,
    rank: tl.tensor,
) -> tl.tensor:
    keys = _keys(patches, present, target_row, usable_row, x, x < width, rank) | _STAY
    keys = tl.maximum(keys, _keys(patches, present, target_row, usable_row, x - 1, (x > 0) & (x < width), rank) | _BACK)
    return tl.maximum(keys, _keys(patches, present, target_row, usable_row, x + 1, x + 1 < width, rank) | _AHEAD)


@kernel
def _correlate(
    patches: tl.tensor,
    targets: tl.tensor,
    usable: tl.tensor,
    origins: tl.tensor,
    table: tl.tensor,
    out: tl.tensor,
    count: int,
    chunks: int,
    target_height: int,
    target_width: int,
    height: int,
    width: int,
    PATCHES: tl.constexpr,
    COLUMNS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    rank, rows, columns = chunks * 32, (height + 1) // 2, (width + 1) // 2
    strips, groups = tl.cdiv(columns, COLUMNS), tl.cdiv(count, PATCHES)
    b, first = program() // strips // groups, program() // strips % groups * PATCHES
    column = (program() % strips).to(tl.int32) * COLUMNS + tl.arange(0, COLUMNS)
    patch, present = b * count + first + tl.arange(0, PATCHES), first + tl.arange(0, PATCHES) < count
    origin = origins + (b * count + first) // TILE * 2
    corner = (b * target_height + 2 * tl.load(origin)) * target_width + 2 * tl.load(origin + 1)

    above = tl.zeros((PATCHES, COLUMNS), tl.int32)
    for row in range(rows):
        at = corner + 2 * row * target_width
        keys = _pooled_row(patches + patch * rank, present, targets + at * rank, usable + at, 2 * column, width, rank)
        at += target_width
        # Past the last row there are no columns, so nothing is loaded.
        remaining = tl.where(2 * row + 1 < height, width, 0)
        below = _pooled_row(
            patches + patch * rank, present, targets + at * rank, usable + at, 2 * column, remaining, rank
        )
        keys = tl.maximum(tl.maximum(keys | 4 * _STAY, above | 4 * _BACK), below | 4 * _AHEAD)
        above = below
        cells = out + ((patch * rows + row) * columns)[:, None] + column[None, :]
        tl.store(cells, entries_of(keys, table), mask=present[:, None] & (column < columns)[None, :])


def _halves(vectors: Tensor) -> Tensor:
    """Float16, which holds the components exactly, with the last axis filled up to a multiple of 32."""
    padded = torch.nn.functional.pad(vectors, (0, -vectors.shape[-1] % 32))
    return padded.to(torch.float16, memory_format=torch.contiguous_format)


def correlate(
    patches: Tensor, targets: Tensor, usable: Tensor, origins: Tensor, table: Tensor, height: int, width: int
) -> Tensor:
    batch, count, rank = patches.shape
    out = patches.new_empty(batch, count, pooled_size(height), pooled_size(width))
    # Windows that span the target are all the same, so several tiles can share the loads.
    group, columns, warps = (4 * TILE, 32, 8) if (height, width) == targets.shape[2:] else (TILE, 16, 2)
    tensors = _halves(patches), _halves(targets.permute(0, 2, 3, 1)), usable, origins, table, out
    programs = batch * blocks(count, group) * blocks(out.shape[3], columns)
    sizes = count, blocks(rank, 32), *targets.shape[2:], height, width
    launch(_correlate, programs, *tensors, *sizes, group, columns, TILE, num_warps=warps, num_stages=1)
    return out
