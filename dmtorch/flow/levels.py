"""The two images at each level of the flow's pyramid, and what their masks hide there."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.transforms import untracked
from dmtorch.flow.pair import alike, blanked
from dmtorch.flow.schedule import Size, resize_flow
from dmtorch.matching.frames import DescribedFrame, Statistics
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.image.resize.definition import resize, resize_together, smooth, zoom
from dmtorch.ops.image.sampling import sample_along

_NATIVE_BLUR = 0.5  # In its own pixels, the blur that keeps an image from aliasing.
_LEVEL_BLUR, _BILINEAR_VARIANCE = 0.6, 1 / 6  # What each level has, and what bilinear sampling adds on average.
_USABLE_SHARE = 0.75  # A smoothed pixel counts as masked if usable ones make up less of it.
_EMPTY_SHARE = 1e-3  # Below this, it fades to black.
_FIRST_REACH, _SECOND_REACH = 2, 4  # Pixels that the first and second derivatives read on either side.


class LevelImages(NamedTuple):
    """One level's images.

    Attributes:
        pair: (B, 2 C, H, W), both smoothed images on a 0 to 255 scale.
        colour: (B, C, H, W), image0 alone and never grey, if a filter of the flow needs it.
        masked: (B, 2, H, W), 1 where each image is masked and 0 elsewhere. It is None without masks.
        statistics: those of image0 at its full size, if the solver adapts to them.
        base: (B, 2, H, W), the motion against which smoothness is measured, or None.
    """

    pair: Tensor
    colour: Tensor | None
    masked: Tensor | None
    statistics: Statistics | None
    base: Tensor | None = None

    def seen(self, backend: str, flow: Tensor) -> Tensor:
        """(B, 1, H, W) bool: the pixels whose data term at `flow` reads no masked pixel of either image."""
        assert self.masked is not None
        # A bicubic warp reaches one pixel further than a bilinear one.
        landed = sample_along(_spread(backend, self.masked[:, 1:], 1), flow.detach())[0]
        return _spread(backend, self.masked[:, :1] + landed, _SECOND_REACH) == 0

    def has_edges(self, backend: str) -> Tensor:
        """(B, 1, H, W) bool: the pixels where an edge in image0 is real, and not the rim of a hole."""
        assert self.masked is not None
        return _spread(backend, self.masked[:, :1], _FIRST_REACH) == 0


def image_pyramid(
    backend: str,
    first: DescribedFrame,
    second: DescribedFrame,
    sizes: list[Size],
    sigma: float,
    tracked: int,
    *,
    grey: bool,
    colour: bool,
    base: Tensor | None = None,
) -> list[LevelImages]:
    """The levels, finest first.

    Args:
        backend: the one that runs.
        first, second: the prepared frames. If the first has statistics, the levels adapt to them.
        sizes: of the levels.
        sigma: smoothing, in the images' pixels. A finest level that is smaller than they are adds its own.
        tracked: how many levels need gradients.
        grey: the pairs hold the mean of each image's channels.
        colour: also keep image0 with all its channels.
        base: a flow (B, 2, h, w), of which each level gets a copy at its size.
    """
    (image0, image1), masks = alike(blanked(first), blanked(second)), (first.mask, second.mask)
    statistics = first.statistics
    shrinkage = image0.shape[2] * image0.shape[3] / (sizes[0][0] * sizes[0][1])
    sigma = math.sqrt(sigma**2 + _NATIVE_BLUR**2 * (shrinkage - 1)) if shrinkage > 1 else sigma
    pair = smooth(backend, image0, image1, *sizes[0], sigma, grey, statistics and statistics.grey_mix)
    colours = smooth(backend, image0, None, *sizes[0], sigma, False) if colour else None
    shares = None
    if masks[0] is not None or masks[1] is not None:
        usable = [torch.ones_like(image0[:, :1], dtype=torch.uint8) if mask is None else mask.byte() for mask in masks]
        shares = smooth(backend, *usable, *sizes[0], sigma, False).to(pair.dtype)
    planes: list[Any] = [
        pair,
        colours,
        shares,
        None if base is None else resize_flow(backend, base.to(pair.dtype), sizes[0]),
    ]
    levels = [_level(statistics, *planes)]
    for level, size in enumerate(sizes[1:], 1):
        pair, *others = (part for part in planes if part is not None)
        blur = _blur_before(sizes[level - 1], size)
        scales = [1.0] * 2 * len(others) + ([1.0, 1.0] if base is None else [*zoom(sizes[level - 1], size)])
        with untracked(level >= tracked):
            resized = iter(
                resize_together(backend, pair, others, *size, scales, blur, False)
                if others
                else [resize(backend, pair, *size, scales, blur)]
            )
            planes = [None if part is None else next(resized) for part in planes]
            levels.append(_level(statistics, *planes))
    return levels


def _blur_before(size: Size, smaller: Size) -> float:
    """The sigma that keeps fine stripes from aliasing. For a small step, bilinear sampling blurs enough by itself."""
    return math.sqrt(max(_LEVEL_BLUR**2 * (math.prod(size) / math.prod(smaller) - 1) - _BILINEAR_VARIANCE, 0))


def _level(
    statistics: Statistics | None, pair: Tensor, colour: Tensor | None, shares: Tensor | None, base: Tensor | None
) -> LevelImages:
    """`shares` (B, 2, H, W) are the masks, smoothed as the images were. Dividing averages usable pixels alone."""
    if shares is None:
        return LevelImages(pair, colour, None, statistics, base)
    divisor = shares.clamp(min=_EMPTY_SHARE)
    pair = (pair.unflatten(1, (2, -1)) / divisor[:, :, None]).flatten(1, 2)
    colour = None if colour is None else colour / divisor[:, :1]
    return LevelImages(pair, colour, (shares < _USABLE_SHARE).to(pair.dtype), statistics, base)


def _spread(backend: str, marks: Tensor, reach: int) -> Tensor:
    """Positive within `reach` pixels of a positive mark, and zero elsewhere."""
    box = [1.0] * (2 * reach + 1)
    return convolve(backend, marks, box, box)
