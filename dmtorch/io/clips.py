"""The kinds of clip: image files, a stack and a video. All frames of a clip share a range and their channels."""

import math
import warnings
from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from io import BytesIO
from itertools import chain, groupby, islice, pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np
from torch import Tensor

from dmtorch.io.depth import Range, Raster, Scaling, find_ranges, spans_its_format, to_image
from dmtorch.io.frames import Frame, Label, Page, VideoFrame
from dmtorch.io.images import ImageFile, read_header
from dmtorch.io.seeking import RECENT, Seeker, kept_open
from dmtorch.io.video import Decoded, Video


class Clip(ABC):
    """Frames that follow each other, from `path` on. A gap or a change of size ends a run of them.

    Attributes:
        count: the frames, as far as that is known without decoding.
        is_cut_off: whether the end of its file is missing.
    """

    is_cut_off = False

    def __init__(self, path: Path, count: int, pair: int, folder: str, scaling: Scaling) -> None:
        """`pair` and `folder` are those of the first frame's label."""
        self.path, self.count, self._pair, self._folder, self._scaling = path, count, pair, folder, scaling

    @abstractmethod
    def runs(self, faults: list[str]) -> Iterator[Iterable[Frame]]:
        """Read from the start, and add to `faults` what is wrong. Each run must be used up before the next."""

    @abstractmethod
    def frame(self, place: int) -> Frame:
        """A frame of a pair in `starts`."""

    def label(self, place: int) -> Label:
        return Label.of_place(place, self._pair + place, self._folder)

    def starts(self, step: int, faults: list[str]) -> np.ndarray:
        """The places of the frames that have another `step` later in their run."""
        return np.arange(self.count - step)

    def image(self, raster: Raster) -> Tensor:
        """(1, C, H, W) of one of the clip's rasters, in memory of its own."""
        image = to_image(raster, self.range_of(raster))
        return image.repeat(1, 3 if image.shape[1] == 1 and self._has_colour else 1, 1, 1)

    def range_of(self, raster: Raster) -> Range | None:
        """Black and white, unless they are those of the raster's format. Finding them reads the clip, once."""
        if self._scaling.given or not raster.is_deep:
            return self._scaling.given_for(raster)
        return self._ranges.get(raster.white)

    def settle(self) -> None:
        """Find now what the frames share, so that no worker has to read the whole clip for it."""
        for raster in islice(_readable(self._frames()), 1):
            self.image(raster)

    @cached_property
    def _ranges(self) -> dict[int | None, Range | None]:
        ranges = find_ranges(self._rasters_for_range())
        self._scaling.announce(self.path, next(filter(None, ranges.values()), None))
        return ranges

    @cached_property
    def _has_colour(self) -> bool:
        return any(len(raster.values) == 3 for raster in _readable(self._frames_stored_in_colour()))

    def _rasters_for_range(self) -> Iterable[Raster]:
        return _readable(self._frames())

    def _frames_stored_in_colour(self) -> Iterable[Frame]:
        return self._frames()

    def _frames(self) -> Iterator[Frame]:
        return chain.from_iterable(self.runs([]))


class Files(Clip):
    """Image files. The first has the given `place` in its folder."""

    def __init__(self, paths: list[Path], place: int, pair: int, folder: str, scaling: Scaling) -> None:
        super().__init__(paths[0], len(paths), pair, folder, scaling)
        self._paths, self._place = paths, place

    def runs(self, faults: list[str]) -> Iterator[Iterable[Frame]]:
        yield map(self.frame, range(self.count))

    def frame(self, place: int) -> Frame:
        return Frame(self, self._paths[place], self.label(place))

    def label(self, place: int) -> Label:
        return Label.of_file(self._paths[place], self._place + place, self._pair + place, self._folder)

    def _frames_stored_in_colour(self) -> Iterable[Frame]:
        return (frame for frame in self._frames() if (header := read_header(frame.path)) and header.has_colour)


