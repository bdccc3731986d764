"""Pictures in their files' own values, and the range of those values that runs from black to white.

Cameras store 10, 12 or 14 bits unscaled in 16, and thermal ones use a sliver of those. No header says so.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmtorch._internal.checks import number

_DEPTHS = (8, 10, 12, 14, 16)
_OUTLIERS = 0.001  # The share of the values, at each end, that may be hot or dead pixels.
_LARGEST = 1e20  # Above any 64-bit integer.
_NARROW = 1 / 8  # Values that span less of their range are stretched.


class Raster(NamedTuple):
    """`values` (C, H, W) as stored, and the value that the file's format calls white, if there is one."""

    values: np.ndarray
    white: int | None

    @property
    def is_deep(self) -> bool:
        return self.values.dtype != np.uint8


class Range(NamedTuple):
    """The values of black and white. `bits` is set if they are those of a bit depth."""

    low: float
    high: float
    bits: int | None = None

    def __str__(self) -> str:
        if self.bits:
            return f"taking the values as {self.bits}-bit data, with black at 0 and white at {self.high:g}"
        return f"stretching the values, with black at {self.low:g} and white at {self.high:g}"


def check_range(name: str, given: Sequence[float] | None) -> tuple[float, float] | None:
    """A user's values of black and white."""
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be the two values of black and white, got {given!r}")
    low, high = (number(name, end, -_LARGEST, _LARGEST) for end in given)
    if low >= high:
        raise ValueError(f"{name} must run from black up to white, got {low:g} and {high:g}")
    return low, high


def find_range(rasters: Sequence[Raster]) -> Range | None:
    """The range that deep `rasters` use together, or None if it is the one that their format gives."""
    whites = {raster.white for raster in rasters}
    white = whites.pop() if len(whites) == 1 else None
    values = np.concatenate([raster.values.ravel() for raster in rasters])
    ranks = [outliers := int(_OUTLIERS * len(values)), len(values) - 1 - outliers]
    low, high = map(float, np.partition(values, ranks)[ranks])
    if low == high:  # A few spots on an even ground are the picture.
        low, high = float(values.min()), float(values.max())
    bits = next((bits for bits in _DEPTHS if high < 2**bits), None) if white in (None, 65535) else None
    if low < -high / 16:  # More than noise about a black of 0.
        bits = None
    top = 2**bits - 1 if bits else white
    if top is not None and (high - low >= _NARROW * top or low == high):
        found = None if top == white else Range(0, top, bits)
    else:
        found = Range(low, high if high > low else low + abs(low) + 1)
    # Multiples of 257 are 8-bit data that was scaled properly, however dark it is.
    return None if found and white == 65535 and not (values % 257).any() else found


def to_images(rasters: Sequence[Raster], given: tuple[float, float] | None = None) -> tuple[list[Tensor], Range | None]:
    """Images (1, C, H, W), uint8 or in [0, 1], of `rasters` that share a range, and that range if it had to be found.

    A `given` range holds for deep rasters, and for 8-bit ones if it lies within 0 to 255.
    """
    if given is not None:
        fits_a_byte = given[0] >= 0 and given[1] <= 255
        return [to_image(raster, Range(*given) if raster.is_deep or fits_a_byte else None) for raster in rasters], None
    deep = [raster for raster in rasters if raster.is_deep]
    whites = {raster.white for raster in deep}
    if len(whites) > 1 and None not in whites:  # Formats of different depths have no values in common.
        ranges = [find_range([raster]) if raster.is_deep else None for raster in rasters]
    else:
        shared = find_range(deep) if deep else None
        ranges = [shared if raster.is_deep else None for raster in rasters]
    return list(map(to_image, rasters, ranges)), next(filter(None, ranges), None)


def widening_images(rasters: Iterable[Raster]) -> Iterator[Tensor]:
    """Images of a stream of `rasters`, in the range that those so far use. So they neither flicker nor clip."""
    low, high = np.inf, -np.inf
    for raster in rasters:
        if raster.is_deep:
            found = find_range([raster]) or Range(0, raster.white or 1)
            low, high = min(low, found.low), max(high, found.high)
        yield to_image(raster, Range(low, high) if raster.is_deep else None)


def to_image(raster: Raster, span: Range | None = None) -> Tensor:
    """(1, C, H, W), scaled from `span` to [0, 1]. Without one, the format's white counts, and 8 bits stay uint8."""
    if span is None and not raster.is_deep:
        return torch.from_numpy(raster.values)[None]
    low, high = span[:2] if span else (0, raster.white or 1)
    exact = np.promote_types(raster.values.dtype, np.float32).type
    scaled = (raster.values.astype(exact) - exact(low)) / exact(high - low)
    return torch.from_numpy(scaled.clip(0, 1).astype(np.float32, copy=False))[None]


def raster_of(pixels: np.ndarray, white: int | None, orientation: int = 1) -> Raster:
    """`pixels` (H, W) or (H, W, C) turned upright by an EXIF `orientation`, without alpha, and as one plane if grey."""
    pixels = np.atleast_3d(pixels)
    pixels = pixels[..., : 3 if pixels.shape[2] >= 3 else 1]
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    pixels = pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    planes = np.array(pixels.transpose(2, 0, 1), pixels.dtype.newbyteorder("="), order="C")
    if planes.dtype.kind == "f":
        if not np.isfinite(planes).all():
            raise ValueError("it holds NaN or infinity; fill those pixels, or pass it to the modules with a mask")
        white = 1 if -0.1 <= planes.min() <= planes.max() <= 1.1 else None  # Resampling overshoots a little.
    return Raster(planes[:1].copy() if (planes[1:] == planes[0]).all() else planes, white)
