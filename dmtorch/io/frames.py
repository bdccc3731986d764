"""One frame of a sequence: an image file, a page of a stack, or a frame of a video."""

import hashlib
import re
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmtorch.io.depth import Raster, find_range, to_images
from dmtorch.io.folders import frame_name
from dmtorch.io.images import read_raster
from dmtorch.io.video import former_rasters, video_raster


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
        numbers = re.findall(r"\d+", frame_name(path))
        return cls(frame_name(path), int(numbers[-1]) if numbers else place + 1, pair, folder)

    @classmethod
    def of_place(cls, place: int) -> "Label":
        return cls(f"{place:06d}", place + 1, place)


class Frame:
    """An image file, which is read only when needed, and then only once."""

    def __init__(self, path: Path, label: Label) -> None:
        self.path, self.label = path, label

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def raster(self) -> Raster:
        return read_raster(self.path)

    @cached_property
    def digest(self) -> str:
        """Tells whether the frame has changed."""
        return hashlib.sha256(self.path.read_bytes()).hexdigest()

    def former_digests(self) -> set[str]:
        """Those that earlier versions may have recorded for this frame, having misread it."""
        return set()


class Page(Frame):
    """A frame of a stack. `decoded` is its raster, or the error that reading it gave."""

    def __init__(self, path: Path, place: int, decoded: Any) -> None:
        super().__init__(path, Label.of_place(place))
        self._decoded = decoded

    def __str__(self) -> str:
        return f"{self.path}, frame {self.label.name}"

    @cached_property
    def raster(self) -> Raster:
        if isinstance(self._decoded, Exception):
            cause = str(self._decoded).removeprefix(f"{self.path}: ")
            raise ValueError(f"{self.path}: cannot decode frame {self.label.name}: {cause}")
        return self._decoded

    @cached_property
    def digest(self) -> str:
        return _digest(self.raster)


class VideoFrame(Page):
    """A frame of a video. `decoded` is PyAV's."""

    @cached_property
    def raster(self) -> Raster:
        return video_raster(self._decoded)

    @cached_property
    def digest(self) -> str:
        """Of the frame as 8-bit RGB, which is what stored records hold, unless that loses the picture."""
        fits_a_byte = self.raster.is_deep and find_range([self.raster]) is None
        return _digest(video_raster(self._decoded, deep=False) if fits_a_byte else self.raster)

    def former_digests(self) -> set[str]:
        return set(map(_digest, former_rasters(self._decoded)))


def misread_by_0_1_0(frames: tuple[Frame, Frame]) -> bool:
    """That version took all deep data, even that of a 12-bit TIFF file, to span 16 bits."""
    if any(frame.path.suffix.lower() in (".tif", ".tiff") and frame.raster.white == 4095 for frame in frames):
        return True
    return to_images([frame.raster for frame in frames])[1] is not None


def _digest(raster: Raster) -> str:
    values = raster.values
    return hashlib.sha256(np.ascontiguousarray(np.broadcast_to(values, (3, *values.shape[1:]))).data).hexdigest()
