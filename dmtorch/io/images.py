"""Reads and writes images."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError
from torch import Tensor

from dmtorch._internal import limits
from dmtorch._internal.checks import as_float, check_image
from dmtorch._internal.files import FilePath, check_output, write_whole
from dmtorch.io import tiff
from dmtorch.io.depth import Raster, to_image
from dmtorch.io.rasters import raster_of

WRITABLE = {".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".bmp", ".tif", ".tiff", ".webp"}
COMMON = WRITABLE | {".jpe", ".pbm", ".pnm"}
READABLE = COMMON | {".jfif", ".gif", ".apng", ".avif", ".heic", ".heif", ".hif", ".tga", ".dib", ".btf", ".tf8"}
_FORMATS = ("PNG", "JPEG", "PPM", "BMP", "TIFF", "WEBP", "GIF", "AVIF", "TGA")
_HEIF_BRANDS = b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"
_PNM_HEADER = re.compile(rb"(P[2356])" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" + rb"\s")


def read_image(path: FilePath) -> Tensor:
    """Read a PNG, JPEG, PPM, PGM, BMP, TIFF, WebP, GIF, AVIF, TGA or HEIC file, whatever its extension.

    EXIF rotation is applied, and a picture whose alpha varies is put on a plain ground that shows its ink. A file with
    several frames gives its first, with a warning.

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
    with Path(path).open("rb") as file:
        picture = ImageFile(path, file if file.seekable() else io.BytesIO(file.read()))
        if picture.count > 1:
            warnings.warn(
                f"{path}: reading only the first of its {picture.count} frames; `dmtorch batch` takes them all",
                stacklevel=3,
            )
        return picture.read(0)


class Header(NamedTuple):
    """What a file tells without being decoded. `size` is its upright height and width, and `mode` Pillow's."""

    frames: int
    size: tuple[int, int]
    mode: str
    has_alpha: bool

    @property
    def has_colour(self) -> bool:
        """Whether it can have any."""
        return not self.mode.startswith(("1", "L", "I", "F")) or self.mode == "LAB"


def read_header(path: Path) -> Header | None:
    """None if the file does not begin like an image that can be read."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        return ImageFile(path, file).header
    return None


class ImageFile:
    """The `count` frames of the open `file`. Whatever goes wrong is a ValueError that names `path`.

    A TIFF file has an `index` of its pages, which saves looking for them when it is opened again.
    """

    def __init__(self, path: FilePath, file: IO[bytes], index: tiff.Index | None = None) -> None:
        self._path, self._file, self._skipped, self._claimed = path, file, 0, 0
        file.seek(0)
        self._head = file.read(64)
        file.seek(0)
        with self.explained():
            self._tiff = tiff.Tiff(file, index) if self._head.startswith(tiff.MAGICS) else None
            self.index = self._tiff.index if self._tiff else None
            self.count = self.index.frames if self.index else self._count_frames()

    @property
    def header(self) -> Header:
        with self.explained():
            if self._tiff:
                size, mode, has_alpha, orientation = self._tiff.described()
            else:
                image = self.pillow
                size, mode, has_alpha = image.size[::-1], image.mode, image.has_transparency_data
                orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)  # PNG would decode.
            return Header(self.count, (size[1], size[0]) if orientation in (5, 6, 7, 8) else size, mode, has_alpha)

    def check_is_sequence(self) -> None:
        """Refuse frames that do not follow each other in time."""
        if self._tiff:
            with self.explained():
                self._tiff.check_is_sequence()

    def is_cut_off(self) -> bool:
        """Whether the end of the file is missing."""
        if self.index:
            return self.index.is_cut_off
        self._file.seek(max(0, self._file.seek(0, io.SEEK_END) - 4096))
        tail, kind = self._file.read(), self.pillow.format
        if kind == "PNG":
            return b"IEND" not in tail or self.count < self._claimed
        return kind == "GIF" and not tail.rstrip(b"\0\r\n").endswith(b";")

    def read(self, number: int) -> Raster:
        """Frame `number`, counted from 0."""
        with self.explained():
            if not self._tiff:
                return self._decode(number + self._skipped if self.count > 1 or self._skipped else None)
            if (page := self._tiff.page_for_pillow(number)) is not None:
                with suppress(UnidentifiedImageError):
                    return self._decode(page)
            return self._tiff.read(number)

    @property
    def duration(self) -> float | None:
        """The seconds for which an animation shows the frame that was read last. Players take 0 for a tenth."""
        given = None if self._tiff else self.pillow.info.get("duration")
        return None if given is None else (given or 100) / 1000

    @cached_property
    def pillow(self) -> Any:
        """Pillow's image, not yet decoded."""
        if not _is_heif(self._head):
            return Image.open(self._file, formats=_FORMATS)
        try:
            from pillow_heif import HeifImagePlugin  # noqa: F401
        except ImportError:
            raise ValueError("HEIC needs another package; install it with `pip install pillow-heif`") from None
        return Image.open(self._file, formats=["HEIF"])

    def _count_frames(self) -> int:
        image = self.pillow
        limits.PIXELS.check(image.width * image.height)
        # An animated PNG may begin with a poster, and a phone's photograph may carry a depth or gain map.
        self._skipped = int(bool(image.info.get("default_image")))
        self._claimed = 1 if image.format in ("MPO", "HEIF") else getattr(image, "n_frames", 1) - self._skipped
        limits.FRAMES.check(self._claimed)
        is_apng = image.format == "PNG" and self._claimed > 1
        return min(self._claimed, _apng_frames(self._file)) if is_apng else self._claimed

    def _decode(self, page: int | None) -> Raster:
        image, deep_png = self.pillow, self.pillow.format == "PNG" and self._head[24] == 16
        if page is not None:
            image.seek(page)
            limits.PIXELS.check(image.width * image.height)  # A frame of a GIF file can widen the picture.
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
    def explained(self) -> Iterator[None]:
        try:
            yield
        except UnidentifiedImageError:
            raise ValueError(
                f"{self._path}: not a PNG, JPEG, PPM, PGM, BMP, TIFF, WebP, GIF, AVIF, TGA or HEIC image"
            ) from None
        except Image.DecompressionBombError as error:  # Pillow's own limit is higher, unless the user has lowered it.
            limits.PIXELS.check(int(re.findall(r"\d+", str(error))[0]), self._path)
            raise ValueError(f"{self._path}: {error}") from None
        except Exception as error:  # Decoders raise many kinds.
            raise ValueError(f"{self._path}: cannot read the image: {error}") from None


def _is_heif(head: bytes) -> bool:
    return head[4:8] == b"ftyp" and head[8:12] in _HEIF_BRANDS and b"avif" not in head


def _apng_frames(file: IO[bytes]) -> int:
    """Those that begin in the file, whatever its header claims."""
    position, count = 8, 0
    while len(head := file.read(8) if file.seek(position) else b"") == 8:
        position, count = position + 12 + int.from_bytes(head[:4]), count + (head[4:] == b"fcTL")
    return max(1, count)


def _pillow_pixels(image: Image.Image) -> tuple[np.ndarray, int]:
    if image.mode.startswith(("I", "F")):
        return np.asarray(image), 65535
    return np.asarray(
        image if image.mode in ("L", "RGB") and not image.has_transparency_data else image.convert("RGBA")
    ), 255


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
