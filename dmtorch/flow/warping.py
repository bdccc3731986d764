"""Warps images, and other flows, by a flow."""

from typing import Literal

import torch
from torch import Tensor

from dmtorch._internal.checks import channels_come_last, check_flow, choice, kind_of
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.ops.image.sampling import landing, sample_along, take

# torch cannot gather these types, but it can gather their bits.
_UNSIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


@takes_tv_tensors
def warp(image: Tensor, flow: Tensor, *, mode: Literal["bilinear", "nearest"] = "bilinear") -> Tensor:
    """Sample `image` (B, C, H', W') at x + `flow` (B, 2, H, W).

    `warp(image1, flow)` looks like image0. The result is (B, C, H, W), with the image's type and scale. Where the
    flow leaves the image, it holds the border.

    `mode="bilinear"` has gradients for both arguments. `mode="nearest"` copies pixels, as classes and masks need, so
    the flow gets no gradient.
    """
    check_flow("flow", flow)
    check_planes(image, flow)
    if choice("mode", mode, ("bilinear", "nearest")) == "nearest":
        x, y, _ = landing(flow.to(working_type(flow)), image.shape[2], image.shape[3])
        return take_nearest(image, x, y)
    dtype = working_type(image, flow)
    return typed_like(image, sample_along(image.to(dtype), flow.to(dtype))[0])


@takes_tv_tensors
def compose(first: Tensor, second: Tensor) -> Tensor:
    """Chain `first` (B, 2, H, W), from frame A to B, and `second` (B, 2, H', W'), from B to C, into A to C.

    It has gradients for both. A pixel that leaves B goes on with the motion at B's border. One that B hides goes on
    with whatever hides it; `occlusion_mask` finds both kinds.
    """
    check_flow("first", first)
    check_flow("second", second)
    if len(first) != len(second):
        raise ValueError(f"the flows must have the same batch size, got {len(first)} and {len(second)}")
    return first + warp(second, first)


def take_nearest(images: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """The pixels (B, C, H, W) of `images` that are nearest to the positions (B, 1, H, W)."""
    height, width = images.shape[2:]
    rows, columns = ((at.nan_to_num().clamp(0, side - 1) + 0.5).long() for at, side in ((y, height), (x, width)))
    if images.dtype in _UNSIGNED:
        return take(images.view(_UNSIGNED[images.dtype]), rows, columns).view(images.dtype)
    return take(images, rows, columns)


def working_type(*tensors: Tensor) -> torch.dtype:
    """The type to compute in. Half precision cannot hold a position in an image."""
    return torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32


def typed_like(image: Tensor, values: Tensor) -> Tensor:
    """`values` that were blended from `image`, in its type."""
    return (values if image.is_floating_point() else values.round()).to(image.dtype)


def check_planes(image: Tensor, flow: Tensor) -> None:
    """Raise unless `image` is (B, C, H', W') for a `flow` (B, 2, H, W)."""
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
    if image.device != flow.device:
        raise ValueError(f"image must be on the flow's device, {flow.device}, got {image.device}")
