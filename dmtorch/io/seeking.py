"""Decodes any frame of a video from the key frame before it, to the same pixels as decoding from the start gives."""

import math
import os
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dmtorch.io.packets import REORDERING, row_of
from dmtorch.io.streams import demux, open_video
from dmtorch.io.video import Decoded, Video, decode

_ENTRY = np.dtype([("place", "i8"), ("run", "i8"), ("packet", "i8"), ("key", "i8"), ("checksum", "u4")])
_MOST_OPEN = 4  # Videos that a thread keeps open.
RECENT = 8  # Frames that each of them keeps, so that pairs in order decode every frame once.
_cursors = threading.local()


class Seeker:
    """The frames of a video by their place. It lists the `decoded` ones, each after its run, and holds no pixels.

    Attributes:
        entries: the `place` and the `run` of each of those frames, and how to find it again.
    """

    def __init__(self, video: Video, decoded: Iterable[tuple[int, Decoded]]) -> None:
        self.path, self.rows = video.path.resolve(), video.packets.rows
        self.entries = np.fromiter(_survey(decoded), _ENTRY)
        self._places = self.entries["place"].copy()

    def frame(self, place: int) -> Any:
        """PyAV's frame."""
        _, _, packet, key, checksum = self.entries[np.searchsorted(self._places, place)].tolist()
        cursor = kept_open(self, lambda: _Cursor(self))
        # A stream may mark frames as key frames that still depend on earlier ones.
        for start in (key, self._key_before(key), 0):
            frame = cursor.find(packet, start, afresh=start != key)
            if frame is not None and _checksum(frame) == checksum:
                return frame
        raise ValueError(f"{self.path}: cannot find frame {place:06d} again; the file has changed since it was opened")

    def _key_before(self, key: int) -> int:
        return int(self.entries["key"][self.entries["key"] < key].max(initial=0))


class _Cursor:
    """An open video, whose decoder has given out the frames of the packets in `_fed`, or is about to."""

    def __init__(self, seeker: Seeker) -> None:
        self._path, self._rows = seeker.path, seeker.rows
        self._stream = self._open()
        self._frames: Iterator[Any] = iter(())
        self._recent: deque[Any] = deque(maxlen=RECENT)
        self._fed = range(0)

    def find(self, packet: int, key: int, *, afresh: bool) -> Any:
        """The frame of `packet`, which is built on those from `key` on, or None if it does not come."""
        if not afresh and self._fed.start <= key <= self._fed.stop:
            if (frame := next((frame for frame in self._recent if frame.pts == packet), None)) is not None:
                return frame
            if packet >= self._fed.stop - REORDERING and (frame := self._decode_to(packet)) is not None:
                return frame
        self._recent.clear()
        self._fed = range(key, key)
        packets = self._packets_from(key)
        self._frames = _decoded(self._stream, enumerate(islice(packets, len(self._rows) - key), key))
        return self._decode_to(packet)

    def _decode_to(self, packet: int) -> Any:
        for frame in self._frames:
            self._recent.append(frame)
            self._fed = range(self._fed.start, max(self._fed.stop, frame.pts + 1))
            if frame.pts == packet:
                return frame
            if frame.pts > packet + 2 * REORDERING:
                break
        return None

    def _packets_from(self, key: int) -> Iterator[Any]:
        """Some containers seek only roughly, and some not at all. In those, the packets before `key` are skipped."""
        from av import FFmpegError

        wanted, stream = self._rows[key], self._stream
        stamps = [wanted["time"], *(self._rows[max(0, key - back)]["stamp"] for back in (0, REORDERING, 256))]
        for stamp in stamps if wanted["start"] >= 0 and key else ():
            with suppress(FFmpegError):
                if not math.isnan(stamp):
                    stream.container.seek(int(stamp), stream=stream)
                    packets = demux(self._stream)
                    for packet in packets:
                        _, _, start, size, *_ = row_of(packet)
                        if (start, size) == (wanted["start"], wanted["size"]):
                            return chain([packet], packets)
                        if start > wanted["start"]:
                            break
        self._stream = self._open()
        return islice(demux(self._stream), key, None)

    def _open(self) -> Any:
        stream = open_video(self._path)
        stream.codec_context.thread_count = 1  # A forked process could not close one with threads.
        return stream


def _decoded(stream: Any, packets: Iterator[tuple[int, Any]]) -> Iterator[Any]:
    for number, packet in chain(packets, [(0, None)]):
        yield from decode(stream.codec_context, packet, number) or ()


def kept_open(owner: object, open_it: Callable[[], Any]) -> Any:
    """The reader that this thread has opened for `owner`, if that is one of the last few, or else a new one.

    A forked process starts with none, since its files share their position with its parent's.
    """
    if getattr(_cursors, "process", None) != os.getpid():
        _cursors.process, _cursors.open = os.getpid(), WeakKeyDictionary()
    readers = _cursors.open
    readers[owner] = reader = readers.pop(owner, None) or open_it()
    if len(readers) > _MOST_OPEN:
        del readers[next(iter(readers))]
    return reader


def _survey(decoded: Iterable[tuple[int, Decoded]]) -> Iterator[tuple[int, int, int, int, int]]:
    key = 0
    for run, one in decoded:
        key = one.packet if one.is_key else key
        yield one.place, run, one.packet, key, _checksum(one.frame)


def _checksum(frame: Any) -> int:
    """Of every fourth row of the first plane, without the padding at its end."""
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
    return zlib.crc32(rows[::4, : plane.width * min(8, frame.format.components[0].bits) // 8].copy().data)
