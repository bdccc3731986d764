"""Triton kernel of `search_windows`. A row of a block holds the coarse matches around one tile."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.search_windows.definition import DISTANCE_COST, MARGIN, SIDE, STEP, empty_shifts

_TILES = 8
_CELL, _COST, _MARGIN, _SIDE, _STEP = map(tl.constexpr, (CELL, DISTANCE_COST, MARGIN, SIDE, STEP))


@kernel
def _propose(
    positions: tl.tensor,
    scores: tl.tensor,
    valid: tl.tensor,
    out: tl.tensor,
    rows: int,
    columns: int,
    tiles: int,
    tiles_x: int,
    count: int,
    apart: int,
    TILES: tl.constexpr,
) -> None:
    b, tile = block_of(tiles, TILES)
    k = tl.arange(0, _SIDE * _SIDE)[None, :]
    y = (tile // tiles_x * _STEP - _MARGIN)[:, None] + k // _SIDE
    x = (tile % tiles_x * _STEP - _MARGIN)[:, None] + k % _SIDE
    patch = b * rows * columns + (y * columns + x)
    score = tl.load(scores + patch, mask=(y >= 0) & (y < rows) & (x >= 0) & (x < columns), other=0)
    found = score > 0
    dy = tl.where(found, 2 * (tl.load(positions + 2 * patch, mask=found).to(tl.int32) - y * _CELL) - _CELL, 0)
    dx = tl.where(found, 2 * (tl.load(positions + 2 * patch + 1, mask=found).to(tl.int32) - x * _CELL) - _CELL, 0)
    distance = tl.abs(k // _SIDE - (_SIDE - 1) / 2) + tl.abs(k % _SIDE - (_SIDE - 1) / 2)
    merit = score + tl.load(valid + patch, mask=found).to(tl.float32) - _COST * distance
    merit = tl.where(found, merit, float("-inf"))

    first = tl.zeros((TILES,), tl.int32)
    for window in range(count):
        top = tl.max(merit, axis=1)
        best = tl.where(top > float("-inf"), tl.min(tl.where(merit == top[:, None], k, _SIDE * _SIDE), axis=1), first)
        first = tl.where(window == 0, best, first)
        chosen = k == best[:, None]
        shift_y, shift_x = tl.sum(tl.where(chosen, dy, 0), axis=1), tl.sum(tl.where(chosen, dx, 0), axis=1)
        slot = out + ((b * count + window) * tiles + tile) * 2
        tl.store(slot, shift_y, mask=tile < tiles)
        tl.store(slot + 1, shift_x, mask=tile < tiles)
        close = (tl.abs(dy - shift_y[:, None]) < apart) & (tl.abs(dx - shift_x[:, None]) < apart)
        merit = tl.where(close, float("-inf"), merit)


def search_windows(
    positions: Tensor, scores: Tensor, valid: Tensor, grid: list[int], tiles: list[int], count: int, apart: int
) -> Tensor:
    out, total = empty_shifts(positions, scores, valid, grid, tiles, count, apart), tiles[0] * tiles[1]
    programs, sizes = len(out) * blocks(total, _TILES), (*grid, total, tiles[1], count, apart)
    # A fused multiply-add would round a merit differently, and could tip a tie.
    launch(_propose, programs, positions, scores, valid, out, *sizes, _TILES, enable_fp_fusion=False)
    return out
