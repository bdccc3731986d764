"""From a pyramid's packed maps to one correspondence for each atomic patch (section 3.3)."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from dmtorch._internal.options import is_stock
from dmtorch.matching.layout import Layout
from dmtorch.matching.options import Stages
from dmtorch.matching.stages.backtracking import Backtracking, backtrack_keys
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.ops.pyramid.backtrack.definition import near_best
from dmtorch.ops.pyramid.packing.definition import STORED_ONE
from dmtorch.ops.pyramid.reciprocal_matches.definition import best_copies, reciprocal_matches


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


def has_stock_backtracking(stages: Stages) -> bool:
    """Whether operators may stand in for the two stages that follow the pyramid."""
    return is_stock(stages.backtracking, Backtracking) and is_stock(stages.reciprocal_check, ReciprocalCheck)


def best_matches(
    backend: str,
    stages: Stages,
    maps: list[Tensor],
    layout: Layout,
    grid: tuple[int, int],
    radius: float | None,
    tracked: bool,
) -> tuple[PatchMatches, Tensor, list[Tensor]]:
    """Backtrack (equations 13 to 15), and check reciprocity (equation 16).

    Returns:
        The matches of a `grid` of patches, the bottom patch (B, N) that gave each, and if `tracked`, `Paths.reached`.
    """
    levels = layout.levels
    if has_stock_backtracking(stages):
        keys = backtrack_keys(stages.backtracking, maps, levels, radius, layout.margin, tracked)
        return *matches_from_keys(backend, keys, len(levels), grid), keys[2:]
    paths = stages.backtracking([*maps[:-1], near_best(maps[-1], layout.margin)], levels, radius=radius)
    reciprocal = stages.reciprocal_check(paths)
    positions, scores, valid, winners = best_copies(paths.scores, paths.positions, reciprocal, *grid)
    return PatchMatches(positions, scores, valid, paths.cell_scores), winners, paths.reached


def matches_from_keys(
    backend: str, keys: Sequence[Tensor], depth: int, grid: tuple[int, int]
) -> tuple[PatchMatches, Tensor]:
    """The first two results of `best_matches`, from the `keys` of backtracking through `depth` levels."""
    positions, scores, valid, winners, cells = reciprocal_matches(backend, *keys[:2], *grid, 1 / (depth * STORED_ONE))
    return PatchMatches(positions, scores, valid, cells), winners
