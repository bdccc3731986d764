"""Searches everywhere for a few patches, to find the motions that a coarser search cannot see.

Those are the motions of a small object that moves far, and of a fine texture that looks alike everywhere, such as text.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.matching.correspondences import PatchMatches
from dmtorch.matching.fused import fixed_table
from dmtorch.matching.patches import Patches
from dmtorch.matching.stages.rectification import POWER
from dmtorch.ops.pyramid.aggregate.definition import aggregate
from dmtorch.ops.pyramid.correlate.definition import correlate
from dmtorch.ops.pyramid.layout.geometry import TILE_SIDE, tile_grid
from dmtorch.ops.pyramid.offer_motion.definition import PROBES, best_moves, offer_motion
from dmtorch.ops.pyramid.packing.definition import CELL, TOTAL_WEIGHT

_SHARE = 1 / 4  # Of the tiles. Each searches with a quarter of its patches.
_RECIPROCAL = 0.1  # What passing the reciprocal check adds to a patch's score, in choosing those tiles.
LEAD = 0.07  # By which a new match must beat the old one. It had fewer levels, and each level lowers a score.


def searching_tiles(grid: tuple[int, int]) -> int:
    """How many tiles of a `grid` of patches search everywhere."""
    return math.ceil(_SHARE * math.prod(tile_grid((grid[0] - 1, grid[1] - 1))))


def propose_shifts(backend: str, patches: Patches, usable: Tensor, found: PatchMatches, shifts: Tensor) -> Tensor:
    """`shifts` (B, 1, ty, tx, 2), but in the worst matched tiles the best motion of their worst 2x2 patches."""
    source = patches.source
    count, device = searching_tiles(source.grid), shifts.device
    merit = found.scores.detach().add(found.valid, alpha=_RECIPROCAL).unflatten(1, source.grid)
    if source.mask is not None:
        merit = merit.masked_fill(~source.usable_patches(), math.inf)
    faults, blocks = F.max_pool2d(-F.avg_pool2d(merit[:, None], 2, 1), TILE_SIDE, ceil_mode=True, return_indices=True)
    worst = faults.flatten(1).argsort(dim=1, descending=True, stable=True)[:, :count]
    members, centres, tiles = _blocks(source.grid, device)[blocks.flatten(1).gather(1, worst)].split([4, 2, 1], dim=2)

    vectors = patches.atomic.gather(1, members.flatten(1)[..., None].expand(-1, -1, patches.atomic.shape[2]))
    moves = best_moves(_whole_maps(backend, vectors, patches.dense, usable), centres)
    return shifts.flatten(1, 3).scatter(1, tiles.expand(-1, -1, 2), moves.int()).view(shifts.shape)


def with_shared_motion(backend: str, patches: Patches, usable: Tensor, shifts: Tensor) -> Tensor:
    """`shifts` (B, K, ty, tx, 2), with a window at a motion that a grid of probes finds and that they lack."""
    members, places = _probes(patches.source.grid, shifts.device)
    maps = _whole_maps(backend, patches.atomic.index_select(1, members), patches.dense, usable)
    return offer_motion(backend, maps, places, shifts)


def _whole_maps(backend: str, vectors: Tensor, dense: Tensor, usable: Tensor) -> Tensor:
    """The maps (B, N, h, w) over the whole target of N times 2x2 patches, whose `vectors` (B, 4 N, R) come in turn."""
    table = fixed_table(POWER, vectors.device)
    tables = _families(vectors.shape[1] // 4, vectors.device)
    children, rows, links = (part.expand(vectors.shape[0], *part.shape) for part in tables)
    maps = correlate(backend, vectors, dense, usable, None, None, table, *dense.shape[2:])
    return aggregate(backend, maps, children, links, rows, table, *maps.shape[2:], 2)


def with_better(found: PatchMatches, other: PatchMatches, apart: int) -> PatchMatches:
    """`found`, with each reciprocal match of `other` that is over `apart` pixels away and wins its patch and cell."""
    cell_scores, columns = found.cell_scores.flatten(1), found.cell_scores.shape[2]
    old, new = (m.positions[..., 0] // CELL * columns + m.positions[..., 1] // CELL for m in (found, other))
    scores = other.scores - LEAD
    better = other.valid & ((other.positions - found.positions).abs().amax(2) > apart)
    better &= scores > found.scores.maximum(cell_scores.gather(1, new))
    claimed = cell_scores.scatter_reduce(1, new, scores.detach() * better, "amax")
    return PatchMatches(
        other.positions.where(better[..., None], found.positions),
        scores.where(better, found.scores),
        better | (found.valid & (claimed == cell_scores).gather(1, old)),
        claimed.view_as(found.cell_scores),
    )


@planned
def _blocks(grid: tuple[int, int], device: torch.device) -> Tensor:
    """(blocks, 7) int64: for each 2x2 patches in raster order, those patches, their centre (y, x), and their tile."""
    rows, columns = grid
    y, x = torch.cartesian_prod(torch.arange(rows - 1, device=device), torch.arange(columns - 1, device=device)).T
    members = [(y + down) * columns + x + across for down in (0, 1) for across in (0, 1)]
    tiles = y // TILE_SIDE * tile_grid(grid)[1] + x // TILE_SIDE
    return torch.stack([*members, CELL * (y + 1), CELL * (x + 1), tiles], dim=1)


@planned
def _probes(grid: tuple[int, int], device: torch.device) -> tuple[Tensor, Tensor]:
    """Of blocks that are spread evenly over the `grid`: their patches in turn, and the rest of their `_blocks`."""
    y, x = ((2 * torch.arange(PROBES, device=device) + 1) * (side - 1) // (2 * PROBES) for side in grid)
    blocks = _blocks(grid, device)[(y[:, None] * (grid[1] - 1) + x).flatten()]
    return blocks[:, :4].flatten(), blocks[:, 4:].contiguous()


@planned
def _families(count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For `count` parents whose children come in turn: the `Level.rows` of both, and the parents' links."""
    children, rows = (torch.arange(n, dtype=torch.int32, device=device) for n in (4 * count, count))
    fields = children, (children & 2) - 1, 2 * (children & 1) - 1, torch.full_like(children, TOTAL_WEIGHT // 4)
    return children, rows, torch.stack(fields, dim=1).view(count, 4, 4)
