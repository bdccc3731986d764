"""Finds the range of a data set's 16-bit images, as the commands do for files."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dmtorch._internal.checks import WIDE_INTEGERS
from dmtorch.io.depth import Range, Raster, find_range, to_image

_WHITE = 65535


def in_found_range(images: list[Tensor], masks: Sequence[Tensor | None]) -> tuple[list[Tensor], Range | None]:
    """A pair (1, C, H, W) scaled to [0, 1] from the range that it uses, and that range.

    A pair that is not deep, or that uses all of its 16 bits, comes back as it is, with None.
    """
    rasters = [raster for image, mask in zip(images, masks, strict=True) if (raster := _counts(image, mask))]
    if len(rasters) < len(images):
        return images, None
    usable = [
        raster if mask is None else raster._replace(values=raster.values[:, mask[0, 0].numpy()])
        for raster, mask in zip(rasters, masks, strict=True)
    ]
    found = find_range(usable) if any(raster.values.size for raster in usable) else None
    return (images if found is None else [to_image(raster, found) for raster in rasters]), found


def _counts(image: Tensor, mask: Tensor | None) -> Raster | None:
    """The whole numbers that an image holds, or held before it was divided by 65535, as `read_image` does."""
    if image.dtype in WIDE_INTEGERS:
        return Raster(image[0].numpy(), None)
    if image.dtype not in (torch.float32, torch.float64):
        return None
    values = (image if mask is None else image.where(mask, 0))[0].detach() * _WHITE
    whole = values.round()
    if not ((values - whole).abs().lt(0.01) & (whole >= 0) & (whole <= _WHITE)).all():
        return None
    return Raster(whole.numpy().astype("uint16"), _WHITE)
