"""Reads every bit of the 16-bit colour TIFF files that Pillow would cut to 8."""

import io
import sys
from typing import Any

import numpy as np
from PIL import Image
from PIL.ExifTags import Base as Tag
from PIL.TiffImagePlugin import ImageFileDirectory_v2

_SHARED_BY_PLANES = (
    *(Tag.ImageWidth, Tag.ImageLength, Tag.Orientation),
    *(Tag.Compression, Tag.Predictor, Tag.FillOrder),
    *(Tag.RowsPerStrip, Tag.TileWidth, Tag.TileLength),
)


def is_tiff16(image: Any) -> bool:
    """Whether Pillow's `image` is a TIFF of three or four 16-bit channels."""
    return image.format == "TIFF" and image.tag_v2.get(Tag.BitsPerSample) in ((16,) * 3, (16,) * 4)


def decode_tiff16(image: Any, data: bytes) -> np.ndarray:
    """(H, W, C) uint16, upright, of the file `data`, which Pillow has opened as `image`."""
    tags = image.tag_v2
    if tags.get(Tag.PlanarConfiguration) == 2:
        return np.stack([_plane(tags, data, channel) for channel in range(len(tags[Tag.BitsPerSample]))], axis=2)
    # Pillow keeps high bytes, so a pass in the other byte order gets the low ones.
    little = sys.byteorder == "little" if image.tile[0].codec_name == "libtiff" else data.startswith(b"II")
    halves = []
    for end in "LB" if little else "BL":
        copy: Any = Image.open(io.BytesIO(data))
        modes = [f"{tile.args[0].partition(';')[0].upper()};16{end}" for tile in copy.tile]
        copy.tile = [tile._replace(args=(mode, *tile.args[1:])) for tile, mode in zip(copy.tile, modes, strict=True)]
        halves.append(np.asarray(copy).astype(np.uint16))
    return halves[0] << 8 | halves[1]


def _plane(tags: ImageFileDirectory_v2, data: bytes, channel: int) -> np.ndarray:
    """(H, W) of a channel that is stored apart. Pillow reads grey in full, so this puts a grey header before `data`."""
    grey = ImageFileDirectory_v2(prefix=data[:2])
    grey.update({tag: tags[tag] for tag in _SHARED_BY_PLANES if tag in tags})
    grey.update({Tag.BitsPerSample: 16, Tag.PhotometricInterpretation: 1})
    tiled = Tag.TileOffsets in tags
    for tag in (Tag.TileOffsets, Tag.TileByteCounts) if tiled else (Tag.StripOffsets, Tag.StripByteCounts):
        count = len(tags[tag]) // len(tags[Tag.BitsPerSample])
        grey[tag] = tags[tag][channel * count : (channel + 1) * count]
    if tiled:  # Pillow moves the offsets of strips past the header, but not those of tiles.
        start = grey.save(io.BytesIO())
        grey[Tag.TileOffsets] = tuple(start + offset for offset in grey[Tag.TileOffsets])
    file = io.BytesIO()
    grey.save(file)
    file.write(data)
    return np.asarray(Image.open(file), np.uint16)
