"""Decodes videos with PyAV, to their full depth, and gives each frame its place in the stream despite damage."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmtorch.io.depth import Raster
from dmtorch.io.packets import REORDERING, Packets
from dmtorch.io.rasters import composited
from dmtorch.io.streams import demux, open_video

_FRAME_IN_EVERY_PACKET = "h264", "hevc", "mpeg1video", "mpeg2video"  # Others have packets that only update a reference.

_COLOUR_SPACES = {3: "reserved", 8: "YCgCo", 10: "BT.2020 constant luminance", 11: "SMPTE 2085", 14: "ICtCp"}
_COLOUR_SPACES |= {12: "chroma-derived", 13: "chroma-derived", 15: "IPT-C2", 16: "YCgCo-Re", 17: "YCgCo-Ro"}


class Decoded(NamedTuple):
    """PyAV's `frame`, its `place` in the video, the `packet` that held it, and whether decoding can start there.

    Its `time` is in seconds since the first frame, or None if the file does not tell it.
    """

    frame: Any
    place: int
    packet: int
    is_key: bool
    time: float | None


class Video:
    """A video file and its `packets`."""

    def __init__(self, path: Path) -> None:
        self.path, self.packets = path, Packets(path)

    def decoded(self, faults: list[str]) -> Iterator[Decoded]:
        """The sound frames in order. A frame that is damaged, or built on a damaged one, is left out.

        Each gap, and an early end, is added to `faults` as it is met.
        """

        def report(fault: str) -> None:
            faults.append(f"{self.path}: the video is {fault}")

        stream = open_video(self.path)
        with stream.container:
            decoding = _Decoding(stream, self.packets)
            # The last frame, and the last one that was shown after all the packets up to its `newest`.
            place, packet, anchor, is_countable = -1, -1, (-1, -1), True
            time: float | None = 0.0
            for frame, is_key, newest, follows_gap in decoding:
                if place < 0:
                    _check_colours(frame, self.path)
                step = self._step(packet, frame.pts, anchor, place, newest, is_countable) if follows_gap else 1
                if step is None:
                    report(f"damaged from frame {place + 1:06d} on; it does not tell how many frames were lost")
                    return
                if step > 1:
                    lost = f"frames {place + 1:06d} to {place + step - 1:06d}" if step > 2 else f"frame {place + 1:06d}"
                    report(f"damaged, and has lost {lost}")
                if place >= 0 and time is not None:
                    seconds = self.packets.seconds_between(packet, frame.pts, step)
                    time = None if seconds is None else time + seconds
                place, packet = place + step, frame.pts
                if not _is_b_frame(frame):
                    if not follows_gap and anchor[0] >= 0:  # A frame may take two packets, as interlaced ones do.
                        is_countable &= self.packets.count_frames(anchor[1], newest) in (None, place - anchor[0])
                    anchor = place, newest
                yield Decoded(frame, place, packet, is_key, time)
        if place < 0 and not self.packets.is_cut_off:
            report("damaged, and has no frame that can be decoded")
        elif self.packets.is_cut_off and not self.packets.holes:
            report(f"cut off after {place + 1} frames")
        elif decoding.is_in_gap or self.packets.is_cut_off:
            report(f"damaged from frame {place + 1:06d} to its end")

    def pixel_shape(self, frame: Any) -> Fraction:
        """A pixel's width over its height on a screen, in the raster of a decoded `frame`, which may be turned."""
        return 1 / self.packets.pixel_shape if _is_sideways(frame) else self.packets.pixel_shape

    def _step(
        self, before: int, key: int, anchor: tuple[int, int], place: int, newest: int, is_countable: bool
    ) -> int | None:
        """How many places the frame of packet `key` lies after that of packet `before`, with a gap between them."""
        counted = self.packets.count_frames(anchor[1], newest) if is_countable else None
        step = self.packets.count_periods(before, key) if is_countable else None
        if step is None and counted is not None:
            step = anchor[0] + counted - place
        return step if step is not None and step > 0 else None


