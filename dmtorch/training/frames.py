"""Pairs of frames as a data set."""

import operator
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from dmtorch._internal.checks import whole
from dmtorch.io.depth import check_range
from dmtorch.io.frames import Frame
from dmtorch.io.images import READABLE, read_header
from dmtorch.io.sources import Inputs, open_source


class FramePairs(Dataset[tuple[Tensor, Tensor]]):
    """The pairs `(image0, image1)` of videos, stacks, folders or lists of pairs, in the order of `dmtorch batch`.

    No pair spans two sequences, a change of size, or a gap in a damaged video. Each video is decoded once at the start,
    to find its frames. An item is then decoded from the key frame before it, so frequent key frames speed up shuffling.

    Args:
        source: whatever `dmtorch batch` reads, or a list of such sources. Image files that follow each other in the
            list are one source.
        step: pair each frame with the one that comes this many frames later.
        input_range: the values of black and white in deep files. By default, the range that each clip uses.

    Each image is (C, H, W), uint8, or float32 in [0, 1] if the data has more than 8 bits.
    """

    def __init__(
        self, source: Inputs | Sequence[Inputs], step: int = 1, *, input_range: tuple[float, float] | None = None
    ) -> None:
        self.step, self.input_range = whole("step", step, 1), check_range("input_range", input_range)
        self._sources = [open_source(inputs, step, self.input_range) for inputs in _separated(source)]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            starts = list(pool.map(operator.methodcaller("starts"), self._sources))
        self._starts, self._ends = np.concatenate(starts), np.cumsum([len(part) for part in starts])
        self._last: tuple[int, tuple[Frame, Frame]] | None = None
        for fault in (fault for source in self._sources for fault in source.faults):
            warnings.warn(fault, stacklevel=2)

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        first, second = self._frames(index)
        return first.image[0], second.image[0]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}

    def name(self, index: int) -> str:
        """Where the first frame of a pair comes from, as in `clip.mp4, frame 000012`."""
        return str(self._frames(index)[0])

    def digests(self, index: int) -> tuple[str, str]:
        """The SHA-256 of both frames of a pair, as `dmtorch batch` records them."""
        first, second = self._frames(index)
        return first.digest, second.digest

    def _frames(self, index: int) -> tuple[Frame, Frame]:
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"there are {len(self)} pairs, got index {index}")
        index, last = index % len(self), self._last
        if last is None or last[0] != index:
            source, start = self._sources[np.searchsorted(self._ends, index, "right")], int(self._starts[index])
            self._last = last = index, source.pair(start)
        return last[1]


def _separated(source: Inputs | Sequence[Inputs]) -> list[Inputs]:
    """What to open as sources of their own."""
    if isinstance(source, str | os.PathLike):
        return [source]
    if not (listed := list(source)):
        raise ValueError("source must name a video, a folder or some images, got an empty list")
    separate: list[Any] = []
    for are_stills, run in groupby(listed, _is_still):
        members = list(run)
        separate += [members] if are_stills else members
    return separate


def _is_still(source: Inputs) -> bool:
    """Whether this is a file with one image."""
    if not isinstance(source, str | os.PathLike) or not Path(source).is_file():
        return False
    return Path(source).suffix.lower() in READABLE and (
        (header := read_header(Path(source))) is None or header.frames < 2
    )
