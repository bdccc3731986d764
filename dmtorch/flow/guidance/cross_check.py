"""Checks matches against those of the opposite direction."""

import math
from dataclasses import replace

import torch

from dmtorch.flow.guidance.weights import ends_of
from dmtorch.flow.schedule import Size
from dmtorch.matching.matches import Matches
from dmtorch.ops.fitting.match_filters.definition import cross_check

ROUGH_CELL = 8  # Pixels between the matches of a rough search, or of a matcher that does not say.


def cross_checked(
    backend: str, forward: Matches, backward: Matches, size: Size, cell: int, tolerance: float, margin: float = math.inf
) -> Matches:
    """Drop the matches whose target, in cells of `cell` pixels, is matched back more than `tolerance` away.

    A match whose score exceeds that of the backward one by `margin` is kept.
    """
    # A backward match that lost its own reciprocal check is still a second opinion, so its score stands for `valid`.
    reverse = (field.detach().float() for field in (backward.keypoints0, backward.keypoints1, backward.scores))
    own = *ends_of(forward.detach(), torch.float32), forward.scores.detach().float()
    valid = cross_check(backend, *own, *reverse, *size, cell, tolerance, margin)
    return replace(forward, valid=valid)
