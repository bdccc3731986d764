"""The limits on what dmtorch reads. `docs/formats.md` has them in one table."""

import json
import re
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from dmtorch._internal.files import FilePath

if TYPE_CHECKING:  # The commands parse their arguments before they import torch.
    from torch import Tensor


class Limit(NamedTuple):
    """The `most` of a `unit` that a file may hold."""

    most: int
    unit: str

    def check(self, count: int, name: FilePath | None = None) -> None:
        """Refuse a larger `count` in the file `name`. Without a name, the caller adds it to the message."""
        if count > self.most:
            cause = f"{count:,} {self.unit} is above the limit of {self.most:,}"
            raise ValueError(cause if name is None else f"{name}: {cause}")


PIXELS = Limit(1 << 27, "pixels")  # Of a picture, a frame or a flow.
FRAMES = Limit(10_000_000, "frames")
LINES = Limit(5_000_000, "lines")
COLUMNS = Limit(4096, "columns")
TABLE_BYTES = Limit(1 << 29, "bytes")
PRESET_BYTES = Limit(1 << 18, "bytes")
RECORD_BYTES = Limit(1 << 20, "bytes")
NESTING = Limit(16, "levels of nesting")
LONGEST_FLOW = 1e9

# Strings may lack their end, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*\'?|#.*')


def known_pixels(flow: "Tensor") -> "Tensor":
    """(..., 1, H, W) bool for a `flow` (..., 2, H, W). NaN, infinity and values beyond 1e9 mark an unknown pixel."""
    return (flow.float().abs() <= LONGEST_FLOW).all(-3, keepdim=True)


def read_limited(path: FilePath, limit: Limit) -> bytes:
    """The bytes of a file, unless they are more than `limit`."""
    limit.check(Path(path).stat().st_size, path)
    with Path(path).open("rb") as file:
        return read_stream(file, path, limit)


def read_stream(file: BinaryIO, name: FilePath, limit: Limit) -> bytes:
    """`read_limited` for what may have no end, such as a pipe."""
    data = bytearray()
    while piece := file.read(1 << 20):
        data += piece
        limit.check(len(data), name)
    return bytes(data)


def check_nesting(text: str, name: FilePath) -> None:
    """Refuse JSON or TOML whose brackets or dotted keys go deeper than their parsers can follow cheaply."""
    bare = _STRING_OR_COMMENT.sub("", text)
    brackets = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    dots = (key.count(".") for key in re.split(r"[=,\n]", bare))
    NESTING.check(max(*brackets, *dots, 0), name)


def read_json(path: FilePath, limit: Limit = RECORD_BYTES) -> Any:
    """A record within the limits, or None if the file holds no JSON, as after a power cut."""
    text = read_limited(path, limit).decode("utf-8-sig", "replace")
    check_nesting(text, path)
    try:
        return json.loads(text)
    except ValueError:
        return None
