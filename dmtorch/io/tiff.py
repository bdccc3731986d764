"""Finds the frames of a TIFF file, and reads those that Pillow would cut to 8 bits, misread or refuse."""

import math
import struct
import warnings
from functools import cached_property
from typing import IO, Any

import numpy as np

from dmtorch.io.depth import Raster, raster_of

MAGICS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_WHITE_IS_0, _GREY, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5


class Tiff:
    """The pages of an open `file` that have the size of the first, which leaves out thumbnails and masks."""

    def __init__(self, file: IO[bytes]) -> None:
        import tifffile  # Only those who have TIFF files wait for this.

        self._tiff: Any = tifffile.TiffFile(file, is_lsm=False, is_scanimage=False)
        pages: list[Any] = list(self._tiff.pages)
        if not pages:
            raise ValueError("the file is truncated before its first page")
        self.first = next((page for page in pages if not page.is_reduced), pages[0])
        self.pages = [page for page in pages if page.shape == self.first.shape and not page.is_mask] or pages[:1]

    @cached_property
    def count(self) -> int:
        """ImageJ describes only the first frame of a large stack, and stores the others right behind it."""
        if len(self.pages) == 1 and self.first.is_final and (self._tiff.is_imagej or self._tiff.is_shaped):
            described = (self._tiff.imagej_metadata or {}).get("images", 1)
            return int(max(described, self._tiff.series[0].size // self.first.size))
        return len(self.pages)

    def check_is_sequence(self) -> None:
        """Refuse a stack whose neighbouring pages are channels or slices of one moment."""
        series = self._tiff.series[0]
        axes = {axis: n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS" and n > 1}
        lengths = [n for axis, n in zip(series.axes, series.shape, strict=True) if axis in axes]
        if len(lengths) > 1 and math.prod(lengths[:-1]) < self.count:
            raise ValueError(
                f"its pages run along several axes ({series.axes}, of sizes {series.shape}); "
                "save one channel and one slice over time as a stack of its own"
            )

    def is_cut_off(self) -> bool:
        """Whether the last page that could be found points to another."""
        layout, file = self._tiff.tiff, self._tiff.filehandle
        file.seek(self._tiff.pages.next_page_offset)
        pointer = file.read(layout.offsetsize)
        return len(pointer) < layout.offsetsize or struct.unpack(layout.offsetformat, pointer)[0] != 0

    def suits_pillow(self) -> bool:
        """Whether the pages are in a form that takes Pillow's conversion to 8-bit grey or RGB."""
        page = self.first
        if page.photometric in (_WHITE_IS_0, _GREY):
            plain = page.samplesperpixel == 1
        else:
            plain = page.photometric != _RGB or page.samplesperpixel <= 4
        return plain and np.max(page.bitspersample) <= 8 and page.sampleformat == 1 and self.count == len(self.pages)

    def read(self, number: int) -> Raster:
        """Frame `number`, with every bit."""
        page = self.pages[min(number, len(self.pages) - 1)]
        if number < len(self.pages):
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > self._tiff.filehandle.size:
                raise ValueError("the file is truncated")
            stored = page.asarray(maxworkers=1)
        else:
            self._tiff.filehandle.seek(page.dataoffsets[0] + number * page.nbytes)
            stored = self._tiff.filehandle.read_array(self._tiff.byteorder + page.dtype.char, page.size)
        planes, depth, height, width, interleaved = page.shaped
        if depth > 1 or stored.dtype.kind not in "uif":
            raise ValueError(f"it holds {'a volume' if depth > 1 else stored.dtype} and no picture")
        pixels = np.moveaxis(stored.reshape(planes, height, width, interleaved), 0, 2).reshape(height, width, -1)
        white = 2**page.bitspersample - 1 if stored.dtype.kind == "u" and page.bitspersample <= 16 else None
        return raster_of(*_colours(page, pixels, white), int(page.tags.valueof("Orientation", 1)))


def _colours(page: Any, pixels: np.ndarray, white: int | None) -> tuple[np.ndarray, int | None]:
    """The grey or RGB of `pixels` (H, W, samples), and its white."""
    if page.photometric == _PALETTE:
        return page.colormap.T[pixels[..., 0]], 65535
    if page.photometric == _CMYK:
        ink = pixels.astype(np.float32) / np.float32(white or 1)
        return (1 - ink[..., :3]) * (1 - ink[..., 3:4]), 1
    if page.photometric not in (_WHITE_IS_0, _GREY, _RGB):
        raise ValueError(f"it is in the colour space {getattr(page.photometric, 'name', '?')}; save it as RGB or grey")
    bands = pixels.shape[2] - sum(kind != 0 for kind in page.extrasamples)  # The others are alpha.
    pixels = pixels[..., : 3 if bands >= 3 else 1]
    if page.photometric != _RGB and bands > pixels.shape[2]:
        warnings.warn(f"a TIFF file has {bands} bands; reading the first {pixels.shape[2]}", stacklevel=2)
    if page.photometric == _WHITE_IS_0:
        pixels = pixels.dtype.type(white or 1) - pixels if white or pixels.dtype.kind == "f" else ~pixels
    return pixels, white
