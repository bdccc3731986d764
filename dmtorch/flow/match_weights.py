"""The matching term's weight φ (section 4.3): how far each match is to be trusted."""

import torch
from torch import Tensor

from dmtorch.matching.matches import Matches
from dmtorch.ops.image.resize.definition import smooth

_SIGMA = 0.8


def ends_of(matches: Matches, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """`keypoints0`, `keypoints1` and `valid`, as the operators take them."""
    return matches.keypoints0.to(dtype), matches.keypoints1.to(dtype), matches.valid


def smoothed_pair(backend: str, image0: Tensor, image1: Tensor, grey: bool, grey_mix: Tensor | None = None) -> Tensor:
    """Two images that are `alike`, as `match_weights` compares them: (B, 2 C, H, W) on a 0 to 255 scale.

    If `grey`, C is 1.
    """
    return smooth(backend, image0, image1, *image0.shape[2:], _SIGMA, grey, grey_mix)
