"""Frames, and pairs of them, from folders, globs, a video, a stack of images or a list."""

import logging
import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np
from torch import Tensor

from dmtorch._internal.files import FilePath
from dmtorch.io.depth import check_range, to_images, widening_images
from dmtorch.io.folders import find_sequences
from dmtorch.io.frames import Frame, Label, Page, VideoFrame
from dmtorch.io.images import READABLE, ImageFile
from dmtorch.io.pair_lists import LISTS, read_pair_list
from dmtorch.io.seeking import Seeker
from dmtorch.io.video import Video

Inputs = FilePath | Sequence[FilePath]
_log = logging.getLogger("dmtorch")


def read_frames(source: Inputs, *, input_range: tuple[float, float] | None = None) -> Iterator[Tensor]:
    """The frames of a video, a stack, a folder, a glob or a list of pairs, one at a time and in order.

    Args:
        source: whatever `dmtorch batch` reads: one path or glob, or a list of images or folders.
        input_range: the values of black and white in deep files. By default, the range that the frames so far use.

    Yields:
        (1, C, H, W), uint8, or float32 in [0, 1] if the data has more than 8 bits. A video's frames have C = 3.

    Raises:
        ValueError: at a frame that is damaged or missing, so that the n-th frame given is always frame n.
    """
    return images_of(open_source(source, 1, pairs=False), check_range("input_range", input_range))


def images_of(source: "Source", given: tuple[float, float] | None) -> Iterator[Tensor]:
    """`read_frames` of an open `source`, with a range that is checked."""
    frames = source.unbroken_frames()
    if given is None:
        return widening_images(frame.raster for frame in frames)
    return (to_images([frame.raster], given)[0][0] for frame in frames)


class Source(ABC):
    """Runs of frames that follow each other. A pair is a frame and the one `step` later in its run.

    Attributes:
        files: those that are read.
        folders: those whose pictures are taken as frames.
        faults: what is wrong with the source as a whole. Reading it to the end finds them all.
    """

    def __init__(self, files: list[Path], step: int) -> None:
        self.files, self.step = files, step
        self.folders: set[Path] = set()
        self.faults: list[str] = []

    @abstractmethod
    def runs(self) -> Iterator[Iterable[Frame]]:
        """Read from the start. Each run must be used up before the next."""

    @abstractmethod
    def labels(self) -> list[tuple[Label, Label]]:
        """Those of the pairs, as far as they are known without decoding."""

    @abstractmethod
    def starts(self) -> np.ndarray:
        """The position of each pair's first frame. The second is `step` further."""

    @abstractmethod
    def frame(self, position: int) -> Frame:
        """A frame of a pair in `starts`."""

    def pairs(self) -> Iterator[tuple[Frame, Frame]]:
        """Read from the start."""
        for run in self.runs():
            waiting: deque[Frame] = deque()
            for frame in run:
                waiting.append(frame)
                if len(waiting) > self.step:
                    yield waiting.popleft(), frame

    def unbroken_frames(self) -> Iterator[Frame]:
        """Read from the start, and raise the first fault as soon as it is met."""
        for run in self.runs():
            for frame in run:
                if self.faults:
                    raise ValueError(self.faults[0])
                yield frame
        if self.faults:
            raise ValueError(self.faults[0])


