"""Triton kernels of `correlate`. The unpooled volume lives only in registers.

A program takes a few tiles of patches and a strip of pooled columns, and walks down the strip with the patches in
its registers. It keeps each odd row for the next pooled row; the odd columns are multiplied twice, which tensor
cores make cheaper than a shuffle. They multiply float16, which holds the components exactly.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, has_tensor_cores, kernel, launch, program
from dmtorch.ops.pyramid.correlate.definition import empty_maps
from dmtorch.ops.pyramid.packing.cuda import AHEAD, BACK, STAY, entries_of
from dmtorch.ops.pyramid.packing.definition import TILE

_CHUNK = tl.constexpr(32)  # Components in one matrix product.
_HELD = 5  # Chunks that fit in registers, as the default descriptor's 144 components do. Longer patches keep one.
_PIXELS, _COLUMNS = 64, 16


@kernel
def _arrange(targets: tl.tensor, out: tl.tensor, rank: int, chunks: int, area: int, PIXELS: tl.constexpr) -> None:
    """`targets` as float16, with each position's components together and filled up to whole chunks."""
    b, pixel = block_of(area, PIXELS)
    for chunk in range(chunks):
        k = chunk * _CHUNK + tl.arange(0, _CHUNK)[None, :]
        inside = pixel[:, None] < area
        values = tl.load(targets + (b * rank + k) * area + pixel[:, None], mask=inside & (k < rank), other=0)
        tl.store(out + (b * area + pixel[:, None]) * chunks * _CHUNK + k, values.to(tl.float16), mask=inside)


@triton.jit
def _patch_chunk(vectors: tl.tuple, chunk: tl.tensor) -> tl.tensor:
    starts, present, rank = vectors
    k = chunk * _CHUNK + tl.arange(0, _CHUNK)[None, :]
    return tl.load(starts[:, None] + k, mask=present[:, None] & (k < rank), other=0).to(tl.float16)


@triton.jit
def _keys(
    held: tl.tuple, vectors: tl.tuple, row: tl.tuple, x: tl.tensor, inside: tl.tensor, CHUNKS: tl.constexpr
) -> tl.tensor:
    """(patches, columns) similarities, shifted to make room for a move."""
    targets, usable = row
    components = targets + (x * (CHUNKS * _CHUNK))[None, :] + tl.arange(0, _CHUNK)[:, None]
    total = tl.zeros((held[0].shape[0], x.shape[0]), tl.float32)
    for chunk in tl.static_range(len(held)):
        total = tl.dot(held[chunk], tl.load(components + chunk * _CHUNK, mask=inside[None, :], other=0), total)
    for later in range(len(held), CHUNKS):
        right = tl.load(components + later * _CHUNK, mask=inside[None, :], other=0)
        total = tl.dot(_patch_chunk(vectors, later), right, total)
    return tl.where(tl.load(usable + x, mask=inside, other=0)[None, :], tl.maximum(total.to(tl.int32), 1) << 4, 0)


@triton.jit
def _pooled_row(
    held: tl.tuple, vectors: tl.tuple, row: tl.tuple, x: tl.tensor, width: tl.tensor, CHUNKS: tl.constexpr
) -> tl.tensor:
    keys = _keys(held, vectors, row, x, x < width, CHUNKS) | STAY
    keys = tl.maximum(keys, _keys(held, vectors, row, x - 1, (x > 0) & (x < width), CHUNKS) | BACK)
    return tl.maximum(keys, _keys(held, vectors, row, x + 1, x + 1 < width, CHUNKS) | AHEAD)


@kernel
def _correlate(
    patches: tl.tensor,
    members: tl.tensor,
    targets: tl.tensor,
    usable: tl.tensor,
    origins: tl.tensor,
    shared: tl.tensor,
    table: tl.tensor,
    out: tl.tensor,
    patch_count: int,
    rank: int,
    count: int,
    target_height: int,
    target_width: int,
    height: int,
    width: int,
    CHUNKS: tl.constexpr,
    HELD: tl.constexpr,
    PATCHES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    rows, columns = (height + 1) // 2, (width + 1) // 2
    strips, groups = tl.cdiv(columns, COLUMNS), tl.cdiv(count, PATCHES)
    b, group = program() // strips // groups, program() // strips % groups
    column = (program() % strips).to(tl.int32) * COLUMNS + tl.arange(0, COLUMNS)
    slot, corner = group * PATCHES + tl.arange(0, PATCHES), b * target_height * target_width
    patch = slot
    if members is not None:  # A group is then one tile.
        origin = origins + (b * groups + group) * 2
        patch, corner = tl.load(members + slot), corner + 2 * (tl.load(origin) * target_width + tl.load(origin + 1))

    vectors = patches + (b * patch_count + patch) * rank, patch < patch_count, rank
    held: tl.tuple = ()
    for chunk in tl.static_range(HELD):
        held += (_patch_chunk(vectors, chunk),)
    above, due = tl.zeros((PATCHES, COLUMNS), tl.int32), rows
    cells = out + ((b * count + slot) * rows * columns)[:, None] + column[None, :]
    stored = (slot < count)[:, None] & (column < columns)[None, :]
    if shared is not None:
        due = tl.where(tl.load(shared + b * groups + group) == group, rows, 0)
        for row in range(due, rows):
            tl.store(cells + row * columns, 0, mask=stored)
    for row in range(due):
        at = corner + 2 * row * target_width
        keys = _pooled_row(held, vectors, (targets + at * (CHUNKS * _CHUNK), usable + at), 2 * column, width, CHUNKS)
        at += target_width
        # Past the last row there are no columns, so nothing is loaded.
        rest = tl.where(2 * row + 1 < height, width, 0)
        below = _pooled_row(held, vectors, (targets + at * (CHUNKS * _CHUNK), usable + at), 2 * column, rest, CHUNKS)
        keys = tl.maximum(tl.maximum(keys | 4 * STAY, above | 4 * BACK), below | 4 * AHEAD)
        above = below
        tl.store(cells + row * columns, entries_of(keys, table), mask=stored)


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
    batch, rank, *size = targets.shape
    chunks, area = blocks(rank, _CHUNK.value), size[0] * size[1]
    halves = targets.new_empty(batch, area, chunks * _CHUNK.value, dtype=torch.float16)
    launch(_arrange, batch * blocks(area, _PIXELS), targets, halves, rank, chunks, area, _PIXELS)

    out = empty_maps(patches, targets, usable, members, origins, table, height, width)
    # Without windows, several tiles can share the loads of the target.
    group, held = 4 * TILE if members is None else TILE, chunks if chunks <= _HELD else 1
    warps = max(group // TILE, 1 if held == chunks else 2)  # One warp alone would spill while it reloads chunks.
    if not has_tensor_cores(patches.device):  # A thread then holds whole rows and columns of both factors.
        group, held, warps = TILE, 1, 4
    programs = batch * blocks(out.shape[1], group) * blocks(out.shape[3], _COLUMNS)
    tensors = patches, members, halves, usable, origins, rows, table, out
    sizes = *patches.shape[1:], out.shape[1], *size, height, width
    launch(_correlate, programs, *tensors, *sizes, chunks, held, group, _COLUMNS, num_warps=warps, num_stages=1)
    return out
