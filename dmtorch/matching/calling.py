"""Calls anyone's matcher as its `forward` expects: ours with frames, and a user's with plain tensors."""

from typing import Any

from torch import Tensor, nn

from dmtorch._internal.options import has_own_forward
from dmtorch._internal.ranges import declared_range, widened
from dmtorch._internal.transforms import untracked
from dmtorch.matching.features import described, described_ahead
from dmtorch.matching.frames import DescribedFrame, Pair
from dmtorch.matching.masks import fill_masked
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches, check_matches_for
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.ops.backends.registry import resolve_backend


def call_matcher(matcher: nn.Module, first: DescribedFrame, second: DescribedFrame, **search: Any) -> Matches:
    """What `matcher` returns for two frames, without a gradient for the scores of a DeepMatching.

    Args:
        matcher: any module from two images to `Matches`. Only a `DeepMatching` is given the masks, so the caller has
            to drop another's matches on masked pixels.
        first, second: the frames. A user's matcher gets them scaled, unless it has an `input_range` of its own.
        search: `within` or `rough`, which only a DeepMatching can be asked for.
    """
    if has_own_forward(matcher, DeepMatching):
        return matcher(first, second, scored=False, **search)
    if isinstance(matcher, DeepMatching) and search:  # A subclass's own `forward` need not know these keywords.
        return DeepMatching.forward(matcher, first, second, scored=False, **search)

    images, own_range = [first.pixels, second.pixels], declared_range(matcher)
    if own_range is not None:
        images = [widened(frame.image, own_range) for frame in (first, second)]
    if isinstance(matcher, DeepMatching):
        masks = {f"mask{i}": frame.mask for i, frame in enumerate((first, second)) if frame.mask is not None}
        with untracked(not matcher.refine):
            matches = matcher(*images, **masks)
    else:
        backend = resolve_backend("auto", first.image.device)
        matches = matcher(fill_masked(images[0], first.mask, backend), fill_masked(images[1], second.mask, backend))
    if not isinstance(matches, Matches):
        raise TypeError(f"matcher must return Matches, got {type(matches).__name__}; a DeepFlow is no matcher")
    check_matches_for(matches, first.image)
    return matches


def described_for(matcher: Any, first: DescribedFrame, second: DescribedFrame, *, ahead: bool = False) -> Pair:
    """The frames with the features that several calls of `matcher` can share. `ahead` is as in `described_ahead`."""
    if not has_own_forward(matcher, DeepMatching):
        return first, second
    with untracked(not matcher.refine):
        return described_ahead(matcher, first, second) if ahead else described(matcher, first, second)


def with_overflow(flow: Tensor, matcher: nn.Module | None, matches: Matches | None) -> Tensor:
    """`flow` (B, 2, H, W), but NaN for each pair whose features overflowed in the `matcher`'s learned descriptor."""
    if matches is None or not isinstance(matcher, DeepMatching):
        return flow
    is_stock = has_own_forward(matcher.descriptor, OrientedGradients)
    return flow if is_stock else flow + 0 * matches.scores[:, :1, None, None]
