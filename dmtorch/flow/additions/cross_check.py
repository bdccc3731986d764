"""The matches of the opposite direction: turned round from the first, or searched for to check them."""

import math
from dataclasses import replace

import torch
from torch import nn

from dmtorch.flow.match_weights import ends_of
from dmtorch.flow.schedule import Size
from dmtorch.matching.calling import call_matcher
from dmtorch.matching.frames import DescribedFrame
from dmtorch.matching.matcher import DeepMatching, is_rough_quicker
from dmtorch.matching.matches import Matches
from dmtorch.matching.options import is_invariant
from dmtorch.matching.strides import patch_side
from dmtorch.ops.fitting.match_filters.definition import cross_check

ROUGH_CELL = 8  # Pixels between the matches of a rough search, or of a matcher that does not say.
_CLEAR_LEAD = 0.06  # By which DeepMatching's score must beat the backward match's, to pass anyway.


def cross_checked(
    backend: str,
    matcher: nn.Module,
    first: DescribedFrame,
    second: DescribedFrame,
    matches: Matches,
    tolerance: float,
    reverse: Matches | None,
) -> Matches:
    """The `matches` that `matcher` does not contradict on its way back. Its `reverse` matches may be known."""
    cell, margin = ROUGH_CELL, math.inf
    if isinstance(matcher, DeepMatching):
        cell, margin = max(patch_side(matcher, first), ROUGH_CELL), _CLEAR_LEAD
        if is_rough_quicker(matcher, first):  # Even if better ones are known, so that `bidirectional` gives the same.
            reverse = call_matcher(matcher, second, first, rough=True)
    if reverse is None:
        reverse = call_matcher(matcher, second, first)
    return confirmed_by(backend, matches, reverse, first.size, cell, tolerance, margin)


def is_guided(matcher: nn.Module) -> bool:
    """Whether `matcher` is a DeepMatching that has been asked for a quick search, in place of the paper's."""
    return isinstance(matcher, DeepMatching) and matcher.search == "guided" and not is_invariant(matcher)


def turned(matches: Matches) -> Matches:
    """The same `matches`, from image1 to image0. After a reciprocal check, a search would find much the same."""
    scales, angles = matches.scales, matches.angles
    undone = (None, None) if scales is None or angles is None else (1 / scales, -angles)
    return Matches(matches.keypoints1, matches.keypoints0, matches.scores, matches.valid, *undone)


def confirmed_by(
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
