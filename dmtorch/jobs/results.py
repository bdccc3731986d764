"""The folder that `dmtorch batch` fills, and its record of what is done.

Each pair has a record, `.dmtorch/<output name>.json`. It is written before the pair's files, to claim them, and
again after them. So a kill at any moment leaves a folder in which every file is either known to be finished,
known to be ours to replace, or somebody else's.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from dmtorch._internal.files import Leftovers, check_output, write_whole
from dmtorch.io.flow import SUFFIXES
from dmtorch.jobs.recipe import Recipe

FORMAT = 1


class Outputs(NamedTuple):
    """What to write for each pair. `task` is "flow" or "matches"."""

    task: str
    pattern: str
    backward: bool
    occlusion: bool
    pictures: bool


class Results:
    """Names, checks and records the files of one run."""

    def __init__(
        self, folder: Path, outputs: Outputs, options: dict[str, Any], recipe: Recipe, overwrite: bool
    ) -> None:
        if outputs.occlusion and outputs.task != "flow":
            raise ValueError("occlusion masks come from flow, so they cannot be combined with --task matches")
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder}: is a file, but the output must be a folder")
        self.folder, self.outputs, self.overwrite = folder, outputs, overwrite
        self.options, self.recipe = json.loads(json.dumps(options)), recipe
        self._said_changed = False
        self._leftovers = Leftovers()
        self.name(0, "a", "b")

    def name(self, index: int, name0: str, name1: str) -> str:
        """The main output of pair number `index`, relative to the folder."""
        pattern = self.outputs.pattern
        try:
            name = PurePath(pattern.format(index=index, name=name0, next=name1))
        except (KeyError, IndexError, ValueError, AttributeError, TypeError):
            raise ValueError(f"the pattern may hold {{name}}, {{next}} and {{index}}, got {pattern!r}") from None
        if name.is_absolute() or ".." in name.parts or not name.name:
            raise ValueError(f"the pattern must name a file inside the output folder, got {pattern!r}")
        if self.outputs.task == "flow" and name.suffix.lower() not in SUFFIXES:
            raise ValueError(f"the pattern of a flow must end in one of {', '.join(SUFFIXES)}, got {pattern!r}")
        return name.as_posix()

    def files(self, name: str) -> dict[str, Path]:
        """The files of the pair whose main output is `name`."""
        main = self.folder / name
        extras = {
            "backward": self.outputs.backward and main.suffix,
            "occlusion": self.outputs.occlusion and ".png",
            "viz": self.outputs.pictures and ".png",
        }
        return {"main": main} | {
            kind: main.with_name(f"{main.stem}_{kind}{end}") for kind, end in extras.items() if end
        }

    def prepare(self, names: list[str]) -> None:
        """Create the folder, after refusing names that collide and files that are not this run's to replace."""
        seen: set[Path] = set()
        for name in names:
            for path in self.files(name).values():
                if path in seen:
                    raise ValueError(f"{path}: two pairs would have this name; add {{next}} or {{index}} to --pattern")
                seen.add(path)
            self._record(name)
        (self.folder / ".dmtorch").mkdir(parents=True, exist_ok=True)
        check_output(self.folder / "output")

    def is_done(self, name: str, digests: list[str]) -> bool:
        """Whether this command has already turned these frames into all of the pair's files."""
        record = self._record(name)
        finished = self._finished(record, digests)
        done = all(
            path.is_file() and path.stat().st_size == finished.get(kind) for kind, path in self.files(name).items()
        )
        if done and record.get("options") != self.options and not self._said_changed:
            self._said_changed = True
            logging.getLogger("dmtorch").info(
                "the preset has changed since %s was begun; finished files stay, unless you pass --overwrite",
                self.folder,
            )
        return done

    @contextmanager
    def writing(self, name: str, digests: list[str]) -> Iterator[dict[str, Path]]:
        """Claim the pair's files, hand them out to be written, and then record them as finished."""
        old, files = self._record(name), self.files(name)
        for path in (self._record_path(name), *files.values()):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._leftovers.remove(path)
        record = {"format": FORMAT, "options": self.options, "recipe": self.recipe.record, "frames": digests}
        record["files"] = sorted({*files, *old.get("files", ())})

        # The record names one set of options, so it cannot vouch for files from before a change of the preset.
        kept = self._finished(old, digests) if old.get("options") == self.options else {}
        others = {kind: size for kind, size in kept.items() if kind not in files}

        def save(finished: dict[str, int]) -> None:
            text = json.dumps(record | {"finished": finished}, sort_keys=True)
            write_whole(self._record_path(name), text.encode() + b"\n")

        save(others)
        yield files
        save(others | {kind: path.stat().st_size for kind, path in files.items()})

    def _finished(self, record: dict[str, Any], digests: list[str]) -> dict[str, int]:
        """The size in bytes of each kind of file that this command has made from these frames."""
        return record.get("finished", {}) if self._is_ours(record) and record.get("frames") == digests else {}

    def _is_ours(self, record: dict[str, Any]) -> bool:
        return record.get("options") == self.options or (not self.overwrite and self.recipe.made(record))

    def _record_path(self, name: str) -> Path:
        return self.folder / ".dmtorch" / f"{name}.json"

    def _record(self, name: str) -> dict[str, Any]:
        """The pair's record, or an empty one. Raises if its files may not be replaced."""
        path = self._record_path(name)
        try:
            record = dict(json.loads(path.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            record = {}
        if record.get("format", FORMAT) != FORMAT:
            raise ValueError(f"{path}: this version of dmtorch reads format {FORMAT}, got {record['format']!r}")
        for kind, file in self.files(name).items():
            if file.exists() and not self.overwrite and (cause := self._objection(record, kind, file)):
                raise FileExistsError(f"{file}: {cause}; choose another folder, or pass --overwrite")
        return record

    def _objection(self, record: dict[str, Any], kind: str, file: Path) -> str | None:
        """Why an existing file is not this job's to keep or replace, if it is not."""
        if kind not in record.get("files", ()):
            return "exists and was not made by this job"
        if not self._is_ours(record):
            return "was made with other options"
        size = file.stat().st_size
        return "has changed since this job made it" if record.get("finished", {}).get(kind, size) != size else None
