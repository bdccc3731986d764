"""Drops the matches of points that leave the view."""

from dataclasses import replace

from torch import Tensor

from dmtorch.matching.matches import Matches
from dmtorch.ops.flow.screen.definition import stay_in_view


def staying_in_view(backend: str, matches: Matches, base: Tensor) -> Matches:
    """Drop the matches of points that the flow `base` takes out of the image: they found only a lookalike."""
    start = matches.keypoints0.detach().to(base.dtype)
    return replace(matches, valid=stay_in_view(backend, base.detach(), start, matches.valid))
