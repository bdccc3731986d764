"""Tells the frames in a folder from what lies beside them, and finds gaps in their numbers."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from itertools import groupby, pairwise
from pathlib import Path
from statistics import median_low

from dmtorch.io.folders import family, frame_name
from dmtorch.io.images import Header


def series_in(paths: list[Path], headers: Mapping[Path, Header | None]) -> list[list[Path]]:
    """The sequences among one folder's ordered `paths`. Names that differ only in their numbers belong together.

    Raises:
        ValueError: if some pictures seem to accompany the others, as masks do.
    """
    heads = [re.match(r"(\D*)(\d*)", frame_name(path)).groups() for path in paths]  # type: ignore[union-attr]
    # A number of its own tells each frame apart, whatever follows it. So does a folder of its own.
    is_counted = len({text for text, _ in heads}) == 1 and len({digits for _, digits in heads}) == len(paths)
    if is_counted or (len(paths) > 1 and not paths[0].parent.samefile(paths[1].parent)):
        _note_gaps(paths)
        return [paths]
    for first, second in pairwise(paths):
        if frame_name(first) == frame_name(second):
            raise _ambiguous(first, second)
    families = {path: family(path) for path in paths}
    counts = Counter(families.values())
    if paths and sum(count for count in counts.values() if count > 1) > len(paths) / 2:
        main = counts.most_common(1)[0][0]
        stem = re.sub(r"[\W_]*#\W*$", "", main)  # The first of "shot", "shot (1)" and "shot (2)" is a frame too.
        families = {path: main if name == stem and "#" not in name else name for path, name in families.items()}
        counts = Counter(families.values())
        for path in (path for path in paths if counts[families[path]] == 1):
            warnings.warn(f"leaving out {path}, which is named unlike the frames", stacklevel=1)
        series = [list(run) for _, run in groupby((path for path in paths if counts[families[path]] > 1), families.get)]
    else:
        series = [paths] if paths else []
    takes_turns = len(series) > len({families[run[0]] for run in series})
    for (first, *_), (second, *_) in pairwise(series):
        if takes_turns or _storage(first, headers) != _storage(second, headers):
            raise _ambiguous(first, second)
    for run in series:
        _note_gaps(run)
    return series


def _storage(path: Path, headers: Mapping[Path, Header | None]) -> tuple[str, str | None]:
    header = headers[path]
    return path.suffix.lower(), header and header.mode


def _ambiguous(first: Path, second: Path) -> ValueError:
    pattern = re.sub(r"\d+", "[0-9]*", frame_name(first)) + first.suffix
    return ValueError(
        f"{first.parent}: {first.name} and {second.name} belong to different series, such as frames and their masks; "
        f"choose the frames with a glob, as in '{first.with_name(pattern)}'"
    )


def _note_gaps(paths: list[Path]) -> None:
    """Numbering is regular if one number in the names varies, and mostly by the same step."""
    numbers = [list(map(int, re.findall(r"\d+", frame_name(path)))) for path in paths]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(varying) != 1:
        return
    steps = [after - before for before, after in pairwise(varying[0])]
    usual = median_low(steps)
    gaps = [place for place, step in enumerate(steps) if step > 1.5 * usual]
    if gaps and usual > 0 and 2 * sum(abs(step - usual) <= usual / 10 for step in steps) >= len(steps):
        others = f" (the first of {len(gaps)} gaps)" if len(gaps) > 1 else ""
        warnings.warn(
            f"frames are missing between {paths[gaps[0]]} and {paths[gaps[0] + 1].name}{others}, "
            "so a pair across the gap spans more time than the rest",
            stacklevel=1,
        )
