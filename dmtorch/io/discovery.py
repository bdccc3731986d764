"""Finds the videos, stacks and folders of frames under some paths, without decoding any."""

import glob
import hashlib
import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dmtorch.io.folders import PICTURES
from dmtorch.io.images import read_header

VIDEOS = {
    *(".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".divx", ".wmv", ".asf", ".flv", ".f4v"),
    *(".mpg", ".mpeg", ".m2v", ".vob", ".ts", ".mts", ".m2ts", ".mod", ".tod", ".mxf", ".ogv", ".rm", ".rmvb", ".dv"),
    *(".y4m", ".nut", ".ivf", ".mjpeg", ".mjpg", ".h264", ".264", ".h265", ".265", ".hevc", ".obu", ".cine", ".ser"),
}
_JPEG = ".jpg", ".jpeg"
_ALWAYS_STILL = *_JPEG, ".bmp", ".ppm", ".pgm"


class Found(NamedTuple):
    """A source. Its `name` is its path, relative to the working folder if it lies in that."""

    name: str
    files: list[str]

    def stamp(self) -> tuple[int, str]:
        """Its size in bytes, and a hash that changes when one of its files is written."""
        marks = [(Path(file).name, *_size_and_time(file)) for file in self.files]
        return sum(size for _, size, _ in marks), hashlib.sha256(ascii(marks).encode()).hexdigest()[:16]

    def digest(self) -> str:
        """The SHA-256 of its files' SHA-256s. It reads them all."""
        whole = hashlib.sha256()
        for path in map(Path, self.files):
            if len(self.files) == 1 or path.exists():  # A frame's broken link is reported with its pairs.
                with path.open("rb") as file:
                    whole.update(hashlib.file_digest(file, "sha256").digest())
        return whole.hexdigest()


def find_sources(inputs: Sequence[str], output: Path) -> list[Found]:
    """All that files, globs and folders of any depth hold, by name. What lies in the folder `output` is no source.

    A path that does not exist or cannot be listed is a source too, so that it is reported when it is opened.
    """
    singles: dict[str, Path] = {}
    stills: dict[str, dict[str, Path]] = defaultdict(dict)
    ignored, entered = [], {os.path.realpath(output / name) for name in ("shards", "failed")}
    for text in inputs:
        matched = [] if os.path.lexists(text) else sorted(glob.glob(text, recursive=True))  # noqa: PTH207
        for path in (path for top in matched or [text] for path in _walk(Path(top), entered)):
            suffix, is_named = path.suffix.lower(), not matched and path == Path(text)
            if suffix in PICTURES and not path.is_dir() and not _is_stack(path) and (path.exists() or not is_named):
                stills[os.path.realpath(path.parent)].setdefault(path.name, path)
            elif suffix in VIDEOS or suffix in PICTURES or is_named or path.is_dir():
                singles.setdefault(os.path.realpath(path), path)
            elif os.path.realpath(path.parent) != os.path.realpath(output):
                ignored.append(path)
    found = [Found(_name(path), [str(path)]) for path in singles.values()]
    covered = {(os.path.realpath(path.parent), path.stem) for path in singles.values()}
    for folder, named in stills.items():
        photos = {path.stem for path in named.values() if path.suffix.lower() in _JPEG}
        # A picture with a video's name is its cover.
        beside = {path for path in named.values() if (folder, path.stem) in covered or _is_mask(path, photos)}
        if len(frames := sorted(set(named.values()) - beside)) > 1:
            found.append(Found(_name(frames[0].parent), list(map(str, frames))))
        ignored += sorted(beside if len(frames) > 1 else named.values())
    if ignored:
        logging.getLogger("dmtorch").info("ignoring what is no clip, such as %s (%d in all)", ignored[0], len(ignored))
    return sorted(found)


def _walk(top: Path, entered: set[str]) -> Iterator[Path]:
    """The files at or under `top`, without hidden ones, and the folders that cannot be listed."""
    waiting = [top]
    while waiting:
        if not (path := waiting.pop()).is_dir():
            if path.is_file() or not path.exists():  # Reading a pipe might never end.
                yield path
        elif (real := os.path.realpath(path)) not in entered:
            entered.add(real)
            try:
                waiting += sorted((child for child in path.iterdir() if not child.name.startswith(".")), reverse=True)
            except OSError:
                yield path


def _is_stack(path: Path) -> bool:
    header = None if path.suffix.lower() in _ALWAYS_STILL else read_header(path)
    return header is not None and header.frames > 1


def _is_mask(path: Path, photos: set[str]) -> bool:
    """A grey or paletted PNG file with the name of one of the JPEG `photos`, as segmentation data sets have them."""
    header = read_header(path) if path.suffix.lower() == ".png" and path.stem in photos else None
    return header is not None and (header.mode == "P" or not header.has_colour)


def _name(path: Path) -> str:
    whole = Path(os.path.abspath(path))  # noqa: PTH100
    return (whole.relative_to(Path.cwd()) if whole.is_relative_to(Path.cwd()) else whole).as_posix()


def _size_and_time(file: str) -> tuple[int, int]:
    try:
        status = Path(file).stat()
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns
