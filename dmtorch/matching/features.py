"""Runs anyone's descriptor, at the working resolution, and no more often than needed."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, check_image, check_mask, is_at_hand
from dmtorch._internal.options import has_own_forward, is_stock
from dmtorch._internal.ranges import InputRange, rescaled, widened
from dmtorch._internal.transforms import takes_tv_tensors, untracked
from dmtorch.matching.frames import DescribedFrame, Pair, is_repeated
from dmtorch.matching.masks import MaskedImage, fill_masked, shrink_mask
from dmtorch.matching.options import is_invariant
from dmtorch.matching.stages.descriptor import OrientedGradients, stock_ending
from dmtorch.matching.strides import STRIDES, halvings_between, note_halvings
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.image.filters import shrink
from dmtorch.ops.pyramid.packing.definition import CELL

_SHARED_BYTES = 1 << 28  # Of the descriptors of consecutive frames, up to which all are kept at once.


def describe(descriptor: nn.Module, pixels: Tensor, channels: int, downscale: int) -> tuple[Tensor, int]:
    """The float32 features (B, D, H >> k, W >> k) of `pixels` (B, C, H, W), uint8 or in [0, 1], and k.

    k is `downscale`, unless the descriptor's stride is larger. For a descriptor other than `OrientedGradients`, a grey
    image is expanded to `channels`.
    """
    if is_repeated(pixels):
        features, downscale = describe(descriptor, pixels[:1], channels, downscale)
        return features.expand(pixels.shape[0], -1, -1, -1), downscale
    if has_own_forward(descriptor, OrientedGradients):
        return descriptor(pixels, downscale=downscale), downscale
    stock = stock_ending(descriptor)
    early = 0 if stock is None else min(stock.shrink_first, downscale)
    dtype = next((p.dtype for p in descriptor.parameters() if p.is_floating_point()), torch.float32)
    images = shrink(as_float(pixels, dtype), early).expand(-1, channels, -1, -1)
    features, own = _checked(descriptor(images), images)
    note_halvings(descriptor, early + own if own else 0)
    return shrink(features, max(downscale - early - own, 0)), max(downscale, early + own)


def described(matcher: Any, first: DescribedFrame, second: DescribedFrame, *, even_if_invariant: bool = False) -> Pair:
    """Both prepared frames with the features that a DeepMatching compares.

    Invariant matching describes its own zoomed and turned copies, and so needs none.
    """
    if is_invariant(matcher) and not even_if_invariant:
        return first, second
    channels = max(first.image.shape[1], second.image.shape[1])
    if _are_better_together(matcher, first, second):
        both, _ = describe(matcher.descriptor, torch.cat([first.pixels, second.pixels]), channels, matcher.downscale)
        features, origin = both.unflatten(0, (2, -1)).unbind(), _origin(matcher, channels, matcher.input_range)
        return replace(first, features=features[0], origin=origin), replace(second, features=features[1], origin=origin)
    return _with_features(matcher, first, channels), _with_features(matcher, second, channels)


def described_ahead(matcher: Any, first: DescribedFrame, second: DescribedFrame) -> Pair:
    """Both prepared frames with those features that are better known before their batch is split into runs."""
    if first.is_empty or is_invariant(matcher):
        return first, second
    if not has_own_forward(matcher.descriptor, OrientedGradients):  # Its batch statistics expect the whole batch.
        return described(matcher, first, second)
    if first.features is None and _are_consecutive(first, second, matcher.downscale):
        frames = torch.cat([first.pixels, second.pixels[-1:]])
        features, _ = describe(matcher.descriptor, frames, frames.shape[1], matcher.downscale)
        origin = _origin(matcher, frames.shape[1], matcher.input_range)
        return replace(first, features=features[:-1], origin=origin), replace(
            second, features=features[1:], origin=origin
        )
    channels = max(first.image.shape[1], second.image.shape[1])
    first, second = (_with_features(matcher, f, channels) if is_repeated(f.pixels) else f for f in (first, second))
    return first, second


@takes_tv_tensors
def describe_frame(matcher: Any, image: Tensor, mask: Tensor | None, input_range: InputRange) -> DescribedFrame:
    """Check one `image`, but not its values. If `matcher` is not None, describe it as it would in any pair."""
    image = widened(image, input_range)
    check_image("image", image)
    mask = check_mask("mask", mask, image)
    frame = DescribedFrame(image.clone(), None if mask is None else mask.clone())  # The caller may reuse their memory.
    if matcher is None or is_invariant(matcher) or input_range == "auto":
        return frame
    if frame.is_empty or min(frame.size) < CELL << matcher.downscale:
        return frame
    backend = resolve_backend(matcher.backend, image.device)
    pixels = fill_masked(rescaled([frame.image], [mask], input_range)[0], mask, backend)
    features, _ = describe(matcher.descriptor, pixels, image.shape[1], matcher.downscale)
    return replace(frame, features=features, origin=_origin(matcher, image.shape[1], input_range))


def finest_downscale(descriptor: nn.Module, first: DescribedFrame, second: DescribedFrame) -> int:
    """The lowest `downscale` that the descriptor's stride allows. Only the paper's need not run for it."""
    if has_own_forward(descriptor, OrientedGradients):
        return 0
    with untracked():
        return describe(descriptor, first.pixels[:1], max(first.image.shape[1], second.image.shape[1]), 0)[1]


def working_image(features: Tensor | None, mask: Tensor | None, downscale: int) -> MaskedImage:
    """An image's `features`, with its `mask` at their resolution."""
    assert features is not None
    return MaskedImage(features, shrink_mask(mask, downscale))


