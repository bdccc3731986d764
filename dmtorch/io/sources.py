"""Opens folders, globs, a video, a stack or a list of pairs. Every command and class gets its frames from here."""

import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from torch import Tensor

from dmtorch._internal.files import FilePath
from dmtorch.io.clips import Clip, Files, Film, Stack, note_change_of_size
from dmtorch.io.depth import Scaling, check_range
from dmtorch.io.folders import find_pictures, frame_name
from dmtorch.io.frames import Frame, Label
from dmtorch.io.images import READABLE, Header, read_header
from dmtorch.io.pair_lists import LISTS, read_pair_list
from dmtorch.io.series import series_in

Inputs = FilePath | Sequence[FilePath]
_log = logging.getLogger("dmtorch")


def read_frames(source: Inputs, *, input_range: tuple[float, float] | None = None) -> Iterator[Tensor]:
    """The frames of a video, a stack, a folder, a glob or a list of pairs, one at a time and in order.

    Args:
        source: whatever `dmtorch batch` reads: one path or glob, or a list of images or folders.
        input_range: the values of black and white in deep files. By default, the range that the whole clip uses.

    Yields:
        (1, C, H, W), uint8, or float32 in [0, 1] if the data has more than 8 bits. C is 1 if the whole clip is grey,
        and 3 if it is not, or is a video.

    Raises:
        ValueError: at a frame that is damaged or missing, so that the n-th frame given is always frame n.
    """
    opened = open_source(source, 1, check_range("input_range", input_range), pairs=False, any_size=True)
    return (frame.image for frame in opened.unbroken_frames())


class Source:
    """Clips, and their pairs. A pair is a frame and the one `step` later in its run.

    Attributes:
        clips: in order.
        files: those that are read.
        folders: those whose pictures are taken as frames.
        faults: the damage in the clips. Reading them to the end, or `starts`, finds it all.
    """

    def __init__(self, clips: list[Clip], step: int, files: list[Path], folders: Iterable[Path] = ()) -> None:
        self.clips, self.step, self.files, self.folders = clips, step, files, set(folders)
        self.faults: list[str] = []
        self._firsts = np.cumsum([0, *(clip.count for clip in clips)])[:-1]

    def labels(self) -> list[tuple[Label, Label]]:
        """Those of the pairs, as far as they are known without decoding."""
        named = ([clip.label(place) for place in range(clip.count)] for clip in self.clips)
        return [pair for labels in named for pair in zip(labels, labels[self.step :], strict=False)]

    def pairs(self) -> Iterator[tuple[Frame, Frame]]:
        """Read from the start."""
        for run in self._runs():
            waiting: deque[Frame] = deque()
            for frame in run:
                waiting.append(frame)
                if len(waiting) > self.step:
                    yield waiting.popleft(), frame

    def unbroken_frames(self) -> Iterator[Frame]:
        """Read from the start, and raise the first fault as soon as it is met."""
        for frame in chain.from_iterable(self._runs()):
            if self.faults:
                break
            yield frame
        if self.faults:
            raise ValueError(self.faults[0])

    def starts(self) -> np.ndarray:
        """The position of each pair, for reading them in any order."""
        self.faults.clear()
        starts = []
        for first, clip in zip(self._firsts, self.clips, strict=True):
            starts.append(first + clip.starts(self.step, self.faults))
            clip.settle()
        return np.concatenate(starts)

    def pair(self, position: int) -> tuple[Frame, Frame]:
        """The pair at a position in `starts`."""
        number = int(np.searchsorted(self._firsts, position, "right")) - 1
        clip, place = self.clips[number], position - int(self._firsts[number])
        return clip.frame(place), clip.frame(place + self.step)

    def _runs(self) -> Iterator[Iterable[Frame]]:
        self.faults.clear()
        return chain.from_iterable(clip.runs(self.faults) for clip in self.clips)


