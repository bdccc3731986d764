"""The folder that `dmtorch batch` fills, and its record of what is done.

Each pair has a record, `.dmtorch/<output name>.json`. It is written before the pair's files, to claim them, and
again after them. So a kill at any moment leaves a folder in which every file is either known to be finished,
known to be ours to replace, or somebody else's.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dmtorch import __version__
from dmtorch._internal.files import Inputs, Leftovers, check_output, write_whole
from dmtorch._internal.migrations import options_in
from dmtorch._internal.revision import REVISION
from dmtorch.io.frames import Frame, Label
from dmtorch.io.misread import has_another_range, ranges_of, was_misread
from dmtorch.io.results import FORMAT, RECORDS, read_record, record_path
from dmtorch.jobs.names import Outputs
from dmtorch.jobs.recipe import Recipe

_ADVICE = "choose another folder, or pass --overwrite"


class Files(NamedTuple):
    """The files of one pair, by their keys in its record. `name` is the main one, relative to the folder."""

    name: str
    paths: dict[str, Path]


class Work(NamedTuple):
    """What is left to do for a pair.

    Attributes:
        files: all that are asked for.
        missing: the keys of those that must be written.
        record: what the pair's record will hold, with the sizes of the finished files that stay.
        stored: the main file, if an earlier method made it. It stays, and the missing files must go with it.
    """

    files: Files
    missing: list[str]
    record: dict[str, Any]
    stored: Path | None = None


class Results:
    """Names, checks and records the files of one run.

    Attributes:
        begun: the numbers of the pairs that have finished files already.
        viz_scale: the user's, or else that of the pictures in the folder, or None.
    """

    def __init__(
        self, folder: Path, outputs: Outputs, options: dict[str, Any], recipe: Recipe, inputs: Inputs, overwrite: bool
    ) -> None:
        outputs.check()
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder}: is a file, but the output must be a folder")
        self.folder, self.outputs, self.viz_scale = folder, outputs, outputs.viz_scale
        self._options, self._recipe = json.loads(json.dumps(options)), recipe
        self._inputs, self._overwrite = inputs, overwrite
        self._said: set[str] = set()
        self._leftovers = Leftovers()
        self._by_folder = False
        self.begun: set[int] = set()

    def files(self, first: Label, second: Label) -> Files:
        names = self.outputs.names(first, second, first.folder if self._by_folder else "")
        return Files(names["main"].as_posix(), {key: self.folder / name for key, name in names.items()})

    def check_names(self, labels: Sequence[tuple[Label, Label]]) -> None:
        """Refuse names that collide, and files that are not this run's to replace.

        If the names of several sequences collide, each gets a folder of its own.
        """
        if any(first.folder for first, _ in labels):
            self._by_folder = len({self.files(*pair).name for pair in labels}) < len(labels)
        seen: set[str] = set()
        for pair in labels:
            files = self.files(*pair)
            for path in files.paths.values():
                if str(path) in seen:
                    raise ValueError(f"{path}: two pairs would have this name; add {{next}} or {{index}} to --pattern")
                seen.add(str(path))
            record = self._record(files)
            self.begun |= {pair[0].pair} if record.get("finished") else set()
            self.viz_scale = self.viz_scale or record.get("viz_scale")

    def create(self) -> None:
        (self.folder / RECORDS).mkdir(parents=True, exist_ok=True)
        check_output(self.folder / "output")

    def plan(self, frames: tuple[Frame, Frame]) -> Work:
        """The work for a pair. Raises FileExistsError if it would replace a result that other frames gave."""
        files = self.files(frames[0].label, frames[1].label)
        old, digests = self._record(files), [frame.digest for frame in frames]
        record = {"format": FORMAT, "version": __version__, "revision": REVISION, "options": self._options}
        record |= {"recipe": self._recipe.record, "frames": digests, "finished": {}}
        claimed = {"files": sorted({*files.paths, *old.get("files", ())})}
        if not self._is_ours(old) or not self._has_these_frames(old, files, frames):
            return Work(files, list(files.paths), record | claimed | {"ranges": ranges_of(frames)})

        sizes = {key: path.stat().st_size for key, path in files.paths.items() if path.is_file()}
        sizes |= {"viz": -1} if self._has_another_scale(old) else {}
        missing = [key for key in files.paths if sizes.get(key, -1) != old["finished"].get(key)]
        kept = {"finished": {key: size for key, size in old["finished"].items() if key not in missing}}
        change = self._change_since(old) or (has_another_range(old, frames) and "the range of the clip has changed")
        if not change:
            return Work(files, missing, old | claimed | kept)
        # A record names one method, so it cannot vouch for the files of an earlier one too.
        if "main" in missing or self._overwrite:
            return Work(files, list(files.paths), record | claimed | {"ranges": ranges_of(frames)})
        self._say(f"{change} since {self.folder} was begun; finished files stay, unless you pass --overwrite")
        return Work(files, missing, old | claimed | kept, files.paths["main"])

    @contextmanager
    def writing(self, work: Work) -> Iterator[dict[str, Path]]:
        """Claim the pair's missing files, hand them out by kind to be written, and then record them as finished."""
        paths, own = {key: work.files.paths[key] for key in work.missing}, record_path(self.folder, work.files.name)
        for path in (own, *paths.values()):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._leftovers.remove(path)
        record: dict[str, Any] = work.record | (
            {"viz_scale": self.viz_scale} if "viz" in paths and self.viz_scale else {}
        )

        def save(finished: dict[str, int]) -> None:
            text = json.dumps(record | {"finished": record["finished"] | finished}, sort_keys=True)
            write_whole(own, text.encode() + b"\n")

        save({})
        yield {key.partition(":")[0]: path for key, path in paths.items()}
        save({key: path.stat().st_size for key, path in paths.items()})

    def _has_these_frames(self, record: dict[str, Any], files: Files, frames: tuple[Frame, Frame]) -> bool:
        """Whether a record has finished files of these frames. Raises for those of others, unless they may go."""
        if not record.get("finished"):
            return False
        same = [digest == frame.digest for digest, frame in zip(record["frames"], frames, strict=True)]
        if was_misread(record, frames):
            self._say(f"an earlier version misread {frames[0].path}, so its results are made again")
        elif all(same):
            return True
        elif not self._overwrite and any(path.exists() for path in files.paths.values()):
            cause = (
                f"a second frame other than {frames[1]}, as with another --step or after that frame was changed"
                if same[0]
                else f"a first frame other than {frames[0]}, as from another clip or after that frame was changed"
            )
            raise FileExistsError(f"{files.paths['main']}: was made from {cause}; {_ADVICE}")
        return False

    def _change_since(self, record: dict[str, Any]) -> str | None:
        """How the method differs from the one that made a pair, if it does."""
        if options_in(record) != self._options:
            return "the preset has changed"
        return None if record.get("revision") == REVISION else "the algorithm has changed"

    def _is_ours(self, record: dict[str, Any]) -> bool:
        if self._overwrite:
            return self._change_since(record) is None
        return options_in(record) == self._options or self._recipe.made(record)

    def _has_another_scale(self, record: dict[str, Any]) -> bool:
        return self.outputs.viz_scale not in (None, record.get("viz_scale"))

    def _record(self, files: Files) -> dict[str, Any]:
        """The pair's record, or an empty one. Raises if its files may not be replaced."""
        record = read_record(own := record_path(self.folder, files.name))
        for key, file in files.paths.items():
            self._inputs.protect(file)
            if file.exists() and not self._overwrite and (cause := self._objection(record, key, file, own)):
                raise FileExistsError(f"{file}: {cause}; {_ADVICE}")
        return record

    def _objection(self, record: dict[str, Any], key: str, file: Path, own: Path) -> str | None:
        """Why an existing file is not this job's to keep or replace, if it is not."""
        if not record and own.exists():
            return f"exists, and its record {own} is damaged"
        if key not in record.get("files", ()):
            return "exists and was not made by this job"
        if not self._is_ours(record):
            return "was made with other options"
        if key == "viz" and self._has_another_scale(record):
            return "was drawn with another --viz-scale"
        size = file.stat().st_size
        return "has changed since this job made it" if record.get("finished", {}).get(key, size) != size else None

    def _say(self, message: str) -> None:
        """Once a run for each kind of message, which its first words tell."""
        if message[:16] not in self._said:
            self._said.add(message[:16])
            logging.getLogger("dmtorch").info("%s", message)
