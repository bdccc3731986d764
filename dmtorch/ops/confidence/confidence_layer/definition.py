"""A network of one hidden layer, which turns evidence at several scales into the chance that a flow is right.

The hidden layer's input is a sum over the scales. Each scale adds its share on its own grid, from coarse to fine.
"""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.confidence.pixel_evidence.definition import ENERGY, FLAT, LARGE_MISS, SEEN, USABLE
from dmtorch.ops.confidence.pool_evidence.definition import STRIDE

FEATURES = 12
EMPTY = 1e-6  # Added to a window's weight, which may be 0.
TEXTURED = (4 / 255) ** 2  # The energy of a clearly visible texture.
UNCHECKED = 0.75  # The highest chance where image1 does not hold the target, or the flow back misses by 3 pixels.


def features(evidence: Tensor) -> Tensor:
    """(B, FEATURES, h, w) in [-2, 1], from the evidence (B, PLANES, h, w) of pixels or of windows."""
    usable, seen = evidence[:, USABLE, None], evidence[:, SEEN, None]
    means = evidence / (seen + EMPTY)
    energy, xx, yy, xy, change = means[:, ENERGY:].split(1, dim=1)
    energy = energy + FLAT
    # An edge says nothing about motion along it, so the direction in which the gradients agree least counts too.
    weakest = xx + yy - ((xx - yy) ** 2 + 4 * xy**2).sqrt()
    agreement = 2 * (xx + yy) / energy, 2 * weakest / energy, change / (change + 4 * energy)
    contrast = (energy / (energy + TEXTURED)).sqrt()
    shares = torch.ones_like(seen), seen / (usable + EMPTY)
    return torch.cat([*shares, means[:, SEEN + 1 : ENERGY], *agreement, contrast], dim=1)


def enlarge(planes: Tensor, height: int, width: int) -> Tensor:
    """Interpolate `planes` (B, C, h, w) linearly onto the grid of (height, width) that they were pooled from."""
    for dim, side in ((3, width), (2, height)):
        positions = torch.arange(side, device=planes.device)
        before, after = (planes.index_select(dim, positions // STRIDE + i) for i in (0, 1))
        planes = before.lerp(after, ((positions % STRIDE).to(planes.dtype) / STRIDE).view(-1, *[1] * (3 - dim)))
    return planes


def _empty(evidence: Tensor, coarser: Tensor, weights: Tensor, readout: Tensor) -> Tensor:
    return evidence.new_empty(evidence.shape[0], 1 if len(readout) else len(weights), *evidence.shape[2:])


@operator(_empty)
def confidence_layer(evidence: Tensor, coarser: Tensor, weights: Tensor, readout: Tensor) -> Tensor:
    """Add one scale's share to the input of N hidden units; at the finest scale, also finish the network.

    Args:
        evidence: (B, PLANES, h, w) at this scale.
        coarser: (B, N, pooled h, pooled w), the result of the next coarser scale. The coarsest gets no channels.
        weights: (N, FEATURES).
        readout: at the finest scale, the (N,) weights of the rectified units. At the others, it is empty.

    Returns:
        The sums (B, N, h, w). With a `readout`, the chance (B, 1, h, w), which is 0 where a pixel is not usable.
    """
    hidden = sum(plane * weights[:, i, None, None] for i, plane in enumerate(features(evidence).split(1, dim=1)))
    assert isinstance(hidden, Tensor)
    if coarser.shape[1]:
        hidden = hidden + enlarge(coarser, *evidence.shape[2:])
    if not len(readout):
        return hidden
    chance = (hidden.relu() * readout[:, None, None]).sum(1, keepdim=True).sigmoid()
    usable, seen, miss = (evidence[:, plane, None] for plane in (USABLE, SEEN, LARGE_MISS))
    return chance.minimum(usable * UNCHECKED + (seen / 2 - miss).clamp(min=0))
