"""Calls anyone's matcher as its `forward` expects."""

from collections.abc import Sequence

from torch import Tensor, nn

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
        given: the same images before they were rescaled, for a matcher that has an `input_range` of its own.
        both: whether the opposite direction is wanted too.
    """
    images, masks, own_range = [first.pixels, second.pixels], [first.mask, second.mask], declared_range(matcher)
    if own_range is not None:
        images = [widened(image, own_range) for image in given]
    if not isinstance(matcher, DeepMatching):
        backend = resolve_backend("auto", first.pixels.device)
        images = [fill_masked(image, mask, backend) for image, mask in zip(images, masks, strict=True)]
        masks = [None, None]

    def call(order: int) -> Matches:
        return matcher(*images[::order], **{f"mask{i}": m for i, m in enumerate(masks[::order]) if m is not None})

    return [call(1), call(-1)] if both else [call(1)]
