"""Warps images by a flow."""

import torch
from torch import Tensor

from dmtorch._internal.checks import channels_come_last, check_flow, kind_of
from dmtorch.ops.backends.sampling import sample_along


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """Sample `image` (B, C, H', W') at x + `flow` (B, 2, H, W), bilinearly and differentiably.

    `warp(image1, flow)` looks like image0. The result is (B, C, H, W), with the image's type and scale. Where the
    flow leaves the image, it holds the border.
    """
    check_flow("flow", flow)
    if not isinstance(image, Tensor):
        raise TypeError(f"image must be a torch.Tensor, got {kind_of(image)}")
    if image.ndim != 4 or image.shape[0] != flow.shape[0]:
        raise ValueError(f"image must have shape ({len(flow)}, C, H, W), got {tuple(image.shape)}")
    # Features may have more channels than pixels along a side, so one of the flow's size is taken as it is.
    size = flow.shape[2:]
    if image.shape[2:] != size and (image.shape[1:3] == size or channels_come_last(image.shape[1:])):
        raise ValueError(
            f"image must have shape (B, C, H, W), got {tuple(image.shape)}; the channels come before H and W, "
            "so reorder it with image.movedim(-1, -3)"
        )
    dtype = torch.promote_types(torch.promote_types(image.dtype, flow.dtype), torch.float32)
    warped = sample_along(image.to(dtype), flow.to(dtype))[0]
    return (warped if image.is_floating_point() else warped.round()).to(image.dtype)
