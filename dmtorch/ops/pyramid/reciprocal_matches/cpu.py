"""Numba kernel of `reciprocal_matches`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.reciprocal_matches.definition import Chosen, empty_matches


@kernel
def _choose(
    by_patch: ndarray,
    by_cell: ndarray,
    positions: ndarray,
    scores: ndarray,
    valid: ndarray,
    copies: ndarray,
    cell_scores: ndarray,
    columns: int,
    unit: np.float32,
) -> None:
    batch, count = scores.shape
    for b in range(batch):
        for patch in range(count):
            best = patch
            for copy in range(patch + count, by_patch.shape[1], count):
                best = copy if by_patch[b, copy] >> 32 >= by_patch[b, best] >> 32 else best
            score, y, x = by_patch[b, best] >> 32, by_patch[b, best] >> 16 & 0xFFFF, by_patch[b, best] & 0xFFFF
            valid[b, patch] = score > 0 and by_cell[b, y // CELL, x // CELL] & 0xFFFFFFFF == best
            if score == 0:
                y, x = patch // columns * CELL + CELL // 2, patch % columns * CELL + CELL // 2
            positions[b, patch, 0], positions[b, patch, 1] = y, x
            scores[b, patch], copies[b, patch] = np.float32(score) * unit, best
        for y in range(by_cell.shape[1]):
            for x in range(by_cell.shape[2]):
                cell_scores[b, y, x] = np.float32(by_cell[b, y, x] >> 32) * unit


def reciprocal_matches(by_patch: Tensor, by_cell: Tensor, rows: int, columns: int, unit: float) -> Chosen:
    outputs = empty_matches(by_patch, by_cell, rows, columns, unit)
    _choose(*(array(tensor) for tensor in (by_patch, by_cell, *outputs)), columns, np.float32(unit))
    return outputs
