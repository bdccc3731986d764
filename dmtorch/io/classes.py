"""Maps of classes as image files, whose values or colours must survive exactly."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from dmtorch._internal.files import FilePath, write_whole

_MOST = 256


class ClassMap(NamedTuple):
    """`indices` (1, 1, H, W) into the `values` (K,) or colours (K, C) of a file, and its `palette` if it has one."""

    indices: Tensor
    values: np.ndarray
    palette: list[int] | None

    @classmethod
    def read(cls, path: FilePath) -> "ClassMap":
        """Each value, palette index or colour is a class."""
        try:
            with Image.open(path) as image:
                kind, palette = image.format, image.getpalette() if image.mode == "P" else None
                pixels = np.array(ImageOps.exif_transpose(image))
        except (UnidentifiedImageError, SyntaxError):
            raise ValueError(f"{path}: is not an image that can hold a mask; use a PNG file") from None
        values, indices = np.unique(pixels.reshape(-1, *pixels.shape[2:]), axis=0, return_inverse=True)
        if len(values) > _MOST or (kind == "JPEG" and len(values) > 2):
            cause = "JPEG has blurred its classes" if kind == "JPEG" else f"a mask has at most {_MOST}"
            raise ValueError(f"{path}: holds {len(values):,} different values; {cause}, so use a PNG of flat regions")
        if len(values) < 2:
            raise ValueError(f"{path}: marks no region, since all its pixels are equal")
        if values.dtype.itemsize > 2:
            if values.min() < 0 or values.max() > 65535 or (values % 1).any():
                raise ValueError(f"{path}: a mask's values must be whole numbers from 0 to 65535")
            values = values.astype(np.uint16)
        return cls(torch.from_numpy(indices.reshape(1, 1, *pixels.shape[:2])), values, palette)

    def write(self, path: FilePath, indices: Tensor) -> None:
        """Write other `indices` (1, 1, H, W) as a PNG file of the same kind."""
        image, data = Image.fromarray(self.values[indices[0, 0].cpu().numpy()]), io.BytesIO()
        if self.palette:
            image.putpalette(self.palette)
        image.save(data, "PNG")
        write_whole(path, data.getvalue())
