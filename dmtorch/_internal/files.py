"""Writes files whole or not at all, and refuses a wrong output path before any work is done."""

import hashlib
import os
import secrets
import shutil
import stat
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]
_PARTIAL = ".dmtorch-partial"


def check_output(path: FilePath, suffixes: Collection[str] | None = None) -> Path:
    """`path`, if a file can be written there and its extension is one of `suffixes`."""
    target = Path(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{os.fspath(path)}: is a folder, but a file name was expected")
    if suffixes is not None and target.suffix.lower() not in suffixes:
        raise ValueError(f"{target}: the extension must be one of {', '.join(sorted(suffixes))}, got {target.suffix!r}")
    if _is_stream(target):
        return target
    if not target.resolve().parent.is_dir():
        raise FileNotFoundError(f"{target}: the folder {target.parent} does not exist")
    try:
        try_writing(target.resolve())
    except OSError as error:
        raise PermissionError(f"{target}: cannot write in {target.parent} ({error.strerror})") from None
    return target


def try_writing(target: Path) -> None:
    """Raise unless a file can be made beside `target`. On Windows, `tempfile` would retry almost without end."""
    partial = _new_partial(target)
    partial.touch(exist_ok=False)
    partial.unlink(missing_ok=True)


def write_whole(path: FilePath, data: bytes) -> None:
    """Write beside `path` and rename, so that a reader never meets half a file."""
    with writing_whole(path) as file:
        file.write(data)


@contextmanager
def writing_whole(path: FilePath) -> Iterator[BinaryIO]:
    """`write_whole`, piece by piece."""
    target = check_output(path)
    if _is_stream(target):
        with target.open("wb") as file:
            yield file
        return
    target = target.resolve()
    partial = _new_partial(target)
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.filename not in (None, partial, os.fspath(partial)):  # It is about what the caller reads.
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


class Inputs:
    """The files that a command reads, under whatever names or links they are reached."""

    def __init__(self, paths: Iterable[FilePath]) -> None:
        self._known = {mark for path in set(paths) for mark in _marks(path)}
        self._lacks_some = any(isinstance(mark, str) for mark in self._known)  # Only then can a new file be an input.

    def protect(self, output: FilePath) -> None:
        """Refuse an `output` that would replace one of them."""
        if (self._lacks_some or Path(output).exists()) and not self._known.isdisjoint(_marks(output)):
            raise ValueError(f"{os.fspath(output)}: is already an input of this command; choose another name")


def _marks(path: FilePath) -> list[object]:
    """What a file is known by: its inode, or its real path if it does not exist yet. A pipe or a device has none."""
    try:
        status = Path(path).stat()
    except OSError:
        return [os.path.realpath(path)]
    if not stat.S_ISREG(status.st_mode):
        return []
    return [(status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)]


class Leftovers:
    """The partial files that killed writers left, found with one listing of each folder."""

    def __init__(self) -> None:
        self._found: dict[Path, list[Path]] = {}

    def remove(self, path: Path) -> None:
        """Delete those of `path`, which nobody else may be writing."""
        target = path.resolve()
        if target.parent not in self._found:
            self._found[target.parent] = list(target.parent.glob(f".*{_PARTIAL}"))
        for partial in self._found[target.parent]:
            if partial.name.startswith(_partial_prefix(target)):
                partial.unlink(missing_ok=True)


def _new_partial(target: Path) -> Path:
    return target.with_name(f"{_partial_prefix(target)}{secrets.token_hex(6)}{_PARTIAL}")


def _partial_prefix(target: Path) -> str:
    return f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


def _is_stream(path: Path) -> bool:
    """A pipe or a device, such as /dev/stdout, which a rename would destroy."""
    return path.exists() and (not path.is_file() or (path.parts[:2] == ("/", "dev") and path.is_symlink()))
