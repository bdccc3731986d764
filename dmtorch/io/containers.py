"""Tells whether a video file is shorter than its own structure says. FFmpeg just stops at the end of such a file."""

import mmap
from collections.abc import Callable
from functools import partial
from pathlib import Path

_MP4_BOXES = b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx", b"styp", b"meta"
MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
_NUT_INDEX = b"NX\xdd\x67\x2f\x23\xe6\x4e"


def ends_early(path: Path, container: str) -> bool:
    """For a `container` by FFmpeg's first name for it. False if that has no structure to tell by."""
    check = _CHECKS.get(container)
    if check is None:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return check(data)


def _overruns(length_of: Callable[[bytes], int | None], data: mmap.mmap, position: int = 0) -> bool:
    """Whether a chain of blocks leads beyond the end. An unknown block is what a camera or a tagger has appended."""
    while position < len(data) and (length := length_of(data[position : position + 24].ljust(24, b"\0"))):
        position += length
    return position > len(data)


def mp4_box(head: bytes) -> int | None:
    """The length of the box that begins with `head`, if it is a known one."""
    return int.from_bytes(head[8:16] if head[:4] == b"\0\0\0\1" else head[:4]) if head[4:8] in _MP4_BOXES else None


def _riff_chunk(head: bytes) -> int | None:
    """One that was written to a pipe has no length."""
    return 8 + int.from_bytes(head[4:8], "little") if head[:4] == b"RIFF" and head[4:8] != b"\xff" * 4 else None


def _asf_object(head: bytes) -> int | None:
    """The header and the data."""
    return int.from_bytes(head[16:], "little") if head[1:4] == b"\x26\xb2\x75" else None


def mpeg_packet(head: bytes) -> int | None:
    """The length of the packet of a program stream that begins with `head`, if it is one."""
    if head[:3] != b"\0\0\1" or head[3] < 0xBA:
        return None
    if head[3] == 0xBA:  # A pack's header, of MPEG-2 or MPEG-1.
        return 14 + (head[13] & 7) if head[4] >> 6 == 1 else 12
    return 6 + int.from_bytes(head[4:6])


def matroska_element(data: mmap.mmap, position: int) -> tuple[bytes, int, int | None]:
    """The name of an element, where its body starts, and its length. The name is empty if there is no element."""
    head = data[position : position + 12].ljust(12, b"\0")
    start = 9 - head[0].bit_length()  # The leading zeros of a number give its bytes.
    if start > 4 or not head[start]:
        return b"", position, None
    count = 9 - head[start].bit_length()
    unknown = (1 << 7 * count) - 1
    length = int.from_bytes(head[start : start + count]) & unknown
    return head[:start], position + start + count, None if length == unknown else length


def _matroska(data: mmap.mmap) -> bool:
    """An element that was recorded live has no length, so its children count."""
    position = 0
    while position < len(data):
        name, body, length = matroska_element(data, position)
        position = body + (length or 0)
        if not name or (name == MATROSKA_SEGMENT and length is not None):
            break
    return position > len(data)


def _flv(data: mmap.mmap) -> bool:
    """Each tag has its length both before and behind it."""
    length = int.from_bytes(data[-4:])
    return not 11 <= length < len(data) - 4 or int.from_bytes(data[-length - 3 : -length]) != length - 11


def _nut(data: mmap.mmap) -> bool:
    """The file ends with an index, and that with its own length."""
    start = max(0, len(data) - int.from_bytes(data[-12:-4]))
    return data[start : start + 8] != _NUT_INDEX


def _y4m(data: mmap.mmap) -> bool:
    """A line is followed by frames of one length."""
    first = data.find(b"\nFRAME\n") + 1
    second = data.find(b"FRAME\n", first + 1)
    return 0 < first < second and (len(data) - first) % (second - first) > 0


_CHECKS: dict[str, Callable[[mmap.mmap], bool]] = {
    "asf": partial(_overruns, _asf_object),
    "avi": partial(_overruns, _riff_chunk),
    "flv": _flv,
    "matroska": _matroska,
    "mov": partial(_overruns, mp4_box),
    "mpeg": lambda data: _overruns(mpeg_packet, data, max(0, data.rfind(b"\0\0\1\xba"))),
    "mpegts": lambda data: all(len(data) % packet for packet in (188, 192, 204)),
    "nut": _nut,
    "yuv4mpegpipe": _y4m,
}
