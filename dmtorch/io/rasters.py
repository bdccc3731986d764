"""Turns a decoder's pixels into a raster: upright, without alpha, and one plane if they are grey."""

import numpy as np

from dmtorch.io.depth import Raster, find_range

_GREYISH = 1 / 8  # Ink within this share of the range from mid-grey would hardly show on it.
_MOSTLY = 0.8  # From this share of such ink on, the ground turns black. It does so gradually, or frames would flicker.


def raster_of(pixels: np.ndarray, white: int | None, orientation: int = 1) -> Raster:
    """`pixels` (H, W), or (H, W, C) of grey or RGB and perhaps alpha, turned upright by an EXIF `orientation`."""
    pixels = np.atleast_3d(pixels)
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    pixels = pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    planes = np.array(pixels.transpose(2, 0, 1), pixels.dtype.newbyteorder("="), order="C")
    if planes.dtype.kind == "f":
        if not np.isfinite(planes).all():
            raise ValueError("it holds NaN or infinity; fill those pixels, or pass it to the modules with a mask")
        white = 1 if -0.1 <= planes[:3].min() <= planes[:3].max() <= 1.1 else None  # Resampling overshoots a little.
    raster = composited(planes, white)
    return raster._replace(values=raster.values[:1].copy()) if (raster.values[1:] == raster.values[0]).all() else raster


def composited(planes: np.ndarray, white: int | None) -> Raster:
    """`planes` (C, H, W), of which a second or a fourth is alpha, on a plain ground against which the ink shows."""
    if len(planes) % 2:
        return Raster(planes, white)
    colour, alpha = planes[:-1], planes[-1]
    if alpha.min() == alpha.max():
        return Raster(colour, white)
    cover = alpha.clip(0) / np.float32(white or alpha.max())
    ink = Raster(colour[:, cover >= cover.max() / 2], white)
    found = find_range([ink]) if ink.is_deep and (white is None or np.ptp(ink.values)) else None
    low, high = found[:2] if found else (0, white or 1)
    greyish = float((abs((ink.values.mean(0) - low) / (high - low) - 0.5) < _GREYISH).mean())
    ground = low + (high - low) / 2 * min(1, (1 - greyish) / (1 - _MOSTLY))
    mixed = colour * cover + ground * (1 - cover)
    return Raster((mixed if colour.dtype.kind == "f" else mixed.round()).astype(colour.dtype), white, bare=colour)
