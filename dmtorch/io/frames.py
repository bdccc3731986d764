"""One frame of a clip: an image file, a page of a stack, or a frame of a video."""

import hashlib
import re
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from dmtorch.io.depth import Range, Raster, find_range
from dmtorch.io.folders import frame_name
from dmtorch.io.images import read_header, read_raster
from dmtorch.io.video import video_raster


class Label(NamedTuple):
    """What a frame is called.

    Attributes:
        name: a file's, without its extension, or else the frame's place in six digits.
        number: the last number in a file's name, or else the frame's place, counted from 1.
        pair: the number of the pair that starts at this frame, counted from 0.
        folder: tells several sequences apart, and is empty if there is one.
    """

    name: str
    number: int
    pair: int
    folder: str = ""

    @classmethod
    def of_file(cls, path: Path, place: int, pair: int, folder: str = "") -> "Label":
        numbers = re.findall(r"\d+", name := frame_name(path))
        return cls(name, int(numbers[-1]) if numbers else place + 1, pair, folder)

    @classmethod
    def of_place(cls, place: int, pair: int, folder: str = "") -> "Label":
        return cls(f"{place:06d}", place + 1, pair, folder)


class _Clip(Protocol):
    path: Path

    def image(self, raster: Raster) -> Tensor: ...

    def range_of(self, raster: Raster) -> Range | None: ...


class Frame:
    """An image file, which is read only when needed, and then only once.

    Attributes:
        time: the seconds since the clip's first frame, if the clip has times and is read from its start.
    """

    time: float | None = None

    def __init__(self, clip: _Clip, path: Path, label: Label) -> None:
        self._clip, self.path, self.label = clip, path, label

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def raster(self) -> Raster:
        return read_raster(self.path)

    @property
    def image(self) -> Tensor:
        """(1, C, H, W), uint8 or in [0, 1], in the range and with the channels of its clip."""
        return self._clip.image(self.raster)

    @property
    def range(self) -> list[float] | None:
        """The values that `image` shows as black and white, unless they are those of the file's format."""
        found = self._clip.range_of(self.raster)
        return None if found is None else [found.low, found.high]

    @cached_property
    def digest(self) -> str:
        """Tells whether the frame has changed. A composited one counts by its pixels, as a page of a stack does."""
        if (header := read_header(self.path)) and header.has_alpha and self.raster.bare is not None:
            return digest_of(self.raster.values)
        return hashlib.sha256(self.path.read_bytes()).hexdigest()


class Page(Frame):
    """A frame of a stack. `decoded` is its raster, or the error that reading it gave."""

    def __init__(self, clip: _Clip, label: Label, decoded: Any, time: float | None = None) -> None:
        super().__init__(clip, clip.path, label)
        self.decoded, self.time = decoded, time

    def __str__(self) -> str:
        return f"{self.path}, frame {self.label.name}"

    @cached_property
    def raster(self) -> Raster:
        if isinstance(self.decoded, Exception):
            cause = str(self.decoded).removeprefix(f"{self.path}: ")
            raise ValueError(f"{self.path}: cannot decode frame {self.label.name}: {cause}")
        return self.decoded

    @cached_property
    def digest(self) -> str:
        return digest_of(self.raster.values)


class VideoFrame(Page):
    """A frame of a video. `decoded` is PyAV's."""

    @cached_property
    def raster(self) -> Raster:
        return video_raster(self.decoded)

    @cached_property
    def digest(self) -> str:
        """Of the frame as 8-bit RGB, which is what stored records hold, unless that loses the picture."""
        fits_a_byte = self.raster.is_deep and find_range([self.raster]) is None
        return digest_of((video_raster(self.decoded, deep=False) if fits_a_byte else self.raster).values)


def digest_of(values: np.ndarray) -> str:
    """The SHA-256 of `values` (C, H, W) as three planes."""
    return hashlib.sha256(np.ascontiguousarray(np.broadcast_to(values, (3, *values.shape[1:]))).data).hexdigest()
