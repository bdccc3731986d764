"""Reads a text file that lists pairs of images."""

import os
import re
from functools import cache, partial
from itertools import chain
from pathlib import Path

from dmtorch._internal import limits
from dmtorch.io.folders import PICTURES
from dmtorch.io.lines import Line, split_lines
from dmtorch.io.match_columns import image_order

LISTS = {".txt", ".csv", ".tsv", ".lst", ".list"}
_FILE_NAME = re.compile(r"\w\.[A-Za-z]\w{1,3}$")
_NO_FRAME = re.compile(r"flow|mask|truth|(?<![a-z])gt(?![a-z])|occ|depth|disp|label|output", re.IGNORECASE)


def read_pair_list(path: Path) -> list[tuple[Path, Path]]:
    """The first two image paths of each line, relative to the list's folder, or else to the working one.

    Titles and a header may come before the pairs, and other columns, such as an id, before or between the paths.
    """
    files, data = _Files(path.parent), limits.read_limited(path, limits.TABLE_BYTES)
    lines, top = split_lines(data, path, files.merit, holds_paths=True), []
    for line in lines:
        top.append(line)
        if not line.comment and files.merit(line.fields):
            break
    model = next((line for line in reversed(top) if not line.comment), None)
    kept, above = (line for line in chain(top, lines) if not line.comment or files.fits(line, model)), []
    for first in kept:
        if files.begin_with(first):
            break
        above.append(first)
    else:
        raise ValueError(f"{path}: the list holds no pairs of image paths")
    names = above[-1].fields if above and not above[-1].holds_sentence else []
    columns = _choose(files.pictures(first.fields), names if len(names) == len(first.fields) else [])
    for line in above:
        if line.shape == first.shape and all(_FILE_NAME.search(line.field(column)) for column in columns):
            raise ValueError(f"{path}, line {line.number}: expected a header or two images, got {line.text.strip()!r}")
    return [_pair(path, files, line, columns) for line in chain([first], kept) if line.fields != names]


class _Files:
    """Looks up the fields of a list that lies in `folder`, each once."""

    def __init__(self, folder: Path) -> None:
        self.find = cache(partial(_find, folder))

    def pictures(self, fields: list[str]) -> list[int]:
        """The columns that name one."""
        suffixes = (os.path.splitext(field)[1].lower() for field in fields)  # noqa: PTH122 - A `Path` takes too long.
        return [
            column
            for column, suffix in enumerate(suffixes)
            if suffix in PICTURES or (suffix not in {*LISTS, ".flo"} and self.find(fields[column])[1])
        ]

    def merit(self, fields: list[str]) -> int:
        """0 unless two of the fields name pictures, and more for each of those that exists."""
        columns = self.pictures(fields)
        return 0 if len(columns) < 2 else 1 + min(2, sum(self.find(fields[column])[1] for column in columns))

    def begin_with(self, line: Line) -> bool:
        """Whether a line is a pair, if perhaps half of one. A title of several words may mention a picture."""
        return len(self.pictures(line.fields)) > (line.separator == " " and len(line.text.split()) > 3)

    def fits(self, line: Line, model: Line | None) -> bool:
        """Whether a line that begins like a comment is a row, like `model` or below it.

        A commented-out pair has a field more, or a picture that exists only without the mark.
        """
        columns = self.pictures(line.fields)
        if len(columns) < 2 or columns[0] == 0:
            return len(columns) > 1 and self.find(line.fields[0])[1]
        return model is not None and line.shape == model.shape


def _find(folder: Path, field: str) -> tuple[Path, bool]:
    """Where a field leads, and whether a file is there."""
    names = dict.fromkeys((field, field.replace("\\", "/")))
    places = (os.path.join(base, name) for name in names for base in (folder, ""))  # noqa: PTH118
    found = next(filter(os.path.isfile, places), None)  # Unlike a path's method, it takes any length.
    return (folder / field, False) if found is None else (Path(found), True)


def _choose(pictures: list[int], names: list[str]) -> list[int]:
    """The columns of the first and the second frame, among those that hold `pictures`."""
    if len(pictures) == 1:  # The other is missing, and will be reported.
        return [0, 1] if pictures[0] < 2 else [pictures[0], pictures[0] + 1]
    if not names:
        return pictures[:2]
    frames = [i for i in pictures if not _NO_FRAME.search(names[i])]
    return sorted((frames if len(frames) >= 2 else pictures)[:2], key=lambda i: image_order(names[i].lower()))


def _pair(path: Path, files: _Files, line: Line, columns: list[int]) -> tuple[Path, Path]:
    fields = [line.field(column) for column in columns]
    found = [files.find(field) for field in fields]
    is_split = line.separator == " " and abs(columns[1] - columns[0]) > 1
    if not all(fields) or not all(exists or (file.suffix and not is_split) for file, exists in found):
        advice = "; quote paths that hold spaces, or separate them with a tab" * all(fields)
        raise ValueError(f"{path}, line {line.number}: expected two image paths, got {line.text.strip()!r}{advice}")
    return found[0][0], found[1][0]
