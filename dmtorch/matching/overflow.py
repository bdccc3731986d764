"""Features that overflow in half precision spoil their pair's result, so that a GradScaler skips the step."""

from dataclasses import replace

from torch import Tensor

from dmtorch.matching.masks import MaskedImage


def set_aside_overflow(source: MaskedImage, target: MaskedImage) -> tuple[MaskedImage, MaskedImage, Tensor]:
    """Both features with zeros where they are not finite, and (B, 1) to add to a result: NaN for such a pair, else 0.

    For such a pair its gradient is NaN too, whatever the loss.
    """
    mark = 0 * (source.pixels.sum((1, 2, 3)) + target.pixels.sum((1, 2, 3)))
    source, target = (replace(side, pixels=side.pixels.nan_to_num(0, 0, 0)) for side in (source, target))
    return source, target, mark.square()[:, None]
