"""Checks matches against those of the opposite direction."""

from dataclasses import replace

import torch

from dmtorch.matching.matches import Matches


def cross_checked(forward: Matches, backward: Matches, size: tuple[int, int], cell: int, tolerance: float) -> Matches:
    """Drop the matches whose target, in cells of `cell` pixels, is matched back more than `tolerance` away."""
    # A backward match that lost its own reciprocal check is still a second opinion.
    back, found = replace(backward.detach(), valid=backward.scores > 0).to_sparse_flow(size, stride=cell)
    x, y = ((forward.keypoints1.detach().nan_to_num() + 0.5) // cell).long().unbind(2)
    index = y.clamp(0, back.shape[2] - 1) * back.shape[3] + x.clamp(0, back.shape[3] - 1)
    opinion = torch.cat([back, found], dim=1).flatten(2).gather(2, index[:, None].expand(-1, 3, -1)).mT
    miss = (forward.keypoints1 - forward.keypoints0).detach() + opinion[..., :2]
    return replace(forward, valid=forward.valid & ((opinion[..., 2] == 0) | ((miss**2).sum(2) < tolerance**2)))
