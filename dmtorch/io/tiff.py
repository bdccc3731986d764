"""Finds the frames of a TIFF file, and reads those that Pillow would cut to 8 bits, misread or refuse."""

import math
from functools import partial
from itertools import zip_longest
from typing import IO, Any, NamedTuple

import numpy as np

from dmtorch._internal import limits
from dmtorch.io.depth import Raster
from dmtorch.io.rasters import raster_of

MAGICS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_WHITE_IS_0, _GREY, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_LOSSLESS = 1, 5, 8, 32773, 32946  # None, LZW, Deflate, PackBits, and Deflate by its former number.
_PREMULTIPLIED = 1


class Index(NamedTuple):
    """The number of `frames`, and for each that has a page: its number, its offset in bytes, and its size."""

    frames: int
    numbers: list[int]
    offsets: list[int]
    sizes: list[tuple[int, int]]
    has_colour: bool
    is_cut_off: bool


class Tiff:
    """The pages of an open `file`, without its thumbnails and masks. Given their `index`, it reads no other page."""

    def __init__(self, file: IO[bytes], index: Index | None) -> None:
        import tifffile  # Only those who have TIFF files wait for this.

        self._tiff: Any = tifffile.TiffFile(file, is_lsm=False, is_scanimage=False)
        self._parse = partial(tifffile.TiffPage, self._tiff)
        self.index = index or self._list_pages()

    def described(self) -> tuple[tuple[int, int], str, bool, int]:
        """The first frame's size, the nearest of Pillow's modes, whether it has alpha, and its orientation."""
        page = self._page(0)
        mode = "RGB" if self.index.has_colour else "L" if np.max(page.bitspersample) <= 8 else "I"
        return self.index.sizes[0], mode, any(page.extrasamples), int(page.tags.valueof("Orientation", 1))

    def check_is_sequence(self) -> None:
        """Refuse a stack whose neighbouring pages are channels or slices of one moment."""
        series = self._tiff.series[0]
        axes = {axis: n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS" and n > 1}
        lengths = [n for axis, n in zip(series.axes, series.shape, strict=True) if axis in axes]
        if len(lengths) > 1 and math.prod(lengths[:-1]) < self.index.frames:
            raise ValueError(
                f"its pages run along several axes ({series.axes}, of sizes {series.shape}); "
                "save one channel and one slice over time as a stack of its own"
            )

    def page_for_pillow(self, number: int) -> int | None:
        """The page of frame `number`, if it is in a form that takes Pillow's conversion to 8-bit grey or RGB.

        Pillow walks through all the pages before it, so it gets none that tifffile reads alike.
        """
        page = self._page(number)
        if np.max(page.bitspersample) > 8 or page.sampleformat != 1 or self.index.frames > len(self.index.offsets):
            return None
        if page.photometric in (_WHITE_IS_0, _GREY):
            is_known = page.samplesperpixel == 1
        else:
            is_known = page.photometric != _RGB or page.samplesperpixel <= 4
        is_plain = page.photometric in (_GREY, _RGB) and page.bitspersample == 8 and page.compression in _LOSSLESS
        return self.index.numbers[number] if is_known and not (number and is_plain) else None

    def read(self, number: int) -> Raster:
        """Frame `number`, with every bit."""
        page = self._page(number)
        if number < len(self.index.offsets):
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
        orientation = int(page.tags.valueof("Orientation", 1))
        raster = raster_of(*_colours(page, pixels, white), orientation)
        if page.photometric in (_WHITE_IS_0, _GREY) and _count_bands(page) not in (1, 3):
            first = raster_of(pixels[..., : 3 if _count_bands(page) > 3 else 1], white, orientation).values
            return raster._replace(bare=first)
        return raster

    def _page(self, number: int) -> Any:
        number = min(number, len(self.index.offsets) - 1)
        self._tiff.filehandle.seek(self.index.offsets[number])
        return self._parse(index=self.index.numbers[number])

    def _list_pages(self) -> Index:
        limits.FRAMES.check(len(self._tiff.pages))
        every: list[Any] = list(self._tiff.pages)
        if not every:
            raise ValueError("the file is truncated before its first page")
        pages = _without_thumbnails([page for page in every if not (page.is_reduced or page.is_mask)] or every[:1])
        for page in pages:
            limits.PIXELS.check(max(math.prod(_size(page)), page.size // 4))
        first, file, frames = pages[0], self._tiff.filehandle, len(pages)
        file.seek(self._tiff.pages.next_page_offset)
        is_cut_off = file.read(self._tiff.tiff.offsetsize) != bytes(self._tiff.tiff.offsetsize)
        # ImageJ describes only the first frame of a large stack, and stores the others right behind it.
        if frames == 1 and first.is_final and (self._tiff.is_imagej or self._tiff.is_shaped):
            limits.FRAMES.check(claimed := int((self._tiff.imagej_metadata or {}).get("images", 1)))
            limits.FRAMES.check(claimed := max(claimed, self._tiff.series[0].size // first.size))
            frames = max(1, min(claimed, (file.size - first.dataoffsets[0]) // first.nbytes))
            is_cut_off |= frames < claimed
        has_colour = any(_count_bands(page) > 1 or page.photometric == _PALETTE for page in pages)
        numbers, offsets = [page.index for page in pages], [page.offset for page in pages]
        return Index(frames, numbers, offsets, list(map(_size, pages)), has_colour, is_cut_off)


def _size(page: Any) -> tuple[int, int]:
    return page.imagelength, page.imagewidth


def _without_thumbnails(pages: list[Any]) -> list[Any]:
    """Not every writer marks them. A thumbnail is smaller than the frame before it, and is alone in its size."""
    kept = pages[:1]
    for page, following in zip_longest(pages[1:], pages[2:]):
        if math.prod(_size(page)) >= math.prod(_size(kept[-1])) or (following and _size(following) == _size(page)):
            kept.append(page)
    return kept


def _count_bands(page: Any) -> int:
    """The samples of a pixel that are not alpha."""
    return page.samplesperpixel - sum(kind != 0 for kind in page.extrasamples)


def _folded(bands: np.ndarray) -> np.ndarray:
    """(H, W, 3) that show all of `bands` (H, W, N), since any of them may be the one with the structure."""
    groups = np.array_split(bands, 3, axis=2) if bands.shape[2] > 2 else [bands[..., :1], bands, bands[..., 1:]]
    means = np.dstack([group.mean(2) for group in groups])
    return (means if bands.dtype.kind == "f" else means.round()).astype(bands.dtype)


def _colours(page: Any, pixels: np.ndarray, white: int | None) -> tuple[np.ndarray, int | None]:
    """The grey or RGB of `pixels` (H, W, samples) with any alpha, and its white."""
    if page.photometric == _PALETTE:
        return page.colormap.T[pixels[..., 0]], 65535
    if page.photometric == _CMYK:
        ink = pixels.astype(np.float32) / np.float32(white or 1)
        return (1 - ink[..., :3]) * (1 - ink[..., 3:4]), 1
    if page.photometric not in (_WHITE_IS_0, _GREY, _RGB):
        raise ValueError(f"it is in the colour space {getattr(page.photometric, 'name', '?')}; save it as RGB or grey")
    bands = _count_bands(page)
    pixels, alpha = pixels[..., :bands], pixels[..., bands : bands + 1]
    if bands not in (1, 3):
        pixels = pixels[..., :3] if page.photometric == _RGB else _folded(pixels)
    if page.photometric == _WHITE_IS_0:
        pixels = pixels.dtype.type(white or 1) - pixels if white or pixels.dtype.kind == "f" else ~pixels
    if page.extrasamples[-1:] == (_PREMULTIPLIED,) and np.ptp(alpha):
        cover = np.where(alpha > 0, alpha / (white or alpha.max()), 1)
        pixels = (pixels / cover).clip(None, white or np.inf).astype(pixels.dtype)
    return np.concatenate([pixels, alpha], axis=2), white
