"""Shrinks and samples images for invariant matching.

Torch's own operations are quickest on the CPU. On CUDA their backward passes add atomically, which deterministic mode
refuses, and MPS lacks some of their modes. So other devices compute the same by indexing.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.image.sampling import sample_along, take


def antialiased(images: Tensor, size: Sequence[int]) -> Tensor:
    """`images` (B, C, H, W) at a `size` that is no larger, through a triangular filter."""
    if images.is_cpu:
        return F.interpolate(images, tuple(size), mode="bilinear", antialias=True)
    return _filtered(images, size, False)


def all_usable(mask: Tensor, size: Sequence[int]) -> Tensor:
    """`mask` (B, 1, H, W) at a `size` that is no larger: True where it is in all the pixels that one overlaps."""
    if mask.is_cpu:
        return F.interpolate(mask.float(), tuple(size), mode="area") == 1
    return _filtered((~mask).float(), size, True) == 0


def sampled(images: Tensor, mask: Tensor | None, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """`images` (B, C, H, W) at offsets `x` and `y` (h, w) from their centre, and (B, 1, h, w) where they are usable."""
    batch, _, height, width = images.shape
    if images.is_cpu:
        grid = torch.stack([2 * x / width, 2 * y / height], dim=-1).expand(batch, -1, -1, -1)
        usable = torch.ones_like(images[:, :1]) if mask is None else mask.float()
        return (
            F.grid_sample(images, grid, padding_mode="border", align_corners=False),
            F.grid_sample(usable, grid, mode="nearest", align_corners=False) > 0,
        )
    x, y = x + (width - 1) / 2, y + (height - 1) / 2
    rows, columns = (torch.arange(side, device=x.device) for side in x.shape)
    pixels, inside = sample_along(images, torch.stack([x - columns, y - rows[:, None]]).expand(batch, -1, -1, -1))
    if mask is None:
        return pixels, inside
    return pixels, inside & take(mask, *(position.round().long().expand_as(inside) for position in (y, x)))


def _filtered(images: Tensor, size: Sequence[int], box: bool) -> Tensor:
    for side in (size[1], size[0]):
        indices, weights = _taps(images.shape[3], side, box, images.device)
        images = (images[..., indices] * weights).sum(4).transpose(2, 3)
    return images.contiguous()


@planned
def _taps(before: int, after: int, box: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """(after, taps): the pixels that each one of a shrunk line reads, and their weights."""
    # In units of 1 / (2 after) of a pixel, the centres of both lines' pixels are whole numbers.
    centres = (2 * torch.arange(after, device=device)[:, None] + 1) * before
    indices = (centres - 2 * before) // (2 * after) + torch.arange(2 * before // after + 2, device=device)
    distances = ((2 * indices + 1) * after - centres).abs()
    weights = ((before + after if box else 2 * before) - distances).clamp(min=0).float()
    weights = weights * ((indices >= 0) & (indices < before))
    return indices.clamp(0, before - 1), weights / weights.sum(1, keepdim=True)
