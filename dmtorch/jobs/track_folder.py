"""The folder that `dmtorch track` fills, and its record of which files are the results of a run."""

import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from dmtorch._internal import limits
from dmtorch._internal.files import Inputs, write_whole

ARRAYS, TABLE, FILM = "tracks.npz", "tracks.csv", "viz.mp4"
_RECORD, _FORMAT = ".dmtorch-track.json", 1
_RESULT = re.compile(r"tracks\.(npz|csv)|viz\.mp4|masks/\d{6,}\.png")


def mask_name(time: int) -> str:
    return f"masks/{time:06d}.png"


class TrackFolder:
    """A `folder` in which a run is about to write the files of these `names`. Refuses what it may not replace."""

    def __init__(self, folder: Path, names: list[str], inputs: Inputs, *, overwrite: bool) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder}: must be a folder")
        self._folder, self._names, self._overwrite = folder, names, overwrite
        self._earlier = self._earlier_results()
        for name in [*names, *(self._earlier if overwrite else ())]:
            if (path := folder / name).exists():
                inputs.protect(path)
                if not overwrite:
                    raise ValueError(f"{path}: exists already; choose another folder, or add --overwrite")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Records what is written meanwhile. Only a run that ends well removes the rest of what it overwrites."""
        (self._folder / self._names[0]).parent.mkdir(parents=True, exist_ok=True)
        before = {name: self._identity(name) for name in self._names}
        # A run that is killed leaves these claims.
        self._save(self._earlier | {name: None for name, identity in before.items() if identity is None})
        ended_well = False
        try:
            yield
            ended_well = True
        finally:
            new = {name: self._checksum(name) for name in self._names if self._identity(name) != before[name]}
            if ended_well and self._overwrite:
                self._remove_earlier(but=new)
            self._save(self._earlier | new)

    def _remove_earlier(self, but: dict[str, int | None]) -> None:
        """A file that has changed since it was written is the user's."""
        for name in self._earlier.keys() - but.keys():
            if self._earlier[name] in (None, self._checksum(name)):
                (self._folder / name).unlink(missing_ok=True)
        self._earlier = {}
        with suppress(OSError):
            (self._folder / "masks").rmdir()

    def _earlier_results(self) -> dict[str, int | None]:
        """Their checksums, where those are known."""
        path = self._folder / _RECORD
        if not path.exists():
            return dict.fromkeys(filter(self._identity, self._unrecorded()))
        record = limits.read_json(path, limits.TABLE_BYTES)
        if not isinstance(record, dict) or record.get("format") != _FORMAT or not isinstance(record.get("files"), dict):
            raise ValueError(f"{path}: is damaged, or from a later version; delete it, or choose another folder")
        return {name: checksum for name, checksum in record["files"].items() if _RESULT.fullmatch(name)}

    def _unrecorded(self) -> list[str]:
        """Up to 0.3.0 a run left no record. Its table is known by its header, and its masks count up from the first."""
        names = []
        with suppress(OSError), (self._folder / TABLE).open("rb") as table:
            names += [ARRAYS, TABLE] if table.readline(64) == b"frame,point,x,y,visible\n" else []
        if mask_name(0) in self._names:
            names += takewhile(self._identity, map(mask_name, count()))
        return names and [*names, FILM]

    def _save(self, files: dict[str, int | None]) -> None:
        if files:
            write_whole(self._folder / _RECORD, json.dumps({"format": _FORMAT, "files": files}).encode() + b"\n")
        else:
            (self._folder / _RECORD).unlink(missing_ok=True)

    def _identity(self, name: str) -> tuple[int, int] | None:
        with suppress(OSError):
            status = (self._folder / name).stat()
            return status.st_ino, status.st_mtime_ns
        return None

    def _checksum(self, name: str) -> int | None:
        checksum = 0
        with suppress(OSError), (self._folder / name).open("rb") as file:
            while piece := file.read(1 << 20):
                checksum = zlib.crc32(piece, checksum)
            return checksum
        return None
