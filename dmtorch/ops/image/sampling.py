"""Reading images at positions that depend on data, with a backward pass that is deterministic on every device."""

import torch
from torch import Tensor


def take(images: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`images` (B, C, H', W') at whole positions (B, 1, H, W), as (B, C, H, W). The border is replicated."""
    height, width = images.shape[2:]
    index = rows.clamp(0, height - 1) * width + columns.clamp(0, width - 1)
    # The backward pass of a gather adds atomically on CUDA, and that of indexing does on the CPU.
    pick = _by_indexing if images.is_cuda else _by_gathering
    return pick(images.flatten(2), index.flatten(2)).unflatten(2, index.shape[2:])


def _by_gathering(planes: Tensor, index: Tensor) -> Tensor:
    return planes.gather(2, index.expand(-1, planes.shape[1], -1))


def _by_indexing(planes: Tensor, index: Tensor) -> Tensor:
    batch = torch.arange(planes.shape[0], device=planes.device)
    return planes[batch[:, None], :, index[:, 0]].transpose(1, 2).contiguous()


def landing(flow: Tensor, height: int, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """The x and y (B, 1, H, W) to which `flow` (B, 2, H, W) leads, and where that is inside an image of this size."""
    x = flow[:, :1] + torch.arange(flow.shape[3], dtype=flow.dtype, device=flow.device)
    y = flow[:, 1:] + torch.arange(flow.shape[2], dtype=flow.dtype, device=flow.device)[:, None]
    return x, y, (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)


def bilinear(images: Tensor, x: Tensor, y: Tensor, *, sparing: bool = False) -> Tensor:
    """`images` (B, C, H', W') at positions (B, 1, H, W), as (B, C, H, W). The border is replicated.

    `grid_sample` rounds as it normalises coordinates; here a whole position gives its pixel exactly. If `sparing`, it
    does not even read the next pixel, which may be NaN, and so it has no gradient.
    """
    height, width = images.shape[2:]
    x, y = x.nan_to_num().clamp(0, width - 1), y.nan_to_num().clamp(0, height - 1)
    left, top = x.long(), y.long()
    right, bottom = (x.ceil().long(), y.ceil().long()) if sparing else (left + 1, top + 1)
    upper, lower = (take(images, row, left).lerp(take(images, row, right), x - left) for row in (top, bottom))
    return upper.lerp(lower, y - top)


def sample_along(images: Tensor, flow: Tensor, *, sparing: bool = False) -> tuple[Tensor, Tensor]:
    """`bilinear` at x + `flow` (B, 2, H, W), and (B, 1, H, W) bool where that is inside the images."""
    x, y, inside = landing(flow, *images.shape[2:])
    return bilinear(images, x, y, sparing=sparing), inside
