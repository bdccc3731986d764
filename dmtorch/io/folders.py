"""Finds the frames in folders, and puts them in order."""

import glob
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from dmtorch.io.images import COMMON, READABLE, read_header

# The unreadable ones keep their place in a sequence, so that they are reported and their neighbours are not paired.
PICTURES = READABLE | {
    *(".jxl", ".jp2", ".j2k", ".exr", ".hdr", ".dpx", ".psd", ".pcx", ".sgi", ".qoi", ".dds", ".dcm", ".fits", ".pam"),
    *(".dng", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2"),
}
_INTEGER = re.compile(r"(\d+)")
# Not a part of a date or a version, such as 2024.1.5.
_DECIMAL = re.compile(r"((?<!\d)(?<!\d[.,])\d+(?:[.,]\d+)?(?:e[-+]\d\d?(?!\d))?(?![.,]?\d)|\d+)")
_log = logging.getLogger("dmtorch")


def find_pictures(inputs: Sequence[str]) -> list[list[Path]]:
    """The pictures that folders, globs or files name, folder by folder and in order."""
    folders: dict[Path, dict[str, Path]] = defaultdict(dict)
    for text in inputs:
        if Path(text).is_dir():
            found = list(Path(text).iterdir())
        elif not (found := list(map(Path, [text] if Path(text).exists() else glob.glob(text, recursive=True)))):  # noqa: PTH207
            raise FileNotFoundError(f"{text}: no such file or folder")
        resolved = {parent: parent.resolve() for parent in {path.parent for path in found}}
        for path in found:
            if not path.name.startswith(".") and (path.is_file() or not path.exists()):  # A broken link counts.
                folders[resolved[path.parent]][path.name] = path
    sequences = [frames for files in folders.values() if (frames := _frames(list(files.values())))]
    if sequences and all(len(frames) == 1 for frames in sequences):  # A folder for each moment.
        return [_ordered([frames[0] for frames in sequences])]
    return sorted(map(_ordered, sequences), key=lambda frames: _key(_name(frames[0]), _INTEGER))


def frame_name(path: Path) -> str:
    """Without the extension. The `.5` of `t0.5` is none."""
    return path.name if path.suffix[1:].isdigit() else path.stem


def _frames(files: list[Path]) -> list[Path]:
    """The pictures among the files of one folder, without previews and copies in rarer formats."""
    frames = [path for path in files if path.suffix.lower() in COMMON]
    names, families = {path.stem for path in frames}, set(map(family, frames))
    is_numbered = bool(frames) and all("#" in family for family in families)
    # Of a camera's two files of one shot, the one that can be read comes first.
    for path in sorted(set(files) - set(frames), key=lambda path: (path.suffix.lower() not in READABLE, path)):
        if frame_name(path) in names or path.suffix.lower() in (".flo", ".pfm"):
            continue
        if path.suffix.lower() in PICTURES or read_header(path):
            if is_numbered and family(path) not in families:
                _log.warning("warning: leaving out %s, which is named and stored unlike the frames", path)
            else:
                frames.append(path)
                names.add(frame_name(path))
    return frames


def family(path: Path) -> str:
    """The name with # for each number."""
    return re.sub(r"-?\d+([.,]\d+)*(e[-+]\d+)?", "#", frame_name(path).casefold())


def _name(path: Path) -> str:
    return str(path.with_name(frame_name(path))).casefold()


def _ordered(paths: list[Path]) -> list[Path]:
    """2 comes before 10, 0.25 before 0.5, and -2 before -1."""
    names = {path: _name(path) for path in sorted(paths)}
    parts = [_DECIMAL.split(name) for name in names.values()]
    fractions = {found[1] for split in parts for part in split[1::2] if (found := re.search(r"[.,](\d+)", part))}
    longer = [fraction for fraction in fractions if len(fraction) > 1]
    # Nobody writes the time 1.10 beside 1.9, so that is a shot and its frame.
    counts = any(f.endswith("0") for f in longer) and not any(f.startswith("0") for f in longer)
    pattern = _INTEGER if counts and len(longer) < len(fractions) else _DECIMAL
    unsigned = {text for split in parts for text in split[:-1:2] if text}
    ordered = sorted(names, key=lambda path: _key(names[path], pattern, unsigned))
    plain = sorted(names, key=lambda path: _key(names[path], _INTEGER))
    if ordered != plain:
        early, late = next((a, b) for a, b in zip(ordered, plain, strict=True) if a != b)
        _log.info("reading the names as decimal numbers, so %s comes before %s", early.name, late.name)
    return ordered


def _key(name: str, pattern: re.Pattern[str], unsigned: set[str] | None = None) -> list[str | Decimal]:
    """Text and numbers in turn. A hyphen is a minus sign behind a separator, or behind text that is `unsigned` too."""
    parts = pattern.split(name)
    for i in range(1, len(parts), 2):
        before = parts[i - 1]
        is_sign = unsigned is not None and before.endswith("-")
        if is_sign and (before[:-1] in (unsigned or ()) or before[-2:-1] in ("_", "=", "/") or (i, before) == (1, "-")):
            parts[i - 1], parts[i] = before[:-1], f"-{parts[i]}"
    return [Decimal(part.replace(",", ".")) if i % 2 else part for i, part in enumerate(parts)]
