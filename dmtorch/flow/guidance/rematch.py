"""Matches again, once the broad motion is undone."""

from torch import Tensor

from dmtorch.flow.guidance.cross_check import cross_checked
from dmtorch.flow.warping import sample_along
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.matcher import DeepMatching, match_within
from dmtorch.matching.matches import Matches
from dmtorch.ops.flow.screen.definition import merge_matches


def rematched(
    backend: str,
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
    first, second = MaskedImage(image0), MaskedImage(warped, inside)
    again = match_within(matcher, first, second, radius)
    if tolerance is not None:
        backward = match_within(matcher, second, first, radius)
        again = cross_checked(backend, again, backward, (base.shape[2], base.shape[3]), matcher.patch_size, tolerance)
    fields = [(m.keypoints1.to(base.dtype), m.scores.detach().to(base.dtype), m.valid) for m in (matches, again)]
    return Matches(matches.keypoints0, *merge_matches(backend, base, *fields[0], *fields[1]))