class Stack(Clip):
    """The pages of a TIFF file, or an animation."""

    def __init__(self, path: Path, pair: int, folder: str, scaling: Scaling, *, any_size: bool) -> None:
        with path.open("rb") as file:
            stack = ImageFile(path, file)
            stack.check_is_sequence()
            self.is_cut_off, self._index, self._header = stack.is_cut_off(), stack.index, stack.header
        super().__init__(path, stack.count, pair, folder, scaling)
        sizes = [] if any_size or self._index is None else self._index.sizes
        self._changes = [place for place, (old, new) in enumerate(pairwise(sizes), 1) if old != new]
        for place in self._changes[:1]:
            note_change_of_size(f"{path}, frame {place:06d}")

    def runs(self, faults: list[str]) -> Iterator[Iterable[Frame]]:
        return (
            run for _, run in groupby(self._pages(faults), lambda page: bisect(self._changes, page.label.number - 1))
        )

    def starts(self, step: int, faults: list[str]) -> np.ndarray:
        places = np.arange(sum(1 for _ in self._pages(faults)) if self.is_cut_off else self.count)
        return _paired(places, np.searchsorted(self._changes, places, "right"), step)

    def frame(self, place: int) -> Frame:
        if self._index is None:  # Each frame of an animation is drawn over the last, so reading on is cheapest.
            return Page(self, self.label(place), kept_open(self, lambda: _Animation(self.path)).read(place))
        with self.path.open("rb") as file:
            return Page(self, self.label(place), ImageFile(self.path, file, self._index).read(place))

    def _frames_stored_in_colour(self) -> Iterable[Frame]:
        return self._frames() if self._header.has_colour else ()

    def _pages(self, faults: list[str]) -> Iterator[Frame]:
        whole, time = 0, 0.0
        with self.path.open("rb") as file:
            stack = ImageFile(self.path, file, self._index)
            for place in range(self.count):
                try:
                    page = Page(self, self.label(place), stack.read(place))
                    if stack.duration is not None:
                        page.time, time = time, time + stack.duration
                except ValueError as error:
                    if self.is_cut_off:
                        break
                    page = Page(self, self.label(place), error)
                whole += 1
                yield page
        if self.is_cut_off:
            faults.append(f"{self.path}: the file is cut off after {whole} frames")


class _Animation:
    """An open animation, and its last few frames."""

    def __init__(self, path: Path) -> None:
        self._path, self._data, self._place = path, path.read_bytes(), math.inf
        self._recent: dict[int, Raster] = {}

    def read(self, place: int) -> Raster:
        if place not in self._recent:
            if place < self._place:  # Pillow cannot always rewind an animated PNG.
                self._file = ImageFile(self._path, BytesIO(self._data))
            self._place = place
            self._recent = dict([*self._recent.items(), (place, self._file.read(place))][-RECENT:])
        return self._recent[place]


class Film(Clip):
    """A video."""

    def __init__(self, path: Path, scaling: Scaling, *, any_size: bool) -> None:
        self.video, self._any_size = Video(path), any_size
        self.is_cut_off = self.video.packets.is_cut_off
        super().__init__(path, int(self.video.packets.rows["shown"].sum()), 0, "", scaling)

    def runs(self, faults: list[str]) -> Iterator[Iterable[Frame]]:
        for _, run in groupby(self._numbered(faults), itemgetter(0)):
            yield (VideoFrame(self, self.label(decoded.place), decoded.frame, decoded.time) for _, decoded in run)

    def starts(self, step: int, faults: list[str]) -> np.ndarray:
        """Decodes the video once."""
        self._seeker = Seeker(self.video, self._numbered(faults))
        return _paired(self._seeker.entries["place"], self._seeker.entries["run"], step)

    def frame(self, place: int) -> Frame:
        return VideoFrame(self, self.label(place), self._seeker.frame(place))

    def _numbered(self, faults: list[str]) -> Iterator[tuple[int, Decoded]]:
        """Each sound frame after the number of its run."""
        run, place, last = 0, -1, None
        for decoded in self.video.decoded(faults):
            size = decoded.frame.width, decoded.frame.height
            if changes := last not in (None, size) and not self._any_size:
                note_change_of_size(f"{self.path}, frame {decoded.place:06d}")
            run, place, last = run + (changes or decoded.place != place + 1), decoded.place, size
            yield run, decoded

    def _rasters_for_range(self) -> Iterable[Raster]:
        """An ordinary deep video shows in its first frames that no later one can widen the range."""
        for raster in _readable(self._frames()):
            yield raster
            if spans_its_format(raster):
                return


def note_change_of_size(frame: object) -> None:
    warnings.warn(f"{frame}: the size of the frames changes here, so a new sequence begins", stacklevel=1)


def _paired(places: np.ndarray, runs: np.ndarray, step: int) -> np.ndarray:
    return places[:-step][runs[:-step] == runs[step:]]


def _readable(frames: Iterable[Frame]) -> Iterator[Raster]:
    """The others are reported when their turn comes."""
    for frame in frames:
        with suppress(OSError, ValueError):
            yield frame.raster
