"""The end of a search: from the keys of `backtrack` to one checked match for each atomic patch (equation 16)."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.packing.definition import CELL

Chosen = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]


def patch_centres(rows: int, columns: int, device: torch.device) -> Tensor:
    """(N, 2) int64: the (y, x) of the atomic patches' centres, in raster order."""
    y, x = (torch.arange(side, device=device) * CELL + CELL // 2 for side in (rows, columns))
    return torch.stack(torch.meshgrid(y, x, indexing="ij"), dim=-1).flatten(0, 1)


def unpack_keys(by_patch: Tensor, by_cell: Tensor, unit: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From the keys of `backtrack`: each patch's score and (y, x) in the target, and each cell's score and patch."""
    scores, cell_scores = ((keys >> 32).float() * unit for keys in (by_patch, by_cell))
    positions = torch.stack([by_patch >> 16 & 0xFFFF, by_patch & 0xFFFF], dim=-1)
    return scores, positions, cell_scores, by_cell & 0xFFFFFFFF


def reciprocal(scores: Tensor, positions: Tensor, cell_patches: Tensor) -> Tensor:
    """(B, P) bool: whether each patch's correspondence is also the best that ends in its cell of the target."""
    y, x = (positions // CELL).unbind(-1)
    winner = cell_patches.flatten(1).gather(1, y * cell_patches.shape[2] + x)
    return (scores > 0) & (winner == torch.arange(winner.shape[1], device=winner.device))


def best_copies(scores: Tensor, positions: Tensor, valid: Tensor, rows: int, columns: int) -> tuple[Tensor, ...]:
    """A patch with K windows has K copies. Of the (B, K * N, ...) fields of all, give the best one's, and its index."""
    count = rows * columns
    layers = scores.shape[1] // count
    last = scores.unflatten(1, (layers, count)).flip(1).max(1).indices  # Equal copies must not compete.
    best = (layers - 1 - last) * count + torch.arange(count, device=valid.device)
    scores, positions = scores.gather(1, best), positions.gather(1, best[..., None].expand(-1, -1, 2))
    positions = torch.where(scores[..., None] > 0, positions, patch_centres(rows, columns, scores.device))
    return positions, scores, valid.gather(1, best), best


def empty_matches(by_patch: Tensor, by_cell: Tensor, rows: int, columns: int, unit: float) -> Chosen:
    shape = by_patch.shape[0], rows * columns
    scores, cell_scores = (by_patch.new_empty(size, dtype=torch.float32) for size in (shape, by_cell.shape))
    valid = by_patch.new_empty(shape, dtype=torch.bool)
    return by_patch.new_empty(*shape, 2), scores, valid, by_patch.new_empty(shape), cell_scores


@operator(empty_matches)
def reciprocal_matches(by_patch: Tensor, by_cell: Tensor, rows: int, columns: int, unit: float) -> Chosen:
    """Each atomic patch's best correspondence over all its windows. Of equal ones, the last window's counts.

    Args:
        by_patch, by_cell: (B, K * N) and (B, h, w), the int64 keys of `backtrack`.
        rows, columns: the grid of the N atomic patches.
        unit: what one step of a key's score is worth.

    Returns:
        The positions (B, N, 2) int64, which are the patches' centres where no path arrived; their scores (B, N)
        float32; whether they are reciprocal (B, N) bool; the copy (B, N) int64 that gave each; and the best score
        (B, h, w) float32 of each cell.
    """
    scores, positions, cell_scores, cell_patches = unpack_keys(by_patch, by_cell, unit)
    valid = reciprocal(scores, positions, cell_patches)
    positions, scores, valid, copies = best_copies(scores, positions, valid, rows, columns)
    return positions, scores, valid, copies, cell_scores
