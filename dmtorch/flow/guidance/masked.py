"""Drops the matches that start or end on a masked pixel."""

from dataclasses import replace

from torch import Tensor

from dmtorch.matching.matches import Matches


def without_masked(matches: Matches, mask0: Tensor | None, mask1: Tensor | None) -> Matches:
    """`matches` without those whose nearest pixel in either image is False in its mask (B, 1, H, W)."""
    for points, mask in ((matches.keypoints0, mask0), (matches.keypoints1, mask1)):
        if mask is not None:
            height, width = mask.shape[2:]
            x, y = (points.detach().nan_to_num(0, 0, 0) + 0.5).long().unbind(2)
            usable = mask.flatten(1).gather(1, y.clamp(0, height - 1) * width + x.clamp(0, width - 1))
            matches = replace(matches, valid=matches.valid & usable)
    return matches
