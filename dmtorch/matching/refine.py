"""Sub-pixel target positions."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.patches import atomic_patches, bordered
from dmtorch.matching.search import PatchMatches
from dmtorch.ops.backends.registry import spans
from dmtorch.ops.matching.embed.definition import TINY
from dmtorch.ops.matching.packing.definition import CELL

_FLAT = 1e-4  # Curvature below which a peak stays where it is.


def refined(found: PatchMatches, source: MaskedImage, target: MaskedImage) -> PatchMatches:
    """Move each position, by less than one working pixel, to its correlation's peak.

    The peak is that of a quadratic through the exact correlations at the 3x3 positions around the match. It is
    differentiable with respect to both images' features.
    """
    batch, channels = source.pixels.shape[:2]
    patches = F.normalize(atomic_patches(source.pixels).flatten(2), dim=1, eps=TINY).view(
        batch, channels, CELL, CELL, -1
    )
    padded = bordered(target.pixels, 1)
    reach = torch.arange(CELL + 2, device=padded.device)
    block = (reach[:, None] * padded.shape[3] + reach)[..., None]
    reached = found.scores > 0
    corners = (found.positions[..., 0] * padded.shape[3] + found.positions[..., 1]) * reached

    parts = []
    for span in spans(corners.shape[1], batch * channels * len(reach) ** 2):
        index = (corners[:, None, None, span] + block).view(batch, 1, -1).expand(-1, channels, -1)
        blocks = padded.flatten(2).gather(2, index).view(batch, channels, len(reach), len(reach), -1)
        energy = blocks.square().sum(1)
        similarity = [
            [
                (patches[..., span] * blocks[:, :, i : i + CELL, j : j + CELL]).sum((1, 2, 3))
                * (energy[:, i : i + CELL, j : j + CELL].sum((1, 2)) + TINY).rsqrt()
                for j in range(3)
            ]
            for i in range(3)
        ]
        parts.append(_peak(similarity))
    return found._replace(positions=found.positions + torch.cat(parts, dim=1) * reached[..., None])


def _peak(c: list[list[Tensor]]) -> Tensor:
    slope_y, slope_x = (c[2][1] - c[0][1]) / 2, (c[1][2] - c[1][0]) / 2
    yy = (2 * c[1][1] - c[2][1] - c[0][1]).clamp(min=0) + _FLAT
    xx = (2 * c[1][1] - c[1][2] - c[1][0]).clamp(min=0) + _FLAT
    # Along an edge the quadratic is a ridge; limiting the cross term keeps the step from sliding down it.
    limit = 0.7 * (yy * xx).sqrt()
    xy = ((c[0][2] + c[2][0] - c[0][0] - c[2][2]) / 4).clamp(-limit, limit)
    step = torch.stack([xx * slope_y - xy * slope_x, yy * slope_x - xy * slope_y], dim=-1)
    return (step / (yy * xx - xy * xy)[..., None]).clamp(-0.95, 0.95)
