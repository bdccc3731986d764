"""Bilinear resampling that keeps the corner pixels' centres in place, after an optional blur."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, padded_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.image.filters import blur, gaussian
from dmtorch.ops.image.grey.definition import spread_over_channels

EXTENT = 3.0  # Standard deviations at which the blur is cut off.


def grey_levels(image: Tensor) -> float:
    """The factor from an image's values to a 0 to 255 scale."""
    return 1.0 if image.dtype == torch.uint8 else 255.0


def zoom(source: Sequence[int], target: Sequence[int]) -> tuple[float, float]:
    """The factors (x, y) from pixels of `source` to pixels of `target`. The corner pixels' centres stay aligned."""
    return max(target[1] - 1, 1) / max(source[1] - 1, 1), max(target[0] - 1, 1) / max(source[0] - 1, 1)


def _resampled(planes: Tensor, height: int, width: int, sigma: float, scales: list[float]) -> Tensor:
    resized = F.interpolate(blur(planes, gaussian(sigma, EXTENT)), (height, width), mode="bilinear", align_corners=True)
    return torch.stack([plane * scales[c % 2] for c, plane in enumerate(resized.unbind(1))], dim=1)


@operator(lambda planes, height, width, *others: planes.new_empty(*planes.shape[:2], height, width))
def resize(planes: Tensor, height: int, width: int, scales: list[float], sigma: float = 0.0) -> Tensor:
    """`planes` (B, C, H, W) at another size, after a blur by `sigma`. Even and odd channels take the two `scales`."""
    return _resampled(planes, height, width, sigma, scales)


def _empty_together(first: Tensor, others: list[Tensor], height: int, width: int, *_: Any) -> list[Tensor]:
    return [part.new_empty(*part.shape[:2], height, width) for part in (first, *others)]


@operator(_empty_together)
def resize_together(
    first: Tensor, others: list[Tensor], height: int, width: int, scales: list[float], sigma: float, transposed: bool
) -> list[Tensor]:
    """`resize` of several planes of one size and type, each with its two `scales`, or else `resize_transposed`."""
    return [
        resize_transposed("torch", part, height, width, sigma, scales[2 * i : 2 * i + 2])
        if transposed
        else _resampled(part, height, width, sigma, scales[2 * i : 2 * i + 2])
        for i, part in enumerate((first, *others))
    ]


def _empty_smoothed(
    image0: Tensor,
    image1: Tensor | None,
    height: int,
    width: int,
    sigma: float,
    grey: bool,
    grey_mix: Tensor | None = None,
) -> Tensor:
    planes = (1 if image1 is None else 2) * (1 if grey else image0.shape[1])
    dtype = torch.promote_types(image0.dtype, torch.float32)
    return image0.new_empty(image0.shape[0], planes, height, width, dtype=dtype)


@operator(_empty_smoothed)
def smooth(
    image0: Tensor,
    image1: Tensor | None,
    height: int,
    width: int,
    sigma: float,
    grey: bool,
    grey_mix: Tensor | None = None,
) -> Tensor:
    """One or two images as one tensor (B, C or 2 C, height, width), on a 0 to 255 scale.

    Args:
        image0, image1: (B, C, H, W) of one type: uint8, or float32 or float64 in [0, 1].
        height, width: of the result.
        sigma: of the blur, in the images' own pixels.
        grey: give each image the mean of its channels alone.
        grey_mix: (B, C) from `image_statistics`. With `grey`, the channels are added once more, times this.
    """
    dtype = torch.promote_types(image0.dtype, torch.float32)
    images = [image.to(dtype) for image in (image0, image1) if image is not None]
    if grey:
        weights = 1 if grey_mix is None else 1 + image0.shape[1] * grey_mix[..., None, None]
        images = [(weights * image).mean(1, keepdim=True) for image in images]
    planes = torch.cat(images, dim=1)
    return _resampled(planes, height, width, sigma, 2 * [grey_levels(image0)])


@operator(lambda gradient, height, width, *others: gradient.new_empty(*gradient.shape[:2], height, width))
def resize_transposed(gradient: Tensor, height: int, width: int, sigma: float, scales: list[float]) -> Tensor:
    """The gradient of planes of `height` and `width`, given that of their blurred, resized and scaled copy."""
    planes = gradient.new_zeros(*gradient.shape[:2], height, width)
    size = gradient.shape[2], gradient.shape[3]
    return pull_back(lambda planes: _resampled(planes, *size, sigma, scales), [planes], gradient)[0]


def _save_resize(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, ctx.size, ctx.scales, ctx.sigma = inputs[0], inputs[1].shape[2:], *inputs[4:]


def _resize_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return padded_gradients(ctx, None, resize_transposed(ctx.backend, gradient, *ctx.size, ctx.sigma, ctx.scales))


def _save_together(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.backend, ctx.size, ctx.scales, ctx.sigma, ctx.transposed = inputs[0], inputs[1].shape[2:], *inputs[5:]
    ctx.mark_non_differentiable(
        *(result for part, result in zip((inputs[1], *inputs[2]), output, strict=True) if not part.requires_grad)
    )


def _together_backward(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    first, *others = resize_together(
        ctx.backend, gradients[0], list(gradients[1:]), *ctx.size, ctx.scales, ctx.sigma, not ctx.transposed
    )
    return None, first, others, *[None] * 5


def _save_smooth(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, ctx.shape, ctx.paired = inputs[0], inputs[1].shape, inputs[2] is not None
    ctx.sigma, ctx.grey = inputs[5:7]
    ctx.save_for_backward(inputs[7])


def _smooth_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    scale = 255 / (ctx.shape[1] if ctx.grey else 1)
    to_planes = resize_transposed(ctx.backend, gradient, *ctx.shape[2:], ctx.sigma, [scale, scale])
    parts = to_planes.chunk(2 if ctx.paired else 1, dim=1)
    if ctx.grey:
        parts = [spread_over_channels(part, ctx.shape[1], *ctx.saved_tensors) for part in parts]
    return padded_gradients(ctx, None, *parts)


differentiate(resize, _save_resize, _resize_backward)
differentiate(resize_together, _save_together, _together_backward)
differentiate(smooth, _save_smooth, _smooth_backward)
