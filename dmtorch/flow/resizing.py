"""Brings a flow to another resolution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dmtorch._internal.checks import check_flow, image_size
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.flow.warping import working_type
from dmtorch.ops.image.sampling import take


@takes_tv_tensors
def resize(flow: Tensor, size: Sequence[int]) -> Tensor:
    """The flow (B, 2, *size) between two images after both are resized to `size`, which is (H, W).

    It resamples `flow` (B, 2, H', W') as torchvision resizes an image, bilinearly and with antialiasing, and scales
    dx and dy with the width and the height. It is differentiable. For a flow with gaps, see `dmtorch.training.Flow`.
    """
    check_flow("flow", flow)
    height, width = image_size("size", size)
    if 0 in flow.shape[2:]:
        raise ValueError(f"flow must have at least one pixel, got shape {tuple(flow.shape)}")
    dx, dy = _with_width(_with_width(flow.to(working_type(flow)), width).mT, height).mT.unbind(1)
    return torch.stack([dx * (width / flow.shape[3]), dy * (height / flow.shape[2])], dim=1).to(flow.dtype)


def _with_width(planes: Tensor, width: int) -> Tensor:
    """`planes` (B, C, H, W') as (B, C, H, `width`). The gradient of `F.interpolate` is not deterministic on CUDA."""
    old, device = planes.shape[3], planes.device
    if old == width:
        return planes
    reach = max(old / width, 1)
    centres = (torch.arange(width, dtype=planes.dtype, device=device) + 0.5) * (old / width) - 0.5
    columns = (centres - reach).floor().long() + torch.arange(1, math.ceil(2 * reach) + 1, device=device)[:, None]
    weights = (1 - (columns - centres).abs() / reach).clamp(min=0) * ((columns >= 0) & (columns < old))
    columns = columns.expand(len(planes), 1, -1, -1)
    taps = take(planes.flatten(1, 2)[:, :, None], torch.zeros_like(columns), columns)
    # One tap at a time, because the order in which `sum` adds depends on the batch.
    shares = weights / weights.sum(0)
    blend = sum((taps[:, :, i] * shares[i] for i in range(1, len(shares))), taps[:, :, 0] * shares[0])
    return blend.unflatten(1, planes.shape[1:3])
