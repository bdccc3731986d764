"""DeepMatching, from images to matches."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_mask, check_pair, choice, flag, image_size, number, submodule, whole
from dmtorch._internal.memory import split_batch
from dmtorch._internal.options import describe_options, hook_names, is_stock, options_of
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import InputRange, check_input_range, to_unit_range, widened
from dmtorch._internal.transforms import transformable
from dmtorch.matching.fused import is_fusable
from dmtorch.matching.invariant import check_rotation, list_hypotheses, match_invariant
from dmtorch.matching.masks import MaskedImage, fill_masked
from dmtorch.matching.matches import Matches
from dmtorch.matching.plain import PlainMatching, directions
from dmtorch.matching.pyramid import CorrelationPyramid, check_pyramid
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.stages.rectification import POWER, PowerRectification
from dmtorch.matching.workload import MAX_SIDE
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.pyramid.packing.definition import CELL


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
        candidates: windows that each region tries in a guided search. With two it can follow both sides of a motion
            boundary, and one is quicker.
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
        self.downscale = whole("downscale", downscale, 0, 8)
        self.rank = None if rank is None else whole("rank", rank, 1)
        self.prototypes = None if prototypes is None else whole("prototypes", prototypes, 1)
        self.radius = None if radius is None else number("radius", radius, 0, strict=True)
        self.max_scale = number("max_scale", max_scale, 1, 16)
        self.rotation = check_rotation(rotation)
        self.prune = flag("prune", prune)
        self.search = choice("search", search, ("auto", "exhaustive", "guided"))
        self.candidates = whole("candidates", candidates, 1, 4)
        self.refine = flag("refine", refine)
        self.prefer_small = flag("prefer_small", prefer_small)
        self.input_range = check_input_range(input_range)
        self.backend = choice("backend", backend, BACKENDS)
        if pyramid is not None:
            check_pyramid(pyramid)
            if isinstance(power, Tensor) or power != POWER:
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
        return self._plain(backend).workload(size0, size1, self.downscale, self.radius).memory()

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
        sizes = self._checked_size("image0", image0), self._checked_size("image1", image1)
        backend = resolve_backend(self.backend, image0.device)
        if image0.shape[0] == 0:
            return [self._no_matches(image) for image in (image0, image1)[: 1 + both]]
        plain = self._plain(backend)
        workload = plain.workload(*sizes, self.downscale, self.radius, image0, image1)
        split_batch(image0, workload.memory(), workload.advice)  # Refuses before any memory is taken.

        stock = type(self.descriptor) is OrientedGradients  # Another descriptor may have a gain of its own.
        image0, image1 = to_unit_range(self, input_range, (image0, image1), (mask0, mask1), warn_if_dim=stock)
        first = MaskedImage(fill_masked(image0, mask0, backend), mask0)
        second = MaskedImage(fill_masked(image1, mask1, backend), mask1)
        if not self._invariant:
            return plain.matches(first, second, self.downscale, self.radius, both=both)
        hypotheses, pairs = list_hypotheses(self.max_scale, self.rotation), directions(first, second, both)
        return [match_invariant(plain.trial, *pair, hypotheses, self.downscale, self.prune) for pair in pairs]

    def _plain(self, backend: str) -> PlainMatching:
        return PlainMatching(
            descriptor=self.descriptor,
            pyramid=self.pyramid,
            backtracking=self.backtracking,
            reciprocal_check=self.reciprocal_check,
            weights=tuple(self.parameters()),
            rank=self.rank,
            prototypes=self.prototypes,
            search=self.search,
            candidates=self.candidates,
            refine=self.refine,
            prefer_small=self.prefer_small,
            backend=backend,
        )

    @property
    def _invariant(self) -> bool:
        return self.max_scale > 1 or self.rotation is not None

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

    def _checked_size(self, name: str, image: Tensor) -> tuple[int, int]:
        height, width = image.shape[2:]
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
        return height, width

    def _no_matches(self, image0: Tensor) -> Matches:
        slots = (image0.shape[2] // self.patch_size) * (image0.shape[3] // self.patch_size)
        points, values = (image0.new_zeros(0, slots, *tail, dtype=torch.float32) for tail in ((2,), ()))
        return Matches(points, points, values, values.bool(), *([values, values] if self._invariant else []))

    def extra_repr(self) -> str:
        return describe_options(self)


def match_within(matcher: DeepMatching, image0: MaskedImage, image1: MaskedImage, radius: float | None) -> Matches:
    """Match checked images without turns or zooms, up to `radius` input pixels away whatever the matcher's own."""
    plain = matcher._plain(resolve_backend(matcher.backend, image0.pixels.device))
    return plain.matches(image0, image1, matcher.downscale, radius, both=False)[0]


def match_both_within(
    matcher: DeepMatching, image0: MaskedImage, image1: MaskedImage, radius: float | None
) -> list[Matches]:
    """`match_within` from image0 to image1, and back. It describes each image once."""
    plain = matcher._plain(resolve_backend(matcher.backend, image0.pixels.device))
    return plain.matches(image0, image1, matcher.downscale, radius, both=True)
