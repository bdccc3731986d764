"""Triton kernels of `smallest_motion`. A program of the first two holds one tile's shifts, in whole warps."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch, program
from dmtorch.ops.pyramid.packing.cuda import below
from dmtorch.ops.pyramid.packing.definition import CELL, pooled_size
from dmtorch.ops.pyramid.smallest_motion import definition
from dmtorch.ops.pyramid.smallest_motion.definition import empty_matches, shift_lengths

_CELL, _SIDE = tl.constexpr(CELL), tl.constexpr(definition.SIDE)
_RADIUS, _SHIFTS, _ROW = (tl.constexpr(n) for n in (definition.RADIUS, definition.SHIFTS, definition.SHIFTS + 1))
_SIMILARITY_SHIFT, _NOISE = tl.constexpr(definition.SIMILARITY_SHIFT), tl.constexpr(definition.NOISE)
_ALLOWANCE, _ALONE_SHIFT = tl.constexpr(definition.ALLOWANCE), tl.constexpr(definition.ALONE_SHIFT)
_VOUCHING_TILES, _VOUCHING_GAP = tl.constexpr(definition.VOUCHING_TILES), tl.constexpr(definition.VOUCHING_GAP)
_SAME, _NO_MOTION = tl.constexpr(definition.SAME), tl.constexpr(definition.NO_MOTION)
_EDGE, _PERIOD = tl.constexpr(definition.EDGE), tl.constexpr(definition.PERIOD)
_BLOCK = 128


@triton.jit
def _tile(rows: tl.tensor, columns: tl.tensor) -> tl.tuple:
    """This program's pair, its tile's row and column, and the numbers of those."""
    down, across = tl.cdiv(rows, _SIDE), tl.cdiv(columns, _SIDE)
    index = (program() % (down * across)).to(tl.int32)
    return program() // (down * across), index // across, index % across, down, across


@triton.jit
def _similarity(products: tl.tensor) -> tl.tensor:
    return tl.maximum(products >> _SIMILARITY_SHIFT, 1)


@kernel
def _margins(
    patches: tl.tensor,
    targets: tl.tensor,
    usable: tl.tensor,
    found: tl.tensor,
    scores: tl.tensor,
    margins: tl.tensor,
    contrasts: tl.tensor,
    unique: tl.tensor,
    rows: int,
    columns: int,
    rank: int,
    height: int,
    width: int,
) -> None:
    b, top, left, _, _ = _tile(rows, columns)
    shift = tl.arange(0, _ROW * _ROW)
    total, total_contrast = tl.zeros_like(shift), 0
    for row in range(tl.maximum(_SIDE * top, 1), tl.minimum(_SIDE * top + _SIDE, rows - 1)):
        for column in range(tl.maximum(_SIDE * left, 1), tl.minimum(_SIDE * left + _SIDE, columns - 1)):
            patch = (b * rows + row) * columns + column
            if tl.load(scores + patch) > 0:
                y = _CELL * row + _CELL // 2 - _RADIUS + shift // _ROW
                x = _CELL * column + _CELL // 2 - _RADIUS + shift % _ROW
                inside = (y >= _EDGE) & (y < height - _EDGE) & (x >= _EDGE) & (x < width - _EDGE)
                inside &= (shift // _ROW < _SHIFTS) & (shift % _ROW < _SHIFTS)
                present = tl.load(usable + b * height * width + (y * width + x), mask=inside, other=0)
                own = tl.load(found + 2 * patch) * width + tl.load(found + 2 * patch + 1)
                products, product = tl.zeros_like(shift), 0
                for k in range(rank):
                    component = tl.load(patches + patch * rank + k).to(tl.int32)
                    plane = targets + (b * rank + k) * height * width
                    products += component * tl.load(plane + (y * width + x), mask=present, other=0)
                    product += component * tl.load(plane + own)
                values, count = tl.where(present, _similarity(products), 0), tl.sum(present.to(tl.int32))
                best = tl.maximum(tl.max(values), _similarity(product))
                contrast = best - tl.sum(values) // tl.maximum(count, 1)
                weight, enough = (
                    tl.where(count > 0, (contrast >> 5) + 1, 0),
                    best - (contrast * _ALLOWANCE >> 4) - _NOISE,
                )
                total += tl.where(present, weight * (values - enough), 0)
                total_contrast += weight * contrast
                tl.store(unique + patch, (count > 0) & (tl.max(values) < 2 * enough - best))
    tl.store(margins + program() * (_ROW * _ROW) + shift, total)
    tl.store(contrasts + program(), total_contrast)


@triton.jit
def _with_neighbours(values: tl.tensor, size: tl.tensor, mask: tl.tensor, tile: tl.tuple) -> tl.tensor:
    """The sum of this tile's `values` and of the same in the tiles around, which lie `size` apart."""
    _, top, left, down, across = tile
    total = tl.zeros_like(tl.load(values, mask=mask, other=0))
    for i in range(9):
        exists = below(top + i // 3 - 1, down) & below(left + i % 3 - 1, across)
        total += tl.load(values + ((i // 3 - 1) * across + i % 3 - 1) * size, mask=mask & exists, other=0)
    return total


@triton.jit
def _beside(square: tl.tensor, offset: tl.tensor) -> tl.tensor:
    return tl.gather(square, tl.arange(0, _ROW * _ROW) + offset & _ROW * _ROW - 1, 0)


@triton.jit
def _between_pixels(margins: tl.tensor) -> tl.tensor:
    lean = tl.abs(_beside(margins, -_ROW) - _beside(margins, _ROW)) + tl.abs(_beside(margins, -1) - _beside(margins, 1))
    return tl.where(margins != 0, margins + (lean >> 2), 0)


@triton.jit
def _move_of(found: tl.tensor, row: tl.tensor, column: tl.tensor, inside: tl.tensor) -> tl.tuple:
    y, x = tl.load(found, mask=inside, other=0).to(tl.int32), tl.load(found + 1, mask=inside, other=0).to(tl.int32)
    return y - _CELL * row - _CELL // 2, x - _CELL * column - _CELL // 2


@kernel
def _choose(
    margins: tl.tensor,
    contrasts: tl.tensor,
    lengths: tl.tensor,
    found: tl.tensor,
    scores: tl.tensor,
    valid: tl.tensor,
    motions: tl.tensor,
    owners: tl.tensor,
    rows: int,
    columns: int,
    reach: int,
    cells: int,
    tiles: int,
) -> None:
    """Fill `motions` (B, Y, X, 3) with each tile's motion, and 1 if that shift fits it alone, or 2 if it repeats.

    It also clears the `owners` for `_move`.
    """
    tile = _tile(rows, columns)
    shift = tl.arange(0, _ROW * _ROW)
    for first in range(program() * (_ROW * _ROW), cells, tl.cast(tiles, tl.int64) * (_ROW * _ROW)):
        tl.store(owners + first + shift, 0, mask=first + shift < cells)
    dy, dx = shift // _ROW - _RADIUS, shift % _ROW - _RADIUS
    margins += program() * (_ROW * _ROW) + shift
    tried = (dy <= _RADIUS) & (dx <= _RADIUS)
    together = _with_neighbours(margins, _ROW * _ROW, tried, tile)
    contrast = _with_neighbours(contrasts + program(), 1, program() >= 0, tile)
    length = tl.load(lengths + (shift - shift // _ROW), mask=tried, other=0)
    merit = together - ((contrast >> 6) * length >> 6)
    highest = tl.maximum(tl.maximum(_beside(merit, -1), _beside(merit, 1)), merit)
    highest = tl.maximum(tl.maximum(_beside(highest, -_ROW), _beside(highest, _ROW)), highest)
    good = (_between_pixels(together) > 0) & (tl.abs(dy) < _RADIUS) & (tl.abs(dx) < _RADIUS)
    fits = good & (merit == highest) & (dy * dy + dx * dx <= reach)
    order = tl.min(tl.where(fits, (dy * dy + dx * dx) * (_ROW * _ROW) + shift, _NO_MOTION))
    exists, chosen = order < _NO_MOTION, order % (_ROW * _ROW)
    alone = tl.sum(tl.where(shift == chosen, _between_pixels(tl.load(margins)), 0)) > -(contrast >> _ALONE_SHIFT)
    repeats = good & (_gap(shift // _ROW, shift % _ROW, chosen // _ROW, chosen % _ROW) >= _PERIOD)

    member = tl.arange(0, _SIDE * _SIDE)
    row, column = _SIDE * tile[1] + member // _SIDE, _SIDE * tile[2] + member % _SIDE
    patch, inside = (tile[0] * rows + row) * columns + column, (row < rows) & (column < columns)
    claims = tl.load(scores + patch, mask=tl.load(valid + patch, mask=inside, other=0), other=0)
    leads = (member == tl.argmax(claims, 0)) & (claims > 0)
    move_y, move_x = _move_of(found + 2 * patch, row, column, leads)
    motion = motions + program() * 3
    tl.store(motion, tl.where(exists, chosen // _ROW - _RADIUS, tl.min(tl.where(leads, move_y, _NO_MOTION))))
    tl.store(motion + 1, tl.where(exists, chosen % _ROW - _RADIUS, tl.min(tl.where(leads, move_x, _NO_MOTION))))
    tl.store(motion + 2, tl.where(exists & alone, 1 + tl.max(repeats.to(tl.int32)), 0))


@triton.jit
def _gap(y: tl.tensor, x: tl.tensor, other_y: tl.tensor, other_x: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.abs(y - other_y), tl.abs(x - other_x))


@triton.jit
def _cell(b: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    return (b * tl.cdiv(height, _CELL) + y // _CELL) * tl.cdiv(width, _CELL) + x // _CELL


@kernel
def _move(
    motions: tl.tensor,
    unique: tl.tensor,
    usable: tl.tensor,
    found: tl.tensor,
    scores: tl.tensor,
    valid: tl.tensor,
    positions: tl.tensor,
    settled: tl.tensor,
    ranks: tl.tensor,
    owners: tl.tensor,
    rows: int,
    columns: int,
    height: int,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    b, patch = block_of(rows * columns, BLOCK)
    inside, index, row, column = patch < rows * columns, b * rows * columns + patch, patch // columns, patch % columns
    top, left, down, across = row // _SIDE, column // _SIDE, tl.cdiv(rows, _SIDE), tl.cdiv(columns, _SIDE)
    own = motions + ((b * down + top) * across + left) * 3
    kind = tl.load(own + 2, mask=tl.load(scores + index, mask=inside, other=0) > 0, other=0)
    fits = kind > 0
    shift_y, shift_x = tl.load(own, mask=fits, other=0), tl.load(own + 1, mask=fits, other=0)
    dy, dx = _move_of(found + 2 * index, row, column, inside)
    apart = _gap(dy, dx, shift_y, shift_x) > _SAME
    moved = fits & apart & ((kind > 1) | (_gap(dy, dx, 0, 0) >= _RADIUS))
    tried = (row > 0) & (row < rows - 1) & (column > 0) & (column < columns - 1)
    moved &= ~tl.load(unique + index, mask=moved & tried, other=0)
    if tl.max(moved.to(tl.int32)) > 0:
        for i in range(-_VOUCHING_TILES, _VOUCHING_TILES + 1):
            for j in range(-_VOUCHING_TILES, _VOUCHING_TILES + 1):
                other, asked = own + (i * across + j) * 3, moved & below(top + i, down) & below(left + j, across)
                other_y, other_x = tl.load(other, asked, _NO_MOTION), tl.load(other + 1, asked, _NO_MOTION)
                moved &= (_gap(other_y, other_x, dy, dx) > _VOUCHING_GAP) | (
                    _gap(other_y, other_x, shift_y, shift_x) <= _VOUCHING_GAP
                )

    centre_y, centre_x = _CELL * row + _CELL // 2, _CELL * column + _CELL // 2
    y, x = centre_y + shift_y, centre_x + shift_x
    arrives = tl.load(usable + (b * height + y) * width + x, mask=moved & below(y, height) & below(x, width), other=0)
    y, x = tl.where(arrives, y, centre_y + dy), tl.where(arrives, x, centre_x + dx)
    stays = tl.load(valid + index, mask=inside & ~moved, other=0)
    rank = tl.where(stays, rows * columns + 1, tl.where(arrives, patch + 1, 0))
    tl.atomic_max(owners + _cell(b, y, x, height, width), rank, mask=rank > 0, sem="relaxed")
    tl.store(ranks + index, rank, mask=inside)
    tl.store(positions + 2 * index, y, mask=inside)
    tl.store(positions + 2 * index + 1, x, mask=inside)
    tl.store(settled + index, moved | (fits & ~apart), mask=inside)


@kernel
def _confirm(
    positions: tl.tensor,
    ranks: tl.tensor,
    owners: tl.tensor,
    valid: tl.tensor,
    count: int,
    height: int,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    b, patch = block_of(count, BLOCK)
    index = b * count + patch
    rank = tl.load(ranks + index, mask=patch < count, other=0)
    y, x = tl.load(positions + 2 * index, rank > 0, 0), tl.load(positions + 2 * index + 1, rank > 0, 0)
    tl.store(valid + index, tl.load(owners + _cell(b, y, x, height, width), rank > 0, -1) == rank, mask=patch < count)


def smallest_motion(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    positions: Tensor,
    scores: Tensor,
    valid: Tensor,
    columns: int,
    reach: int,
) -> tuple[Tensor, Tensor, Tensor]:
    (batch, count, rank), size = patches.shape, targets.shape[2:]
    grid, matches = (count // columns, columns), (positions, scores, valid)
    tiles = batch * pooled_size(grid[0], definition.SIDE) * pooled_size(columns, definition.SIDE)
    shapes = (tiles, _ROW.value**2), (tiles,), (tiles, 3), (batch, count)
    margins, contrasts, motions, ranks = (patches.new_empty(shape, dtype=torch.int32) for shape in shapes)
    unique = torch.empty_like(valid)
    launch(
        _margins,
        tiles,
        patches,
        targets,
        usable,
        positions,
        scores,
        margins,
        contrasts,
        unique,
        *grid,
        rank,
        *size,
        num_warps=8,
    )
    owners, lengths = ranks.new_empty(batch, *(pooled_size(side, CELL) for side in size)), shift_lengths(patches.device)
    launch(_choose, tiles, margins, contrasts, lengths, *matches, motions, owners, *grid, reach, owners.numel(), tiles)

    moved, kept, settled = empty_matches(patches, targets, usable, *matches, columns, reach)
    programs = batch * blocks(count, _BLOCK)
    launch(_move, programs, motions, unique, usable, *matches, moved, settled, ranks, owners, *grid, *size, _BLOCK)
    launch(_confirm, programs, moved, ranks, owners, kept, count, *size, _BLOCK)
    return moved, kept, settled
