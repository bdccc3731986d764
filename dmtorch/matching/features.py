"""Runs anyone's descriptor, and brings its features to the working resolution."""

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, has_values
from dmtorch.matching.masks import MaskedImage, shrink_mask
from dmtorch.matching.sequence import RecentFrames
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.ops.image.filters import shrink


def features_of(
    descriptor: nn.Module, image: MaskedImage, channels: int, downscale: int, recent: RecentFrames | None = None
) -> MaskedImage:
    """The float32 features (B, D, H >> downscale, W >> downscale) of `image` (B, C, H, W), with their mask.

    Args:
        descriptor: the matcher's.
        image: uint8, or floating point in [0, 1].
        channels: to which a grey image is expanded for a descriptor other than `OrientedGradients`.
        downscale: halvings of the resolution.
        recent: frames that `OrientedGradients` need not describe again.
    """
    if type(descriptor) is not OrientedGradients:
        features = shrink(_foreign_features(descriptor, image.pixels, channels), downscale)
    elif recent is None:
        features = descriptor(image.pixels, downscale=downscale)
    else:
        features = recent.describe(descriptor, image.pixels, downscale)
    return MaskedImage(features, shrink_mask(image.mask, downscale))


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
