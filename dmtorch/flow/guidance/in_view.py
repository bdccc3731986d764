"""Drops the matches of points that leave the view."""

from dataclasses import replace

from torch import Tensor

from dmtorch.flow.guidance.weights import sample_at, usable_matches
from dmtorch.matching.matches import Matches


def staying_in_view(matches: Matches, base: Tensor) -> Matches:
    """Drop the matches of points that the flow `base` takes out of the image: they found only a lookalike."""
    size = base.shape[2], base.shape[3]
    start = usable_matches(matches, size, base.dtype)[0].detach()
    expected = replace(matches, keypoints1=start + sample_at(base.detach(), start).mT)
    return replace(matches, valid=matches.valid & usable_matches(expected, size, base.dtype)[2])
