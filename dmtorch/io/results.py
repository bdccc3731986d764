"""Reads what `dmtorch batch` stored: the record of each pair, and the flow and confidence that it vouches for."""

import json
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any

from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch._internal.files import FilePath
from dmtorch.io.flow import SUFFIXES, read_flow
from dmtorch.io.images import read_image

FORMAT = 1
RECORDS = ".dmtorch"


def record_path(folder: Path, name: str) -> Path:
    """For the pair whose main file is `name`, relative to `folder`."""
    return folder / RECORDS / f"{name}.json"


def read_record(path: Path) -> dict[str, Any]:
    """A pair's record, or an empty one if it is missing or unreadable."""
    try:
        record = dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}
    if record.get("format", FORMAT) != FORMAT:
        raise ValueError(f"{path}: this version of dmtorch reads format {FORMAT}, got {record['format']!r}")
    return record


def extra_name(name: PurePath, kind: str) -> PurePath:
    """The name of a pair's file of another `kind`, beside its main file `name`."""
    return name.with_name(f"{name.stem}_{kind}{name.suffix if kind == 'backward' else '.png'}")


class BatchFolder:
    """The finished flows in a folder of `dmtorch batch`. A pair is found by its frames' content, whatever its name."""

    def __init__(self, folder: FilePath) -> None:
        self.folder = Path(folder).absolute()
        self._names: dict[tuple[str, ...], tuple[str, bool]] = {}
        for path in sorted((self.folder / RECORDS).rglob("*.json")):
            record, name = read_record(path), path.relative_to(self.folder / RECORDS).with_suffix("")
            if "main" in record.get("finished", ()) and name.suffix.lower() in SUFFIXES:
                has_confidence = "confidence" in record["finished"]
                if has_confidence or tuple(record["frames"]) not in self._names:
                    self._names[tuple(record["frames"])] = str(name), has_confidence
        if not self._names:
            raise FileNotFoundError(f"{folder}: holds no flow that `dmtorch batch` has finished")

    def read(self, digests: Sequence[str]) -> tuple[Tensor, Tensor, Tensor | None]:
        """The flow (1, 2, H, W) between the frames of these `digests`, where it is known, and its confidence if any."""
        if tuple(digests) not in self._names:
            raise FileNotFoundError(
                f"{self.folder}: holds no flow for this pair; run `dmtorch batch` on the same frames with the same step"
            )
        name, has_confidence = self._names[tuple(digests)]
        confidence = read_image(self.folder / extra_name(PurePath(name), "confidence")) if has_confidence else None
        return *read_flow(self.folder / name), None if confidence is None else as_float(confidence)
