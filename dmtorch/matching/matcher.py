"""DeepMatching, from images to matches."""

import math
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import image_size
from dmtorch._internal.options import hook_names, is_stock, options_of
from dmtorch._internal.plans import planned
from dmtorch._internal.presets import Preset
from dmtorch._internal.runs import Cost, split_batch
from dmtorch._internal.transforms import is_tracked, transformable
from dmtorch.matching.features import (
    describe_frame,
    described,
    has_stock_descriptor,
    with_shared_features,
    working_image,
)
from dmtorch.matching.frames import CheckedImage, DescribedFrame, checked_pair, scaled_pair
from dmtorch.matching.fused import is_fusable
from dmtorch.matching.invariant import match_invariant
from dmtorch.matching.matches import Matches, concatenate
from dmtorch.matching.options import MatchingOptions, is_invariant
from dmtorch.matching.search import search
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.stages.rectification import POWER
from dmtorch.matching.workload import MAX_SIDE, Workload
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.reciprocal_matches.definition import patch_centres


class DeepMatching(MatchingOptions):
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

    @transformable
    def forward(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> Matches:
        """Match each atomic patch of `image0` in `image1`.

        Args:
            image0, image1: (B, C, H, W), uint8 or floating point in `input_range`, or what `describe` returned. Their
                sizes may differ. They have equally many channels, or one of them is grey.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used.

        Returns:
            One slot for each atomic patch of image0, in raster order.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        pair = checked_pair((image0, image1), (mask0, mask1), self.input_range)
        cost = matching_cost(self, *pair)
        runs = split_batch(pair[0].pixels, cost)
        if not runs:
            return self._no_matches(pair[0])
        backend = resolve_backend(self.backend, runs.device)
        # Another descriptor may have a gain of its own, and so may not mind dim images.
        pair = scaled_pair(self, pair, self.input_range, backend, warn_if_dim=has_stock_descriptor(self))
        first, second = with_shared_features(self, pair, (image0, image1), self.input_range)
        parts = runs.map(lambda run: match(self, first.pairs(run), second.pairs(run), scored=True))
        return parts[0] if len(parts) == 1 else concatenate(parts)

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

    @property  # type: ignore[misc]
    def power(self) -> float | nn.Parameter | None:  # type: ignore[override]
        """The rectification's exponent, or None if a replaced rectification has none."""
        return getattr(self.pyramid.rectification, "power", None)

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
            backend = resolve_backend(backend, torch.device("cpu"))
        return _cost(Workload.of(self, backend, size0, size1, is_tracked(*self.parameters()))).peak

    def _no_matches(self, image0: CheckedImage) -> Matches:
        slots = math.prod(side // self.patch_size for side in image0.size)
        points, values = (image0.pixels.new_zeros(0, slots, *tail, dtype=torch.float32) for tail in ((2,), ()))
        return Matches(points, points, values, values.bool(), *([values, values] if is_invariant(self) else []))

    def _assemble(self, options: dict[str, Any]) -> None:
        power, backend = options.pop("power"), options["backend"]
        has_power = isinstance(power, Tensor) or power != POWER
        if has_power and options["pyramid"] is not None:
            raise ValueError(
                "power cannot be combined with pyramid; give it rectification=PowerRectification(power=...)"
            )
        if options["descriptor"] is None:
            options["descriptor"] = OrientedGradients(backend=backend)
        super()._assemble(options)
        self.backtracking, self.reciprocal_check = Backtracking(backend=backend), ReciprocalCheck()
        if has_power:
            self.power = power  # type: ignore[misc]

    def _keep(self, name: str, value: Any) -> None:
        if name != "power":
            super()._keep(name, value)
        elif self.power is None:
            raise ValueError("power cannot be set, because the pyramid's rectification has none")
        else:
            self.pyramid.rectification.power = value

    def _amend_options(self, options: dict[str, Any]) -> None:
        """For `options_of`: `power` says all about the stock stages, so only replaced ones are listed."""
        if is_fusable(self.pyramid):
            del options["pyramid"]
        else:
            options["hooks"] = hook_names(self.pyramid)
        for name, kind in (("backtracking", Backtracking), ("reciprocal_check", ReciprocalCheck)):
            if not is_stock(stage := getattr(self, name), kind):
                options[name] = [options_of(stage), hook_names(stage)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "stages" in state["_modules"]:  # Where version 0.1 kept the pyramid and the stages after it.
            state["_modules"].update(state["_modules"].pop("stages").named_children())
        super().__setstate__(state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **named: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}stages.")]:
            state_dict[prefix + key.removeprefix(f"{prefix}stages.")] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *others, **named)


def match(
    matcher: DeepMatching,
    first: CheckedImage,
    second: CheckedImage,
    *,
    within: float | None = None,
    rough: bool = False,
    scored: bool = False,
) -> Matches:
    """The matches from `first` to `second`.

    If `within` is given, they move at most so many pixels, without turns or zooms, whatever the matcher's options. If
    they may be `rough`, as for a check of other matches, the search stops at half of the resolution. Their scores have
    a gradient only if they are `scored`; a flow needs none.
    """
    backend = resolve_backend(matcher.backend, first.pixels.device)
    work = Workload.of(matcher, backend, first.size, second.size).within(within)
    if is_invariant(matcher) and within is None:
        return match_invariant(work, first, second)
    source, target = (working_image(i.features, i.mask, work.downscale) for i in described(matcher, first, second))
    if rough and is_rough_quicker(matcher, first):
        work, source, target = replace(work, downscale=1), source.halved(backend), target.halved(backend)
    (positions, scores, valid), scale = search(work, source, target, scored=scored)[:3], 1 << work.downscale
    # From (y, x) in working pixels to (x, y) in the input's.
    start = _slots(*source.grid, scale, scores.device).repeat(scores.shape[0], 1, 1)
    return Matches(start, _corner(scores.device).add(positions.flip(2), alpha=scale), scores, valid)


def is_rough_quicker(matcher: DeepMatching, image: CheckedImage) -> bool:
    """Whether a `rough` search of images of this size is not the usual one."""
    return matcher.downscale == 0 and not is_invariant(matcher) and min(image.size) >= 2 * CELL


def matching_cost(
    matcher: DeepMatching, first: CheckedImage, second: CheckedImage, within: float | None = None
) -> Cost:
    """The memory that `match` takes for one pair in one direction. Raises if an image is too small or too large."""
    for name, (height, width) in (("image0", first.size), ("image1", second.size)):
        if min(height, width) < matcher.patch_size:
            raise ValueError(
                f"{name} must be at least one patch, {matcher.patch_size}x{matcher.patch_size} pixels at "
                f"downscale={matcher.downscale}, got {width}x{height}"
            )
        if max(height, width) >> matcher.downscale > MAX_SIDE:
            raise ValueError(
                f"{name} must be at most {MAX_SIDE << matcher.downscale} pixels a side at "
                f"downscale={matcher.downscale}, got {width}x{height}; raise downscale"
            )
    tracked = is_tracked(first.pixels, second.pixels, *matcher.parameters())
    work = Workload.of(matcher, resolve_backend(matcher.backend, first.pixels.device), first.size, second.size, tracked)
    return _cost(work.within(within))


def _cost(work: Workload) -> Cost:
    peak = work.memory()
    if work.matcher.rotation is not None and work.radius is None:  # At 45°, image1 lies on its largest canvas.
        side = math.ceil(sum(work.size1) / math.sqrt(2))
        turned = replace(work, size1=(side, side))
        work, peak = (turned, turned.memory()) if turned.memory() > peak else (work, peak)
    return Cost(peak, peak if work.tracked else 0, work.advice)  # The backward pass reads the maps of every level.


@planned
def _corner(device: torch.device) -> Tensor:
    return torch.full((2,), -0.5, dtype=torch.float32, device=device)


@planned
def _slots(rows: int, columns: int, scale: int, device: torch.device) -> Tensor:
    return patch_centres(rows, columns, device).flip(1).float() * scale - 0.5
