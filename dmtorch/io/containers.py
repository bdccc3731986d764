"""Tells whether a video file is shorter than its own structure says. FFmpeg just stops at the end of such a file."""

import mmap
from pathlib import Path
from typing import IO

_TRANSPORT_PACKETS = 188, 192, 204


def ends_early(path: Path, format_name: str) -> bool:
    """For a container that FFmpeg calls `format_name`. False if that has no structure to tell by."""
    size, kind = path.stat().st_size, format_name.partition(",")[0]
    if kind == "mpegts":
        return all(size % packet for packet in _TRANSPORT_PACKETS)
    if kind == "yuv4mpegpipe":
        return _ends_inside_a_frame(path, size)
    skip = {"mov": _skip_box, "avi": _skip_chunk, "matroska": _skip_element}.get(kind)
    position = 0
    with path.open("rb") as file:
        while skip and position < size:
            file.seek(position)
            if (length := skip(file)) is None:  # What a camera or a tagger has appended.
                return False
            position += length
    return position > size


def _ends_inside_a_frame(path: Path, size: int) -> bool:
    """A Y4M file is a line, and then frames of one length that begin with FRAME."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        first = data.find(b"\nFRAME\n") + 1
        second = data.find(b"FRAME\n", first + 1)
    return 0 < first < second and (size - first) % (second - first) > 0


def _skip_box(file: IO[bytes]) -> int | None:
    """The length of the MP4 box that begins here."""
    head = file.read(16)
    length = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
    known = b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx", b"styp", b"meta"
    return length if head[4:8] in known and length >= 8 else None


def _skip_chunk(file: IO[bytes]) -> int | None:
    """The length of the RIFF chunk that begins here. One that was written to a pipe has none."""
    head = file.read(8)
    return 8 + int.from_bytes(head[4:], "little") if head[:4] == b"RIFF" and head[4:] != b"\xff" * 4 else None


def _skip_element(file: IO[bytes]) -> int | None:
    """The length of the Matroska element that begins here, or of its head if it was recorded live and has none."""
    head = file.read(12).ljust(12, b"\0")
    start = 9 - head[0].bit_length()  # The leading zeros of a number give its bytes.
    if start > 4 or not head[start]:
        return None
    count = 9 - head[start].bit_length()
    unknown = (1 << 7 * count) - 1
    length = int.from_bytes(head[start : start + count]) & unknown
    if head[:4] == b"\x18\x53\x80\x67" and length != unknown:  # A whole segment: what follows it does not matter.
        position = file.tell() - 12 + start + count + length
        return start + count + length + max(0, file.seek(0, 2) - position)
    return start + count + (0 if length == unknown else length)
