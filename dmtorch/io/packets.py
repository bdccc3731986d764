"""Lists the packets of a video without decoding them, and tells where some are missing, and how many."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from dmtorch._internal import limits
from dmtorch.io.breaks import Break, find_breaks
from dmtorch.io.containers import ends_early
from dmtorch.io.streams import open_video, pyav

REORDERING = 16  # The most packets by which a frame is stored away from its place.
_STATES_DURATION = "matroska", "flv", "asf", "mxf"  # For others, FFmpeg may only have estimated it.
_GIVES_PARTS = "mpegts", "mpeg", "flv", "asf", "nut"  # Of these, FFmpeg hands out half a packet without marking it.
_STORES_TIMES = "matroska", "mov", "mpegts", "flv", "asf", "nut"  # In others, FFmpeg makes up some times or all.
_ROW = np.dtype([("time", "f8"), ("stamp", "f8"), ("start", "i8"), ("size", "i8"), ("shown", "?"), ("key", "?")])


def row_of(packet: Any) -> tuple[float, float, int, int, bool, bool]:
    """A packet as an element of `Packets.rows`."""
    time, stamp = (np.nan if value is None else value for value in (packet.pts, packet.dts))
    return time, stamp, -1 if packet.pos is None else packet.pos, packet.size, not packet.is_discard, packet.is_keyframe


class Packets:
    """The whole packets of a file's video, numbered in the order in which they are stored.

    Attributes:
        rows: each one's `time` of showing and `stamp` of decoding in the stream's ticks, its `start` and `size` in
            bytes, whether the edit list lets it be `shown`, and whether it is a `key` frame. An unknown time is
            NaN, and an unknown start -1.
        broken: those whose content cannot be trusted.
        holes: those after which others may be missing. -1 stands for the start.
        period: the ticks from one frame to the next, if the file stores times and they are evenly spaced.
        rate: the frames in a second, or None.
        tick: the seconds of one tick.
        pixel_shape: a stored pixel's width over its height on a screen.
        is_cut_off: whether the file ends before the video does.
    """

    def __init__(self, path: Path) -> None:
        with _complaints(pyav(path)) as complaints, (stream := open_video(path)).container as container:
            self._container, self.rate = container.format.name.partition(",")[0], stream.guessed_rate
            self.tick, self.pixel_shape = float(stream.time_base or 0), Fraction(stream.sample_aspect_ratio or 1)
            self.is_cut_off = ends_early(path, self._container)
            self._listed = np.array(
                [entry.pos + 8 for entry in stream.index_entries] if self._container == "avi" else []
            )
            self._stated = stream.frames
            self._read(stream, path)
        starts = np.unique(self.rows["start"][self.rows["start"] >= 0]).tolist()
        breaks = find_breaks(path, self._container, starts)
        # In a program stream, damage may join two frames into one packet and break nothing.
        self._is_checked = breaks is not None and self._container != "mpeg"
        self._find_holes(breaks, has_complaints=bool(complaints))
        self.broken |= self.holes
        self.period = self._find_period()

    def __len__(self) -> int:
        return len(self.rows)

    def count_frames(self, first: int, last: int) -> int | None:
        """How many frames the packets after `first`, up to `last`, hold with those that are missing among them."""
        if self._is_checked and not any(first <= hole < last for hole in self.holes):
            return int(self.rows["shown"][first + 1 : last + 1].sum())
        ends = [self.rows["start"][first] if first >= 0 else -1, self.rows["start"][last]]
        # Where an AVI file has no index, FFmpeg lists the first few packets, or all that it finds.
        is_indexed = len(self._listed) >= self._stated or not np.isin(self._listed, self.rows["start"]).all()
        if is_indexed and ends[1] in self._listed:
            return int(((self._listed > ends[0]) & (self._listed <= ends[1])).sum())
        return None

    def count_periods(self, first: int, last: int) -> int | None:
        """How many frames later than packet `first` packet `last` is shown, if their times tell it."""
        if self.period is None or first < 0:
            return None
        periods = (self.rows["time"][last] - self.rows["time"][first]) / self.period
        return round(periods) if periods > 0.75 and abs(periods - round(periods)) < 0.25 else None

    def seconds_between(self, first: int, last: int, frames: int) -> float | None:
        """From packet `first` to `last`, which is `frames` later. The rate stands in for times that fail."""
        seconds = float(self.rows["time"][last] - self.rows["time"][first]) * self.tick
        return seconds if seconds > 0 else frames / float(self.rate) if self.rate else None

    def last_shown_before(self, key: int) -> int:
        """The last packet whose frame is shown no later than the key frame `key`. Some may be stored after it."""
        times = self.rows["time"][key : key + REORDERING + 1]
        later = np.flatnonzero(times[1:] >= times[0])
        return key + int(np.flatnonzero(np.r_[True, times[1:] < times[0]][: later[0] + 1 if len(later) else None])[-1])

    def _read(self, stream: Any, path: Path) -> None:
        from av import FFmpegError

        container, end = stream.container, 0.0
        rows: list[tuple[Any, ...]] = []
        self.broken: set[int] = set()
        try:
            for packet in container.demux():
                if packet.pts is not None:
                    end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.size and packet.stream.index == stream.index:
                    self.broken |= {len(rows)} if packet.is_corrupt else set()
                    rows.append(row_of(packet))
                    limits.FRAMES.check(len(rows), path)
        except FFmpegError:
            self.is_cut_off = True
        except IndexError:  # As in `demux`.
            pass
        is_partial = len(rows) - 1 in self.broken or (self.is_cut_off and self._container in _GIVES_PARTS)
        stated = (container.duration or 0) / 1e6 if self._container in _STATES_DURATION else 0
        self.is_cut_off |= is_partial or end < stated - 0.5 - 2 / float(stream.guessed_rate or 1)
        self.rows = np.array(rows[: -1 if is_partial else None], _ROW)
        if self._container not in _STORES_TIMES:
            self.rows["time"] = np.nan
        # FFmpeg also marks the packet at which two transport streams were joined.
        self.broken = set() if self._container == "mpegts" else self.broken - {len(self.rows)}

    def _find_holes(self, breaks: list[Break] | None, *, has_complaints: bool) -> None:
        """A pause in the times is no damage by itself, since the frame rate may vary."""
        order, intervals = self._intervals()
        pauses = np.flatnonzero(intervals > 1.5 * np.median(intervals)) if len(intervals) else order[:0]
        paused = np.array([min(order[pause], order[pause + 1] - 1) for pause in pauses])
        if breaks is None:
            start = set() if self.rows["key"][:1].all() else {-1}
            self.holes = {*paused.tolist(), *start} if has_complaints else set()
            return
        reached = np.maximum.accumulate(self.rows["start"])
        if not self.is_cut_off:
            breaks = breaks + [Break(int(start)) for start in np.setdiff1d(self._listed, reached)]
        self.holes = set()
        for position, excuse in breaks:
            before = int(np.searchsorted(reached, position)) - 1
            is_excused = excuse == "layout" or (excuse == "join" and self.rows["key"][before + 1 : before + 2].all())
            if not is_excused or (abs(paused - before) <= REORDERING // 2).any():
                # Packets without a start share their block with the one before them.
                self.holes |= {before, int(np.searchsorted(reached, reached[before])) if before >= 0 else -1}

    def _find_period(self) -> float | None:
        order, intervals = self._intervals()
        # The fragments of an MP4 file need not say when they begin.
        if self._container == "mov" or not len(intervals) or (usual := np.median(intervals)) <= 0:
            return None
        is_even = abs(intervals - usual) <= min(usual / 4, max(1, usual / 50))  # Times are rounded to ticks.
        holes = np.array([*self.holes, *([len(self)] if self.is_cut_off else [])])
        for uneven in np.flatnonzero(~is_even):
            periods = intervals[uneven] / usual
            is_whole = periods > 4 or (periods > 1.5 and abs(periods - round(periods)) < 0.15)
            if not is_whole or not (abs(holes - order[uneven]) <= REORDERING // 2).any():
                return None
        return float(intervals[is_even].mean()) if (~is_even).sum() <= 4 * len(holes) and is_even.any() else None

    def _intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The packets in the order of showing, and the ticks between them. There are none if a time is unknown."""
        restarts = np.cumsum(np.diff(self.rows["stamp"], prepend=-np.inf) < 0)  # As where files were joined.
        order = np.lexsort([self.rows["time"], restarts])
        intervals = np.diff(self.rows["time"][order])
        return order, intervals[:0] if np.isnan(intervals).any() else intervals


@contextmanager
def _complaints(av: Any) -> Iterator[list[Any]]:
    """The errors that FFmpeg logs in this thread."""
    level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(av.logging.WARNING)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as logged:
            yield logged
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skips)
