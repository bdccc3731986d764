"""Pairs of frames from folders, globs, a video, a stack of images or a list."""

import hashlib
import logging
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmtorch.io.depth import Raster, find_range
from dmtorch.io.folders import find_sequences, frame_name
from dmtorch.io.images import READABLE, ImageFile, read_raster
from dmtorch.io.pair_lists import LISTS, read_pair_list
from dmtorch.io.video import Video, video_raster

_log = logging.getLogger("dmtorch")


class Label(NamedTuple):
    """What a frame is called. `folder` tells several sequences apart, and is empty if there is one.

    `number` is the last number in a file's name, or else the frame's place, counted from 1.
    """

    name: str
    number: int
    folder: str = ""


class Frame:
    """An image file, which is read only when needed, and then only once."""

    def __init__(self, path: Path, label: Label) -> None:
        self.path, self.label = path, label

    @cached_property
    def raster(self) -> Raster:
        return read_raster(self.path)

    @cached_property
    def digest(self) -> str:
        """Tells whether the frame has changed."""
        return hashlib.sha256(self.path.read_bytes()).hexdigest()


class _InnerFrame(Frame):
    """A frame of a stack or a video. `decoded` is its raster, PyAV's frame, or the error that decoding gave."""

    def __init__(self, path: Path, place: int, decoded: Any) -> None:
        super().__init__(path, _inner_label(place))
        self._decoded = decoded

    @cached_property
    def raster(self) -> Raster:
        if isinstance(self._decoded, Exception):
            cause = str(self._decoded).removeprefix(f"{self.path}: ")
            raise ValueError(f"{self.path}: cannot decode frame {self.label.name}: {cause}")
        return self._decoded if isinstance(self._decoded, Raster) else video_raster(self._decoded)

    @cached_property
    def digest(self) -> str:
        """Of the frame as 8-bit RGB, which is what stored records hold, unless that loses the picture."""
        values = self.raster.values
        if self.raster.is_deep and not isinstance(self._decoded, Raster) and find_range([self.raster]) is None:
            values = video_raster(self._decoded, deep=False).values
        return hashlib.sha256(np.ascontiguousarray(np.broadcast_to(values, (3, *values.shape[1:]))).data).hexdigest()


class Source(NamedTuple):
    """Pairs of frames in order.

    Attributes:
        pairs: the frames.
        labels: theirs, as far as they are known beforehand.
        folders: those whose pictures are taken as frames.
        faults: what was wrong with the source as a whole. It is complete after the last pair.
    """

    pairs: Iterator[tuple[Frame, Frame]]
    labels: list[tuple[Label, Label]]
    folders: set[Path]
    faults: list[str]


def open_source(inputs: Sequence[str], step: int) -> Source:
    """Pair each frame with the one `step` later, or take the pairs of a list as they are."""
    first = Path(inputs[0])
    if len(inputs) == 1 and first.is_file() and first.suffix.lower() not in READABLE:
        return _listed(first, step) if first.suffix.lower() in LISTS else _video(first, step)
    sequences = find_sequences(inputs)
    longest = max(map(len, sequences))
    if len(sequences) == longest == 1:
        return _stack(sequences[0][0], step)
    if longest <= step:
        raise ValueError(f"{' '.join(inputs)}: a step of {step} needs at least {step + 1} images, found {longest}")
    return _files(sequences, step)


def _files(sequences: list[list[Path]], step: int) -> Source:
    folders = [""]
    if len(sequences) > 1:
        _log.info("taking each of the %d folders as a sequence of its own", len(sequences))
        parents = [os.path.abspath(paths[0].parent) for paths in sequences]  # noqa: PTH100
        common = os.path.commonpath(parents)
        folders = [os.path.relpath(parent, common) for parent in parents]
    labels = []
    for paths, folder in zip(sequences, folders, strict=True):
        labels.append([_file_label(path, place, folder) for place, path in enumerate(paths)])
        if len(paths) <= step:
            _log.warning("warning: leaving out %s, which has too few images for a pair", paths[0].parent)
    pairs = chain.from_iterable(_paired(map(Frame, *both), step) for both in zip(sequences, labels, strict=True))
    return Source(
        pairs,
        [pair for sequence in labels for pair in zip(sequence, sequence[step:], strict=False)],
        {parent.resolve() for parent in {path.parent for paths in sequences for path in paths}},
        [],
    )


def _listed(path: Path, step: int) -> Source:
    if step != 1:
        raise ValueError(f"{path}: a list names its own pairs, so the step must be 1, got {step}")
    listed = read_pair_list(path)
    labels = [(_file_label(a, place), _file_label(b, place + 1)) for place, (a, b) in enumerate(listed)]
    pairs = ((Frame(a, first), Frame(b, second)) for (a, b), (first, second) in zip(listed, labels, strict=True))
    return Source(pairs, labels, set(), [])


def _stack(path: Path, step: int) -> Source:
    faults: list[str] = []
    with path.open("rb") as file:
        stack = ImageFile(path, file)
        stack.check_is_sequence()
        count, is_cut_off = stack.count, stack.is_cut_off()
    if count <= step:
        cause = "; the file is cut off" if is_cut_off else ""
        raise ValueError(f"{path}: a step of {step} needs at least {step + 1} images, found {count}{cause}")

    def frames() -> Iterator[Frame]:
        with path.open("rb") as file:
            stack = ImageFile(path, file)
            whole = 0
            for place in range(count):
                try:
                    decoded: Raster | ValueError = stack.read(place)
                except ValueError as error:
                    if is_cut_off:
                        break
                    decoded = error
                whole += 1
                yield _InnerFrame(path, place, decoded)
        if is_cut_off:
            faults.append(f"{path}: the file is cut off after {whole} frames")

    return Source(_paired(frames(), step), _inner_labels(count, step), set(), faults)


def _video(path: Path, step: int) -> Source:
    video = Video(path)
    faults: list[str] = []

    def frames() -> Iterator[Frame]:
        count = 0
        for count, decoded in enumerate(video, 1):
            yield _InnerFrame(path, count - 1, decoded)
        if video.is_cut_off:
            faults.append(f"{path}: the video is cut off after {count} frames; with the whole file, the run resumes")
        elif count <= step:
            raise ValueError(f"{path}: a step of {step} needs at least {step + 1} frames, found {count}")

    return Source(_paired(frames(), step), _inner_labels(video.count, step), set(), faults)


def _paired(frames: Iterable[Frame], step: int) -> Iterator[tuple[Frame, Frame]]:
    waiting: deque[Frame] = deque()
    for frame in frames:
        waiting.append(frame)
        if len(waiting) > step:
            yield waiting.popleft(), frame


def _file_label(path: Path, place: int, folder: str = "") -> Label:
    numbers = re.findall(r"\d+", frame_name(path))
    return Label(frame_name(path), int(numbers[-1]) if numbers else place + 1, folder)


def _inner_label(place: int) -> Label:
    return Label(f"{place:06d}", place + 1)


def _inner_labels(count: int, step: int) -> list[tuple[Label, Label]]:
    return [(_inner_label(i), _inner_label(i + step)) for i in range(count - step)]