class _Decoding:
    """Decodes every packet, and lets through the frames that no damage has reached.

    After damage, those are the frames from the next key frame on. Each comes with whether it is a key frame, the
    newest packet that has been shown so far, and whether a gap lies before it.
    """

    def __init__(self, stream: Any, packets: Packets) -> None:
        self._stream, self._packets, self._decoder = stream, packets, stream.codec_context
        if self._decoder.name == "mjpeg":  # It does not mark the frames that it has patched.
            self._decoder.options |= {"err_detect": "explode"}
        self._bad = {-1} & packets.holes  # Damaged packets since the last key frame.
        self._waiting: set[int] = set()  # Packets whose frames the decoder still owes.
        self.is_in_gap = False

    def __iter__(self) -> Iterator[tuple[Any, bool, int, bool]]:
        held: list[tuple[Any, bool, int, bool]] = []
        last = newest = -1
        for frame in self._frames():
            packet, newest = frame.pts, max(newest, frame.pts)
            self._note_damage(frame, last)
            is_key = bool(self._packets.rows["key"][packet] and frame.key_frame)
            if is_key and packet not in self._bad:
                newest = max(newest, self._packets.last_shown_before(packet))
            if self._bad:  # A B-frame is shown before a frame that it is built on.
                sound = [item for item in held if item[0].pts < min(self._bad)]
                self.is_in_gap |= len(sound) < len(held)
                yield from (item for item, kept in zip(held, sound, strict=False) if item is kept)
                held = []
            heals = is_key and packet not in self._bad and min(self._bad, default=packet) < packet
            if heals and not any(packet <= hole < newest for hole in self._packets.holes):
                self._bad = {bad for bad in self._bad if bad > newest}
                held.append((frame, is_key, newest, True))
                self.is_in_gap = False
            elif self.is_in_gap or (self._bad and not self._is_next(last, packet)):
                self.is_in_gap = True
            else:
                held.append((frame, is_key, newest, False))
            last = packet
            if not _is_b_frame(frame) or len(held) > REORDERING:
                yield from held
                held = []
        yield from held
        self.is_in_gap |= bool(self._bad)

    def _is_next(self, last: int, packet: int) -> bool:
        """Whether a frame from before the damage is sure to follow the last one, with no lost frame between them."""
        is_in_order = not self._decoder.has_b_frames or self._packets.count_periods(last, packet) == 1
        return packet < min(self._bad) and (is_in_order or (last < 0 and packet == 0))

    def _note_damage(self, frame: Any, last: int) -> None:
        """The decoder has patched this frame, or has passed over one that should have been shown before it."""
        self._waiting = {packet for packet in self._waiting if packet > frame.pts - 4 * REORDERING} - {frame.pts}
        if frame.is_corrupt and (last >= 0 or self._packets.rows["key"][frame.pts]):
            self._bad.add(frame.pts)
        if self._decoder.name in _FRAME_IN_EVERY_PACKET and not frame.interlaced_frame:
            times = self._packets.rows["time"]
            earliest = times[last] if last >= 0 else times[0] - 1 if self._packets.rows["key"][0] else np.inf
            self._bad |= {packet for packet in self._waiting if earliest < times[packet] < times[frame.pts]}

    def _frames(self) -> Iterator[Any]:
        has_begun = False
        for number, packet in enumerate(islice(demux(self._stream), len(self._packets))):
            has_begun |= packet.is_keyframe  # A recording may start in the middle of a group of frames.
            if number in self._packets.broken:
                self._bad.add(number)
            if not packet.is_discard:
                self._waiting.add(number)
            frames = decode(self._decoder, packet, number)
            if frames is None and (has_begun or number == 0):
                self._bad.add(number)
            yield from frames or ()
        if self._packets.is_cut_off:  # Frames are stored out of order, so some before the last ones may be missing.
            self._bad.add(len(self._packets))
        yield from decode(self._decoder, None, 0) or ()


