"""A loss that trains a descriptor from true flow."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow, check_mask, number, whole
from dmtorch.ops.backends.filters import shrink
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.matching.embed.definition import TINY, atomic_patches, bordered
from dmtorch.ops.matching.packing.definition import CELL


def descriptor_loss(
    features0: Tensor,
    features1: Tensor,
    flow: Tensor,
    valid: Tensor | None = None,
    *,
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
        downscale: the matcher's.
        temperature: of the softmax over correlations.
        patches: at most this many, spread evenly over each image0, take part. Memory grows with it.

    Returns:
        The mean over the patches that are valid and land inside image1; 0 if there is none.
    """
    check_flow("flow", flow)
    if features0.ndim != 4 or features1.ndim != 4 or features0.shape[:2] != features1.shape[:2]:
        raise ValueError(
            f"features must both be (B, D, H, W), got {tuple(features0.shape)} and {tuple(features1.shape)}"
        )
    if flow.shape != (expected := (len(features0), 2, *features0.shape[2:])):
        raise ValueError(f"flow must have shape {expected}, like features0, got {tuple(flow.shape)}")
    valid = check_mask("valid", valid, flow)
    factor = 1 << whole("downscale", downscale, 0)

    with no_autocast(flow.device):
        source, target = (shrink(features.float(), downscale) for features in (features0, features1))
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
        u, v = torch.where(counted, u, 0), torch.where(counted, v, 0)
        # The true position lies between four of the map's; each gets its bilinear share.
        corner = v.long() * (width + 1) + u.long()
        near = log_chance.gather(2, torch.stack([corner, corner + 1, corner + width + 1, corner + width + 2], dim=2))
        likelihood = near[..., 0].lerp(near[..., 1], u.frac()).lerp(near[..., 2].lerp(near[..., 3], u.frac()), v.frac())
        return -(likelihood * counted).sum() / counted.sum().clamp(min=1)
