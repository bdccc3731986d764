"""Finds where a video file's structure is broken. FFmpeg skips such bytes, and the frames in them, without a word."""

import mmap
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from dmtorch.io.containers import MATROSKA_SEGMENT, matroska_element, mp4_box, mpeg_packet

_CLUSTER, _GROUP, _BLOCKS = b"\x1f\x43\xb6\x75", b"\xa0", (b"\xa3", b"\xa1")
# What else may stand between the frames: times, checksums, padding, references, and the elements of the top level.
_BESIDE_BLOCKS = {
    *map(bytes.fromhex, ["e7", "a7", "ab", "af", "bf", "ec", "9b", "fa", "fb", "a4", "5854", "75a1", "75a2"]),
    *map(bytes.fromhex, ["114d9b74", "1549a966", "1654ae6b", "1c53bb6b", "1941a469", "1043a770", "1254c367"]),
    *(b"\x1a\x45\xdf\xa3", MATROSKA_SEGMENT),
}


class Break(NamedTuple):
    """A byte at which frames may have been lost.

    One with an `excuse` also occurs in healthy files: where two were joined, or in an unusual layout of the frames.
    """

    position: int
    excuse: Literal["join", "layout"] | None = None


def find_breaks(path: Path, container: str, starts: Sequence[int]) -> list[Break] | None:
    """The breaks in a file whose video packets FFmpeg found at the sorted `starts`, or None for an unknown container.

    A file that merely ends too early has none.
    """
    if container not in _WALKS or not starts:
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return list(_WALKS[container](data, starts))


def _any_between(starts: Sequence[int], low: int, high: int) -> bool:
    return bisect_left(starts, low) < bisect_left(starts, high)


def _matroska(data: mmap.mmap, starts: Sequence[int]) -> Iterator[Break]:
    """Every element must be a known one that fits in its cluster, and every block of the video must be a packet."""
    track, position, cluster_end, end = data[starts[0]], 0, 0, len(data)
    while 0 <= position < end - 12:
        name, body, length = matroska_element(data, position)
        fits = length is None or position >= cluster_end or body + length <= cluster_end
        is_other_track = name in _BLOCKS and data[body] != track and 0x80 < data[body] < 0xC0
        if name in (_CLUSTER, _GROUP, MATROSKA_SEGMENT) and fits:
            position = body
            if name == _CLUSTER:
                cluster_end = body + (length or 0)
            elif name == MATROSKA_SEGMENT and length is not None and body + length > starts[-1]:
                end = min(end, body + length)
        elif length is not None and fits and name in _BLOCKS and body + length > len(data):
            return
        elif length is not None and fits and (name in _BESIDE_BLOCKS or is_other_track or _is_at(starts, body)):
            if _any_between(starts, body + 1, body + length):  # A damaged length has swallowed frames.
                yield Break(position)
                length = data.find(_CLUSTER, body) - body
            position = body + length
        else:
            following = data.find(_CLUSTER, position + 1)
            if cluster_end or following < 0 or following < starts[0] - 64 or position > starts[0]:
                yield Break(position)
            position, cluster_end = following, 0


def _is_at(starts: Sequence[int], position: int) -> bool:
    return _any_between(starts, position, position + 1)


