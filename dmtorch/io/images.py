"""Reads and writes images."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError
from torch import Tensor

from dmtorch._internal.checks import as_float, check_image
from dmtorch._internal.files import FilePath, check_output, write_whole
from dmtorch.io import tiff
from dmtorch.io.depth import Raster, raster_of, to_image

MAX_PIXELS = 1 << 27
WRITABLE = {".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".bmp", ".tif", ".tiff", ".webp"}
COMMON = WRITABLE | {".jpe", ".pbm", ".pnm"}
READABLE = COMMON | {".jfif", ".gif", ".apng", ".avif", ".heic", ".heif", ".hif", ".tga", ".dib", ".btf", ".tf8"}
_FORMATS = ("PNG", "JPEG", "PPM", "BMP", "TIFF", "WEBP", "GIF", "AVIF", "TGA")
_HEIF_BRANDS = b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"
_PNM_HEADER = re.compile(rb"(P[2356])" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" + rb"\s")


def read_image(path: FilePath) -> Tensor:
    """Read a PNG, JPEG, PPM, PGM, BMP, TIFF, WebP, GIF, AVIF, TGA or HEIC file, whatever its extension.

    EXIF rotation is applied and alpha is dropped. A file with several frames gives its first, with a warning.

    Returns:
        (1, C, H, W), with C = 1 if the picture is grey and 3 if not. 8-bit data is uint8; deeper data is
        float32 in [0, 1], where 1 is the largest value that the file's format can hold.

    Raises:
        ValueError: naming the file, if it is damaged, too large or not an image, or if its values have no white.
    """
    raster = read_raster(path)
    if raster.white is None:
        raise ValueError(
            f"{path}: its {raster.values.dtype} values, from {raster.values.min():g} to {raster.values.max():g}, have "
            "no standard white; save it as unsigned 8 or 16 bits or in [0, 1], or pass its array to a module with "
            "input_range. The commands find its range themselves"
        )
    return to_image(raster)


def read_raster(path: FilePath) -> Raster:
    """`read_image`, in the file's own values."""
    picture = ImageFile(path, io.BytesIO(Path(path).read_bytes()))
    if picture.count > 1:
        warnings.warn(
            f"{path}: reading only the first of its {picture.count} frames; "
            "`dmtorch batch` takes them all if it is given this file alone",
            stacklevel=3,
        )
    return picture.read(0)


