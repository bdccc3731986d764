"""The folder of a data set that `dmtorch label` makes. `docs/formats.md` describes its files.

A shard holds a fixed part of one source, and its name follows from that. Its record is written just before it appears,
and counts only beside it. So a kill leaves nothing half done, and processes need to agree on nothing but their shares.
"""

import hashlib
import json
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from torch import Tensor

from dmtorch._internal.files import FilePath, Leftovers, write_whole, writing_whole
from dmtorch._internal.limits import TABLE_BYTES, read_json, read_limited
from dmtorch.io.samples import END, decode_sample

FORMAT = 1
_KIND = "dmtorch labelled pairs"
_MANIFEST, _INDEX, _SHARDS, _FAILED = "dataset.json", "index.jsonl", "shards", "failed"
_NAME = f"{'[0-9a-f]' * 16}-*[0-9]"  # Of a shard or a record, as a glob.
_FIRST_OF_A_SHARD = re.compile(rb'"shard": "shards/([^"]*)", "offset": 0,')
Row = dict[str, Any]


class Record(NamedTuple):
    """What became of one part of a source.

    Attributes:
        source, stamp, digest: the source's name, a hash of its files' sizes and times, and one of their content.
        earlier: the digests that the source had before, and whose pairs are not stored again.
        part, parts: this part's number, and how many the source has.
        method: the version, the revision and a hash of the options that made it.
        rows: those of the index.
        frames: for each row, a hash of its two pictures.
        left_out: the number of pairs for each reason.
        faults: the damage that was found.
    """

    source: str
    stamp: str
    digest: str
    earlier: list
    part: int
    parts: int
    method: dict
    rows: list
    frames: list
    left_out: dict
    faults: list

    @property
    def name(self) -> str:
        """Of the shard and of this record, without an extension."""
        return f"{short_hash(self.source, self.digest)}-{self.part:04d}"

    @property
    def size(self) -> int | None:
        """Of the shard in bytes. A part without pairs has none."""
        return self.rows[-1]["offset"] + self.rows[-1]["size"] + len(END) if self.rows else None