def decode(decoder: Any, packet: Any, number: int) -> Iterable[Any] | None:
    """The frames that come out as packet `number` goes in, or None for an error. A `packet` of None gets the last ones.

    Each frame's `pts` is the number of its packet, which many files' own times would not tell.
    """
    from av import FFmpegError

    if packet is not None:
        packet.pts = packet.dts = number
    try:
        return [frame for frame in decoder.decode(packet) if frame.pts is not None]
    except FFmpegError:
        return None


def _is_b_frame(frame: Any) -> bool:
    return int(frame.pict_type) == 3


def video_raster(frame: Any, *, deep: bool = True) -> Raster:
    """A decoded frame as RGB, as a player shows it. It has 8 bits if the video has no more, or if `deep` is False."""
    pixels, white = rgb_pixels(frame, deep=deep)
    matrix = _display_matrix(frame)
    if matrix is None:
        pixels = np.rot90(pixels, round(frame.rotation / 90))
    else:
        (xx, xy), (yx, yy) = matrix[:2, :2].tolist()
        if _is_sideways(frame):
            pixels, xx, yy = pixels.swapaxes(0, 1), yx, xy
        pixels = pixels[:: -1 if yy < 0 else 1, :: -1 if xx < 0 else 1]
    return composited(pixels.transpose(2, 0, 1).copy(), white)


def rgb_pixels(frame: Any, *, deep: bool, **tags: str) -> tuple[np.ndarray, int]:
    """(H, W, 3) as stored, or (H, W, 4) with alpha, and the value of white."""
    from av.video.reformatter import VideoReformatter

    def converted(layout: str) -> np.ndarray:
        # PyAV's own converter keeps threads, which a forked worker would wait for in vain.
        return np.asarray(VideoReformatter().reformat(frame, format=layout, threads=1, **tags).to_ndarray())  # type: ignore[arg-type]

    parts = frame.format.components
    bits = min(16, max(part.bits for part in parts)) if deep else 8
    if bits <= 8:
        pixels = converted("rgb24")
    else:
        pixels = converted("gray16le")[..., None].repeat(3, axis=2) if len(parts) <= 2 else converted("rgb48le")
    if any(part.is_alpha for part in parts) or frame.format.has_palette:
        pixels = np.dstack([pixels, converted("rgba" if bits <= 8 else "rgba64le")[..., 3]])
    return (pixels, 255) if bits <= 8 else (pixels >> (16 - bits), 2**bits - 1)


def _check_colours(frame: Any, path: Path) -> None:
    try:
        rgb_pixels(frame, deep=False)
    except OSError:
        tag = _COLOUR_SPACES.get(frame.colorspace, f"number {frame.colorspace}")
        raise ValueError(
            f"{path}: its colour space is tagged as {tag}, which FFmpeg cannot convert from {frame.format.name} "
            "to RGB; if the tag is wrong, set it with ffmpeg's `-colorspace bt709`"
        ) from None


def _is_sideways(frame: Any) -> bool:
    if (matrix := _display_matrix(frame)) is None:
        return bool(round(frame.rotation / 90) % 2)
    (xx, xy), (yx, yy) = matrix[:2, :2].tolist()
    return bool(abs(xy) + abs(yx) > abs(xx) + abs(yy))


def _display_matrix(frame: Any) -> np.ndarray | None:
    """(3, 3), which takes a stored pixel's row vector (x, y, 1) to where it is shown."""
    from av.sidedata.sidedata import SideDataContainer

    try:  # `frame.side_data` would tie the frame into a cycle, which only the garbage collector frees.
        return np.frombuffer(SideDataContainer(frame)["DISPLAYMATRIX"], np.int32).reshape(3, 3)  # type: ignore
    except (KeyError, ValueError):  # Older PyAV refuses all side data if it does not know one kind.
        return None
