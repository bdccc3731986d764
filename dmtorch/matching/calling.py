"""Calls anyone's matcher on images that its caller has already rescaled, so that none is rescaled twice."""

from collections.abc import Sequence

from torch import Tensor, nn

from dmtorch._internal.options import is_stock
from dmtorch._internal.ranges import declared_range, widened
from dmtorch.matching.masks import MaskedImage, fill_masked
from dmtorch.matching.matcher import DeepMatching, match_both
from dmtorch.matching.matches import Matches
from dmtorch.ops.backends.registry import resolve_backend


def call_matcher(
    matcher: nn.Module, first: MaskedImage, second: MaskedImage, given: Sequence[Tensor], *, both: bool = False
) -> list[Matches]:
    """What `matcher` returns from `first` to `second` and, with `both`, back.

    Args:
        matcher: any module from two images to `Matches`. Only a `DeepMatching` is given the masks, so the caller has
            to drop another's matches on masked pixels.
        first, second: the images as uint8 or in [0, 1].
        given: the same images before they were rescaled.
        both: whether the opposite direction is wanted too.
    """
    images, masks, own_range = [first.pixels, second.pixels], [first.mask, second.mask], declared_range(matcher)
    if own_range is not None:
        if isinstance(matcher, DeepMatching) and is_stock(matcher, DeepMatching):
            return matcher._checked_match(first.pixels, second.pixels, first.mask, second.mask, None, both=both)
        images = [widened(image, own_range) for image in given]  # It runs as it is, so it rescales for itself.
    if not isinstance(matcher, DeepMatching):
        backend = resolve_backend("auto", first.pixels.device)
        images, masks = [fill_masked(image, mask, backend) for image, mask in zip(images, masks, strict=True)], []
    named = {f"mask{i}": mask for i, mask in enumerate(masks) if mask is not None}
    return match_both(matcher, images[0], images[1], **named) if both else [matcher(*images, **named)]