def short_hash(*values: object) -> str:
    """16 hexadecimal digits that tell JSON data apart."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


class Corpus:
    """An existing data set.

    Attributes:
        options: those of the command that began it.
    """

    def __init__(self, folder: FilePath) -> None:
        self.folder, self._leftovers = Path(folder).absolute(), Leftovers()
        if not (path := Path(folder, _MANIFEST)).is_file():
            raise FileNotFoundError(f"{folder}: is no data set of `dmtorch label`, since it holds no {_MANIFEST}")
        manifest = read_json(path)
        if not isinstance(manifest, dict) or manifest.get("kind") != _KIND:
            raise ValueError(f"{path}: is damaged, or was not written by `dmtorch label`")
        if manifest.get("format") != FORMAT:
            raise ValueError(f"{path}: this version of dmtorch reads format {FORMAT}, got {manifest.get('format')!r}")
        if not isinstance(manifest.get("options"), dict):
            raise ValueError(f"{path}: is damaged, since it has no options")
        self.options: dict[str, Any] = manifest["options"]

    @classmethod
    def begin(cls, folder: FilePath, options: dict[str, Any]) -> "Corpus":
        """Open the data set in `folder`, or make one. Refuses other `options`, and names that are in other use."""
        if Path(folder).exists() and not Path(folder).is_dir():
            raise NotADirectoryError(f"{folder}: is a file, but the output must be a folder")
        # Another process writes the manifest before any of these.
        taken = [path for name in (_INDEX, _SHARDS, _FAILED) if os.path.lexists(path := Path(folder, name))]
        if not os.path.lexists(manifest := Path(folder, _MANIFEST)):
            if taken:
                raise FileExistsError(f"{taken[0]}: exists and is no part of a data set; choose another folder")
            manifest.parent.mkdir(parents=True, exist_ok=True)
            write_whole(manifest, _line({"kind": _KIND, "format": FORMAT, "options": options}))
        corpus = cls(folder)
        for name, value in options.items():
            if (former := corpus.options.get(name)) != value:
                raise FileExistsError(
                    f"{folder}: was made with other options: its {name} is {former}, not {value}; choose another folder"
                )
        (corpus.folder / _SHARDS).mkdir(exist_ok=True)
        return corpus

    def record(self, name: str) -> Record:
        """The record of this `name`."""
        text = read_limited(path := self.folder / _SHARDS / f"{name}.json", TABLE_BYTES)
        with suppress(ValueError, RecursionError, TypeError, KeyError):
            content = json.loads(text)
            record = Record(*(content[field] for field in Record._fields))
            typed = all(map(isinstance, record, Record.__annotations__.values()))
            if typed and record.name == name and all(map(_is_row, record.rows)) and _are_plain(record):
                return record
        raise ValueError(f"{path}: is damaged; delete it and its shard, and `dmtorch label` makes them again")

    def records(self) -> Iterator[Record]:
        """Those of the finished parts, in the order of their sources' names. It holds one at a time."""
        order = sorted((record.source, record.name) for record in self.unsorted_records())
        return (self.record(name) for _, name in order)

    def unsorted_records(self) -> Iterator[Record]:
        """`records`, in half the time."""
        for path in self.folder.glob(f"{_SHARDS}/{_NAME}.json"):
            record, shard = self.record(path.stem), path.with_suffix(".tar")
            if record.size is None or (shard.exists() and shard.stat().st_size == record.size):
                yield record
            elif shard.exists():
                raise ValueError(f"{shard}: has changed in size; delete it, and `dmtorch label` makes it again")

    @contextmanager
    def writing(self, record: Record) -> Iterator[Callable[[Row, bytes], None]]:
        """Gives a function that adds a sample's facts and members. The part appears at the end, unless that raises."""
        shard, own = (self.folder / _SHARDS / f"{record.name}.{suffix}" for suffix in ("tar", "json"))
        if os.path.lexists(shard) and not own.exists():
            raise FileExistsError(f"{shard}: exists, but has no record; move it away")
        for path in (shard, own):
            self._leftovers.remove(path)
        with ExitStack() as stack:
            file: BinaryIO | None = None

            def add(facts: Row, members: bytes) -> None:
                nonlocal file
                file = file or stack.enter_context(writing_whole(shard))
                place = {"shard": f"{_SHARDS}/{shard.name}", "offset": file.tell(), "size": len(members)}
                record.rows.append(facts | place | {"crc32": zlib.crc32(members)})
                file.write(members)

            yield add
            if file:
                file.write(END)
            write_whole(own, _line(record._asdict()))

    def failures(self) -> dict[str, str]:
        """The cause for each source that could not be done, and that the next run tries again."""
        failures = {}
        for path in self.folder.glob(f"{_FAILED}/*.json"):
            with suppress(FileNotFoundError):  # Another process has just done it.
                match read_json(path):
                    case {"source": str(source), "cause": str(cause)} if path.stem == short_hash(source):
                        failures[source] = cause
        return failures

    def note_failure(self, source: str, cause: str | None) -> None:
        """Keep the `cause` for `failures`, or forget it."""
        path = self.folder / _FAILED / f"{short_hash(source)}.json"
        if cause is None:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(exist_ok=True)
            write_whole(path, _line({"source": source, "cause": cause}))

    def index(self) -> bytes:
        """A line of JSON for each pair. After a kill, or during a run, the records know more than the file."""
        try:
            stored = (self.folder / _INDEX).read_bytes()
        except FileNotFoundError:
            stored = b""
        listed, shards = set(map(os.fsdecode, _FIRST_OF_A_SHARD.findall(stored))), self._shards()
        if missing := listed - shards:
            warnings.warn(f"{self.folder}: {len(missing)} of its {len(listed)} shards are missing", stacklevel=3)
        return stored if listed == shards else b"".join(self._lines())

    def write_index(self) -> None:
        """Several processes may do this at once. Whichever is last sees that it has missed nothing."""
        path, listed = self.folder / _INDEX, None
        while listed != (listed := self._shards()):
            wanted = hashlib.sha256()
            for line in self._lines():
                wanted.update(line)
            with suppress(FileNotFoundError), path.open("rb") as stored:
                if hashlib.file_digest(stored, "sha256").digest() == wanted.digest():
                    continue
            self._leftovers.remove(path)
            # The file is not found if another process took it for a leftover. That one then writes the index.
            with suppress(FileNotFoundError), writing_whole(path) as file:
                file.writelines(self._lines())

    def read(self, row: Row) -> dict[str, Tensor]:
        """The pair of a `row` of the index, as `decode_sample` gives it."""
        match row:
            case {"shard": str(shard), "offset": int(offset), "size": int(size), "crc32": int(checksum)}:
                with (path := self.folder / _SHARDS / Path(shard).name).open("rb") as file:
                    fits = 0 <= offset < offset + size <= os.fstat(file.fileno()).st_size
                    members = file.read(size) if fits and file.seek(offset) == offset else b""
                if not fits or zlib.crc32(members) != checksum:
                    raise ValueError(f"{path}: is damaged; delete it, and `dmtorch label` makes it again")
                return decode_sample(members)
        raise self._damaged_index()

    def parse(self, line: bytes) -> Row:
        """A line of the `index`."""
        with suppress(ValueError, RecursionError):
            if isinstance(row := json.loads(line), dict):
                return row
        raise self._damaged_index()

    def _damaged_index(self) -> ValueError:
        return ValueError(f"{self.folder / _INDEX}: is damaged; `dmtorch label` makes it again")

    def _shards(self) -> set[str]:
        return {path.name for path in self.folder.glob(f"{_SHARDS}/{_NAME}.tar")}

    def _lines(self) -> Iterator[bytes]:
        return (_line(row) for record in self.records() for row in record.rows)


def _is_row(row: Row) -> bool:
    return all(isinstance(row[name], int | float) for name in ("offset", "size", "frame", "motion", "kept"))


def _are_plain(record: Record) -> bool:
    texts = *record.earlier, *record.frames, *record.faults
    return all(isinstance(text, str) for text in texts) and all(isinstance(n, int) for n in record.left_out.values())


def _line(content: Any) -> bytes:
    return json.dumps(content).encode() + b"\n"
