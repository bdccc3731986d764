"""Coarse-to-fine search: the matches at half the resolution say where each tile should look."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.matching.layout import MAX_LEVELS, TILE_SIDE, Windows, count_levels, tile_grid
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.search import PatchMatches, Search
from dmtorch.ops.matching.packing.definition import CELL

CANDIDATES = 2  # Windows a tile, so that it can follow both sides of a motion boundary.
WINDOW_RADIUS = 8  # Working pixels.
GUIDED_LEVELS = 4  # The windows already hold what larger patches would add.
_MARGIN = 1  # Coarse patches around a tile that have a say in its windows.
_DISTANCE_COST = 0.05  # Score that a coarse match loses for each patch between it and the tile's centre.


def guided_search(
    search: Search,
    source: MaskedImage,
    target: MaskedImage,
    radius: float | None,
    halvings: int,
    depth: int | None = None,
) -> PatchMatches:
    """Search everywhere at 1 / 2^halvings of the features' resolution, then in windows at each finer one.

    `depth` fixes the levels of the last search.
    """
    fitting = count_levels(source.size, CELL << MAX_LEVELS - 2)
    if halvings == 0:
        return search.run(source, target, fitting, radius)
    half_source, half_target = source.halved(), target.halved()
    with torch.no_grad():
        coarse = guided_search(search, half_source, half_target, radius and radius / 2, halvings - 1)
    windows = Windows(_propose(coarse, half_source.grid, tile_grid(source.grid)), WINDOW_RADIUS)
    return search.run(source, target, depth or min(fitting, GUIDED_LEVELS), radius, windows)


def _propose(coarse: PatchMatches, grid: tuple[int, int], tiles: tuple[int, int]) -> Tensor:
    """(B, CANDIDATES, *tiles, 2) int32: distinct displacements from in and around each tile, best first."""
    step = TILE_SIDE // 2
    side = step + 2 * _MARGIN

    def around(values: Tensor, outside: float) -> Tensor:
        """(B, N) as (B, *tiles, side * side)."""
        border = _MARGIN, step * tiles[1] - grid[1] + _MARGIN, _MARGIN, step * tiles[0] - grid[0] + _MARGIN
        bordered = F.pad(values.unflatten(1, grid), border, value=outside)
        return bordered.unfold(1, side, step).unfold(2, side, step).flatten(3)

    dy, dx = (around(move, 0) for move in (2 * (coarse.positions - coarse.centres)).int().unbind(2))
    offsets = (torch.arange(side, device=dy.device) - (side - 1) / 2).abs()
    merit = torch.where(coarse.scores > 0, coarse.scores + coarse.valid, -torch.inf)
    merit = around(merit, -torch.inf) - _DISTANCE_COST * (offsets[:, None] + offsets).flatten()

    shifts: list[Tensor] = []
    for _ in range(CANDIDATES):
        top, best = merit.max(3, keepdim=True)
        shift = torch.cat([dy.gather(3, best), dx.gather(3, best)], dim=3)
        # With nothing new to try, a tile repeats its best window, and so lends its neighbours context.
        shifts.append(torch.where(top > -torch.inf, shift, shifts[0]) if shifts else shift)
        distance = torch.maximum((dy - shift[..., :1]).abs(), (dx - shift[..., 1:]).abs())
        merit = merit.masked_fill(distance < WINDOW_RADIUS, -torch.inf)
    return torch.stack(shifts, dim=1)
