"""Reads a text file that lists pairs of images."""

import logging
import os
import re
from functools import partial
from pathlib import Path

from dmtorch._internal.text import WRONG_ENCODING, decode
from dmtorch.io.folders import PICTURES
from dmtorch.io.lines import Line, split_lines
from dmtorch.io.match_columns import image_order

LISTS = {".txt", ".csv", ".tsv", ".lst", ".list"}
_FILE_NAME = re.compile(r"\w\.[A-Za-z]\w{1,3}\b")
_NO_FRAME = re.compile(r"flow|mask|truth|(?<![a-z])gt(?![a-z])|occ|depth|disp|label|output", re.IGNORECASE)


def read_pair_list(path: Path) -> list[tuple[Path, Path]]:
    """The first two image paths of each line, relative to the list's folder, or else to the working one.

    Titles and a header may come before the pairs, and other columns, such as an id, before or between the paths.
    """
    pairs: list[tuple[Path, Path]] = []
    header, columns = None, []
    text = decode(path.read_bytes(), path, "replace")
    for line in split_lines(text, path, partial(_merit, path.parent), holds_paths=True):
        if line.is_comment or (header and line.fields == header.fields):
            continue
        if not pairs:
            columns = [i for i, field in enumerate(line.fields) if _is_picture(path.parent, field)]
            if not columns or (len(columns) == 1 and len(line.text.split()) > 3 and line.separator == " "):
                if _FILE_NAME.search(line.text):
                    logging.getLogger("dmtorch").warning(
                        "warning: %s, line %d: taking %r as a title, since it names no two images",
                        path,
                        line.number,
                        line.text.strip(),
                    )
                header = line
                continue
            columns = _choose(columns, header.fields if header and len(header.fields) == len(line.fields) else [])
        pairs.append(_pair(path, line, columns))
    if not pairs:
        raise ValueError(f"{path}: the list holds no pairs of image paths")
    return pairs


def _merit(folder: Path, cells: list[str]) -> int:
    """0 unless two of the cells name pictures, and more for each of those that exists."""
    pictures = [cell for cell in cells if _is_picture(folder, cell)]
    return 0 if len(pictures) < 2 else 1 + min(2, sum(map(os.path.exists, map(partial(_locate, folder), pictures))))


def _choose(pictures: list[int], names: list[str]) -> list[int]:
    """The columns of the first and the second frame, among those that hold `pictures`."""
    if len(pictures) == 1:  # The other is missing, and will be reported.
        return [0, 1] if pictures[0] < 2 else [pictures[0], pictures[0] + 1]
    if not names:
        return pictures[:2]
    frames = [i for i in pictures if not _NO_FRAME.search(names[i])]
    return sorted((frames if len(frames) >= 2 else pictures)[:2], key=lambda i: image_order(names[i].lower()))


def _pair(path: Path, line: Line, columns: list[int]) -> tuple[Path, Path]:
    fields = [line.field(column) for column in columns]
    if any("\ufffd" in field for field in fields):  # A title or a comment may be in any code page, but no path.
        raise ValueError(f"{path}, line {line.number}: {WRONG_ENCODING}")
    first, second = (_locate(path.parent, field) for field in fields)
    problem = f"{path}, line {line.number}: expected two image paths, got {line.text.strip()!r}"
    if not all(fields):
        raise ValueError(problem)
    is_split = line.separator == " " and abs(columns[1] - columns[0]) > 1 and not (first.exists() and second.exists())
    if is_split or not all(file.suffix or file.is_file() for file in (first, second)):
        raise ValueError(f"{problem}; quote paths that hold spaces, or separate them with a tab")
    return first, second


def _is_picture(folder: Path, field: str) -> bool:
    suffix = Path(field).suffix.lower()
    try:
        return suffix in PICTURES or (suffix not in {*LISTS, ".flo"} and _locate(folder, field).is_file())
    except OSError:  # A title that is too long to be a name.
        return False


def _locate(folder: Path, field: str) -> Path:
    candidates = [base / name for name in (field, field.replace("\\", "/")) for base in (folder, Path())]
    return next(filter(os.path.exists, candidates), candidates[0])  # Unlike a path's method, it takes any length.