def minds_dim(matcher: Any) -> bool:
    """Whether `matcher` has the paper's descriptor. Another may have a gain of its own, and so not mind dim images."""
    return isinstance(getattr(matcher, "descriptor", None), OrientedGradients)


def _with_features(matcher: Any, frame: DescribedFrame, channels: int) -> DescribedFrame:
    origin = _origin(matcher, channels, matcher.input_range)
    if _has_features(frame, origin):
        return frame
    features, _ = describe(matcher.descriptor, frame.pixels, channels, matcher.downscale)
    return replace(frame, features=features, origin=origin)


def _origin(matcher: Any, channels: int, input_range: InputRange) -> tuple[Any, ...]:
    """All that decides an image's features, except for the weights of a learned descriptor."""
    descriptor = matcher.descriptor
    stock = has_own_forward(descriptor, OrientedGradients)
    options = [getattr(descriptor, name) for name in OrientedGradients._CHECKS] if stock else channels
    return descriptor, options, matcher.downscale, input_range


def _has_features(frame: DescribedFrame, origin: tuple[Any, ...]) -> bool:
    """`prepare` has already dropped those of another range."""
    return frame.features is not None and frame.origin[0] is origin[0] and frame.origin[1:3] == origin[1:3]


def _are_better_together(matcher: Any, first: DescribedFrame, second: DescribedFrame) -> bool:
    """Whether both frames should be described as one batch, which on a GPU takes half of the launches."""
    if first.image.is_cpu or first.features is not None or second.features is not None:
        return False
    kinds = [(image.shape, image.dtype, image.requires_grad) for image in (first.pixels, second.pixels)]
    repeated = is_repeated(first.pixels) or is_repeated(second.pixels)
    return kinds[0] == kinds[1] and not repeated and is_stock(matcher.descriptor, OrientedGradients)


def _are_consecutive(first: DescribedFrame, second: DescribedFrame, downscale: int) -> bool:
    """Whether the images were given as `frames[:-1]` and `frames[1:]`, and are worth describing together."""
    image0, image1 = first.image, second.image
    if not is_at_hand(image0) or first.mask is not None or second.mask is not None:
        return False
    if len(image0) < 2 or is_repeated(image0) or image0.requires_grad or image1.requires_grad:
        return False
    if image0.stride() != image1.stride() or not image0[1].is_set_to(image1[0]):
        return False
    if 4 * 9 * image0[:, 0].numel() >> 2 * downscale > _SHARED_BYTES:
        return False
    return first.pixels is image0 or torch.equal(first.pixels[1:], second.pixels[:-1])  # A pair may have its own scale.


def _checked(features: Any, images: Tensor) -> tuple[Tensor, int]:
    """A descriptor's output in float32, without a last row or column of partial cells, and log2 of its stride."""
    is_batch = isinstance(features, Tensor) and features.ndim == 4 and features.shape[0] == images.shape[0]
    height, width = images.shape[2:]
    halvings = halvings_between((height, width), features.shape[2:]) if is_batch else None
    if halvings is None:
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise ValueError(
            f"descriptor must return features of its image's size, ({len(images)}, D, {height}, {width}), or of that "
            f"size over a stride in {STRIDES[1:]}, got {got}"
        )
    # In half precision an overflow is routine, and shows in the scores.
    may_overflow = features.dtype == torch.float16 or torch.is_autocast_enabled("cpu")
    if is_at_hand(features) and not may_overflow and not features.detach().float().sum().isfinite():
        raise ValueError("descriptor must return finite features, but they hold NaN or infinity")
    return features[..., : height >> halvings, : width >> halvings].float().contiguous(), halvings