def open_source(inputs: Inputs, step: int, *, pairs: bool = True) -> Source:
    """Pair each frame with the one `step` later, or take the pairs of a list as they are.

    Without `pairs`, a single frame is enough.
    """
    texts = [os.fspath(text) for text in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not texts:
        raise ValueError("expected a video, a folder or some images, got an empty list")
    first, least = Path(texts[0]), step + 1 if pairs else 1
    if len(texts) == 1 and first.is_file() and first.suffix.lower() not in READABLE:
        return _List(first, step) if first.suffix.lower() in LISTS else VideoSource(first, step, least)
    sequences = find_sequences(texts)
    longest = max(map(len, sequences))
    if len(sequences) == longest == 1:
        return _Stack(sequences[0][0], step, least)
    if longest < least:
        needs = f"a step of {step} needs at least {least} images" if pairs else "expected images"
        raise ValueError(f"{' '.join(texts)}: {needs}, found {longest}")
    return _Folders(sequences, step, least)


class _Files(Source):
    """Runs of image files, each with its label."""

    def __init__(self, runs: list[list[tuple[Path, Label]]], step: int) -> None:
        self._runs, self._frames = runs, [frame for run in runs for frame in run]
        super().__init__([path for path, _ in self._frames], step)

    def runs(self) -> Iterator[Iterable[Frame]]:
        return ((Frame(*frame) for frame in run) for run in self._runs)

    def labels(self) -> list[tuple[Label, Label]]:
        return [(first.label, second.label) for first, second in self.pairs()]

    def starts(self) -> np.ndarray:
        left = np.concatenate([np.arange(len(run))[::-1] for run in self._runs])
        return np.flatnonzero(left >= self.step)

    def frame(self, position: int) -> Frame:
        return Frame(*self._frames[position])


class _Folders(_Files):
    def __init__(self, sequences: list[list[Path]], step: int, least: int) -> None:
        names, runs, pair = [""], [], 0
        if len(sequences) > 1:
            _log.info("taking each of the %d folders as a sequence of its own", len(sequences))
            parents = [os.path.abspath(paths[0].parent) for paths in sequences]  # noqa: PTH100
            common = os.path.commonpath(parents)
            names = [os.path.relpath(parent, common) for parent in parents]
        for paths, name in zip(sequences, names, strict=True):
            runs.append([(path, Label.of_file(path, place, pair + place, name)) for place, path in enumerate(paths)])
            pair += max(0, len(paths) - step)
            if len(paths) < least:
                _log.warning("warning: leaving out %s, which has too few images for a pair", paths[0].parent)
        super().__init__(runs, step)
        self.folders = {parent.resolve() for parent in {path.parent for path in self.files}}


class _List(_Files):
    """Each row is a run of two frames."""

    def __init__(self, path: Path, step: int) -> None:
        if step != 1:
            raise ValueError(f"{path}: a list names its own pairs, so the step must be 1, got {step}")
        rows = enumerate(read_pair_list(path))
        super().__init__([[(file, Label.of_file(file, i + k, i)) for k, file in enumerate(row)] for i, row in rows], 1)
        self.files.append(path)

    def unbroken_frames(self) -> Iterator[Frame]:
        """A row that starts where the last one ended does not repeat that frame."""
        for position, path in enumerate(self.files[:-1]):
            if position % 2 or not position or path != self.files[position - 1]:
                yield self.frame(position)


class _Stack(Source):
    def __init__(self, path: Path, step: int, least: int) -> None:
        super().__init__([path], step)
        with path.open("rb") as file:
            stack = ImageFile(path, file)
            stack.check_is_sequence()
            self._path, self._count, self._is_cut_off = path, stack.count, stack.is_cut_off()
        if self._count < least:
            cause = "; the file is cut off" if self._is_cut_off else ""
            raise ValueError(f"{path}: a step of {step} needs at least {least} images, found {self._count}{cause}")

    def runs(self) -> Iterator[Iterable[Frame]]:
        yield self._pages()

    def labels(self) -> list[tuple[Label, Label]]:
        return _numbered(self._count, self.step)

    def starts(self) -> np.ndarray:
        return np.arange((sum(1 for _ in self._pages()) if self._is_cut_off else self._count) - self.step)

    def frame(self, position: int) -> Frame:
        with self._path.open("rb") as file:
            return Page(self._path, position, ImageFile(self._path, file).read(position))

    def _pages(self) -> Iterator[Frame]:
        self.faults.clear()
        whole = 0
        with self._path.open("rb") as file:
            stack = ImageFile(self._path, file)
            for place in range(self._count):
                try:
                    page = Page(self._path, place, stack.read(place))
                except ValueError as error:
                    if self._is_cut_off:
                        break
                    page = Page(self._path, place, error)
                whole += 1
                yield page
        if self._is_cut_off:
            self.faults.append(f"{self._path}: the file is cut off after {whole} frames")


class VideoSource(Source):
    """A gap ends a run."""

    def __init__(self, path: Path, step: int, least: int) -> None:
        super().__init__([path], step)
        self.video = Video(path)
        self.faults, self._count = self.video.faults, int(self.video.packets.rows["shown"].sum())
        if self._count < least:
            cause = "; the video is cut off" if self.video.packets.is_cut_off else ""
            raise ValueError(f"{path}: a step of {step} needs at least {least} frames, found {self._count}{cause}")

    def runs(self) -> Iterator[Iterable[Frame]]:
        for _, run in groupby(enumerate(self.video), lambda found: found[1].place - found[0]):
            yield (VideoFrame(self.video.path, decoded.place, decoded.frame) for _, decoded in run)

    def labels(self) -> list[tuple[Label, Label]]:
        return _numbered(self._count, self.step)

    def starts(self) -> np.ndarray:
        first, second = self._seeker.places[: -self.step], self._seeker.places[self.step :]
        return first[second - first == self.step]

    def frame(self, position: int) -> Frame:
        return VideoFrame(self.video.path, position, self._seeker.frame(position))

    @cached_property
    def _seeker(self) -> Seeker:
        return Seeker(self.video)


def _numbered(count: int, step: int) -> list[tuple[Label, Label]]:
    return [(Label.of_place(i), Label.of_place(i + step)) for i in range(count - step)]
