"""A loss that trains a descriptor from true flow."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow, check_mask, number, plain, whole
from dmtorch.matching.masks import MaskedImage, shrink_mask
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.image.filters import shrink
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.project_patches.definition import TINY, atomic_patches, bordered


def descriptor_loss(
    features0: Tensor,
    features1: Tensor,
    flow: Tensor,
    valid: Tensor | None = None,
    *,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
    downscale: int = 1,
    temperature: float = 0.05,
    patches: int = 256,
) -> Tensor:
    """Cross-entropy of each atomic patch's correlation map against its true position.

    It teaches the bottom level, which the rest of the pyramid only sums up, to peak in the right place.

    Args:
        features0, features1: (B, D, H, W), the descriptor's output for both images. Their sizes may differ.
        flow: (B, 2, H, W) true flow of image0.
        valid: (B, 1, H, W) bool, True where the flow is known and the pixel stays visible.
        mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where the features are usable. The others may hold
            anything. A patch that touches them, or lands on them, does not count.
        downscale: the matcher's.
        temperature: of the softmax over correlations.
        patches: at most this many, spread evenly over each image0, take part. Memory grows with it.

    Returns:
        The mean over the patches that are valid and land inside image1; 0 if there is none.
    """
    features0, features1, flow = plain(features0), plain(features1), plain(flow)
    valid, mask0, mask1 = plain(valid), plain(mask0), plain(mask1)
    check_flow("flow", flow)
    if features0.ndim != 4 or features1.ndim != 4 or features0.shape[:2] != features1.shape[:2]:
        raise ValueError(
            f"features must both be (B, D, H, W), got {tuple(features0.shape)} and {tuple(features1.shape)}"
        )
    if flow.shape != (expected := (len(features0), 2, *features0.shape[2:])):
        raise ValueError(f"flow must have shape {expected}, like features0, got {tuple(flow.shape)}")
    valid = check_mask("valid", valid, flow)
    mask0, mask1 = check_mask("mask0", mask0, features0), check_mask("mask1", mask1, features1)
    factor = 1 << whole("downscale", downscale, 0)

    with no_autocast(flow.device):
        first, second = _shrunk(features0, mask0, downscale), _shrunk(features1, mask1, downscale)
        source, target = first.pixels, second.pixels
        rows, columns = source.shape[2] // CELL, source.shape[3] // CELL
        count = min(whole("patches", patches, 1), rows * columns)
        # Even steps through the raster, staggered from row to row.
        chosen = torch.arange(count, device=flow.device) * (rows * columns) // max(count, 1)
        chosen = (chosen + chosen // columns % max(rows * columns // max(count, 1), 1)).clamp(max=rows * columns - 1)
        vectors = F.normalize(atomic_patches(source).flatten(2)[..., chosen], dim=1, eps=TINY)
        windows = F.normalize(F.unfold(bordered(target), CELL), dim=1, eps=TINY)
        log_chance = (vectors.mT @ windows / number("temperature", temperature, 0, strict=True)).log_softmax(2)

        y, x = chosen // columns * CELL + CELL // 2, chosen % columns * CELL + CELL // 2
        move = flow.detach().float()[:, :, y * factor, x * factor] / factor
        u, v, (height, width) = x + move[:, 0], y + move[:, 1], target.shape[2:]
        counted = (u >= 0) & (u < width) & (v >= 0) & (v < height)
        if valid is not None:
            counted = counted & valid[:, 0, y * factor, x * factor]
        if mask0 is not None:
            counted = counted & first.usable_patches().flatten(1)[:, chosen]
        u, v = torch.where(counted, u, 0), torch.where(counted, v, 0)
        # The true position lies between four of the map's; each gets its bilinear share.
        corner = v.long() * (width + 1) + u.long()
        corners = torch.stack([corner, corner + 1, corner + width + 1, corner + width + 2], dim=2)
        if mask1 is not None:
            usable = second.usable_positions().flatten(1)
            counted = counted & usable.gather(1, corners.flatten(1)).view_as(corners).all(2)
        near = log_chance.gather(2, corners)
        likelihood = near[..., 0].lerp(near[..., 1], u.frac()).lerp(near[..., 2].lerp(near[..., 3], u.frac()), v.frac())
        return -(likelihood * counted).sum() / counted.sum().clamp(min=1)


def _shrunk(features: Tensor, mask: Tensor | None, downscale: int) -> MaskedImage:
    """The features at the matcher's resolution, with zeros where they are masked."""
    usable = features.float() if mask is None else features.float().where(mask, 0)
    return MaskedImage(shrink(usable, downscale), shrink_mask(mask, downscale))
