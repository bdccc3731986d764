"""The paper's pipeline from the features on. Every variant of the matcher runs it."""

import math

from dmtorch._internal.options import has_own_forward
from dmtorch._internal.transforms import untracked
from dmtorch.matching.correspondences import PatchMatches
from dmtorch.matching.fused import is_fusable, match_fused
from dmtorch.matching.layout import Windows, no_shifts, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.overflow import set_aside_overflow
from dmtorch.matching.patches import Patches, embed_patches, embed_targets
from dmtorch.matching.projection import has_even_patches, patch_basis
from dmtorch.matching.prototypes import cluster
from dmtorch.matching.stages.backtracking import squared_reach
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.unexplained import propose_shifts, with_better, with_shared_motion
from dmtorch.matching.unfused import match_unfused
from dmtorch.matching.workload import GUIDED_LEVELS, WINDOW_RADIUS, Workload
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

    margin = EVERY_ENTRY if depth else work.margin  # Invariant matching compares the scores of all cells.
    for halvings in range(len(sides) - 1, -1, -1):
        source, target = sides[halvings]
        levels = depth if depth and not halvings else work.levels(halvings)
        with untracked(halvings > 0 or not scored), no_autocast(source.pixels.device):
            searcher = _Searcher(work, source, target, work.reach(halvings), margin, bool(depth))
            if windows is not None and work.is_probed(halvings) and not warped:
                windows = windows._replace(
                    shifts=with_shared_motion(backend, searcher.patches, searcher.usable, windows.shifts)
                )
            found = searcher.match(levels, windows)
            if windows is not None and work.is_wide(halvings):
                shifts = propose_shifts(backend, searcher.patches, searcher.usable, found, windows.shifts[:, :1])
                found = with_better(found, searcher.match(GUIDED_LEVELS, Windows(shifts, WINDOW_RADIUS)), WINDOW_RADIUS)
            if work.prefer_small and not warped and not halvings:  # Shrunken, the lines of a page would look alike.
                found = searcher.smallest(found)
        if halvings:
            grids, radius = (source.grid, tile_grid(sides[halvings - 1][0].grid)), work.window(halvings - 1)
            windows = Windows(search_windows(backend, *found[:3], *grids, work.candidates, radius), radius)

    if overflow is not None:
        found = found._replace(scores=found.scores + overflow)
    if not work.refine:
        return found
    positions = subpixel_peak(backend, source.pixels, target.pixels, found.positions, found.scores.detach())
    return found._replace(positions=positions)


class _Searcher:
    """Two images at one resolution, as the vectors that are compared, and the motions within `radius` between them."""

    def __init__(
        self,
        work: Workload,
        source: MaskedImage,
        target: MaskedImage,
        radius: float | None,
        margin: int,
        fixed_depth: bool,
    ) -> None:
        self.work, self.radius, self.margin, self.fixed_depth = work, radius, margin, fixed_depth
        self.usable = target.usable_positions()
        self.basis = patch_basis(work.stages.descriptor, source.pixels, work.components)
        atomic = embed_patches(source.pixels, self.basis, work.backend)
        even = margin != EVERY_ENTRY and has_even_patches(work.stages.descriptor)  # The paper's search keeps its bits.
        self.patches = Patches(source, target, atomic, embed_targets(target.pixels, self.basis, work.backend, even))

    def match(self, depth: int, windows: Windows | None) -> PatchMatches:
        """The pyramid of `depth` levels, backtracking and the reciprocal check."""
        work, fused = self.work, is_fusable(self.work.stages.pyramid)
        source, target, atomic, _ = self.patches
        if windows is None and self.radius is not None:
            still = no_shifts(atomic.shape[0], *tile_grid(source.grid), atomic.device)
            windows = Windows(still, math.ceil(min(self.radius, max(*source.size, *target.size))))

        rows, prototypes = None, None
        if work.prototypes is not None and work.prototypes < atomic.shape[1]:
            atomic, rows = cluster(atomic, source.usable_patches().flatten(1), work.prototypes)
            prototypes = atomic.gather(1, rows[..., None].long().expand(-1, -1, atomic.shape[2])).float() / UNIT

        # Only the fused operators let patches with one prototype share a map.
        layout = plan_layout(source, target, depth, windows, rows if fused else None, work.backend, self.usable)
        layout = layout._replace(basis=self.basis, prototypes=prototypes, margin=self.margin)
        inputs = work.backend, work.stages, self.patches._replace(atomic=atomic), layout, self.radius
        return match_fused(*inputs) if fused else match_unfused(*inputs, self.fixed_depth)

    def smallest(self, found: PatchMatches) -> PatchMatches:
        """`found`, with the smallest motion wherever that fits as well."""
        source, _, atomic, dense = self.patches
        matches, limits = (
            (found.positions, found.scores.detach(), found.valid),
            (source.grid[1], squared_reach(self.radius)),
        )
        positions, valid, settled = smallest_motion(self.work.backend, atomic, dense, self.usable, *matches, *limits)
        return found._replace(positions=positions, valid=valid, settled=settled)
