"""The rule by which `batch`, `track` and the labels tell a cut."""

import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch.flow import warp
from dmtorch.flow.reliability import THRESHOLD

CUT_SHARE = 0.03  # Across a cut, a smaller share of the pixels is confirmed.
# A plain scene confirms nothing either. It is no cut if this share of it changes by less than `_SAME` of the range.
_PLAIN, _SAME = 0.9, 0.015
_GAIN = 1.4  # A change of light by up to this factor is no change.
_CELL = 4  # Colours are compared as means over cells of this side, which have little noise.


def is_cut(
    image0: Tensor,
    image1: Tensor,
    forward: Tensor,
    chance: Tensor,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
) -> Tensor:
    """(B, 1, 1, 1) bool, True where almost none of the flow is confirmed, and the images do not look alike either.

    Args:
        image0, image1: (B, C, H, W), uint8 or in [0, 1].
        forward, chance: the flow (B, 2, H, W) between them, and its confidence (B, 1, H, W).
        mask0, mask1: (B, 1, H, W) bool. The share is taken of the usable pixels of the image that has fewer.
    """
    needed: Tensor | float = CUT_SHARE
    if masks := [mask for mask in (mask0, mask1) if mask is not None]:
        needed = CUT_SHARE * _mean(masks[0]).minimum(_mean(masks[-1]))
    cell = [min(side, _CELL) for side in forward.shape[2:]]
    own, other, motion = (F.avg_pool2d(as_float(planes), cell) for planes in (image0, image1, forward))
    other = warp(other, motion / _CELL)
    gain = (_mean(own) / (_mean(other) + 1e-6)).clamp(1 / _GAIN, _GAIN)
    same = (own - gain * other).abs().mean(1, keepdim=True) < _SAME
    return (_mean(chance > THRESHOLD) < needed) & (_mean(same) < _PLAIN)


def _mean(planes: Tensor) -> Tensor:
    return planes.float().mean((2, 3), keepdim=True)
