"""Warps images by a flow."""

import torch
from torch import Tensor

from dmtorch._internal.checks import check_flow, kind_of


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """Sample `image` (B, C, H', W') at x + `flow` (B, 2, H, W), bilinearly and differentiably.

    `warp(image1, flow)` looks like image0. The result is (B, C, H, W), with the image's type and scale. Where the
    flow leaves the image, it holds the border.
    """
    check_flow("flow", flow)
    if not isinstance(image, Tensor):
        raise TypeError(f"image must be a torch.Tensor, got {kind_of(image)}")
    if image.ndim != 4 or len(image) != len(flow):
        raise ValueError(f"image must have shape ({len(flow)}, C, H, W), got {tuple(image.shape)}")
    dtype = torch.promote_types(torch.promote_types(image.dtype, flow.dtype), torch.float32)
    warped = sample_along(image.to(dtype), flow.to(dtype))[0]
    return (warped if image.is_floating_point() else warped.round()).to(image.dtype)


def sample_along(images: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """`images` at x + `flow`, and (B, 1, H, W) bool where that is inside them.

    `grid_sample` rounds as it normalises coordinates; here a whole-pixel flow gives the pixels exactly.
    """
    height, width = images.shape[2:]
    x = flow[:, :1] + torch.arange(flow.shape[3], dtype=flow.dtype, device=flow.device)
    y = flow[:, 1:] + torch.arange(flow.shape[2], dtype=flow.dtype, device=flow.device)[:, None]
    inside = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
    x, y = x.nan_to_num().clamp(0, width - 1), y.nan_to_num().clamp(0, height - 1)
    left, top = x.long(), y.long()

    def at(row: Tensor, column: Tensor) -> Tensor:
        index = row.clamp(max=height - 1) * width + column.clamp(max=width - 1)
        return images.flatten(2).gather(2, index.flatten(2).expand(-1, images.shape[1], -1)).unflatten(2, x.shape[2:])

    upper, lower = (at(row, left).lerp(at(row, left + 1), x - left) for row in (top, top + 1))
    return upper.lerp(lower, y - top), inside
