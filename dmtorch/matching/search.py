"""The paper's pipeline from the features on. Every variant of the matcher runs it."""

import math

import torch

from dmtorch._internal.options import has_own_forward
from dmtorch._internal.transforms import untracked
from dmtorch.matching.correspondences import PatchMatches
from dmtorch.matching.fused import is_fusable, match_fused
from dmtorch.matching.layout import Windows, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.overflow import set_aside_overflow
from dmtorch.matching.patches import Patches, embed_patches, embed_targets
from dmtorch.matching.projection import patch_basis
from dmtorch.matching.prototypes import cluster
from dmtorch.matching.stages.backtracking import squared_reach
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.unfused import match_unfused
from dmtorch.matching.workload import WINDOW_RADIUS, Workload
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.pyramid.backtrack.definition import EVERY_ENTRY
from dmtorch.ops.pyramid.layout.geometry import tile_grid
from dmtorch.ops.pyramid.packing.definition import UNIT
from dmtorch.ops.pyramid.search_windows.definition import search_windows
from dmtorch.ops.pyramid.smallest_motion.definition import smallest_motion
from dmtorch.ops.pyramid.subpixel_peak.definition import subpixel_peak


def search(
    work: Workload,
    source: MaskedImage,
    target: MaskedImage,
    depth: int | None = None,
    *,
    warped: bool = False,
    scored: bool = True,
) -> PatchMatches:
    """Match features. A guided search starts at a low resolution, whose matches place the windows of the next.

    Args:
        work: the stages, and how they search.
        source, target: the features (B, D, H, W) of both images.
        depth: the number of levels of the last search, if that is fixed.
        warped: whether the images were zoomed or turned, so that a small displacement is no small motion.
        scored: whether the scores need a gradient. Without one, the pyramid keeps nothing for a backward pass.
    """
    overflow = None
    if not has_own_forward(work.stages.descriptor, OrientedGradients):
        source, target, overflow = set_aside_overflow(source, target)
    backend, sides, windows = work.backend, [(source, target)], None
    for _ in range(work.halvings):
        sides.append((sides[-1][0].halved(backend), sides[-1][1].halved(backend)))

    for halvings in range(len(sides) - 1, -1, -1):
        source, target = sides[halvings]
        levels = depth if depth and not halvings else work.levels(halvings, windows is not None)
        with untracked(halvings > 0 or not scored), no_autocast(source.pixels.device):
            found = _search_once(work, source, target, levels, work.reach(halvings), windows, warped, bool(depth))
        if halvings:
            grids, matches = (source.grid, tile_grid(sides[halvings - 1][0].grid)), found[:3]
            shifts = search_windows(backend, *matches, *grids, work.candidates, WINDOW_RADIUS)
            windows = Windows(shifts, WINDOW_RADIUS)

    if overflow is not None:
        found = found._replace(scores=found.scores + overflow)
    if not work.refine:
        return found
    positions = subpixel_peak(backend, source.pixels, target.pixels, found.positions, found.scores.detach())
    return found._replace(positions=positions)


def _search_once(
    work: Workload,
    source: MaskedImage,
    target: MaskedImage,
    depth: int,
    radius: float | None,
    windows: Windows | None,
    warped: bool,
    fixed_depth: bool,
) -> PatchMatches:
    """One resolution: patches, pyramid, backtracking, reciprocal check and smallest motion, within `radius` pixels."""
    stages, backend, fused = work.stages, work.backend, is_fusable(work.stages.pyramid)
    if windows is None and radius is not None:
        still = source.pixels.new_zeros(source.pixels.shape[0], 1, *tile_grid(source.grid), 2, dtype=torch.int32)
        windows = Windows(still, math.ceil(min(radius, max(*source.size, *target.size))))

    basis = patch_basis(stages.descriptor, source.pixels, work.components)
    own, dense = embed_patches(source.pixels, basis, backend), embed_targets(target.pixels, basis, backend)
    atomic, rows, prototypes = own, None, None
    if work.prototypes is not None and work.prototypes < own.shape[1]:
        atomic, rows = cluster(own, source.usable_patches().flatten(1), work.prototypes)
        prototypes = atomic.gather(1, rows[..., None].long().expand(-1, -1, own.shape[2])).float() / UNIT

    # Only the fused operators let patches with one prototype share a map.
    layout = plan_layout(source, target, depth, windows, rows if fused else None, backend)
    layout = layout._replace(basis=basis, prototypes=prototypes, margin=EVERY_ENTRY if fixed_depth else work.margin)
    inputs = backend, stages, Patches(source, target, atomic, dense), layout, radius
    found = match_fused(*inputs) if fused else match_unfused(*inputs, fixed_depth)
    if warped or not work.prefer_small:
        return found

    matches, limits = (found.positions, found.scores.detach(), found.valid), (source.grid[1], squared_reach(radius))
    positions, valid, settled = smallest_motion(backend, own, dense, layout.usable, *matches, *limits)
    return found._replace(positions=positions, valid=valid, settled=settled)
