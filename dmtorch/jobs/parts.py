"""Cuts the sources of `dmtorch label` into parts, one for each shard, and finds those that are left to do."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from dmtorch._internal.errors import USER_ERRORS, one_line, printable
from dmtorch.io.corpus import Corpus, Record
from dmtorch.io.discovery import Found
from dmtorch.io.frames import Frame
from dmtorch.io.sources import Source
from dmtorch.jobs.ranks import Share

PAIRS_IN_A_PART = 256  # Stored shards are numbered by it, so it belongs to the format.
_LARGE = 1 / 4  # The processes divide a source that is more than this much of one's work. Each has to read it then.
_log = logging.getLogger("dmtorch")


class Part(NamedTuple):
    """Work for one shard.

    Attributes:
        record: to be filled. Its faults are complete once `pairs` is used up.
        pairs: they must be used up before the next part is asked for.
        stored: the hashes of the pairs that an earlier state of the source has given already.
        weight: each pair's share of the source's bytes, for the progress bar.
    """

    record: Record
    pairs: Iterator[tuple[Frame, Frame]]
    stored: set[str]
    weight: float


class Plan:
    """What one process has to do. A source is known by its name and time, or else by its content.

    Attributes:
        weight: the bytes of the sources that it has to look at.
        done: the number of its sources that need no work.
        faults: the damage that earlier runs found in those, and the cause for each source that fails now.
    """

    def __init__(self, corpus: Corpus, sources: list[Found], share: Share, method: dict[str, Any]) -> None:
        self._corpus, self._share, self._method = corpus, share, method
        self._stamps = {source.name: source.stamp() for source in sources}
        self._by_name: dict[str, list[Record]] = defaultdict(list)
        self._by_digest: dict[str, list[Record]] = defaultdict(list)
        self.weight, self.done, self.faults = 0.0, 0, list[str]()
        has_changed = False
        for record in corpus.unsorted_records():
            has_changed |= any(record.method.get(key) != method[key] for key in ("revision", "options"))
            self._by_name[record.source].append(record := record._replace(rows=[], frames=[]))
            self._by_digest[record.digest].append(record)
        if has_changed:
            _log.info("the preset or the algorithm has changed since the data set was begun; its shards stay")
        self._large = _LARGE * sum(size for size, _ in self._stamps.values()) / share.ranks
        self._left = []
        for number, source in enumerate(sources):
            size, stamp = self._stamps[source.name]
            if share.has(number) or size > self._large:
                begun = [record for record in self._by_name[source.name] if record.stamp == stamp]
                if not self._is_done(number, source, begun):
                    self._left.append((number, source, begun))
                    self.weight += size / share.ranks if size > self._large else size

    def parts(self, open_source: Callable[[Found], Source], every: int) -> Iterator[Part]:
        """Opens each source in its turn, and takes every `every`-th of its pairs."""
        for number, source, begun in self._left:
            try:
                digest = begun[0].digest if begun else source.digest()
                begun = self._begun(source.name, digest)
                if not self._is_done(number, source, begun):
                    opened = open_source(source)
                    if self._share.has(number):
                        self._corpus.note_failure(source.name, None)
                    yield from self._parts(number, source, digest, begun, opened, every)
            except USER_ERRORS as error:
                if self._share.has(number):
                    self.fail(source.name, error)

    def fail(self, name: str, error: BaseException) -> None:
        """Report a source that the next run is to try again."""
        cause = one_line(error)
        self._corpus.note_failure(name, cause)
        self.report([cause if printable(name) in cause else f"{name}: {cause}"])

    def report(self, faults: Iterable[str]) -> None:
        for fault in faults:
            self.faults.append(fault)
            _log.error("error: %s", fault)

    def _is_done(self, number: int, source: Found, begun: list[Record]) -> bool:
        if not begun or len({record.part for record in begun}) < begun[0].parts:
            return False
        if self._share.has(number):
            self.done += 1
            self._corpus.note_failure(source.name, None)
            self.report(fault for record in begun for fault in record.faults)
        return True

    def _begun(self, name: str, digest: str) -> list[Record]:
        """The records of this content under its `name`, or under one from which it has moved. A copy has none."""
        alike = self._by_digest[digest]
        moved = [record.source for record in alike if self._stamps.get(record.source, (0, ""))[1] != record.stamp]
        former = name if any(record.source == name for record in alike) else min(moved, default=name)
        return [record for record in alike if record.source == former]

    def _parts(
        self, number: int, source: Found, digest: str, begun: list[Record], opened: Source, every: int
    ) -> Iterator[Part]:
        (size, stamp), span = self._stamps[source.name], PAIRS_IN_A_PART * every
        places = [first.pair for first, _ in opened.labels() if first.pair % every == 0]
        name, count = (begun[0].source, begun[0].parts) if begun else (source.name, max(places, default=0) // span + 1)
        own = {part for part in range(count) if size <= self._large or self._share.has(number + part)}
        own -= {record.part for record in begun}
        self.report(fault for record in begun if self._share.has(number) for fault in record.faults)
        earlier = [record for record in self._by_name[source.name] if record.digest != digest]
        if earlier and self._share.has(number):
            _log.warning("warning: %s has changed; its earlier pairs stay, and the new ones are added", source.name)
        stored = {frames for record in earlier for frames in self._corpus.record(record.name).frames}
        digests, reader = sorted({record.digest for record in earlier}), _Reader(source, opened, every, count)
        for part in sorted(own):
            record = Record(name, stamp, digest, digests, part, count, self._method, [], [], {}, [])
            yield Part(record, reader.pairs(record), stored, size / max(len(places), 1))
            if not reader.is_sound:
                return


class _Reader:
    """Reads a source once, and gives out the pairs of those of its `count` parts that are asked for, in order.

    Attributes:
        is_sound: whether the last part was read to its end. After an error, the later ones would seem to be empty.
    """

    def __init__(self, found: Found, source: Source, every: int, count: int) -> None:
        wanted = (pair for pair in source.pairs() if pair[0].label.pair % every == 0)
        self._parts = groupby(wanted, lambda pair: min(pair[0].label.pair // (PAIRS_IN_A_PART * every), count - 1))
        self._pairs: Iterable[tuple[Frame, Frame]] = ()
        self._found, self._source, self._reached, self.is_sound = found, source, -1, True

    def pairs(self, record: Record) -> Iterator[tuple[Frame, Frame]]:
        self.is_sound = False
        while self._reached < record.part:
            self._reached, self._pairs = next(self._parts, (record.parts, ()))
        yield from self._pairs if self._reached == record.part else ()
        if self._found.stamp()[1] != record.stamp:  # What was read may lack frames, and must not count as done.
            raise OSError(f"{self._found.name}: changed or vanished while it was read; run the command again")
        if record.part == record.parts - 1:  # Only the process that has the last part reads to the end.
            record.faults.extend(self._source.faults)
        self.is_sound = True
