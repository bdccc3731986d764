"""The folder that `dmtorch batch` fills, and its record of what is done.

Each pair has a record, `.dmtorch/<output name>.json`. It is written before the pair's files, to claim them, and
again after them. So a kill at any moment leaves a folder in which every file is either known to be finished,
known to be ours to replace, or somebody else's.
"""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from dmtorch._internal.files import Leftovers, check_output, write_whole
from dmtorch.io.flow import SUFFIXES
from dmtorch.io.frames import Label
from dmtorch.io.images import WRITABLE
from dmtorch.jobs.recipe import Recipe, options_in

FORMAT = 1
_MASKS = "occlusion", "reliable", "backward_reliable"


class Outputs(NamedTuple):
    """What to write for each pair.

    Attributes:
        task: "flow" or "matches".
        pattern: of the name of the main file.
        extras: the other kinds of file, each with its pattern, or with None to be named after the main file.
    """

    task: str
    pattern: str
    extras: dict[str, str | None]


class Files(NamedTuple):
    """The files of one pair. `name` is the main one, relative to the folder.

    `paths` has them under their keys in the record: the kind, and for an extra with a pattern also `:` and its name.
    """

    name: str
    paths: dict[str, Path]


class Results:
    """Names, checks and records the files of one run."""

    def __init__(
        self, folder: Path, outputs: Outputs, options: dict[str, Any], recipe: Recipe, overwrite: bool
    ) -> None:
        if outputs.extras.keys() & _MASKS and outputs.task != "flow":
            raise ValueError("masks come from flow, so they cannot be combined with --task matches")
        if outputs.extras.keys() & {"confidence", "confidence_viz"} and outputs.task != "flow":
            raise ValueError("the confidence is that of a flow, so it cannot be combined with --task matches")
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder}: is a file, but the output must be a folder")
        self.folder, self.outputs, self.overwrite = folder, outputs, overwrite
        self.options, self.recipe = json.loads(json.dumps(options)), recipe
        self._said_changed = False
        self._leftovers = Leftovers()
        self._by_folder = False
        self.example = self.files(0, Label("a", 1), Label("b", 2))

    def files(self, index: int, first: Label, second: Label) -> Files:
        """The files of pair number `index`."""
        fields = {"index": index, "name": first.name, "next": second.name}
        fields |= {"number": first.number, "next_number": second.number}
        place = PurePath(first.folder if self._by_folder else "")
        name = place / self._format("main", self.outputs.pattern, fields)
        names = {"main": name}
        for kind, pattern in self.outputs.extras.items():
            if pattern is None:
                names[kind] = name.with_name(f"{name.stem}_{kind}{name.suffix if kind == 'backward' else '.png'}")
            else:
                own = self._format(kind, pattern, fields)
                names[f"{kind}:{own.as_posix()}"] = place / own
        return Files(name.as_posix(), {key: self.folder / path for key, path in names.items()})

    def prepare(self, labels: Sequence[tuple[Label, Label]]) -> None:
        """Create the folder, after refusing names that collide and files that are not this run's to replace.

        If the names of several sequences collide, each gets a folder of its own.
        """
        self._by_folder = len({self.files(i, *pair).name for i, pair in enumerate(labels)}) < len(labels)
        seen: set[Path] = set()
        for index, pair in enumerate(labels):
            files = self.files(index, *pair)
            for path in files.paths.values():
                if path in seen:
                    raise ValueError(f"{path}: two pairs would have this name; add {{next}} or {{index}} to --pattern")
                seen.add(path)
            self._record(files)
        (self.folder / ".dmtorch").mkdir(parents=True, exist_ok=True)
        check_output(self.folder / "output")

    def is_done(self, files: Files, digests: list[str], was_misread: Callable[[], bool]) -> bool:
        """Whether this command has already turned these frames into all of the pair's files.

        `was_misread` is asked if version 0.1.0 made them, and tells whether it got the frames' values wrong.
        """
        record = self._record(files)
        finished = self._finished(record, digests)
        done = all(path.is_file() and path.stat().st_size == finished.get(key) for key, path in files.paths.items())
        if done and "recipe" not in record and was_misread():
            return False
        if done and options_in(record) != self.options and not self._said_changed:
            self._said_changed = True
            logging.getLogger("dmtorch").info(
                "the preset has changed since %s was begun; finished files stay, unless you pass --overwrite",
                self.folder,
            )
        return done

    @contextmanager
    def writing(self, files: Files, digests: list[str]) -> Iterator[dict[str, Path]]:
        """Claim the pair's files, hand them out by kind to be written, and then record them as finished."""
        old, paths = self._record(files), files.paths
        for path in (self._record_path(files), *paths.values()):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._leftovers.remove(path)
        record = {"format": FORMAT, "options": self.options, "recipe": self.recipe.record, "frames": digests}
        record["files"] = sorted({*paths, *old.get("files", ())})

        # The record names one set of options, so it cannot vouch for files from before a change of the preset.
        kept = self._finished(old, digests) if options_in(old) == self.options else {}
        others = {key: size for key, size in kept.items() if key not in paths}

        def save(finished: dict[str, int]) -> None:
            text = json.dumps(record | {"finished": finished}, sort_keys=True)
            write_whole(self._record_path(files), text.encode() + b"\n")

        save(others)
        yield {key.partition(":")[0]: path for key, path in paths.items()}
        save(others | {key: path.stat().st_size for key, path in paths.items()})

    def _format(self, kind: str, pattern: str, fields: dict[str, Any]) -> PurePath:
        try:
            name = PurePath(pattern.format(**fields))
        except (KeyError, IndexError, ValueError, AttributeError, TypeError):
            raise ValueError(
                f"the pattern may hold {{name}}, {{next}} and {{index}}, or {{number}} and {{next_number}}, "
                f"got {pattern!r}"
            ) from None
        if name.is_absolute() or ".." in name.parts or not name.name:
            raise ValueError(f"the pattern must name a file inside the output folder, got {pattern!r}")
        what, suffixes = ("mask", sorted(WRITABLE)) if kind in _MASKS else ("flow", list(SUFFIXES))
        if self.outputs.task == "flow" and name.suffix.lower() not in suffixes:
            raise ValueError(f"the pattern of a {what} must end in one of {', '.join(suffixes)}, got {pattern!r}")
        return name

    def _finished(self, record: dict[str, Any], digests: list[str]) -> dict[str, int]:
        """The size in bytes of each kind of file that this command has made from these frames."""
        return record.get("finished", {}) if self._is_ours(record) and record.get("frames") == digests else {}

    def _is_ours(self, record: dict[str, Any]) -> bool:
        return options_in(record) == self.options or (not self.overwrite and self.recipe.made(record))

    def _record_path(self, files: Files) -> Path:
        return self.folder / ".dmtorch" / f"{files.name}.json"

    def _record(self, files: Files) -> dict[str, Any]:
        """The pair's record, or an empty one. Raises if its files may not be replaced."""
        path = self._record_path(files)
        try:
            record = dict(json.loads(path.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            record = {}
        if record.get("format", FORMAT) != FORMAT:
            raise ValueError(f"{path}: this version of dmtorch reads format {FORMAT}, got {record['format']!r}")
        for kind, file in files.paths.items():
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
