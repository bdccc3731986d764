"""DeepMatching, from images to matches."""

import math
import os
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import image_size
from dmtorch._internal.configurable import Configurable
from dmtorch._internal.options import hook_names, is_stock, options_of
from dmtorch._internal.plans import planned
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import InputRange
from dmtorch._internal.runs import Cost
from dmtorch._internal.transforms import is_tracked, transformable, untracked
from dmtorch.matching.features import describe_frame, described, described_ahead, minds_dim, working_image
from dmtorch.matching.frames import DescribedFrame, prepare
from dmtorch.matching.fused import is_fusable
from dmtorch.matching.invariant import list_hypotheses, match_invariant
from dmtorch.matching.matches import Matches
from dmtorch.matching.options import CHECKS, Stages, is_invariant
from dmtorch.matching.pyramid import CorrelationPyramid
from dmtorch.matching.search import search
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.stages.rectification import POWER, PowerRectification
from dmtorch.matching.strides import patch_side, working_downscale
from dmtorch.matching.unfused import takes_layout
from dmtorch.matching.workload import MAX_SIDE, Workload
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.reciprocal_matches.definition import patch_centres


class DeepMatching(Configurable):
    """Quasi-dense matching through a pyramid of correlations (Revaud et al., 2016).

    Args:
        downscale: work at 1 / 2^downscale of the resolution (the paper's R).
        rank: dimensions to which patches are projected; None is exact.
        power: the rectification's exponent. Pass an nn.Parameter to learn it.
        descriptor: any module from images (B, C, H, W) in [0, 1] to features (B, D, H / s, W / s), rounded
            either way. The stride s is 1, 2, 4, 8, 16 or 32, and a larger one than `downscale` asks for takes its
            place. The default is `OrientedGradients()`.
        pyramid: a `CorrelationPyramid`. While its stages are stock, fused kernels compute it. With a replaced
            stage, a subclass or a hook, it is called as it is, which takes far more time and memory.
        prototypes: replace image0's patches by a dictionary of this size (approximate DeepMatching).
        radius: the largest displacement, in input pixels.
        max_scale: the largest zoom, in or out, to try.
        rotation: (from, to), the counter-clockwise turns of image1 to try, in degrees.
        prune: try zooms and turns at a low resolution, and repeat only those that win somewhere.
        search: "exhaustive" compares every patch with every position, as the paper does. "guided" works from coarse
            to fine. "auto" is exhaustive on small images. On larger ones it is guided, with wider windows, and
            searches everywhere for the patches that those leave unexplained.
        candidates: windows that each region tries in a guided search. With two it can follow both sides of a motion
            boundary, and one is quicker.
        refine: give sub-pixel, differentiable `keypoints1`.
        prefer_small: of motions that fit equally well, as on a grid or stripes, take the smallest. The paper does not.
        input_range: the scale of the images: the values `(low, high)` of black and white, "imagenet", or "auto" to
            stretch each pair by its own range. None means uint8, or floating point in [0, 1].
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the operators' definitions) or "auto".
    """

    _CHECKS: ClassVar = CHECKS
    _HOMES: ClassVar = {"power": "pyramid.rectification"}

    def __init__(
        self,
        *,
        downscale: int = 1,
        rank: int | None = 32,
        power: float | nn.Parameter = POWER,
        descriptor: nn.Module | None = None,
        pyramid: CorrelationPyramid | None = None,
        prototypes: int | None = None,
        radius: float | None = None,
        max_scale: float = 1,
        rotation: tuple[float, float] | None = None,
        prune: bool = True,
        search: str = "auto",
        candidates: int = 2,
        refine: bool = False,
        prefer_small: bool = True,
        input_range: InputRange = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if pyramid is None:
            pyramid = CorrelationPyramid(rectification=PowerRectification(power=power))
        elif isinstance(power, Tensor) or power != POWER:
            raise ValueError(
                "power cannot be combined with pyramid; give it rectification=PowerRectification(power=...)"
            )
        self.descriptor = OrientedGradients(backend=backend) if descriptor is None else descriptor
        self.pyramid = pyramid
        self.backtracking = Backtracking(backend=backend)
        self.reciprocal_check = ReciprocalCheck()

        self.downscale, self.rank, self.prototypes, self.radius = downscale, rank, prototypes, radius
        self.max_scale, self.rotation, self.prune = max_scale, rotation, prune
        self.search, self.candidates, self.refine, self.prefer_small = search, candidates, refine, prefer_small
        self.input_range, self.backend = input_range, backend

    @transformable  # For `torch.func`.
    def forward(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
        *,
        within: float | None = None,
        rough: bool = False,
        scored: bool = True,
    ) -> Matches:
        """Match each atomic patch of `image0` in `image1`.

        Args:
            image0, image1: (B, C, H, W), uint8 or floating point in `input_range`, or what `describe` returned. Their
                sizes may differ. They have equally many channels, or one of them is grey. A batch of one is broadcast.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used.
            within: search only so many pixels around each patch, without turns or zooms, whatever the options say.
            rough: with `downscale=0`, stop at half of the resolution, as suffices for checking other matches.
            scored: whether the scores need a gradient. A flow needs none, which saves time and memory.

        Returns:
            One slot for each atomic patch of image0, in raster order.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        cost = partial(matching_cost, self, within=within)
        images, masks = (image0, image1), (mask0, mask1)
        first, second, in_runs = prepare(self, images, masks, self.input_range, cost, warn_if_dim=minds_dim(self))
        has_gradient = scored or self.refine  # Whole pixels have none.
        with untracked(not has_gradient):
            first, second = described_ahead(self, first, second)  # Only what the whole batch shares.
            return in_runs(partial(self._match, within=within, rough=rough, scored=scored), first, second)

    def _match(
        self, first: DescribedFrame, second: DescribedFrame, *, within: float | None, rough: bool, scored: bool
    ) -> Matches:
        if first.is_empty:
            return self._no_matches(first)
        backend = resolve_backend(self.backend, first.image.device)
        work = self._workload(backend, first.size, second.size).within(within)
        if is_invariant(self) and within is None:  # Section 4.2.
            return match_invariant(work, first, second, list_hypotheses(self.max_scale, self.rotation), self.prune)

        frames = described(self, first, second, even_if_invariant=True)  # Section 3.2.
        work = replace(work, downscale=_checked_downscale(self, *frames))
        source, target = (working_image(frame.features, frame.mask, work.downscale) for frame in frames)
        if rough and is_rough_quicker(self, frames[0]):
            work, source, target = replace(work, downscale=1), source.halved(backend), target.halved(backend)
        found = search(work, source, target, scored=scored)  # The pyramid, backtracking and the reciprocal check.

        # From (y, x) in working pixels to (x, y) in the input's.
        scale, device = 1 << work.downscale, found.scores.device
        keypoints0 = _slots(*source.grid, scale, device).repeat(found.scores.shape[0], 1, 1)
        return Matches(keypoints0, _corner(device).add(found.positions.flip(2), alpha=scale), found.scores, found.valid)

    def describe(self, image: Tensor, mask: Tensor | None = None) -> DescribedFrame:
        """Compute the descriptors of `image` once, to match it many times. The arguments are as in `forward`.

        The matches are those of the image itself. Describe it again after the weights of a learned descriptor change.
        """
        return describe_frame(self, image, mask, self.input_range)

    @classmethod
    def from_preset(cls, preset: str | os.PathLike[str], **options: Any) -> "DeepMatching":
        """Build from the [matching] table of a preset, given by name or path. `options` override the file's."""
        loaded, parts = Preset.load(preset), {}
        if loaded.table("matching.descriptor") is not None and "descriptor" not in options:
            backend = options.get("backend", (loaded.table("matching") or {}).get("backend"))
            shared = {"backend": backend} if backend in BACKENDS else {}
            parts["descriptor"] = loaded.build("matching.descriptor", OrientedGradients, shared)
        return loaded.build("matching", cls, options, **parts)

    @property
    def power(self) -> float | nn.Parameter | None:
        """The rectification's exponent, or None if a replaced rectification has none."""
        return getattr(self.pyramid.rectification, "power", None)

    @property
    def patch_size(self) -> int:
        """Side of an atomic patch, and spacing of `keypoints0`, in input pixels.

        A descriptor's stride counts here and in `estimate_memory` once the descriptor has run.
        """
        return patch_side(self)

    def estimate_memory(self, size0: tuple[int, int], size1: tuple[int, int] | None = None) -> int:
        """Peak bytes for one pair of images of these sizes (H, W), without a custom descriptor's own.

        Gradients for the images take more on the CPU, because the pyramid's bottom level is then stored.
        """
        size0, size1 = image_size("size0", size0), image_size("size1", size0 if size1 is None else size1)
        backend = self.backend
        if backend == "auto" and not torch.cuda.is_available():  # With a GPU, the device is not known yet.
            backend = resolve_backend(backend, torch.device("cpu"))
        return (
            self._workload(backend, size0, size1, is_tracked(*self.parameters())).cost(self.rotation is not None).peak
        )

    def _no_matches(self, first: DescribedFrame) -> Matches:
        slots = math.prod(side // self.patch_size for side in first.size)
        points, values = (first.image.new_zeros(0, slots, *tail, dtype=torch.float32) for tail in ((2,), ()))
        return Matches(points, points, values, values.bool(), *([values, values] if is_invariant(self) else []))

    def _workload(
        self, backend: str, size0: tuple[int, int], size1: tuple[int, int], tracked: bool = False
    ) -> Workload:
        stages = Stages(self.descriptor, self.pyramid, self.backtracking, self.reciprocal_check)
        options = working_downscale(self), self.rank, self.prototypes, self.radius, self.search, self.candidates
        windowed = not is_invariant(self) and (is_fusable(self.pyramid) or takes_layout(self.pyramid))
        return Workload(stages, backend, size0, size1, tracked, *options, self.refine, self.prefer_small, windowed)

    def _check_together(self) -> None:
        if self.prototypes is not None and (self.radius is not None or self.search == "guided"):
            other = "radius" if self.radius is not None else "search='guided'"
            raise ValueError(f"prototypes cannot be combined with {other}: a shared map has no window of its own")
        if self.radius is not None and is_invariant(self):
            raise ValueError("radius cannot be combined with max_scale or rotation, which move pixels any distance")

    def _set(self, name: str, value: Any) -> None:
        if name == "power" and self.power is None:
            raise ValueError("power cannot be set, because the pyramid's rectification has none")
        super()._set(name, value)

    def _amend_options(self, options: dict[str, Any]) -> None:
        """For `options_of`: `power` says all about the stock stages, so only replaced ones are listed."""
        if is_fusable(self.pyramid):
            del options["pyramid"]
        else:
            options["hooks"] = hook_names(self.pyramid)
        for name, kind in (("backtracking", Backtracking), ("reciprocal_check", ReciprocalCheck)):
            if not is_stock(stage := getattr(self, name), kind):
                options[name] = [options_of(stage), hook_names(stage)]


def is_rough_quicker(matcher: DeepMatching, image: DescribedFrame) -> bool:
    """Whether a `rough` search of images of this size is not the usual one."""
    return working_downscale(matcher, image) == 0 and not is_invariant(matcher) and min(image.size) >= 2 * CELL


def can_be_exhaustive(matcher: DeepMatching, size0: tuple[int, int], size1: tuple[int, int]) -> bool:
    """Whether images of these sizes (H, W) are small enough for one search everywhere."""
    return not is_invariant(matcher) and matcher._workload("torch", size0, size1).is_small


def matching_cost(
    matcher: DeepMatching, first: DescribedFrame, second: DescribedFrame, within: float | None = None
) -> Cost:
    """The memory that `matcher` takes for one pair in one direction. Raises if an image is too small or too large."""
    _checked_downscale(matcher, first, second)
    tracked = is_tracked(first.image, second.image, *matcher.parameters())
    work = matcher._workload(resolve_backend(matcher.backend, first.image.device), first.size, second.size, tracked)
    return work.within(within).cost(matcher.rotation is not None)


def _checked_downscale(matcher: DeepMatching, first: DescribedFrame, second: DescribedFrame) -> int:
    """The `working_downscale`. Raises if an image is too small or too large for it."""
    downscale = max(working_downscale(matcher, first), working_downscale(matcher, second))
    setting = f"downscale={downscale}" if downscale == matcher.downscale else f"a stride of {1 << downscale}"
    for name, (height, width) in (("image0", first.size), ("image1", second.size)):
        if min(height, width) < CELL << downscale:
            raise ValueError(
                f"{name} must be at least one patch, {CELL << downscale}x{CELL << downscale} pixels at {setting}, "
                f"got {width}x{height}"
            )
        if max(height, width) >> downscale > MAX_SIDE:
            raise ValueError(
                f"{name} must be at most {MAX_SIDE << downscale} pixels a side at {setting}, got {width}x{height}; "
                "raise downscale"
            )
    return downscale


@planned
def _corner(device: torch.device) -> Tensor:
    return torch.full((2,), -0.5, dtype=torch.float32, device=device)


@planned
def _slots(rows: int, columns: int, scale: int, device: torch.device) -> Tensor:
    return patch_centres(rows, columns, device).flip(1).float() * scale - 0.5
