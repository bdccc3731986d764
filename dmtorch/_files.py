"""Writes files whole or not at all, and refuses a wrong output path before any work is done."""

import os
import secrets
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

FilePath = str | os.PathLike[str]
PARTIAL_SUFFIX = ".dmtorch-partial"


def check_output(path: FilePath, suffixes: Collection[str] | None = None) -> Path:
    """`path`, if a file can be written there and its extension is one of `suffixes`."""
    target = Path(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{os.fspath(path)}: is a folder, but a file name was expected")
    if suffixes is not None and target.suffix.lower() not in suffixes:
        raise ValueError(f"{target}: the extension must be one of {', '.join(sorted(suffixes))}, got {target.suffix!r}")
    if _is_stream(target):
        return target
    folder = target.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{target}: the folder {target.parent} does not exist")
    probe = _partial(folder)
    try:
        probe.touch()
    except OSError as error:
        raise PermissionError(f"{target}: cannot write in {target.parent} ({error.strerror})") from None
    probe.unlink()
    return target


def write_whole(path: FilePath, data: bytes) -> None:
    """Write beside `path` and rename, so that a reader never meets half a file."""
    target = check_output(path)
    if _is_stream(target):
        target.write_bytes(data)
        return
    target = target.resolve()
    partial = _partial(target.parent)
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _partial(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}"


def _is_stream(path: Path) -> bool:
    """A pipe or a device, such as /dev/stdout, which a rename would destroy."""
    return path.exists() and (not path.is_file() or path.parts[:2] == ("/", "dev") and path.is_symlink())
