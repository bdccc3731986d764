"""Calls anyone's matcher, so that no image is rescaled or described twice."""

from collections.abc import Sequence

from torch import Tensor, nn

from dmtorch._internal.options import is_stock
from dmtorch._internal.ranges import declared_range, widened
from dmtorch.matching.masks import MaskedImage, fill_masked
from dmtorch.matching.matcher import DeepMatching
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


def match_both(
    matcher: nn.Module, image0: Tensor, image1: Tensor, mask0: Tensor | None = None, mask1: Tensor | None = None
) -> list[Matches]:
    """Any `matcher`'s matches from image0 to image1, and back. A plain `DeepMatching` describes each image once."""
    if isinstance(matcher, DeepMatching) and is_stock(matcher, DeepMatching):
        return matcher._checked_match(image0, image1, mask0, mask1, matcher.input_range, both=True)
    if mask0 is None and mask1 is None:
        return [matcher(image0, image1), matcher(image1, image0)]
    return [matcher(image0, image1, mask0=mask0, mask1=mask1), matcher(image1, image0, mask0=mask1, mask1=mask0)]
