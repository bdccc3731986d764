"""Decodes videos with PyAV, to their full depth."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dmtorch.io.containers import ends_early
from dmtorch.io.depth import Raster

_STATES_DURATION = "matroska", "flv", "asf", "mxf"  # For others, FFmpeg may only have estimated it.
_GIVES_PARTS = "mpegts", "mpeg", "flv", "asf", "nut"  # Of these, FFmpeg hands out half a packet without marking it.


class Video:
    """The frames of a file, once and in order. Each is PyAV's, or the error that its decoding gave.

    Attributes:
        count: the number of frames that the header states, or 0.
        is_cut_off: whether the file ended before the video did. It is known after the last frame.
    """

    def __init__(self, path: Path) -> None:
        try:
            import av
        except ImportError:
            raise RuntimeError(f"{path}: reading a video needs PyAV; install it with `pip install av`") from None
        self._error = av.FFmpegError
        try:
            self._container: Any = av.open(str(path.resolve()), metadata_errors="replace")
            self._stream = self._container.streams.video[0]
        except (av.FFmpegError, IndexError):
            with path.open("rb") as file:
                if file.read(8)[4:] == b"ftyp" and ends_early(path, "mov"):
                    raise ValueError(
                        f"{path}: the video is cut off before its index, so no frame can be read"
                    ) from None
            raise ValueError(f"{path}: not a video, a stack of images, a list of pairs or a folder") from None
        self._format = self._container.format.name
        self.count: int = self._stream.frames
        self.is_cut_off = path.is_file() and ends_early(path, self._format)

    def __iter__(self) -> Iterator[Any]:
        times: list[int | None] = [None, None]
        with self._container:
            for packet in self._packets():
                try:
                    frames = self._stream.codec_context.decode(packet)
                except self._error as error:
                    yield error
                    continue
                for frame in frames:
                    # Frames are stored out of order, so those before the last ones may have been lost.
                    if packet is None and self.is_cut_off and _leaves_a_gap(times[0], times[1], frame.pts):
                        return
                    times = [times[1], frame.pts]
                    yield frame

    def _packets(self) -> Iterator[Any]:
        """The whole packets of the video, and then None, which empties the decoder."""
        held, end = None, 0.0
        try:
            for packet in self._container.demux():
                if packet.pts is not None:
                    end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.size and packet.stream.index == self._stream.index:
                    if held is not None:
                        yield held
                    held = packet
        except self._error:
            self.is_cut_off = True
        except IndexError:  # PyAV cannot flush a stream that appeared after the header, which it tries last of all.
            pass
        is_partial = held is not None and (held.is_corrupt or (self.is_cut_off and self._format in _GIVES_PARTS))
        stated = (self._container.duration or 0) / 1e6 if self._format.startswith(_STATES_DURATION) else 0
        self.is_cut_off |= is_partial or end < stated - 0.5 - 2 / float(self._stream.guessed_rate or 1)
        if held is not None and not is_partial:
            yield held
        yield None


def _leaves_a_gap(before: int | None, last: int | None, time: int | None) -> bool:
    return before is None or last is None or time is None or time - last > 1.5 * (last - before)


def video_raster(frame: Any, *, deep: bool = True) -> Raster:
    """A decoded frame as upright RGB. It has 8 bits if the video has no more, or if `deep` is False."""
    bits = min(16, max(component.bits for component in frame.format.components))
    if not deep or bits <= 8:
        pixels, white = frame.to_ndarray(format="rgb24"), 255
    else:
        if len(frame.format.components) <= 2:
            pixels = frame.to_ndarray(format="gray16le")[..., None].repeat(3, axis=2)
        else:
            pixels = frame.to_ndarray(format="rgb48le")
        pixels, white = pixels >> (16 - bits), 2**bits - 1
    return Raster(np.rot90(pixels, round(frame.rotation / 90)).transpose(2, 0, 1).copy(), white)
