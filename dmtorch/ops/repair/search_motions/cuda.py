"""Triton kernels of `search_motions`. One program picks a pair's seeds, and many share each seed's shifts."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch, program
from dmtorch.ops.backends.cuda.planes import clamped
from dmtorch.ops.repair.search_motions import definition
from dmtorch.ops.repair.warp_residual.definition import CELL

_SIDE, _SPACING, _HALF, _CAP = map(tl.constexpr, (definition.SIDE, definition.SPACING, definition.HALF, definition.CAP))
_REACH, _SHIFTS, _NOTHING = map(tl.constexpr, (definition.REACH, definition.SHIFTS, definition.NOTHING))
_SUSPECT, _USUAL, _WORTH = map(tl.constexpr, (definition.SUSPECT, definition.USUAL, definition.WORTH_A_SEARCH))
_CELL, _BLOCK = tl.constexpr(CELL), tl.constexpr(1024)


@kernel
def _pick(
    cells: tl.tensor, left: tl.tensor, seeds: tl.tensor, suspect: tl.tensor, count: int, rows: int, columns: int
) -> None:
    """`left` takes the cells that no seed is next to. A thread only reads there what it has written itself."""
    b, area, row, column = program(), rows * columns, -2, -2
    for seed in range(count):
        keys, total = tl.zeros([_BLOCK], tl.int64), tl.zeros([_BLOCK], tl.int64)
        for first in range(0, area, _BLOCK):
            cell = first + tl.arange(0, _BLOCK)
            sums = tl.load(cells + b * area + cell, mask=(cell < area) & (seed == 0), other=0)
            sums += tl.load(left + b * area + cell, mask=(cell < area) & (seed > 0), other=0)
            sums = tl.where((tl.abs(cell // columns - row) <= 1) & (tl.abs(cell % columns - column) <= 1), 0, sums)
            tl.store(left + b * area + cell, sums, mask=cell < area)
            keys = tl.maximum(keys, (sums.to(tl.int64) << 32) + tl.maximum(area - 1 - cell, 0))
            total += sums
        key, out = tl.max(keys), seeds + 3 * (b * count + seed)
        at, worth = area - 1 - key.to(tl.int32), key >> 32 >= _WORTH
        row, column = at // columns, at % columns
        tl.store(out, tl.where(worth, column * _CELL + _CELL // 2, 0))
        tl.store(out + 1, tl.where(worth, row * _CELL + _CELL // 2, 0))
        tl.store(out + 2, _NOTHING)
        if seed == 0:
            tl.store(suspect + b, (tl.sum(total) // area * (9 * _USUAL) // (_CELL * _CELL)).to(tl.int32) + 9 * _SUSPECT)


@kernel
def _search(planes: tl.tensor, seeds: tl.tensor, count: int, shifts: int, height: int, width: int) -> None:
    seed, shift = block_of(shifts, _BLOCK)
    x, y, size = tl.load(seeds + 3 * seed), tl.load(seeds + 3 * seed + 1), tl.cast(height, tl.int64) * width
    dy, dx, planes = shift // _SHIFTS - _REACH, shift % _SHIFTS - _REACH, planes + seed // count * 3 * size
    in_view = (shift < shifts) & (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width)
    if (x > 0) & (tl.max(in_view.to(tl.int32)) > 0):
        costs, present = tl.zeros_like(shift), 0
        for i in range(y - _HALF, y + _HALF + 1, _SPACING):
            for j in range(x - _HALF, x + _HALF + 1, _SPACING):
                moved = clamped(planes + size, i + dy, j + dx, height, width).to(tl.int32)
                costs += tl.minimum(tl.abs(moved - clamped(planes, i, j, height, width).to(tl.int32)), _CAP)
                present += tl.minimum(clamped(planes + 2 * size, i, j, height, width).to(tl.int32), _CAP)
        order = tl.maximum(tl.abs(dy), tl.abs(dx)) >> 3 << 16 | dy + _REACH << 8 | dx + _REACH
        key = tl.min(tl.where(in_view & (2 * costs < present), costs << 20 | order, _NOTHING))
        tl.atomic_min(seeds + 3 * seed + 2, key, sem="relaxed")


def search_motions(planes: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    seeds, suspect = definition.empty_seeds(planes, cells)
    (batch, count, _), shifts = seeds.shape, definition.SHIFTS**2
    launch(_pick, batch, cells, torch.empty_like(cells), seeds, suspect, count, *cells.shape[1:], num_warps=16)
    launch(
        _search,
        batch * count * blocks(shifts, _BLOCK.value),
        planes,
        seeds,
        count,
        shifts,
        *planes.shape[2:],
        num_warps=8,
    )
    return seeds, suspect
