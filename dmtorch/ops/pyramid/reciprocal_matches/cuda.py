"""Triton kernel of `reciprocal_matches`. A thread takes one patch, and one cell of the target."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.reciprocal_matches.definition import Chosen, empty_matches

_BLOCK = 128


@kernel
def _choose(
    by_patch: tl.tensor,
    by_cell: tl.tensor,
    positions: tl.tensor,
    scores: tl.tensor,
    valid: tl.tensor,
    copies: tl.tensor,
    cell_scores: tl.tensor,
    unit: float,
    layers: int,
    count: int,
    columns: int,
    cells: int,
    cell_columns: int,
    CELL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    b, index = block_of(tl.maximum(count, cells), BLOCK)
    cell_key = tl.load(by_cell + b * cells + index, mask=index < cells, other=0)
    tl.store(cell_scores + b * cells + index, (cell_key >> 32).to(tl.int32).to(tl.float32) * unit, mask=index < cells)

    live, key, best = index < count, tl.zeros((BLOCK,), tl.int64), index
    for layer in range(layers):
        other = tl.load(by_patch + (b * layers + layer) * count + index, mask=live, other=0)
        better = other >> 32 >= key >> 32
        key, best = tl.where(better, other, key), tl.where(better, layer * count + index, best)
    score, y, x = (key >> 32).to(tl.int32), key.to(tl.int32) >> 16 & 0xFFFF, key.to(tl.int32) & 0xFFFF
    winner = tl.load(by_cell + b * cells + (y // CELL * cell_columns + x // CELL), mask=score > 0, other=-1)
    slot = b * count + index
    tl.store(positions + 2 * slot, tl.where(score > 0, y, index // columns * CELL + CELL // 2), mask=live)
    tl.store(positions + 2 * slot + 1, tl.where(score > 0, x, index % columns * CELL + CELL // 2), mask=live)
    tl.store(scores + slot, score.to(tl.float32) * unit, mask=live)
    tl.store(valid + slot, winner.to(tl.int32) == best, mask=live)
    tl.store(copies + slot, best, mask=live)


def reciprocal_matches(by_patch: Tensor, by_cell: Tensor, rows: int, columns: int, unit: float) -> Chosen:
    outputs = empty_matches(by_patch, by_cell, rows, columns, unit)
    count, cells = rows * columns, by_cell.shape[1:].numel()
    sizes = by_patch.shape[1] // count, count, columns, cells, by_cell.shape[2]
    programs = len(by_patch) * blocks(max(count, cells), _BLOCK)
    launch(_choose, programs, by_patch, by_cell, *outputs, unit, *sizes, CELL, _BLOCK)
    return outputs
