"""Matching through a pyramid with replaced stages: its floating-point maps, packed for backtracking."""

import inspect
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch._internal.checks import is_at_hand
from dmtorch.matching.correspondences import PatchMatches, best_matches
from dmtorch.matching.layout import MAX_LEVELS, Layout, Level, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.options import Stages
from dmtorch.matching.patches import Patches
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.pooling import pool
from dmtorch.ops.pyramid.packing.definition import positions_of
from dmtorch.ops.pyramid.score_gradients.definition import best_paths


def match_unfused(
    backend: str, stages: Stages, patches: Patches, layout: Layout, radius: float | None, fixed_depth: bool
) -> PatchMatches:
    """Call the pyramid as it is, and follow it down to each patch's match.

    Invariant matching compares scores between searches, which therefore need a `fixed_depth`.
    """
    maps, layout = _run_pyramid(stages.pyramid, patches.source, patches.target, layout, fixed_depth)
    packed, ceiling = _pack_maps(stages.pyramid.pooling, maps)
    tracked = any(level.requires_grad for level in maps)
    found, winners, reached = best_matches(backend, stages, packed, layout, patches.source.grid, radius, tracked)
    scores = found.scores * ceiling[:, None]
    if tracked:
        similarity = _path_similarity(maps, packed, reached, layout.levels, winners, found.positions)
        scores = scores + (similarity - similarity.detach()) * (scores > 0)  # Rounding is passed straight through.
    return found._replace(scores=scores, cell_scores=found.cell_scores * ceiling[:, None, None])


def takes_layout(pyramid: nn.Module) -> bool:
    """Whether `pyramid.forward` can be told about masks and windows."""
    parameters = inspect.signature(pyramid.forward).parameters.values()
    return any(p.name == "layout" or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters)


def _run_pyramid(
    pyramid: nn.Module, source: MaskedImage, target: MaskedImage, layout: Layout, fixed_depth: bool
) -> tuple[list[Tensor], Layout]:
    """Call `pyramid`, and check its maps. Unless the depth is fixed, a `forward` without a layout chooses it."""
    kind, parameters = type(pyramid).__name__, inspect.signature(pyramid.forward).parameters.values()
    plain = source.mask is None and target.mask is None and layout.tile_origins is None and layout.prototypes is None
    if any(p.name == "layout" or p.kind == p.VAR_KEYWORD for p in parameters):
        maps = pyramid(source.pixels, target.pixels, layout=layout)
    elif takes_layout(pyramid):
        maps = pyramid(source.pixels, target.pixels, layout)
    elif plain and not fixed_depth:
        maps = pyramid(source.pixels, target.pixels)
        if isinstance(maps, (tuple, list)) and 2 <= len(maps) <= MAX_LEVELS:
            layout = plan_layout(source, target, len(maps))
    else:
        raise TypeError(
            f"{kind}.forward must take a third argument, layout, and pass it on to CorrelationPyramid.forward: "
            "masks, radius, prototypes, and guided and invariant search all need it"
        )

    if not isinstance(maps, (tuple, list)) or len(maps) != len(layout.levels):
        got = len(maps) if isinstance(maps, (tuple, list)) else f"a {type(maps).__name__}"
        raise ValueError(f"{kind} must return a list of {len(layout.levels)} maps, one for each level, got {got}")
    for depth, (level_maps, level) in enumerate(zip(maps, layout.levels, strict=True)):
        count = layout.tile_patches.shape[0] if depth == 0 and layout.tile_patches is not None else level.rows.shape[1]
        shape = (level.rows.shape[0], count, *level.size)
        if not isinstance(level_maps, Tensor) or not level_maps.is_floating_point() or level_maps.shape != shape:
            got = f"{tuple(level_maps.shape)} {level_maps.dtype}" if isinstance(level_maps, Tensor) else level_maps
            raise ValueError(f"{kind} must return floating-point maps of shape {shape} at level {depth}, got {got}")
    return list(maps), layout


@torch.no_grad()
def _pack_maps(pooling: nn.Module, maps: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The int16 entries of every level, and the similarity (B,) that their largest value stands for.

    That is 1, unless a stage gives more. An entry holds the similarity at the position to which `pooling` moves.
    """
    ceiling = torch.stack([level.amax((1, 2, 3)).float() for level in maps]).amax(0).clamp(min=1)
    if is_at_hand(ceiling) and not ceiling.isfinite().all():
        raise ValueError("pyramid must return finite maps, but they hold NaN or infinity")
    scale, packed = ceiling[:, None, None, None], []
    for level in maps[:-1]:
        moves = pool(pooling, level)[1].int() & 15
        y, x = (torch.arange(side, dtype=torch.int32, device=level.device) for side in moves.shape[2:])
        y, x = positions_of(moves, y[:, None], x, 2)
        index = ((y + 1) * (level.shape[3] + 2) + x + 1).flatten(2).long()
        # A move that leaves the map reads the border of zeros, and so ends its path.
        kept = F.pad(level, (1, 1, 1, 1)).flatten(2).gather(2, index).view(moves.shape)
        packed.append(Backtracking.pack(kept / scale, moves))
    return [*packed, Backtracking.pack(maps[-1] / scale)], ceiling


def _path_similarity(
    maps: Sequence[Tensor],
    packed: list[Tensor],
    reached: list[Tensor],
    levels: Sequence[Level],
    patches: Tensor,
    positions: Tensor,
) -> Tensor:
    """(B, N): the mean of `maps` along the best paths that end in bottom `patches` (B, N) at `positions` (B, N, 2)."""
    places = positions - 2 * levels[0].origins.gather(1, patches[..., None].expand(-1, -1, 2))
    rows, links = [level.rows for level in levels], [level.links for level in levels]
    path = best_paths(patches, places, packed, reached, rows, links)
    # A patch without a match has no path, and its steps may lie anywhere.
    similarities = [
        level[pair, row[pair, patch], y.clamp(0, level.shape[2] - 1), x.clamp(0, level.shape[3] - 1)]
        for level, row, (pair, patch, y, x) in zip(maps, rows, path, strict=True)
    ]
    return torch.stack(similarities).float().mean(0).view_as(patches)
