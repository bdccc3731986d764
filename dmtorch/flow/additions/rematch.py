"""Matches again, once the broad motion is undone."""

import torch
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch.flow.additions.cross_check import ROUGH_CELL, confirmed_by
from dmtorch.flow.pair import alike
from dmtorch.matching.calling import call_matcher, described_for
from dmtorch.matching.frames import DescribedFrame, prepared
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches
from dmtorch.matching.strides import patch_side
from dmtorch.ops.fitting.bin_matches.definition import inside
from dmtorch.ops.fitting.match_filters.definition import merge_matches
from dmtorch.ops.image.sample_at.definition import sample_at


def rematched(
    backend: str,
    matcher: DeepMatching,
    first: DescribedFrame,
    second: DescribedFrame,
    matches: Matches,
    base: Tensor,
    radius: float,
    tolerance: float | None,
) -> Matches:
    """Match again within `radius` of the flow `base`, and keep each slot's better match.

    Near the edge of a moving camera's view, the zoom is too strong for atomic patches until `base` is undone.
    """
    pixels = as_float(alike(first.pixels, second.pixels)[1], base.dtype)
    first, warped = described_for(matcher, first, _warped(backend, pixels, second.mask, base))
    again = call_matcher(matcher, first, warped, within=radius)
    if tolerance is not None:
        back = call_matcher(matcher, warped, first, within=radius, rough=True)
        again = confirmed_by(backend, again, back, first.size, max(patch_side(matcher, first), ROUGH_CELL), tolerance)
    fields = [(m.keypoints1.to(base.dtype), m.scores.detach().to(base.dtype), m.valid) for m in (matches, again)]
    return Matches(matches.keypoints0, *merge_matches(backend, base, *fields[0], *fields[1]))


def _warped(backend: str, image: Tensor, mask: Tensor | None, flow: Tensor) -> DescribedFrame:
    """`image` at x + `flow`, masked where that is off the image or touches a masked pixel."""
    size = flow.shape[2:]
    y, x = (torch.arange(side, dtype=flow.dtype, device=flow.device) for side in size)
    points = torch.stack([flow[:, 0] + x, flow[:, 1] + y[:, None]], dim=3).flatten(1, 2)
    pixels, usable = sample_at(backend, image, points), inside(points.detach(), *size)[:, None]
    if mask is not None:
        usable = usable & (sample_at(backend, (~mask).to(flow.dtype), points.detach()) == 0)
    return prepared(pixels.unflatten(2, size), usable.unflatten(2, size))