class _List(Source):
    """Each row is a clip of two frames. Read frame by frame, the whole list is one."""

    def __init__(self, path: Path, step: int, scaling: Scaling) -> None:
        if step != 1:
            raise ValueError(f"{path}: a list names its own pairs, so the step must be 1, got {step}")
        self._rows, self._scaling = read_pair_list(path), scaling
        files = list(chain.from_iterable(self._rows))
        # A row that starts where the last one ended does not repeat that frame.
        chained = [file for i, file in enumerate(files) if i % 2 or not i or file != files[i - 1]]
        super().__init__([Files(chained, 0, 0, "", scaling)], 1, [*files, path])

    def labels(self) -> list[tuple[Label, Label]]:
        return [(Label.of_file(a, i, i), Label.of_file(b, i + 1, i + 1)) for i, (a, b) in enumerate(self._rows)]

    def pairs(self) -> Iterator[tuple[Frame, Frame]]:
        return map(self.pair, range(len(self._rows)))

    def starts(self) -> np.ndarray:
        return np.arange(len(self._rows))

    def pair(self, position: int) -> tuple[Frame, Frame]:
        clip = Files(list(self._rows[position]), position, position, "", self._scaling)
        return clip.frame(0), clip.frame(1)


def open_source(
    inputs: Inputs,
    step: int,
    input_range: tuple[float, float] | None = None,
    *,
    pairs: bool = True,
    any_size: bool = False,
) -> Source:
    """Pair each frame with the one `step` later, or take the pairs of a list as they are.

    Args:
        input_range: the values of black and white, as `check_range` returns them, or None to find each clip's.
        pairs: without it, a single frame is enough.
        any_size: whether a sequence goes on where the size of its frames changes, as matching allows.
    """
    texts = [os.fspath(text) for text in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not texts:
        raise ValueError("expected a video, a folder or some images, got an empty list")
    first, least, scaling = Path(texts[0]), step + 1 if pairs else 1, Scaling(input_range)
    is_one_file = len(texts) == 1 and first.is_file()
    if is_one_file and first.suffix.lower() in LISTS:
        return _List(first, step, scaling)
    if is_one_file and first.suffix.lower() not in READABLE:
        source = Source([Film(first, scaling, any_size=any_size)], step, [first])
    else:
        source = _pictures(find_pictures(texts), step, scaling, any_size=any_size)
    longest = max(source.clips, key=lambda clip: clip.count, default=None)
    if longest is None or longest.count < least:
        unit = "frames" if isinstance(longest, Film) else "images" + " of one size" * (len(source.clips) > 1)
        needs = f"a step of {step} needs at least {least} {unit}" if pairs else f"expected {unit}"
        cause = "; the file is cut off" if longest and longest.is_cut_off else ""
        raise ValueError(f"{' '.join(texts)}: {needs}, found {longest.count if longest else 0}{cause}")
    for clip in source.clips:
        if clip.count < least:
            _log.warning("warning: leaving out %s, whose sequence has too few images for a pair", clip.path)
    return source


def _pictures(folders: list[list[Path]], step: int, scaling: Scaling, *, any_size: bool) -> Source:
    """The clips among the ordered pictures of `folders`. Pairs are counted as if each folder's stills were one."""
    files = list(chain.from_iterable(folders))
    headers = {path: read_header(path) for path in files}
    stacks = {path for path, header in headers.items() if len(files) == 1 or (header and header.frames > 1)}
    parents = [os.path.abspath(paths[0].parent) for paths in folders]  # noqa: PTH100
    common = os.path.commonpath(parents) if parents else ""
    clips: list[Clip] = []
    pair = 0
    for paths, parent in zip(folders, parents, strict=True):
        folder = os.path.relpath(parent, common) if len(folders) > 1 else ""
        places = {path: place for place, path in enumerate(path for path in paths if path not in stacks)}
        for series in series_in(list(places), headers):
            for run in [series] if any_size else _of_one_size(series, headers):
                clips.append(Files(run, places[run[0]], pair + places[run[0]], folder, scaling))
        pair += max(0, len(places) - step)
        for path in filter(stacks.__contains__, paths):
            own = str(Path(os.path.relpath(os.path.abspath(path.parent), common), frame_name(path)))  # noqa: PTH100
            clips.append(Stack(path, pair, own if len(files) > 1 else "", scaling, any_size=any_size))
            pair += max(0, clips[-1].count - step)
    if len(clips) > 1:
        _log.info("taking the frames as %d sequences, which are not paired with each other", len(clips))
    holders = {parent.resolve() for parent in {path.parent for path in files}} if len(files) > 1 else ()
    return Source(clips, step, files, holders)


def _of_one_size(paths: list[Path], headers: dict[Path, Header | None]) -> list[list[Path]]:
    """A file that cannot be read stays in its run, so that its pairs are reported."""
    runs: list[list[Path]] = [[]]
    size = None
    for path in paths:
        if header := headers[path]:
            if size not in (None, header.size):
                note_change_of_size(path)
                runs.append([])
            size = header.size
        runs[-1].append(path)
    return runs
