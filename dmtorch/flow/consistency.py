"""Warping by a flow, and the forward-backward check."""

import torch
from torch import Tensor

from dmtorch._checks import number
from dmtorch.ops.linearize import warp_bilinearly


def check_flow(name: str, flow: Tensor) -> None:
    """Raise unless `flow` is (B, 2, H, W) floating point."""
    if not isinstance(flow, Tensor) or not flow.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor, got {getattr(flow, 'dtype', type(flow).__name__)}")
    if flow.ndim != 4 or flow.shape[1] != 2:
        raise ValueError(f"{name} must have shape (B, 2, H, W), got {tuple(flow.shape)}")


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """Sample `image` (B, C, H', W') at x + `flow` (B, 2, H, W), bilinearly and differentiably.

    `warp(image1, flow)` looks like image0. The result is (B, C, H, W), with the image's type and scale. Where the
    flow leaves the image, it holds the border.
    """
    check_flow("flow", flow)
    if not isinstance(image, Tensor) or image.ndim != 4 or len(image) != len(flow):
        raise ValueError(f"image must have shape ({len(flow)}, C, H, W), got {tuple(getattr(image, 'shape', ()))}")
    dtype = torch.promote_types(torch.promote_types(image.dtype, flow.dtype), torch.float32)
    warped = warp_bilinearly(image.to(dtype), flow.to(dtype))[0]
    return (warped if image.is_floating_point() else warped.round()).to(image.dtype)


def occlusion_mask(forward: Tensor, backward: Tensor, *, relative: float = 0.01, absolute: float = 0.5) -> Tensor:
    """(B, 1, H, W) bool, True for the pixels of image0 that image1 does not show.

    Those are the pixels that leave the image, and those that the `backward` flow does not bring home:
    |f + b|² > relative · (|f|² + |b|²) + absolute, in square pixels. Both flows are (B, 2, H, W).
    """
    check_flow("forward", forward)
    check_flow("backward", backward)
    if forward.shape != backward.shape:
        raise ValueError(f"the flows must have the same shape, got {tuple(forward.shape)} and {tuple(backward.shape)}")
    forward = forward.detach().float()
    back, inside = warp_bilinearly(backward.detach().float(), forward)
    tolerance = number("relative", relative, 0) * (forward**2 + back**2).sum(1, keepdim=True) + number("absolute", absolute, 0)
    return ~(inside & (((forward + back) ** 2).sum(1, keepdim=True) <= tolerance))
