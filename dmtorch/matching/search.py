"""One search at one resolution: patches, pyramid, backtracking, reciprocal check."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch.matching.layout import TILE_SIDE, Level, Windows, plan_levels, reachable_levels, tile_grid
from dmtorch.matching.prototypes import cluster
from dmtorch.matching.pyramid import Pyramid
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.views import View
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.matching.packing.definition import TILE, UNIT, pooled_size
from dmtorch.ops.matching.retrace.definition import attach_gradients


class Found(NamedTuple):
    """Each atomic patch's best correspondence, in working pixels and (y, x) order.

    Attributes:
        centres: (B, N, 2) of the patches, as pixel corners.
        positions: (B, N, 2) in the target, as pixel corners. Equal to `centres` where the score is 0.
        scores: (B, N) float32 in [0, 1].
        valid: (B, N) bool, True where the correspondence is reciprocal.
        cell_scores: (B, h, w) float32, the best score that ends in each 4x4 cell of the target.
    """

    centres: Tensor
    positions: Tensor
    scores: Tensor
    valid: Tensor
    cell_scores: Tensor


class Search(nn.Module):
    """The paper's pipeline from features on. Every variant of the matcher calls it."""

    def __init__(self, *, power: float | nn.Parameter, prototypes: int | None, backend: str) -> None:
        super().__init__()
        self.prototypes = prototypes
        self.backend = backend
        self.pyramid = Pyramid(power=power, backend=backend)
        self.backtracking = Backtracking(backend=backend)
        self.reciprocal_check = ReciprocalCheck()

    def forward(
        self, view0: View, view1: View, basis: Tensor, depth: int, radius: float | None, windows: Windows | None = None
    ) -> Found:
        """Match through `depth` levels, up to `radius` working pixels away, and only in `windows` if given."""
        backend = resolve_backend(self.backend, basis.device)
        patches, usable, rows = view0.embed_patches(basis, backend), view0.usable_patches(), None
        count = patches.shape[1]
        if self.prototypes is not None and self.prototypes < count and radius is None:
            patches, rows = cluster(patches, usable.flatten(1), self.prototypes)
        if windows is None and radius is not None:
            still = usable.new_zeros(len(usable), 1, *tile_grid(view0.grid), 2, dtype=torch.int32)
            windows = Windows(still, math.ceil(min(radius, max(*view0.size, *view1.size))))

        depth = reachable_levels(view0.grid, view1.size, depth)
        levels = plan_levels(usable, view1.size, depth, windows=windows, rows=rows)
        tiles, origins = _tile(patches, levels[0], view0.grid, windows)
        maps = self.pyramid(tiles, origins, view1.embed_windows(basis, backend), view1.usable_positions(), levels)
        paths = self.backtracking(maps, levels, radius=radius)
        valid = self.reciprocal_check(paths)

        # A patch with several windows has a copy for each. Equal copies must not compete: the last one counts.
        layers = valid.shape[1] // count
        last = paths.scores.unflatten(1, (layers, count)).flip(1).max(1).indices
        best = (layers - 1 - last) * count + torch.arange(count, device=valid.device)
        scores, centres = paths.scores.gather(1, best), levels[0].centres[:, :count].long()
        positions = paths.positions.gather(1, best[..., None].expand(-1, -1, 2))
        positions = torch.where(scores[..., None] > 0, positions, centres)

        power = self.pyramid.rectification.exponent(basis.device)
        if torch.is_grad_enabled() and any(t.requires_grad for t in (view0.features, view1.features, power)):
            unit = view0.unit_patches(basis)
            if rows is not None:  # Gradients pass straight through the dictionary.
                unit = unit + (patches.gather(1, rows[..., None].long().expand_as(unit)) / UNIT - unit).detach()
            trace = best, positions, levels[0].origins, maps, paths.reached, [level.rows for level in levels]
            links = [level.links for level in levels]
            scores = attach_gradients("torch", scores, unit, view1.unit_windows(basis), power, *trace, links)
        return Found(centres, positions, scores, valid.gather(1, best), paths.cell_scores)


def _tile(patches: Tensor, level: Level, grid: tuple[int, int], windows: Windows | None) -> tuple[Tensor, Tensor]:
    """`patches` in the order of the level's rows, filled up to whole tiles, and each tile's origin."""
    batch, count, rank = patches.shape
    if windows is None:
        return F.pad(patches, (0, 0, 0, -count % TILE)), level.origins.new_zeros(batch, pooled_size(count, TILE), 2)
    tiles = patches.new_zeros(batch, windows.shifts[0, 0, ..., 0].numel() * TILE, rank)
    tiles[:, level.rows[0, :count]] = patches
    origins = level.origins.unflatten(1, (-1, *grid))[:, :, ::TILE_SIDE, ::TILE_SIDE]
    return tiles.repeat(1, origins.shape[1], 1), origins.flatten(1, 3)
