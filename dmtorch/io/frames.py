"""Pairs of frames from a folder, a glob, a video or a list."""

import glob
import hashlib
import re
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmtorch.io.images import READABLE, read_image
from dmtorch.io.tables import split_lines

_LISTS = {".txt", ".csv", ".tsv", ".lst", ".list"}


class Frame:
    """An image file, which is read only when needed, and then only once."""

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, path.stem

    @cached_property
    def image(self) -> Tensor:
        return read_image(self.path)

    @cached_property
    def digest(self) -> str:
        """Tells whether the frame has changed."""
        return hashlib.sha256(self.path.read_bytes()).hexdigest()


class _VideoFrame(Frame):
    def __init__(self, path: Path, number: int, decoded: Any) -> None:
        self.path, self.name, self._decoded = path, _video_name(number), decoded

    @cached_property
    def image(self) -> Tensor:
        if isinstance(self._decoded, Exception):
            raise ValueError(f"{self.path}: cannot decode frame {self.name}: {self._decoded}")
        pixels = self._decoded.to_ndarray(format="rgb24")
        upright = np.rot90(pixels, round(self._decoded.rotation / 90))
        return torch.from_numpy(upright.transpose(2, 0, 1).copy())[None]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.image.numpy().data).hexdigest()


class Source(NamedTuple):
    """Pairs of frames in order, and their names as far as they are known beforehand."""

    pairs: Iterator[tuple[Frame, Frame]]
    names: list[tuple[str, str]]
    folders: set[Path]


def open_source(inputs: Sequence[str], step: int) -> Source:
    """Pair each frame with the one `step` later, or take the pairs of a list as they are."""
    first = Path(inputs[0])
    if len(inputs) == 1 and first.is_file() and first.suffix.lower() not in READABLE:
        if first.suffix.lower() not in _LISTS:
            return _video(first, step)
        if step != 1:
            raise ValueError(f"{first}: a list names its own pairs, so the step must be 1, got {step}")
        listed = read_pair_list(first)
        pairs = ((Frame(a), Frame(b)) for a, b in listed)
        return Source(pairs, [(a.stem, b.stem) for a, b in listed], set())
    paths = _image_files(inputs)
    if len(paths) <= step:
        raise ValueError(f"{' '.join(inputs)}: a step of {step} needs at least {step + 1} images, found {len(paths)}")
    names = [(a.stem, b.stem) for a, b in zip(paths, paths[step:], strict=False)]
    return Source(_paired(map(Frame, paths), step), names, {path.parent.resolve() for path in paths})


def read_pair_list(path: Path) -> list[tuple[Path, Path]]:
    """Two image paths a line, relative to the list's folder, or else to the working one."""
    pairs = []
    for row, (line, fields) in enumerate(split_lines(path.read_bytes(), path, spaces_in_fields=True)):
        files = [_locate(path.parent, field) for field in fields[:2]]
        if row == 0 and not any(file.suffix or file.exists() for file in files):
            continue  # A header.
        if len(files) < 2 or not all(fields[:2]):
            raise ValueError(f"{path}, line {line}: expected two image paths, got {' '.join(fields)!r}")
        if not all(file.suffix or file.exists() for file in files):
            raise ValueError(
                f"{path}, line {line}: expected two image paths, got {fields[0]!r} and {fields[1]!r}; "
                "quote paths that hold spaces, or separate them with a tab"
            )
        pairs.append((files[0], files[1]))
    if not pairs:
        raise ValueError(f"{path}: the list holds no pairs")
    return pairs


def _locate(folder: Path, field: str) -> Path:
    candidates = folder / field, Path(field), folder / field.replace("\\", "/")
    return next((path for path in candidates if path.exists()), candidates[0])


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Sorts 2 before 10."""
    parts = re.split(r"(\d+)", str(path.with_suffix("")).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def _image_files(inputs: Sequence[str]) -> list[Path]:
    found: list[Path] = []
    for text in inputs:
        if Path(text).is_dir():
            found += Path(text).iterdir()
        elif matched := [text] if Path(text).exists() else glob.glob(text, recursive=True):  # noqa: PTH207
            found += map(Path, matched)
        else:
            raise FileNotFoundError(f"{text}: no such file or folder")
    images = {path for path in found if path.suffix.lower() in READABLE and not path.name.startswith(".")}
    return sorted((path for path in images if not path.is_dir()), key=_natural)


def _paired(frames: Iterator[Frame], step: int) -> Iterator[tuple[Frame, Frame]]:
    waiting: deque[Frame] = deque()
    for frame in frames:
        waiting.append(frame)
        if len(waiting) > step:
            yield waiting.popleft(), frame


def _video_name(number: int) -> str:
    return f"{number:06d}"


def _video(path: Path, step: int) -> Source:
    try:
        import av
    except ImportError:
        raise RuntimeError(f"{path}: reading a video needs PyAV; install it with `pip install av`") from None
    try:
        container = av.open(str(path.resolve()))
        stream = container.streams.video[0]
    except (av.FFmpegError, IndexError):
        raise ValueError(f"{path}: not a video, a list of pairs or a folder") from None

    def frames() -> Iterator[Frame]:
        count = 0
        with container:
            for packet in container.demux(stream):
                try:
                    decoded: list[Any] = list(packet.decode())
                except av.FFmpegError as error:
                    decoded = [error]
                for frame in decoded:
                    yield _VideoFrame(path, count, frame)
                    count += 1
        if count <= step:
            raise ValueError(f"{path}: a step of {step} needs at least {step + 1} frames, found {count}")

    names = [(_video_name(i), _video_name(i + step)) for i in range(stream.frames - step)]
    return Source(_paired(frames(), step), names, set())
