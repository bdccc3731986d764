"""The kinds of file that commands write. A command replaces a file only with another of the same kind."""

import io
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import NamedTuple

from PIL import ExifTags, Image
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch._internal.files import FilePath, write_whole
from dmtorch.io.flow import SUFFIXES, is_flow_file
from dmtorch.io.images import WRITABLE

_END = 1 << 12  # Bytes at either end of a file that tell its kind.


class Kind(NamedTuple):
    """What a result is called, the extensions that it may have if not any, and the test of an existing file."""

    name: str
    suffixes: Collection[str] | None
    holds: Callable[[Path], bool]

    def check_replaces(self, path: FilePath) -> None:
        """Refuse a `path` at which something else would be lost."""
        file = Path(path)
        is_redirection = file.parts[:2] == ("/", "dev") and file.is_symlink()
        if file.is_file() and file.stat().st_size and not is_redirection and not self.holds(file):
            raise FileExistsError(f"{path}: exists, and is no {self.name}; choose another name, or delete the file")


def _begins_with(pattern: bytes, path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(pattern, file.read(_END)))


def _is_signed(signature: bytes, path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_END)
        file.seek(max(0, file.seek(0, io.SEEK_END) - _END))
        return signature in head + file.read()


_PICTURE, _CONFIDENCE = b"dmtorch: picture", b"dmtorch: confidence"
FLOW = Kind("flow file", SUFFIXES, is_flow_file)
MATCHES = Kind("match file", None, partial(_begins_with, rb"(?:[-+.\de]+ ){5}\d+\r?\n"))
REPORT = Kind("report of `dmtorch eval`", None, partial(_begins_with, rb'\{\s*"format": \d+,[^{]*"datasets": \{'))
PICTURE = Kind("picture that dmtorch has drawn", WRITABLE, partial(_is_signed, _PICTURE))
CONFIDENCE = Kind("confidence that dmtorch has written", WRITABLE, partial(_is_signed, _CONFIDENCE))


def write_picture(path: FilePath, image: Tensor, kind: Kind = PICTURE) -> None:
    """`write_image`, with a signature in the metadata, since no pixel tells a result from a user's frame."""
    signature, exif, buffer = _CONFIDENCE if kind is CONFIDENCE else _PICTURE, Image.Exif(), io.BytesIO()
    exif[ExifTags.Base.Software] = signature.decode()
    pixels = (255 * as_float(image.detach())[0].clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2)
    form = Image.registered_extensions()[Path(path).suffix.lower()]
    Image.fromarray(pixels.cpu().numpy()).save(buffer, form, exif=exif)
    data = buffer.getvalue()
    if form == "PPM":  # It has no metadata but comments.
        data = data.replace(b"\n", b"\n# " + signature + b"\n", 1)
    write_whole(path, data + signature if form == "BMP" else data)
