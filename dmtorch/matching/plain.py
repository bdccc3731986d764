"""Matching without zooms or turns: describes checked images and searches, in runs of pairs that fit in memory."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dmtorch._internal.memory import split_batch
from dmtorch._internal.plans import planned
from dmtorch._internal.transforms import is_tracked
from dmtorch.matching.features import features_of
from dmtorch.matching.fused import is_fusable
from dmtorch.matching.guided import guided_search
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.matches import Matches
from dmtorch.matching.projection import patch_basis
from dmtorch.matching.search import PatchMatches, Search, is_stock_backtracking
from dmtorch.matching.sequence import recent_frames
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.workload import Workload
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.reciprocal_matches.definition import patch_centres
from dmtorch.ops.pyramid.subpixel_peak.definition import subpixel_peak

_FULL_RANK = 9 * CELL * CELL  # Of a patch of `OrientedGradients`.


@dataclass(frozen=True)
class PlainMatching:
    """A matcher's modules and options, for one call.

    Attributes:
        descriptor, pyramid, backtracking, reciprocal_check: the matcher's modules.
        weights: the matcher's parameters.
        rank, prototypes, search, candidates, refine, prefer_small: as in `DeepMatching`.
        backend: a resolved one, unless only a `workload` is wanted.
    """

    descriptor: nn.Module
    pyramid: nn.Module
    backtracking: nn.Module
    reciprocal_check: nn.Module
    weights: tuple[Tensor, ...]
    rank: int | None
    prototypes: int | None
    search: str
    candidates: int
    refine: bool
    prefer_small: bool
    backend: str

    def matches(
        self, image0: MaskedImage, image1: MaskedImage, downscale: int, radius: float | None, *, both: bool
    ) -> list[Matches]:
        """The matches from image0 to image1, up to `radius` input pixels away, and with `both` those back."""
        found = self._match(directions(image0, image1, both), downscale, None, radius, self.prefer_small)
        return [_as_matches(own, (image0, image1)[i], downscale) for i, own in enumerate(found)]

    def trial(self, image0: MaskedImage, image1: MaskedImage, downscale: int, depth: int, warped: bool) -> PatchMatches:
        """One search of invariant matching, through `depth` levels.

        If the images were `warped`, a small displacement is no small motion, and is not preferred.
        """
        return self._match([(image0, image1)], downscale, depth, None, self.prefer_small and not warped)[0]

    def workload(
        self, size0: tuple[int, int], size1: tuple[int, int], downscale: int, radius: float | None, *images: Tensor
    ) -> Workload:
        """That of one pair of these sizes (H, W). `images` tell whether gradients are wanted for them."""
        rank, prototypes = min(self.rank or _FULL_RANK, _FULL_RANK), None if radius else self.prototypes
        fused, tracked = is_fusable(self.pyramid), is_tracked(*images, *self.weights)
        keeps_bottom = tracked or not is_stock_backtracking(self.backtracking, self.reciprocal_check)
        options = downscale, self.search, self.candidates, radius, prototypes, rank, self.backend
        return Workload(size0, size1, *options, fused, tracked, keeps_bottom)

    def _match(
        self,
        pairs: list[tuple[MaskedImage, MaskedImage]],
        downscale: int,
        depth: int | None,
        radius: float | None,
        prefer_small: bool,
    ) -> list[PatchMatches]:
        """The matches in each of the `directions` of two images, which are described only once."""
        images, both = pairs[0], len(pairs) > 1
        pixels = images[0].pixels, images[1].pixels
        workloads = [self.workload(first.size, second.size, downscale, radius, *pixels) for first, second in pairs]
        largest = workloads[-1] if workloads[-1].memory() > workloads[0].memory() else workloads[0]
        channels, recent = max(pixels[0].shape[1], pixels[1].shape[1]), recent_frames(*pixels)
        # Any other descriptor sees the whole batch at once, as its batch statistics would expect.
        whole_batch = type(self.descriptor) is not OrientedGradients
        features = [features_of(self.descriptor, image, channels, downscale) for image in images if whole_batch]

        def search(run: slice) -> list[PatchMatches]:
            if whole_batch:
                first, second = (described.pairs(run) for described in features)
            else:
                first, second = (
                    features_of(self.descriptor, i.pairs(run), channels, downscale, recent) for i in images
                )
            searches = zip(directions(first, second, both), workloads, strict=True)
            return [self._search(*pair, workload, depth, prefer_small) for pair, workload in searches]

        # The backward pass of the scores reads the maps of every level.
        kept = len(workloads) * largest.memory() if largest.tracked else 0
        parts = split_batch(pixels[0], largest.memory(), largest.advice, kept).map(search)
        return [_joined([part[direction] for part in parts]) for direction in range(len(workloads))]

    def _search(
        self, source: MaskedImage, target: MaskedImage, workload: Workload, depth: int | None, prefer_small: bool
    ) -> PatchMatches:
        reach = workload.radius and workload.radius / (1 << workload.downscale)
        with no_autocast(source.pixels.device):
            basis = patch_basis(self.descriptor, source.pixels, self.rank)
            stages = self.pyramid, self.backtracking, self.reciprocal_check
            search = Search(*stages, basis, self.prototypes, depth is not None, prefer_small, self.backend)
            if workload.halvings:
                found = guided_search(search, source, target, reach, workload.halvings, self.candidates, depth)
            else:
                found = search.run(source, target, depth or workload.depth, reach)
        if not self.refine:
            return found
        positions = subpixel_peak(self.backend, source.pixels, target.pixels, found.positions, found.scores.detach())
        return found._replace(positions=positions)


def directions(first: MaskedImage, second: MaskedImage, both: bool) -> list[tuple[MaskedImage, MaskedImage]]:
    """The pair and, with `both`, its reverse."""
    return [(first, second), (second, first)] if both else [(first, second)]


def _joined(runs: list[PatchMatches]) -> PatchMatches:
    if len(runs) == 1:
        return runs[0]
    return PatchMatches(*(torch.cat(fields) for fields in zip(*runs, strict=True) if fields[0] is not None))


def _as_matches(found: PatchMatches, image0: MaskedImage, downscale: int) -> Matches:
    """From (y, x) in working pixels to (x, y) in the input's."""
    scale = 1 << downscale
    rows, columns = (side // (CELL * scale) for side in image0.size)
    start = _slots(rows, columns, scale, found.scores.device).repeat(found.scores.shape[0], 1, 1)
    return Matches(start, found.positions.flip(2).float() * scale - 0.5, found.scores, found.valid)


@planned
def _slots(rows: int, columns: int, scale: int, device: torch.device) -> Tensor:
    return patch_centres(rows, columns, device).flip(1).float() * scale - 0.5