def _transport_stream(data: mmap.mmap, starts: Sequence[int]) -> Iterator[Break]:
    """Cells of one size begin with 0x47, and those of the video count up to 16."""

    def is_in_step(position: int, size: int) -> bool:
        return set(data[position : position + 5 * size : size]) == {0x47}

    cells = ((start + lead, size) for start in starts for lead, size in ((0, 188), (4, 192), (0, 192), (0, 204)))
    first, size = next((cell for cell in cells if is_in_step(*cell)), (0, 0))
    if not size:
        return
    video, count = int.from_bytes(data[first + 1 : first + 3]) & 0x1FFF, None
    position = next(start for start in range(first + 1) if is_in_step(start, size))
    while 0 <= position <= len(data) - 188:
        sync, high, low, flags, extra, marks = data[position : position + 6]
        if sync != 0x47:
            if count is not None and not (position > starts[-1] and len(data) - position < 2 * size):
                yield Break(position)
            while (position := data.find(b"G", position + 1)) > 0 and not is_in_step(position, size):
                pass
            continue
        if (high & 0x1F) << 8 | low == video and flags & 0x10:
            begins_frame, may_jump = bool(high & 0x40), count is None or (flags & 0x20 and extra and marks & 0x80)
            if high & 0x80:
                yield Break(position)
            elif not may_jump and flags & 15 not in (count, ((count or 0) + 1) & 15):
                yield Break(position - size, "join" if begins_frame else None)  # Joined files start to count anew.
            elif begins_frame and position < starts[-1] and not _any_between(starts, position - 20, position + 1):
                yield Break(position, "layout")
            count = flags & 15
        position += size


def _fragments(data: mmap.mmap, starts: Sequence[int]) -> Iterator[Break]:
    """An MP4 file's index lists every frame, unless the file comes in fragments that each have their own."""
    position, is_fragmented = 0, False
    while 0 <= position < len(data) - 8:
        head = data[position : position + 16]
        is_fragmented |= head[4:8] == b"moof"
        length = mp4_box(head) or (int.from_bytes(head[:4]) if head[4:8] in (b"mfra", b"emsg", b"prft") else 0)
        if length < 8:
            following = data.find(b"moof\0\0\0\x10mfhd", position + 8) - 4
            if following > 0 or (is_fragmented and data.find(b"mdat", position + 8) > 0):
                yield Break(position)
            position = following
            continue
        is_whole = position + length <= len(data)
        if (
            head[4:8] == b"mdat"
            and is_fragmented
            and is_whole
            and not _any_between(starts, position, position + length)
        ):
            yield Break(position, "layout")  # It may hold only sound.
        position += length


def _chain(
    length_of: Callable[[bytes], int | None], lead: int, data: mmap.mmap, starts: Sequence[int]
) -> Iterator[Break]:
    """Each block gives its length, and so leads to the next. A packet starts `lead` bytes into its block."""
    position = starts[0] - lead
    while position < starts[-1] - lead:
        following = starts[bisect_right(starts, position + lead)] - lead
        length = length_of(data[position : position + 24].ljust(24, b"\0"))
        if not length or position + length > following:
            yield Break(position)
        position = min(position + length, following) if length else following
    while position < len(data) - 64 and data[position : position + 4] != b"idx1":
        if not (length := length_of(data[position : position + 24])):
            if any(data[-64:]) and not lead:  # Neither padding, nor what a camera appends to an AVI file.
                yield Break(position)
            return
        position += length


def _avi_chunk(head: bytes) -> int | None:
    if head[:4] in (b"LIST", b"RIFF"):
        return 12
    length = int.from_bytes(head[4:8], "little")
    is_known = head[:2].isdigit() or head[:2] == b"ix" or head[:4] in (b"JUNK", b"idx1", b"indx")
    return 8 + length + length % 2 if is_known else None


def _flv_tag(head: bytes) -> int | None:
    return 15 + int.from_bytes(head[1:4]) if head[0] & 31 in (8, 9, 18) and not any(head[8:11]) else None


def _mpeg_block(head: bytes) -> int | None:
    """Joined files have end codes in the middle, and Video CDs pad some sectors with 20 zeros."""
    if head.startswith(b"\0\0\1\xb9"):
        return 4
    return 20 if head.startswith(bytes(22) + b"\1") else mpeg_packet(head)


_WALKS: dict[str, Callable[[mmap.mmap, Sequence[int]], Iterator[Break]]] = {
    "avi": partial(_chain, _avi_chunk, 8),
    "flv": partial(_chain, _flv_tag, 0),
    "matroska": _matroska,
    "mov": _fragments,
    "mpeg": partial(_chain, _mpeg_block, 0),
    "mpegts": _transport_stream,
}
