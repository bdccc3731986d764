"""Changes the light of images: by a tone curve, or by keeping only each pixel's contrast with its surround."""

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back

DARK = 0.15  # Added to the surround, so that the noise of black regions is not amplified without end.


def _relit(images: Tensor, surround: Tensor, softness: Tensor, lifts: Tensor) -> Tensor:
    knots = lifts.shape[2] - 1
    position = images.clamp(0, 1).flatten(2) * knots
    below = position.detach().nan_to_num().long().clamp(max=knots - 1)
    low, high = (lifts.to(images.dtype).expand(len(images), -1, -1).gather(2, below + step) for step in (0, 1))
    toned = images + (low + (position - below) * (high - low)).view_as(images)

    mean, softness = surround.mean(1, keepdim=True), softness[:, None, None, None]
    spread = torch.where(softness > 0, (images - mean).abs() + softness * (mean.abs() + DARK), 1)
    return torch.where(softness > 0, 0.5 + 0.5 * (images - mean) / spread, toned)


@operator(lambda images, *others: images.new_empty(images.shape))
def relight(images: Tensor, surround: Tensor, softness: Tensor, lifts: Tensor) -> Tensor:
    """`images` (N, C, H, W) in [0, 1] under another light.

    Args:
        images, surround: the images, and a blurred copy.
        softness: (N,) or (1,). Where it is positive, an image becomes its contrast with the grey of its surround. A
            contrast of this size gives a value half-way from 0.5 to 0 or 1.
        lifts: (N or 1, C, K + 1), what is added to each channel of the other images, at even steps from 0 to 1.
    """
    return _relit(images, surround, softness, lifts)


@operator(empty_gradients(2), kernels=("triton",))
def relight_backward(
    gradient: Tensor, images: Tensor, surround: Tensor, softness: Tensor, lifts: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of the images and of their surround."""
    to_images, to_surround = pull_back(
        lambda own, near: _relit(own, near, softness, lifts), [images, surround], gradient
    )
    return to_images, to_surround


differentiate_by(relight, relight_backward)
