"""DeepMatching, from images to matches."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import (
    as_float,
    check_mask,
    check_pair,
    choice,
    flag,
    has_values,
    image_size,
    number,
    submodule,
    whole,
)
from dmtorch._internal.memory import split_batch
from dmtorch._internal.options import describe_options, hook_names, is_stock, options_of
from dmtorch._internal.plans import planned
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import InputRange, check_input_range, to_unit_range, widened
from dmtorch._internal.transforms import transformable
from dmtorch.matching.fused import is_fusable
from dmtorch.matching.guided import guided_search
from dmtorch.matching.invariant import list_hypotheses, match_invariant
from dmtorch.matching.masks import MaskedImage, fill_masked, shrink_mask
from dmtorch.matching.matches import Matches
from dmtorch.matching.projection import patch_basis
from dmtorch.matching.pyramid import CorrelationPyramid
from dmtorch.matching.search import PatchMatches, Search, is_stock_backtracking
from dmtorch.matching.sequence import RecentFrames, recent_frames
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.stages.rectification import PowerRectification
from dmtorch.matching.workload import MAX_SIDE, Workload
from dmtorch.ops.backends.filters import shrink
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.matching.choose.definition import patch_centres
from dmtorch.ops.matching.packing.definition import CELL
from dmtorch.ops.matching.refine.definition import refine

_POWER = 1.4


class DeepMatching(nn.Module):
    """Quasi-dense matching through a pyramid of correlations (Revaud et al., 2016).

    Args:
        downscale: work at 1 / 2^downscale of the resolution (the paper's R).
        rank: dimensions to which patches are projected; None is exact.
        power: the rectification's exponent. Pass an nn.Parameter to learn it.
        descriptor: any module from images (B, C, H, W) in [0, 1] to features (B, D, H, W). The default is
            `OrientedGradients()`.
        pyramid: a `CorrelationPyramid`. While its stages are stock, fused kernels compute it. With a replaced
            stage, a subclass or a hook, it is called as it is, which takes far more time and memory.
        prototypes: replace image0's patches by a dictionary of this size (approximate DeepMatching).
        radius: the largest displacement, in input pixels.
        max_scale: the largest zoom, in or out, to try.
        rotation: (from, to), the counter-clockwise turns of image1 to try, in degrees.
        prune: try zooms and turns at a low resolution, and repeat only those that win somewhere.
        search: "exhaustive", "guided" (coarse to fine), or "auto" to choose from the sizes.
        refine: give sub-pixel, differentiable `keypoints1`.
        prefer_small: of motions that fit equally well, as on a grid or stripes, take the smallest. The paper does not.
        input_range: the scale of the images: the values `(low, high)` of black and white, "imagenet", or "auto" to
            stretch each pair by its own range. None means uint8, or floating point in [0, 1].
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the operators' definitions) or "auto".
    """

    def __init__(
        self,
        *,
        downscale: int = 1,
        rank: int | None = 32,
        power: float | nn.Parameter = _POWER,
        descriptor: nn.Module | None = None,
        pyramid: CorrelationPyramid | None = None,
        prototypes: int | None = None,
        radius: float | None = None,
        max_scale: float = 1,
        rotation: tuple[float, float] | None = None,
        prune: bool = True,
        search: str = "auto",
        refine: bool = False,
        prefer_small: bool = True,
        input_range: InputRange = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.downscale = whole("downscale", downscale, 0, 8)
        self.rank = None if rank is None else whole("rank", rank, 1)
        self.prototypes = None if prototypes is None else whole("prototypes", prototypes, 1)
        self.radius = None if radius is None else number("radius", radius, 0, strict=True)
        self.max_scale = number("max_scale", max_scale, 1, 16)
        self.rotation = _check_rotation(rotation)
        self.prune = flag("prune", prune)
        self.search = choice("search", search, ("auto", "exhaustive", "guided"))
        self.refine = flag("refine", refine)
        self.prefer_small = flag("prefer_small", prefer_small)
        self.input_range = check_input_range(input_range)
        self.backend = choice("backend", backend, BACKENDS)
        if pyramid is not None and not isinstance(pyramid, CorrelationPyramid):
            raise TypeError(f"pyramid must be a CorrelationPyramid or an instance of a subclass, got {pyramid!r}")
        if pyramid is not None and (isinstance(power, Tensor) or power != _POWER):
            raise ValueError(
                "power cannot be combined with pyramid; give it rectification=PowerRectification(power=...)"
            )
        if prototypes is not None and (radius is not None or search == "guided"):
            other = "radius" if radius is not None else "search='guided'"
            raise ValueError(f"prototypes cannot be combined with {other}: a shared map has no window of its own")
        if radius is not None and self._invariant:
            raise ValueError("radius cannot be combined with max_scale or rotation, which move pixels any distance")
        self.descriptor = submodule("descriptor", descriptor, lambda: OrientedGradients(backend=backend))
        self.pyramid = CorrelationPyramid(rectification=PowerRectification(power=power)) if pyramid is None else pyramid
        self.backtracking = Backtracking(backend=backend)
        self.reciprocal_check = ReciprocalCheck()

    @classmethod
    def from_preset(cls, preset: str | os.PathLike[str], **options: Any) -> "DeepMatching":
        """Build from the [matching] table of a preset, given by name or path. `options` override the file's."""
        loaded = Preset.load(preset)
        settings = loaded.table("matching.descriptor")
        if settings is not None and "descriptor" not in options:
            backend = options.get("backend", (loaded.table("matching") or {}).get("backend"))
            shared = {"backend": backend} if backend in BACKENDS else {}
            options["descriptor"] = loaded.build("matching.descriptor", OrientedGradients, **shared)
        return loaded.build("matching", cls, **options)

    @property
    def power(self) -> float | nn.Parameter | None:
        """The rectification's exponent, or None if a replaced rectification has none."""
        return getattr(self.pyramid.rectification, "power", None)

    @property
    def stages(self) -> "DeepMatching":
        """The module that holds `pyramid`, `backtracking` and `reciprocal_check`, which is the matcher itself."""
        return self

    @property
    def patch_size(self) -> int:
        """Side of an atomic patch, and spacing of `keypoints0`, in input pixels."""
        return CELL << self.downscale

    def estimate_memory(self, size0: tuple[int, int], size1: tuple[int, int] | None = None) -> int:
        """Peak bytes for one pair of images of these sizes (H, W), without a custom descriptor's own.

        Gradients for the images take more on the CPU, because the pyramid's bottom level is then stored.
        """
        size0, size1 = image_size("size0", size0), image_size("size1", size0 if size1 is None else size1)
        backend = self.backend
        if backend == "auto" and not torch.cuda.is_available():  # With a GPU, the device is not known yet.
            backend = "numba"
        return self._workload(size0, size1, self.downscale, backend, self.radius).memory()

    @transformable
    def forward(
        self, image0: Tensor, image1: Tensor, mask0: Tensor | None = None, mask1: Tensor | None = None
    ) -> Matches:
        """Match each atomic patch of `image0` in `image1`.

        Args:
            image0, image1: (B, C, H, W), uint8 or floating point in `input_range`. Their sizes may differ. They
                have equally many channels, or one of them is grey.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used.

        Returns:
            One slot for each atomic patch of image0, in raster order.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        return self._checked_match(image0, image1, mask0, mask1, self.input_range, both=False)[0]

    def _checked_match(
        self,
        image0: Tensor,
        image1: Tensor,
        mask0: Tensor | None,
        mask1: Tensor | None,
        input_range: InputRange,
        *,
        both: bool,
    ) -> list[Matches]:
        """The matches from image0 to image1 and, with `both`, those back."""
        input_range = check_input_range(input_range)
        image0, image1 = widened(image0, input_range), widened(image1, input_range)
        check_pair(image0, image1)
        mask0, mask1 = check_mask("mask0", mask0, image0), check_mask("mask1", mask1, image1)
        self._check_size("image0", image0)
        self._check_size("image1", image1)
        backend = resolve_backend(self.backend, image0.device)
        workload = self._workload(_size(image0), _size(image1), self.downscale, backend, self.radius, (image0, image1))
        if image0.shape[0] == 0:
            return [self._no_matches(image) for image in (image0, image1)[: 1 + both]]
        split_batch(image0, workload.memory(), workload.advice)  # Refuses before any memory is taken.

        stock = type(self.descriptor) is OrientedGradients  # Another descriptor may have a gain of its own.
        image0, image1 = to_unit_range(self, input_range, (image0, image1), (mask0, mask1), warn_if_dim=stock)
        first = MaskedImage(fill_masked(image0, mask0, backend), mask0)
        second = MaskedImage(fill_masked(image1, mask1, backend), mask1)
        if not self._invariant:
            return _match_within(self, first, second, self.radius, both)
        hypotheses = list_hypotheses(self.max_scale, self.rotation)

        def match(source: MaskedImage, target: MaskedImage, downscale: int, depth: int, warped: bool) -> PatchMatches:
            return self._match(source, target, downscale, depth, warped=warped)[0]

        directions = _directions(first, second, both)
        return [match_invariant(match, *pair, hypotheses, self.downscale, self.prune) for pair in directions]

    def _match(
        self,
        image0: MaskedImage,
        image1: MaskedImage,
        downscale: int,
        depth: int | None = None,
        radius: float | None = None,
        both: bool = False,
        warped: bool = False,
    ) -> list[PatchMatches]:
        """Describe and search, a run of pairs at a time. With `both`, also from image1 to image0.

        If the images were `warped`, a small displacement is no small motion, and is not preferred.
        """
        backend = resolve_backend(self.backend, image0.pixels.device)
        workloads = [
            self._workload(first.size, second.size, downscale, backend, radius, (first.pixels, second.pixels))
            for first, second in _directions(image0, image1, both)
        ]
        largest = workloads[-1] if workloads[-1].memory() > workloads[0].memory() else workloads[0]
        prefer_small = self.prefer_small and not warped
        channels = max(image0.pixels.shape[1], image1.pixels.shape[1])
        # Any other descriptor sees the whole batch at once, as its batch statistics would expect.
        whole_batch = type(self.descriptor) is not OrientedGradients
        features = [self._describe(image, channels, downscale) for image in (image0, image1) if whole_batch]
        recent = recent_frames(image0.pixels, image1.pixels)

        def search(run: slice) -> list[PatchMatches]:
            if whole_batch:
                first, second = (described.pairs(run) for described in features)
            else:
                first, second = (self._describe(i.pairs(run), channels, downscale, recent) for i in (image0, image1))
            directions = zip(_directions(first, second, both), workloads, strict=True)
            return [self._search(*pair, workload, depth, prefer_small) for pair, workload in directions]

        # The backward pass of the scores reads the maps of every level.
        kept = len(workloads) * largest.memory() if self._is_tracked(image0.pixels, image1.pixels) else 0
        parts = split_batch(image0.pixels, largest.memory(), largest.advice, kept).map(search)
        return [_joined([part[direction] for part in parts]) for direction in range(len(workloads))]

    def _search(
        self, source: MaskedImage, target: MaskedImage, workload: Workload, depth: int | None, prefer_small: bool
    ) -> PatchMatches:
        reach = workload.radius and workload.radius / (1 << workload.downscale)
        with no_autocast(source.pixels.device):
            basis = patch_basis(self.descriptor, source.pixels, self.rank)
            stages = self.pyramid, self.backtracking, self.reciprocal_check
            search = Search(*stages, basis, self.prototypes, depth is not None, prefer_small, workload.backend)
            if workload.halvings:
                found = guided_search(search, source, target, reach, workload.halvings, depth)
            else:
                found = search.run(source, target, depth or workload.depth, reach)
        if not self.refine:
            return found
        positions = refine(workload.backend, source.pixels, target.pixels, found.positions, found.scores.detach())
        return found._replace(positions=positions)

    def _describe(
        self, image: MaskedImage, channels: int, downscale: int, recent: RecentFrames | None = None
    ) -> MaskedImage:
        mask = shrink_mask(image.mask, downscale)
        if type(self.descriptor) is OrientedGradients:
            if recent is not None:
                return MaskedImage(recent.describe(self.descriptor, image.pixels, downscale), mask)
            return MaskedImage(self.descriptor(image.pixels, downscale=downscale), mask)
        dtype = next((p.dtype for p in self.descriptor.parameters() if p.is_floating_point()), torch.float32)
        images = as_float(image.pixels, dtype).expand(-1, channels, -1, -1)
        features = self.descriptor(images)
        if not isinstance(features, Tensor) or features.shape[:1] + features.shape[2:] != images[:, 0].shape:
            got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
            expected = f"({len(images)}, D, {images.shape[2]}, {images.shape[3]})"
            raise ValueError(f"descriptor must return features of its image's size, {expected}, got {got}")
        if features.is_cpu and has_values(features) and not features.detach().float().sum().isfinite():
            raise ValueError("descriptor must return finite features, but they hold NaN or infinity")
        return MaskedImage(shrink(features.float().contiguous(), downscale), mask)

    @property
    def _invariant(self) -> bool:
        return self.max_scale > 1 or self.rotation is not None

    def _workload(
        self,
        size0: tuple[int, int],
        size1: tuple[int, int],
        downscale: int,
        backend: str,
        radius: float | None,
        images: tuple[Tensor, ...] = (),
    ) -> Workload:
        rank, prototypes = min(self.rank or 144, 144), None if radius else self.prototypes
        fused = is_fusable(self.pyramid)
        tracked = self._is_tracked(*images)
        keeps_bottom = tracked or not is_stock_backtracking(self.backtracking, self.reciprocal_check)
        return Workload(
            size0, size1, downscale, self.search, radius, prototypes, rank, backend, fused, tracked, keeps_bottom
        )

    def _is_tracked(self, *images: Tensor) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (*images, *self.parameters()))

    def _amend_options(self, options: dict[str, Any]) -> None:
        """For `options_of`: `power` says all about the stock stages, so only replaced ones are listed."""
        if is_fusable(self.pyramid):
            del options["pyramid"]
        else:
            options["hooks"] = hook_names(self.pyramid)
        for name, kind in (("backtracking", Backtracking), ("reciprocal_check", ReciprocalCheck)):
            if not is_stock(stage := getattr(self, name), kind):
                options[name] = [options_of(stage), hook_names(stage)]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        former = f"{prefix}stages."  # Where version 0.1 kept the pyramid.
        for key in [key for key in state_dict if key.startswith(former)]:
            state_dict[prefix + key.removeprefix(former)] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _check_size(self, name: str, image: Tensor) -> None:
        height, width = _size(image)
        if min(height, width) < self.patch_size:
            raise ValueError(
                f"{name} must be at least one patch, {self.patch_size}x{self.patch_size} pixels at "
                f"downscale={self.downscale}, got {width}x{height}"
            )
        if max(height, width) >> self.downscale > MAX_SIDE:
            raise ValueError(
                f"{name} must be at most {MAX_SIDE << self.downscale} pixels a side at downscale={self.downscale}, "
                f"got {width}x{height}; raise downscale"
            )

    def _no_matches(self, image0: Tensor) -> Matches:
        slots = (image0.shape[2] // self.patch_size) * (image0.shape[3] // self.patch_size)
        points, values = (image0.new_zeros(0, slots, *tail, dtype=torch.float32) for tail in ((2,), ()))
        return Matches(points, points, values, values.bool(), *([values, values] if self._invariant else []))

    def extra_repr(self) -> str:
        return describe_options(self)


def match_both(
    matcher: nn.Module, image0: Tensor, image1: Tensor, mask0: Tensor | None = None, mask1: Tensor | None = None
) -> list[Matches]:
    """Any `matcher`'s matches from image0 to image1, and back. A plain `DeepMatching` describes each image once."""
    if isinstance(matcher, DeepMatching) and is_stock(matcher, DeepMatching):
        return matcher._checked_match(image0, image1, mask0, mask1, matcher.input_range, both=True)
    if mask0 is None and mask1 is None:
        return [matcher(image0, image1), matcher(image1, image0)]
    return [matcher(image0, image1, mask0=mask0, mask1=mask1), matcher(image1, image0, mask0=mask1, mask1=mask0)]


def match_within(matcher: DeepMatching, image0: MaskedImage, image1: MaskedImage, radius: float | None) -> Matches:
    """Match checked images without turns or zooms, up to `radius` input pixels away whatever the matcher's own."""
    return _match_within(matcher, image0, image1, radius, False)[0]


def match_both_within(
    matcher: DeepMatching, image0: MaskedImage, image1: MaskedImage, radius: float | None
) -> list[Matches]:
    """`match_within` from image0 to image1, and back. It describes each image once."""
    return _match_within(matcher, image0, image1, radius, True)


def _match_within(
    matcher: DeepMatching, image0: MaskedImage, image1: MaskedImage, radius: float | None, both: bool
) -> list[Matches]:
    results, scale = [], 1 << matcher.downscale
    directions = matcher._match(image0, image1, matcher.downscale, None, radius, both)
    for image, found in zip((image0, image1), directions, strict=False):
        rows, columns = (side // matcher.patch_size for side in image.size)
        start = _slots(rows, columns, scale, found.scores.device).repeat(found.scores.shape[0], 1, 1)
        results.append(Matches(start, found.positions.flip(2).float() * scale - 0.5, found.scores, found.valid))
    return results


@planned
def _slots(rows: int, columns: int, scale: int, device: torch.device) -> Tensor:
    return patch_centres(rows, columns, device).flip(1).float() * scale - 0.5


def _directions(first: MaskedImage, second: MaskedImage, both: bool) -> list[tuple[MaskedImage, MaskedImage]]:
    return [(first, second), (second, first)] if both else [(first, second)]


def _joined(runs: list[PatchMatches]) -> PatchMatches:
    if len(runs) == 1:
        return runs[0]
    return PatchMatches(*(torch.cat(fields) for fields in zip(*runs, strict=True) if fields[0] is not None))


def _size(images: Tensor) -> tuple[int, int]:
    return images.shape[2], images.shape[3]


def _check_rotation(rotation: Any) -> tuple[float, float] | None:
    if rotation is None:
        return None
    if not isinstance(rotation, tuple | list) or len(rotation) != 2:
        raise TypeError(f"rotation must be a pair (from, to) in degrees, got {rotation!r}")
    start, end = (number("rotation", angle) for angle in rotation)
    if start > end:
        raise ValueError(f"rotation must run from the smaller angle to the larger, such as (-45, 45), got {rotation!r}")
    return start, end
