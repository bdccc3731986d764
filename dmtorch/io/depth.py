"""Pictures in their files' own values, and the range of those values that runs from black to white.

Cameras store 10, 12 or 14 bits unscaled in 16, and thermal ones use a sliver of those. No header says so.
"""

import logging
from collections.abc import Iterable, Sequence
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
    """`values` (C, H, W) as stored, and the value that the file's format calls white, if there is one.

    If the values were composited or folded from many bands, `bare` holds the first colours alone.
    """

    values: np.ndarray
    white: int | None
    bare: np.ndarray | None = None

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


class Scaling:
    """The range that a user has `given`, if any. Without one, it says which was found, once for each bit depth."""

    def __init__(self, given: tuple[float, float] | None) -> None:
        self.given = given
        self._said: set[int | None] = set()

    def given_for(self, raster: Raster) -> Range | None:
        """It holds for deep rasters, and for 8-bit ones if it lies within 0 to 255."""
        holds = self.given and (raster.is_deep or (self.given[0] >= 0 and self.given[1] <= 255))
        return Range(*self.given) if self.given and holds else None

    def announce(self, name: object, found: Range | None) -> None:
        if found and found.bits not in self._said:
            self._said.add(found.bits)
            logging.getLogger("dmtorch").info("%s: %s; dmtorch's --input-range sets another range", name, found)


class _Extent(NamedTuple):
    """The values that a raster uses, without its outliers. It `is_even` if only those differ, and then they count."""

    low: float
    high: float
    white: int | None
    is_even: bool
    is_scaled: bool  # Multiples of 257 are 8-bit data that was scaled properly, however dark it is.

    @classmethod
    def of(cls, raster: Raster) -> "_Extent":
        values = raster.values.ravel()
        ranks = [outliers := int(_OUTLIERS * len(values)), len(values) - 1 - outliers]
        low, high = map(float, np.partition(values, ranks)[ranks])
        if is_even := low == high:
            low, high = float(values.min()), float(values.max())
        return cls(low, high, raster.white, is_even, raster.white == 65535 and not (values % 257).any())


def find_range(rasters: Iterable[Raster]) -> Range | None:
    """The range that deep `rasters` use together, or None if it is the one that their format gives."""
    return _covering([_Extent.of(raster) for raster in rasters if raster.values.size])


def find_ranges(rasters: Iterable[Raster]) -> dict[int | None, Range | None]:
    """`find_range` of the deep `rasters`, by their white. Formats of different depths have no values in common."""
    extents = [_Extent.of(raster) for raster in rasters if raster.is_deep]
    whites = {extent.white for extent in extents}
    return {white: _covering([e for e in extents if e.white == white or None in whites]) for white in whites}


def spans_its_format(raster: Raster) -> bool:
    """Whether any clip of this format that holds `raster` keeps the format's range."""
    extent = _Extent.of(raster)
    return not extent.is_even and _covering([extent._replace(is_scaled=False)]) is None


def _covering(extents: Sequence[_Extent]) -> Range | None:
    whites = {extent.white for extent in extents}
    white = whites.pop() if len(whites) == 1 else None
    telling = [extent for extent in extents if not extent.is_even] or extents  # A black frame says nothing.
    low, high = min(extent.low for extent in telling), max(extent.high for extent in telling)
    bits = next((bits for bits in _DEPTHS if high < 2**bits), None) if white in (None, 65535) else None
    if low < -high / 16:  # More than noise about a black of 0.
        bits = None
    top = 2**bits - 1 if bits else white
    if all(extent.is_scaled for extent in extents):
        return None
    if top is not None and (high - low >= _NARROW * top or low == high):
        return None if top == white else Range(0, top, bits)
    return Range(low, high if high > low else low + abs(low) + 1)


def to_images(rasters: Sequence[Raster], given: tuple[float, float] | None = None) -> tuple[list[Tensor], Range | None]:
    """Images (1, C, H, W), uint8 or in [0, 1], of `rasters` that share a range, and that range unless it is `given`."""
    found = {} if given else find_ranges(rasters)
    spans = [
        found.get(raster.white) if raster.is_deep and found else Scaling(given).given_for(raster) for raster in rasters
    ]
    return list(map(to_image, rasters, spans)), next(filter(None, found.values()), None)


def to_image(raster: Raster, span: Range | None = None) -> Tensor:
    """(1, C, H, W), scaled from `span` to [0, 1]. Without one, the format's white counts, and 8 bits stay uint8."""
    if span is None and not raster.is_deep:
        return torch.from_numpy(raster.values)[None]
    low, high = span[:2] if span else (0, raster.white or 1)
    exact = np.promote_types(raster.values.dtype, np.float32).type
    scaled = (raster.values.astype(exact) - exact(low)) / exact(high - low)
    return torch.from_numpy(scaled.clip(0, 1).astype(np.float32, copy=False))[None]
