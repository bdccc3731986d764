"""Better matches for the solver: checked in both directions, and tried again once the broad motion is undone."""

from dataclasses import replace

import torch
from torch import Tensor

from dmtorch.flow.consistency import sample_along
from dmtorch.flow.matching_term import sample_at, usable_matches
from dmtorch.matching.matcher import DeepMatching, match_within
from dmtorch.matching.matches import Matches
from dmtorch.matching.warps import Picture


def cross_checked(forward: Matches, backward: Matches, size: tuple[int, int], cell: int, tolerance: float) -> Matches:
    """Drop the matches whose target, in cells of `cell` pixels, is matched back more than `tolerance` away."""
    # A backward match that lost its own reciprocal check is still a second opinion.
    back, found = replace(backward.detach(), valid=backward.scores > 0).to_sparse_flow(size, stride=cell)
    x, y = ((forward.keypoints1.detach().nan_to_num() + 0.5) // cell).long().unbind(2)
    index = y.clamp(0, back.shape[2] - 1) * back.shape[3] + x.clamp(0, back.shape[3] - 1)
    opinion = torch.cat([back, found], dim=1).flatten(2).gather(2, index[:, None].expand(-1, 3, -1)).mT
    miss = (forward.keypoints1 - forward.keypoints0).detach() + opinion[..., :2]
    return replace(forward, valid=forward.valid & ((opinion[..., 2] == 0) | ((miss**2).sum(2) < tolerance**2)))


def rematched(
    matcher: DeepMatching,
    image0: Tensor,
    image1: Tensor,
    matches: Matches,
    base: Tensor,
    radius: float,
    tolerance: float | None,
) -> Matches:
    """Match again within `radius` of the flow `base`, and keep each slot's better match. Images are in [0, 1].

    Near the edge of a moving camera's view, the zoom is too strong for atomic patches until `base` is undone.
    """
    warped, inside = sample_along(image1, base)
    first, second = Picture(image0, None), Picture(warped, inside)
    again = match_within(matcher, first, second, radius)
    if tolerance is not None:
        backward = match_within(matcher, second, first, radius)
        again = cross_checked(again, backward, (base.shape[2], base.shape[3]), matcher.patch_size, tolerance)
    targets = again.keypoints1 + sample_at(base, again.keypoints1).mT
    better = again.valid & ((again.scores > matches.scores) | ~matches.valid)
    scores = torch.where(better, again.scores, matches.scores)
    targets = torch.where(better[..., None], targets, matches.keypoints1)
    return Matches(matches.keypoints0, targets, scores, matches.valid | better)


def staying_in_view(matches: Matches, base: Tensor) -> Matches:
    """Drop the matches of points that the flow `base` takes out of the image: they found only a lookalike."""
    size = base.shape[2], base.shape[3]
    start = usable_matches(matches, size, base.dtype)[0].detach()
    expected = replace(matches, keypoints1=start + sample_at(base.detach(), start).mT)
    return replace(matches, valid=matches.valid & usable_matches(expected, size, base.dtype)[2])
