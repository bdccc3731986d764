"""The windows of guided search: the matches at half the resolution say where each tile should look."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.layout.geometry import TILE_SIDE
from dmtorch.ops.pyramid.reciprocal_matches.definition import patch_centres

STEP = TILE_SIDE // 2  # Coarse patches along the side of a tile.
MARGIN = 1  # Coarse patches around a tile that have a say in its windows.
SIDE = STEP + 2 * MARGIN
DISTANCE_COST = 0.05  # Score that a coarse match loses for each patch between it and the tile's centre.


def empty_shifts(
    positions: Tensor, scores: Tensor, valid: Tensor, grid: Any, tiles: Any, count: int, apart: int
) -> Tensor:
    return positions.new_empty(positions.shape[0], count, *tiles, 2, dtype=torch.int32)


@operator(empty_shifts)
def search_windows(
    positions: Tensor, scores: Tensor, valid: Tensor, grid: list[int], tiles: list[int], count: int, apart: int
) -> Tensor:
    """Distinct displacements from in and around each tile, best first. Of equal ones, the first in raster order wins.

    Args:
        positions, scores, valid: the coarse matches, as `reciprocal_matches` gives them.
        grid, tiles: rows and columns of the coarse patches, and of the tiles at twice their resolution.
        count: displacements for each tile.
        apart: how far, along either axis, one must lie from all before it. With no such one left, a tile repeats its
            best, and so lends its neighbours context.

    Returns:
        (B, count, *tiles, 2) int32 (dy, dx), in the finer pixels.
    """

    def around(values: Tensor, outside: float) -> Tensor:
        """(B, N) as (B, *tiles, SIDE * SIDE)."""
        border = MARGIN, STEP * tiles[1] - grid[1] + MARGIN, MARGIN, STEP * tiles[0] - grid[0] + MARGIN
        bordered = F.pad(values.unflatten(1, grid), border, value=outside)
        return bordered.unfold(1, SIDE, STEP).unfold(2, SIDE, STEP).flatten(3)

    moves = 2 * (positions - patch_centres(grid[0], grid[1], positions.device)).int()
    dy, dx = (around(move, 0) for move in moves.unbind(2))
    offsets = (torch.arange(SIDE, dtype=torch.float32, device=dy.device) - (SIDE - 1) / 2).abs()
    merit = torch.where(scores > 0, scores + valid, -torch.inf)
    merit = around(merit, -torch.inf) - DISTANCE_COST * (offsets[:, None] + offsets).flatten()

    shifts: list[Tensor] = []
    for _ in range(count):
        top, best = merit.max(3, keepdim=True)
        shift = torch.cat([dy.gather(3, best), dx.gather(3, best)], dim=3)
        shifts.append(torch.where(top > -torch.inf, shift, shifts[0]) if shifts else shift)
        distance = torch.maximum((dy - shift[..., :1]).abs(), (dx - shift[..., 1:]).abs())
        merit = merit.masked_fill(distance < apart, -torch.inf)
    return torch.stack(shifts, dim=1)
