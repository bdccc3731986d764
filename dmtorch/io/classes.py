"""Maps of classes as image files, whose values or colours must survive exactly."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from dmtorch._internal.files import FilePath, write_whole
from dmtorch.io.images import ImageFile

_MOST = 256


class ClassMap(NamedTuple):
    """`indices` (1, 1, H, W) into the `values` (K,) or colours (K, C) of a file, and its `palette` if it has one."""

    indices: Tensor
    values: np.ndarray
    palette: list[int] | None

    @classmethod
    def read(cls, path: FilePath, size: tuple[int, int]) -> "ClassMap":
        """Each value, palette index or colour is a class. `size` is the height and the width of the frames."""
        with Path(path).open("rb") as file:
            mask = ImageFile(path, file if file.seekable() else io.BytesIO(file.read()))
            if (found := mask.header.size) != size:
                raise ValueError(f"{path}: is {found[1]}x{found[0]}, but the frames are {size[1]}x{size[0]}")
            with mask.explained():
                kind, palette = mask.pillow.format, mask.pillow.getpalette() if mask.pillow.mode == "P" else None
                pixels = np.array(ImageOps.exif_transpose(mask.pillow))
        # Colours are sorted as numbers, which is many times as fast as by rows.
        keys = pixels if pixels.ndim == 2 else pixels @ 256 ** np.arange(pixels.shape[2], dtype=np.int64)[::-1]
        _, firsts, indices = np.unique(keys, return_index=True, return_inverse=True)
        values = pixels.reshape(-1, *pixels.shape[2:])[firsts]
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
