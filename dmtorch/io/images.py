"""Reads and writes images."""

import io
import re
import warnings
from contextlib import suppress
from pathlib import Path

import kornia_rs
import numpy as np
import torch
from PIL import ExifTags, Image, UnidentifiedImageError
from torch import Tensor

from dmtorch._internal.checks import as_float, check_image
from dmtorch._internal.files import FilePath, check_output, write_whole
from dmtorch.io.tiff import decode_tiff16, is_tiff16

MAX_PIXELS = 1 << 27
READABLE = {".png", ".jpg", ".jpeg", ".jpe", ".ppm", ".pgm", ".pbm", ".pnm", ".bmp", ".tif", ".tiff", ".webp"}
WRITABLE = {".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".bmp", ".tif", ".tiff", ".webp"}
_FORMATS = ("PNG", "JPEG", "PPM", "BMP", "TIFF", "WEBP")
_PNG_EXTRAS = b"eXIf", b"tRNS", b"acTL", b"Raw profile type", b"tiff:Orientation"
_PNM_HEADER = re.compile(rb"(P[2356])" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" + rb"\s")


def read_image(path: FilePath) -> Tensor:
    """Read a PNG, JPEG, PPM, PGM, BMP, TIFF or WebP file, whatever its extension.

    EXIF rotation is applied and alpha is dropped.

    Returns:
        (1, C, H, W), with C = 1 if the picture is grey and 3 if not. 8-bit data is uint8; deeper data is
        float32 in [0, 1].

    Raises:
        ValueError: naming the file, if it is damaged, too large or not an image.
    """
    data = Path(path).read_bytes()
    try:
        with warnings.catch_warnings(action="ignore"):  # Pillow warns of odd metadata, and of sizes refused below.
            pixels = _decode(data)
    except UnidentifiedImageError:
        raise ValueError(f"{path}: not a PNG, JPEG, PPM, PGM, BMP, TIFF or WebP image") from None
    except Exception as error:  # Decoders raise many kinds.
        raise ValueError(f"{path}: cannot read the image: {error}") from None
    planes = pixels.transpose(2, 0, 1).copy()
    return torch.from_numpy(planes[:1].copy() if (planes[1:] == planes[0]).all() else planes)[None]


def _decode(data: bytes) -> np.ndarray:
    """(H, W, 1 or 3), upright."""
    with Image.open(io.BytesIO(data), formats=_FORMATS) as image:
        if image.width * image.height > MAX_PIXELS:
            raise ValueError(f"{image.width}x{image.height} pixels is above the limit of {MAX_PIXELS:,}")
        if (pixels := _plain_png(image, data)) is not None:
            return np.atleast_3d(pixels)
        if is_tiff16(image):
            samples = _scaled(decode_tiff16(image, data), 65535)
            return (1 - samples[..., :3]) * (1 - samples[..., 3:]) if image.mode == "CMYK" else samples[..., :3]
        pixels = _deep_pixels(image, data)
        if pixels is None:
            pixels = _pillow_pixels(image)
        # Read last: Pillow turns a TIFF upright as it loads it, and then drops the tag.
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    pixels = np.atleast_3d(pixels)
    pixels = pixels[..., : 3 if pixels.shape[2] >= 3 else 1]
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _pillow_pixels(image: Image.Image) -> np.ndarray:
    if not image.mode.startswith(("I", "F")):
        return np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGBA"))
    if image.format == "TIFF" and image.mode == "I":
        raise ValueError("signed and 32-bit integers have no standard white; save it with 8 or 16 bits, unsigned")
    pixels, top = np.asarray(image), 1 if image.mode == "F" else 65535
    if not 0 <= pixels.min() <= pixels.max() <= top:
        raise ValueError(f"its values must lie in [0, {top}], got {pixels.min():g} to {pixels.max():g}")
    return _scaled(pixels, top)


def _deep_pixels(image: Image.Image, data: bytes) -> np.ndarray | None:
    """The PNM and PNG files that Pillow would round to 8 bits."""
    header = _PNM_HEADER.match(data) if image.format == "PPM" else None
    if header and int(header[4]) > 255:
        shape = image.height, image.width, 3 if header[1] in (b"P3", b"P6") else 1
        body, count = data[header.end() :], int(np.prod(shape))
        if header[1] in (b"P2", b"P3"):
            samples = np.array(re.sub(rb"#.*", b"", body).split()[:count], np.uint16)
        else:
            samples = np.frombuffer(body, ">u2", min(count, len(body) // 2))
        if len(samples) < count:
            raise ValueError("the file is truncated")
        return _scaled(samples.reshape(shape), int(header[4]))
    if image.format == "PNG" and data[24] == 16:
        return _scaled(decode_png16(image, data), 65535)
    return None


def _plain_png(image: Image.Image, data: bytes) -> np.ndarray | None:
    """The commonest frames, by a decoder three times as fast as Pillow's. Pillow explains what that one refuses."""
    if image.format == "PNG" and data[24:26] in (b"\x08\x00", b"\x08\x02") and not any(x in data for x in _PNG_EXTRAS):
        with suppress(Exception):
            mode = "rgb" if image.mode == "RGB" else "mono"
            return np.asarray(kornia_rs.io.decode_image_png_u8(data, (image.height, image.width), mode))
    return None


def decode_png16(image: Image.Image, data: bytes) -> np.ndarray:
    """(H, W, C) uint16 of the 16-bit PNG `data`, which Pillow has opened as `image`."""
    mode = {0: "mono", 2: "rgb", 6: "rgba"}.get(data[25])
    if mode is not None:
        return np.asarray(kornia_rs.io.decode_image_png_u16(data, (image.height, image.width), mode))
    # Grey with alpha: have Pillow hand over its four bytes as they are.
    image.tile = [tile._replace(args="RGBA") for tile in image.tile]  # type: ignore[attr-defined]
    return np.asarray(image).view(">u2")


def _scaled(samples: np.ndarray, top: int) -> np.ndarray:
    return samples.astype(np.float32) / np.float32(top)


def write_image(path: FilePath, image: Tensor) -> None:
    """Write one image (1, C, H, W), uint8 or in [0, 1], with 8 bits a channel, in its extension's format."""
    suffix = check_output(path, WRITABLE).suffix.lower()
    check_image("image", image)
    if len(image) != 1:
        raise ValueError(f"a file holds one image, got a batch of {len(image)}")
    pixels = (as_float(image.detach())[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2)
    buffer = io.BytesIO()
    Image.fromarray(pixels.cpu().numpy()).save(buffer, Image.registered_extensions()[suffix])
    write_whole(path, buffer.getvalue())
