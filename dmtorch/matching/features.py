"""Runs anyone's descriptor, at the working resolution, and no more often than needed."""

from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, check_image, check_mask, has_values
from dmtorch._internal.ranges import InputRange, rescaled, widened
from dmtorch.matching.frames import CheckedImage, DescribedFrame
from dmtorch.matching.masks import MaskedImage, fill_masked, shrink_mask
from dmtorch.matching.options import MatchingOptions, is_invariant
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.image.filters import shrink
from dmtorch.ops.pyramid.packing.definition import CELL

Pair = tuple[CheckedImage, CheckedImage]
_DESCRIPTOR_OPTIONS = tuple(signature(OrientedGradients).parameters)
_SHARED_BYTES = 1 << 28  # Of the descriptors of consecutive frames, up to which all are kept at once.


def describe(matcher: MatchingOptions, pixels: Tensor, channels: int, downscale: int) -> Tensor:
    """The float32 features (B, D, H >> downscale, W >> downscale) of `pixels` (B, C, H, W), uint8 or in [0, 1].

    For a descriptor other than `OrientedGradients`, a grey image is expanded to `channels`.
    """
    if has_stock_descriptor(matcher):
        return matcher.descriptor(pixels, downscale=downscale)
    return shrink(_foreign_features(matcher.descriptor, pixels, channels), downscale)


def described(matcher: MatchingOptions, first: CheckedImage, second: CheckedImage) -> Pair:
    """Both images with their features."""
    channels = max(first.pixels.shape[1], second.pixels.shape[1])
    if first.features is None:
        first = replace(first, features=describe(matcher, first.pixels, channels, matcher.downscale))
    if second.features is None:
        second = replace(second, features=describe(matcher, second.pixels, channels, matcher.downscale))
    return first, second


def with_shared_features(
    matcher: MatchingOptions, pair: Pair, inputs: Sequence[Tensor | DescribedFrame], input_range: InputRange
) -> Pair:
    """The `pair` with those features that are better known before its batch is split. `inputs` are what was passed."""
    if is_invariant(matcher):
        return pair
    origin = _origin(matcher, max(image.pixels.shape[1] for image in pair), input_range)
    first, second = (
        replace(image, features=frame.features)
        if isinstance(frame, DescribedFrame) and frame.origin == origin
        else image
        for image, frame in zip(pair, inputs, strict=True)
    )
    if not has_stock_descriptor(matcher):  # It sees the whole batch at once, as its batch statistics would expect.
        return described(matcher, first, second)
    if first.features is None and input_range != "auto" and _are_consecutive(first, second, matcher.downscale):
        frames = torch.cat([first.pixels, second.pixels[-1:]])
        features = describe(matcher, frames, frames.shape[1], matcher.downscale)
        return replace(first, features=features[:-1]), replace(second, features=features[1:])
    return first, second


def describe_frame(
    matcher: MatchingOptions | None, image: Tensor, mask: Tensor | None, input_range: InputRange
) -> DescribedFrame:
    """Check one `image`, and describe it as `matcher` would in any pair. Its values are checked with the pair's."""
    image = widened(image, input_range)
    check_image("image", image)
    mask = check_mask("mask", mask, image)
    image, mask = image.clone(), None if mask is None else mask.clone()  # The caller may reuse their memory.
    if matcher is None or is_invariant(matcher) or input_range == "auto":
        return DescribedFrame(image, mask, None, None)
    if image.shape[0] == 0 or min(image.shape[2:]) < CELL << matcher.downscale:
        return DescribedFrame(image, mask, None, None)
    pixels = fill_masked(
        rescaled([image], [mask], input_range)[0], mask, resolve_backend(matcher.backend, image.device)
    )
    features = describe(matcher, pixels, image.shape[1], matcher.downscale)
    return DescribedFrame(image, mask, features, _origin(matcher, image.shape[1], input_range))


def working_image(features: Tensor | None, mask: Tensor | None, downscale: int) -> MaskedImage:
    """An image's `features`, with its `mask` at their resolution."""
    assert features is not None
    return MaskedImage(features, shrink_mask(mask, downscale))


def has_stock_descriptor(matcher: MatchingOptions) -> bool:
    """Whether the descriptor is the paper's."""
    return type(matcher.descriptor) is OrientedGradients


def _origin(matcher: MatchingOptions, channels: int, input_range: InputRange) -> tuple[Any, ...]:
    """All that decides an image's features, except for the weights of a learned descriptor."""
    descriptor = matcher.descriptor
    options = [getattr(descriptor, name) for name in _DESCRIPTOR_OPTIONS] if has_stock_descriptor(matcher) else channels
    return descriptor, options, matcher.downscale, input_range


def _are_consecutive(first: CheckedImage, second: CheckedImage, downscale: int) -> bool:
    """Whether the images were given as `frames[:-1]` and `frames[1:]`, and are worth describing together."""
    image0, image1 = first.given, second.given
    assert image0 is not None and image1 is not None
    if not image0.is_cpu or not has_values(image0) or first.mask is not None or second.mask is not None:
        return False
    if len(image0) < 2 or image0.requires_grad or image1.requires_grad or image0.stride() != image1.stride():
        return False
    return image0[1].is_set_to(image1[0]) and 4 * 9 * image0[:, 0].numel() >> 2 * downscale <= _SHARED_BYTES


def _foreign_features(descriptor: nn.Module, images: Tensor, channels: int) -> Tensor:
    dtype = next((p.dtype for p in descriptor.parameters() if p.is_floating_point()), torch.float32)
    images = as_float(images, dtype).expand(-1, channels, -1, -1)
    features = descriptor(images)
    if not isinstance(features, Tensor) or features.shape[:1] + features.shape[2:] != images[:, 0].shape:
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        expected = f"({len(images)}, D, {images.shape[2]}, {images.shape[3]})"
        raise ValueError(f"descriptor must return features of its image's size, {expected}, got {got}")
    if features.is_cpu and has_values(features) and not features.detach().float().sum().isfinite():
        raise ValueError("descriptor must return finite features, but they hold NaN or infinity")
    return features.float().contiguous()
