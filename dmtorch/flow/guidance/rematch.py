"""Matches again, once the broad motion is undone."""

import torch
from torch import Tensor

from dmtorch.flow.guidance.cross_check import ROUGH_CELL, cross_checked
from dmtorch.matching.features import described
from dmtorch.matching.frames import CheckedImage
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.matcher import DeepMatching, match
from dmtorch.matching.matches import Matches
from dmtorch.ops.fitting.bin_matches.definition import inside
from dmtorch.ops.fitting.match_filters.definition import merge_matches
from dmtorch.ops.image.sample_at.definition import sample_at


def rematched(
    backend: str,
    matcher: DeepMatching,
    image0: CheckedImage,
    image1: MaskedImage,
    matches: Matches,
    base: Tensor,
    radius: float,
    tolerance: float | None,
) -> Matches:
    """Match again within `radius` of the flow `base`, and keep each slot's better match. `image1` is in [0, 1].

    Near the edge of a moving camera's view, the zoom is too strong for atomic patches until `base` is undone.
    """
    image0, warped = described(matcher, image0, _warped(backend, image1, base))
    again = match(matcher, image0, warped, within=radius)
    if tolerance is not None:
        back = match(matcher, warped, image0, within=radius, rough=True)
        again = cross_checked(backend, again, back, image0.size, max(matcher.patch_size, ROUGH_CELL), tolerance)
    fields = [(m.keypoints1.to(base.dtype), m.scores.detach().to(base.dtype), m.valid) for m in (matches, again)]
    return Matches(matches.keypoints0, *merge_matches(backend, base, *fields[0], *fields[1]))


def _warped(backend: str, image: MaskedImage, flow: Tensor) -> CheckedImage:
    """`image` at x + `flow`, masked where that is off the image or touches a masked pixel."""
    size = flow.shape[2:]
    y, x = (torch.arange(side, dtype=flow.dtype, device=flow.device) for side in size)
    points = torch.stack([flow[:, 0] + x, flow[:, 1] + y[:, None]], dim=3).flatten(1, 2)
    pixels, usable = sample_at(backend, image.pixels, points), inside(points.detach(), *size)[:, None]
    if image.mask is not None:
        usable = usable & (sample_at(backend, (~image.mask).to(flow.dtype), points.detach()) == 0)
    return CheckedImage(pixels.unflatten(2, size), usable.unflatten(2, size))
