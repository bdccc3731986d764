"""One search at one resolution: patches, pyramid, backtracking, reciprocal check, smallest motion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dmtorch._internal.options import is_stock
from dmtorch._internal.transforms import is_tracked
from dmtorch.matching.fused import fused_maps, is_fusable, is_worth_streaming, streamed_keys
from dmtorch.matching.layout import Layout, Level, Windows, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.patches import embed_patches, embed_targets, unit_patches, unit_targets
from dmtorch.matching.prototypes import cluster
from dmtorch.matching.stages.backtracking import Backtracking, squared_reach
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.unfused import pack_maps, path_similarity, run_pyramid
from dmtorch.ops.pyramid.layout.geometry import tile_grid
from dmtorch.ops.pyramid.packing.definition import STORED_ONE, UNIT
from dmtorch.ops.pyramid.reciprocal_matches.definition import best_copies, reciprocal_matches
from dmtorch.ops.pyramid.score_gradients.definition import attach_gradients
from dmtorch.ops.pyramid.smallest_motion.definition import smallest_motion


class PatchMatches(NamedTuple):
    """Each atomic patch's best correspondence, in working pixels and (y, x) order.

    Attributes:
        positions: (B, N, 2) in the target, as pixel corners. The patch's own centre where the score is 0.
        scores: (B, N) float32, in [0, 1] with the stock stages.
        valid: (B, N) bool, True where the correspondence is reciprocal.
        cell_scores: (B, h, w) float32, the best score that ends in each 4x4 cell of the target.
        settled: (B, N) bool, True where the motion is small and no smaller one fits; None if that was not asked.
    """

    positions: Tensor
    scores: Tensor
    valid: Tensor
    cell_scores: Tensor
    settled: Tensor | None = None


def is_stock_backtracking(backtracking: nn.Module, reciprocal_check: nn.Module) -> bool:
    """Whether operators may stand in for these two stages."""
    return is_stock(backtracking, Backtracking) and is_stock(reciprocal_check, ReciprocalCheck)


@dataclass(frozen=True)
class Search:
    """The paper's pipeline from features on. Every variant of the matcher runs it.

    Attributes:
        pyramid, backtracking, reciprocal_check: the matcher's modules.
        basis: (R, D, 4, 4), on which patches are projected.
        prototypes: size of the dictionary that replaces image0's patches, or None.
        fixed_depth: whether scores are compared between searches, which then need equally many levels.
        prefer_small: whether matches take the smallest of the motions that fit equally well.
        backend: a resolved one.
    """

    pyramid: Any
    backtracking: Any
    reciprocal_check: nn.Module
    basis: Tensor
    prototypes: int | None
    fixed_depth: bool
    prefer_small: bool
    backend: str

    def run(
        self, source: MaskedImage, target: MaskedImage, depth: int, radius: float | None, windows: Windows | None = None
    ) -> PatchMatches:
        """Match features through `depth` levels, up to `radius` working pixels away, and only in `windows` if given."""
        if windows is None and radius is not None:
            still = source.pixels.new_zeros(source.pixels.shape[0], 1, *tile_grid(source.grid), 2, dtype=torch.int32)
            windows = Windows(still, math.ceil(min(radius, max(*source.size, *target.size))))
        fusable = is_fusable(self.pyramid)
        own = embed_patches(source.pixels, self.basis, self.backend)
        targets = embed_targets(target.pixels, self.basis, self.backend)
        patches, rows, prototypes = own, None, None
        if self.prototypes is not None and self.prototypes < patches.shape[1] and radius is None:
            patches, rows = cluster(patches, source.usable_patches().flatten(1), self.prototypes)
            prototypes = patches.gather(1, rows[..., None].long().expand(-1, -1, patches.shape[2])).float() / UNIT
        # Only the fused operators let patches with one prototype share a map.
        layout = plan_layout(source, target, depth, windows, rows if fusable else None, self.backend)
        layout = layout._replace(basis=self.basis, prototypes=prototypes)
        if fusable:
            found = self._fused(source, target, patches, targets, layout, radius)
        else:
            found = self._unfused(source, target, layout, radius)
        if not self.prefer_small:
            return found
        matches = found.positions, found.scores.detach(), found.valid
        positions, valid, settled = smallest_motion(
            self.backend, own, targets, layout.usable, *matches, source.grid[1], squared_reach(radius)
        )
        return found._replace(positions=positions, valid=valid, settled=settled)

    def _fused(
        self,
        source: MaskedImage,
        target: MaskedImage,
        patches: Tensor,
        targets: Tensor,
        layout: Layout,
        radius: float | None,
    ) -> PatchMatches:
        levels, rectification = layout.levels, self.pyramid.rectification
        tracked = is_tracked(source.pixels, target.pixels, *rectification.parameters())
        entries = patches.shape[1] * math.prod(levels[1].extent)
        plain = layout.tile_origins is None and layout.prototypes is None and self._stock_backtracking
        if plain and not tracked and is_worth_streaming(self.backend, entries):
            keys = streamed_keys(self.backend, rectification, patches, targets, layout)
            return self._choose(keys, len(levels), source.grid)[0]

        maps = fused_maps(self.backend, rectification, patches, targets, layout)
        found, winners, reached = self._backtrack(maps, levels, source.grid, radius, tracked)
        if not tracked:
            return found

        unit, power = unit_patches(source.pixels, self.basis), rectification.exponent(patches.device)
        if layout.prototypes is not None:  # Gradients pass straight through the dictionary.
            unit = unit + (layout.prototypes - unit).detach()
        rows, links = [level.rows for level in levels], [level.links for level in levels]
        trace = winners, found.positions, levels[0].origins, maps, reached, rows, links
        scores = attach_gradients(
            self.backend, found.scores, unit, unit_targets(target.pixels, self.basis), power, *trace
        )
        return found._replace(scores=scores)

    def _unfused(self, source: MaskedImage, target: MaskedImage, layout: Layout, radius: float | None) -> PatchMatches:
        maps, layout = run_pyramid(self.pyramid, source, target, layout, self.fixed_depth)
        packed, ceiling = pack_maps(self.pyramid.pooling, maps)
        tracked = any(level.requires_grad for level in maps)
        found, winners, reached = self._backtrack(packed, layout.levels, source.grid, radius, tracked)
        scores = found.scores * ceiling[:, None]
        if tracked:
            similarity = path_similarity(maps, packed, reached, layout.levels, winners, found.positions)
            scores = scores + (similarity - similarity.detach()) * (scores > 0)  # Rounding is passed straight through.
        return found._replace(scores=scores, cell_scores=found.cell_scores * ceiling[:, None, None])

    def _backtrack(
        self, maps: list[Tensor], levels: list[Level], grid: tuple[int, int], radius: float | None, tracked: bool
    ) -> tuple[PatchMatches, Tensor, list[Tensor]]:
        """A `grid`'s matches, the bottom patch (B, N) that gave each, and if `tracked`, `Paths.reached`."""
        if self._stock_backtracking:
            keys = self.backtracking._keys(maps, levels, radius, tracked)
            return *self._choose(keys[:2], len(levels), grid), keys[2:]
        paths = self.backtracking(maps, levels, radius=radius)
        positions, scores, valid, winners = best_copies(
            paths.scores, paths.positions, self.reciprocal_check(paths), *grid
        )
        return PatchMatches(positions, scores, valid, paths.cell_scores), winners, paths.reached

    def _choose(self, keys: Sequence[Tensor], depth: int, grid: tuple[int, int]) -> tuple[PatchMatches, Tensor]:
        positions, scores, valid, winners, cell_scores = reciprocal_matches(
            self.backend, *keys, *grid, 1 / (depth * STORED_ONE)
        )
        return PatchMatches(positions, scores, valid, cell_scores), winners

    @property
    def _stock_backtracking(self) -> bool:
        return is_stock_backtracking(self.backtracking, self.reciprocal_check)
