"""The rule by which `batch`, `track` and the labels tell a cut."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import as_float, is_at_hand
from dmtorch.flow import warp
from dmtorch.flow.reliability import THRESHOLD

CUT_SHARE = 0.03  # Across a cut, a smaller share of the pixels is confirmed.
# A plain scene confirms nothing either. It is no cut if this share of it changes by less than `_SAME` of the range.
_PLAIN, _SAME = 0.9, 0.015
ALIKE = 0.45  # Nor is it a cut from this `resemblance` on. Cuts have about 0.05, and a change of light leaves 0.6.
_DARK = 0.02  # Of the range. Below this, a channel shows no light that could be divided out.
_LIGHT = 7  # Cells across which the light is taken to be even.
_FLAT = 1e-4  # The squared contrast between cells below which they show no texture.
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
    is_unconfirmed = _mean(chance > THRESHOLD) < needed
    if is_at_hand(chance) and not is_unconfirmed.any():  # On a device, asking would mean waiting.
        return is_unconfirmed
    own, other = _aligned(image0, image1, forward)
    lights = _mean(own) + _DARK, _mean(other) + _DARK
    change = ((own + _DARK) / lights[0] - (other + _DARK) / lights[1]) * (lights[0] + lights[1]) / 2
    is_plain = _mean(change.abs().mean(1, keepdim=True) < _SAME) >= _PLAIN
    return is_unconfirmed & ~is_plain & (_correlation(own, other) < ALIKE)


def resemblance(image0: Tensor, image1: Tensor, forward: Tensor) -> Tensor:
    """(B,): the mean correlation of the images' gradients after warping, whatever their light."""
    return _correlation(*_aligned(image0, image1, forward)).flatten()


def _aligned(image0: Tensor, image1: Tensor, forward: Tensor) -> tuple[Tensor, Tensor]:
    """The cells of image0, and those of image1 to which they move."""
    cell = [min(side, _CELL) for side in forward.shape[2:]]
    own, other, motion = (F.avg_pool2d(as_float(planes), cell) for planes in (image0, image1, forward))
    return own, warp(other, motion / _CELL)


def _correlation(own: Tensor, other: Tensor) -> Tensor:
    both = F.pad(torch.cat(torch.broadcast_tensors(own, other)).clamp(min=0) + _DARK, (0, 1, 0, 1), mode="replicate")
    both = both / F.avg_pool2d(both, _LIGHT, 1, _LIGHT // 2, count_include_pad=False)
    first, second = torch.cat([both.diff(dim=2)[..., :-1], both.diff(dim=3)[..., :-1, :]], dim=1).chunk(2)
    energy = (first.square() + second.square()).mean(1, keepdim=True)
    return _mean(2 * (first * second).mean(1, keepdim=True) / (energy + _FLAT))


def _mean(planes: Tensor) -> Tensor:
    return planes.float().mean((2, 3), keepdim=True)
