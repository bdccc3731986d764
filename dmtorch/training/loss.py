"""A loss that trains a descriptor from true flow."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow, check_mask, number, plain, whole
from dmtorch.matching.masks import MaskedImage, shrink_mask
from dmtorch.matching.strides import halvings_between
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
        features0, features1: (B, D, H / s, W / s), the descriptor's output for both images, at any stride s that
            `DeepMatching` takes. Their sizes may differ.
        flow: (B, 2, H, W) true flow of image0, in its pixels.
        valid: (B, 1, H, W) bool, True where the flow is known and the pixel stays visible.
        mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where the images are usable. The features of other
            pixels may hold anything. A patch that touches them, or lands on them, does not count.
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
    own = halvings_between(flow.shape[2:], features0.shape[2:])
    if own is None or len(flow) != len(features0):
        expected = f"{(len(features0), 2, *features0.shape[2:])}, like features0, or that size times their stride"
        raise ValueError(f"flow must have shape {expected}, got {tuple(flow.shape)}")
    size1 = _image_size(features1, own, mask1)
    valid = check_mask("valid", valid, flow)
    mask0, mask1 = (
        check_mask("mask0", mask0, flow),
        check_mask("mask1", mask1, flow[..., :1, :1].expand(-1, -1, *size1)),
    )
    downscale = max(whole("downscale", downscale, 0), own)
    factor = 1 << downscale

    with no_autocast(flow.device):
        first = _shrunk(features0, own, flow.shape[2:], mask0, downscale)
        second = _shrunk(features1, own, size1, mask1, downscale)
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


def _image_size(features: Tensor, halvings: int, mask: Tensor | None) -> Sequence[int]:
    """(H, W) of the image that has these `features`: that of its `mask`, if that can be."""
    if isinstance(mask, Tensor) and mask.ndim > 2 and halvings_between(mask.shape[-2:], features.shape[2:]) == halvings:
        return mask.shape[-2:]
    return [side << halvings for side in features.shape[2:]]


def _shrunk(features: Tensor, halvings: int, size: Sequence[int], mask: Tensor | None, downscale: int) -> MaskedImage:
    """The features of an image of `size` at the matcher's resolution, with zeros where they are masked."""
    features = shrink(features[..., : size[0] >> halvings, : size[1] >> halvings].float(), downscale - halvings)
    usable = shrink_mask(mask, downscale)
    return MaskedImage(features if usable is None else features.where(usable, 0), usable)