def count_images(path: Path) -> int:
    """The frames in a file, or 0 if it does not begin like an image."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        return 1 if _is_heif(file.read(64)) else ImageFile(path, file).count
    return 0


class ImageFile:
    """The `count` frames of the open `file`. Whatever goes wrong is a ValueError that names `path`."""

    def __init__(self, path: FilePath, file: IO[bytes]) -> None:
        self._path, self._file, self._skipped = path, file, 0
        file.seek(0)
        self._head = file.read(64)
        file.seek(0)
        with self._explained():
            self._tiff = tiff.Tiff(file) if self._head.startswith(tiff.MAGICS) else None
            if self._tiff:
                _check_size(self._tiff.first.imagewidth, self._tiff.first.imagelength)
                self.count = self._tiff.count
            else:
                _check_size(*self._image.size)
                # An animated PNG may begin with a poster, and a phone's photograph may carry a depth or gain map.
                self._skipped = int(bool(self._image.info.get("default_image")))
                still = self._image.format in ("MPO", "HEIF")
                self.count = 1 if still else getattr(self._image, "n_frames", 1) - self._skipped

    def check_is_sequence(self) -> None:
        """Refuse frames that do not follow each other in time."""
        if self._tiff:
            with self._explained():
                self._tiff.check_is_sequence()

    def is_cut_off(self) -> bool:
        """Whether the end of the file is missing."""
        if self._tiff:
            return self._tiff.is_cut_off()
        self._file.seek(max(0, self._file.seek(0, io.SEEK_END) - 4096))
        tail, kind = self._file.read(), self._image.format
        return (kind == "GIF" and not tail.rstrip(b"\0\r\n").endswith(b";")) or (kind == "PNG" and b"IEND" not in tail)

    def read(self, number: int) -> Raster:
        """Frame `number`, counted from 0."""
        with self._explained():
            if not self._tiff:
                return self._decode(number + self._skipped if self.count > 1 or self._skipped else None)
            if self._tiff.suits_pillow():
                with suppress(UnidentifiedImageError):
                    return self._decode(self._tiff.pages[number].index)
            return self._tiff.read(number)

    @cached_property
    def _image(self) -> Any:
        if not _is_heif(self._head):
            return Image.open(self._file, formats=_FORMATS)
        try:
            from pillow_heif import HeifImagePlugin  # noqa: F401
        except ImportError:
            raise ValueError("HEIC needs another package; install it with `pip install pillow-heif`") from None
        return Image.open(self._file, formats=["HEIF"])

    def _decode(self, page: int | None) -> Raster:
        image, deep_png = self._image, self._image.format == "PNG" and self._head[24] == 16
        if page is not None:
            image.seek(page)
            if deep_png and not image.mode.startswith("I"):
                raise ValueError("animations in 16-bit colour are not supported; save the frames as a TIFF stack")
        data = b""
        if page is None and (deep_png or image.format == "PPM"):
            self._file.seek(0)
            data = self._file.read()
        if data and deep_png:
            pixels, white = decode_png16(data), 65535
        else:
            pixels, white = _deep_pnm(image, data) or _pillow_pixels(image)
        # Read last: Pillow turns a TIFF upright as it loads it, and then drops the tag.
        return raster_of(pixels, white, image.getexif().get(ExifTags.Base.Orientation, 1))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UnidentifiedImageError:
            raise ValueError(
                f"{self._path}: not a PNG, JPEG, PPM, PGM, BMP, TIFF, WebP, GIF, AVIF, TGA or HEIC image"
            ) from None
        except Exception as error:  # Decoders raise many kinds.
            raise ValueError(f"{self._path}: cannot read the image: {error}") from None


def _is_heif(head: bytes) -> bool:
    return head[4:8] == b"ftyp" and head[8:12] in _HEIF_BRANDS and b"avif" not in head


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(f"{width}x{height} pixels is above the limit of {MAX_PIXELS:,}")


def _pillow_pixels(image: Image.Image) -> tuple[np.ndarray, int]:
    if image.mode.startswith(("I", "F")):
        return np.asarray(image), 65535
    return np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGBA")), 255


def _deep_pnm(image: Image.Image, data: bytes) -> tuple[np.ndarray, int] | None:
    """The samples and the white of the PNM files that Pillow would round to 8 bits."""
    header = _PNM_HEADER.match(data)
    if not header or int(header[4]) <= 255:
        return None
    shape = image.height, image.width, 3 if header[1] in (b"P3", b"P6") else 1
    body, count = data[header.end() :], int(np.prod(shape))
    if header[1] in (b"P2", b"P3"):
        samples = np.array(re.sub(rb"#.*", b"", body).split()[:count], np.uint16)
    else:
        samples = np.frombuffer(body, ">u2", min(count, len(body) // 2))
    if len(samples) < count:
        raise ValueError("the file is truncated")
    return samples.reshape(shape), int(header[4])


def decode_png16(data: bytes) -> np.ndarray:
    """(H, W, C) uint16 of a 16-bit PNG file, whose colours Pillow would cut to 8 bits."""
    import imagecodecs

    return np.atleast_3d(imagecodecs.png_decode(data))


def write_image(path: FilePath, image: Tensor) -> None:
    """Write one image (1, C, H, W), uint8 or in [0, 1], with 8 bits a channel, in its extension's format."""
    suffix = check_output(path, WRITABLE).suffix.lower()
    check_image("image", image)
    if len(image) != 1:
        raise ValueError(f"a file holds one image, got a batch of {len(image)}")
    if image.shape[1] not in (1, 3):
        raise ValueError(f"a file holds a grey or an RGB image, with 1 or 3 channels, got {tuple(image.shape)}")
    pixels = (as_float(image.detach())[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2)
    buffer = io.BytesIO()
    Image.fromarray(pixels.cpu().numpy()).save(buffer, Image.registered_extensions()[suffix])
    write_whole(path, buffer.getvalue())
