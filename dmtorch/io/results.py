"""Reads what `dmtorch batch` stored: the record of each pair, and the flow and confidence that it vouches for."""

from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any

from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch._internal.files import FilePath
from dmtorch._internal.limits import read_json
from dmtorch.io.flow import SUFFIXES, read_flow
from dmtorch.io.images import read_image

FORMAT = 1
RECORDS = ".dmtorch"
_UNCONFIRMED = "flows without a confidence give no labels; run the same `dmtorch batch` again with --confidence"


def record_path(folder: Path, name: str) -> Path:
    """For the pair whose main file is `name`, relative to `folder`."""
    return folder / RECORDS / f"{name}.json"


def read_record(path: Path) -> dict[str, Any]:
    """A pair's record, or an empty one if it is missing or damaged."""
    try:
        record = read_json(path)
    except FileNotFoundError:
        return {}
    if isinstance(record, dict) and record.get("format", FORMAT) != FORMAT:
        raise ValueError(f"{path}: this version of dmtorch reads format {FORMAT}, got {record['format']!r}")
    match record:
        case {"options": dict(), "frames": [str(), str()], "files": list(files), "finished": dict(sizes)}:
            scale = record.get("viz_scale", 1)
            typed = all(isinstance(name, str) for name in files) and all(isinstance(n, int) for n in sizes.values())
            return record if typed and isinstance(scale, int | float) and 0 < scale < 1e9 else {}
    return {}


def extra_name(name: PurePath, kind: str) -> PurePath:
    """The name of a pair's file of another `kind`, beside its main file `name`."""
    return name.with_name(f"{name.stem}_{kind}{name.suffix if kind == 'backward' else '.png'}")


class BatchFolder:
    """The flows with a confidence in a folder of `dmtorch batch`. A pair is found by its frames' content."""

    def __init__(self, folder: FilePath) -> None:
        self.folder = Path(folder).absolute()
        self._names: dict[tuple[str, ...], PurePath] = {}
        self._unconfirmed: set[tuple[str, ...]] = set()
        for path in sorted((self.folder / RECORDS).rglob("*.json")):
            record, name = read_record(path), path.relative_to(self.folder / RECORDS).with_suffix("")
            if "main" in record.get("finished", ()) and name.suffix.lower() in SUFFIXES:
                if "confidence" in record["finished"]:
                    self._names[tuple(record["frames"])] = name
                else:
                    self._unconfirmed.add(tuple(record["frames"]))
        if not self._names and self._unconfirmed:
            raise ValueError(f"{folder}: {_UNCONFIRMED}")
        if not self._names:
            raise FileNotFoundError(f"{folder}: holds no flow that `dmtorch batch` has finished")

    def read(self, digests: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The flow (1, 2, H, W) between the frames of these `digests`, and its confidence (1, 1, H, W)."""
        if (name := self._names.get(tuple(digests))) is None:
            if tuple(digests) in self._unconfirmed:
                raise ValueError(f"{self.folder}: {_UNCONFIRMED}")
            raise FileNotFoundError(
                f"{self.folder}: holds no flow for this pair; run `dmtorch batch` on the same frames with the same step"
            )
        files = {"main": self.folder / name, "confidence": self.folder / extra_name(name, "confidence")}
        record = read_record(own := record_path(self.folder, str(name)))
        if record.get("frames") == list(digests) and all(
            record["finished"].get(kind) == path.stat().st_size for kind, path in files.items()
        ):
            (flow, known), chance = read_flow(files["main"]), as_float(read_image(files["confidence"]))
            if read_record(own) == record:  # A writer changes the record before it touches a file.
                return flow, chance * known
        raise ValueError(f"{files['main']}: has been changed, or made again from other frames, since it was listed")
