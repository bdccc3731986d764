"""What the solver's energy takes from the pair itself: how far image edges are motion edges, and the noise."""

import math

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator

SITES = 8192  # About so many pixels are sampled.
LEVEL = 1e-3  # Added to both slopes, so that a flat image or a constant flow has no edges to share.
# The share rises from 0 to 1, in STEPS steps, as the slopes' mean product grows from UNRELATED to UNRELATED + RAMP
# times the product of their means.
UNRELATED, RAMP, STEPS = 1.03, 0.2, 8
CLEAN, PER_NOISE = 0.5, 0.5  # ζ, in grey levels, is CLEAN plus PER_NOISE times the noise.


def site_spacing(height: int, width: int) -> int:
    return math.isqrt(height * width // SITES) + 1


def _slope(planes: Tensor, spacing: int) -> Tensor:
    """(B, sites): the length of the forward differences, over all planes."""
    here = planes[..., :-1:spacing, :-1:spacing]
    across, down = planes[..., :-1:spacing, 1::spacing] - here, planes[..., 1::spacing, :-1:spacing] - here
    return (across * across + down * down).sum(1).sqrt().flatten(1) + LEVEL


@operator(lambda pair, flow, *others: flow.new_empty(flow.shape[0], 3))
def adapt_energy(pair: Tensor, flow: Tensor, base: Tensor | None, levels: Tensor) -> Tensor:
    """The `adaptation` (B, 3) that `linearize` and `sharpen` take. It moves in steps, so it has no gradient.

    Args:
        pair: (B, 2 C, H, W), both images on a 0 to 255 scale.
        flow, base: (B, 2, H, W). The edges of the motion are those of the flow less the base.
        levels: (B, 2) from `image_statistics`.

    Returns:
        The share of the image's edges that count as edges of the motion, ζ², and the weight of blown pixels.
    """
    spacing = site_spacing(*flow.shape[2:])
    motion, image = _slope(flow if base is None else flow - base, spacing), _slope(pair.chunk(2, dim=1)[0], spacing)
    ratio = motion.shape[1] * (motion * image).sum(1) / (motion.sum(1) * image.sum(1)).clamp(min=LEVEL**2)
    share = (((ratio - UNRELATED) / RAMP).clamp(0, 1) * STEPS + 0.5).floor() / STEPS
    zeta = CLEAN + PER_NOISE * levels[:, 0].to(flow.dtype)
    return torch.stack([share, zeta * zeta, torch.zeros_like(share)], dim=1)
