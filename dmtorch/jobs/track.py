"""`dmtorch track`."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from fractions import Fraction
from pathlib import Path
from typing import cast

import torch
from torch import Tensor
from tqdm import tqdm

from dmtorch._internal.checks import whole
from dmtorch._internal.errors import one_line
from dmtorch.io.classes import ClassMap
from dmtorch.io.clips import Clip, Film
from dmtorch.io.filming import USUAL_RATE, check_can_film, filming
from dmtorch.io.frames import Frame, VideoFrame
from dmtorch.io.pictures import draw_regions, draw_trails
from dmtorch.io.sources import Source, open_source
from dmtorch.io.tracks import read_queries, write_track_arrays, write_track_table
from dmtorch.jobs.setup import Setup
from dmtorch.jobs.track_folder import ARRAYS, FILM, TABLE, TrackFolder, mask_name
from dmtorch.video import Tracker


def track(
    setup: Setup,
    frames: Sequence[str],
    output: str,
    grid: int,
    points: str | None,
    mask: str | None,
    viz: bool,
    overwrite: bool,
) -> None:
    """Follow a `mask`, or the `points` of a file, or else a `grid` of points, and write into the folder `output`.

    At a frame that is damaged, missing or of another size, it writes what it has, and then raises.
    """
    source, folder = open_source(frames, 1, setup.input_range, pairs=False), Path(output)
    clip, *others = source.clips
    if others:
        raise ValueError(
            f"track takes one clip, but these frames are {len(source.clips)} sequences; "
            f"the second begins with {others[0].path}"
        )
    names = [*(map(mask_name, range(clip.count)) if mask else (ARRAYS, TABLE)), *[FILM] * viz]
    results = TrackFolder(folder, names, setup.inputs([*source.files, points, mask]), overwrite=overwrite)
    if viz:
        check_can_film()
    first = next(source.unbroken_frames())
    _, height, width = first.raster.values.shape
    size = height, width
    classes = None if mask is None else ClassMap.read(mask, size)
    queries, point_names = (_grid(grid, *size), {}) if points is None else read_queries(points)
    if (last := int(queries[..., 0].max())) >= clip.count:
        raise ValueError(f"{points}: a query is at frame {last}, but the frames are only {clip.count}, counted from 0")

    tracker, reading = Tracker(setup.flow()), _Reading(source, size)
    on_device = (picture.to(setup.device) for picture in reading.pictures("tracking"))
    with results.writing(), filming(folder / FILM, *_playback(clip, first)) if viz else nullcontext() as film:
        if classes is not None:
            for time, indices in enumerate(tracker.propagate(on_device, classes.indices.to(setup.device))):
                classes.write(folder / mask_name(time), indices)
                if film:
                    film(draw_regions(reading.last, indices), reading.times[time])
        else:
            tracks, visible = (result[0].cpu() for result in tracker(on_device, queries.to(setup.device)))
            times = [] if None in reading.times else cast(list[float], reading.times)
            write_track_arrays(folder / ARRAYS, tracks, visible, queries[0], size, times)
            write_track_table(folder / TABLE, tracks, visible, point_names, times)
            if film:
                for time, picture in enumerate(reading.pictures("drawing")):
                    film(draw_trails(picture, tracks[: time + 1], visible[: time + 1]), reading.times[time])
    if reading.fault:
        raise ValueError(f"{reading.fault}; {folder} holds the results of the {len(reading.times)} frames before that")


class _Reading:
    """The pictures of a source up to its first `fault`, their `times`, and the `last` that was given."""

    def __init__(self, source: Source, size: tuple[int, int]) -> None:
        self._source, self._size = source, size
        self.fault, self.last = "", torch.empty(0)
        self.times: list[float | None] = []

    def pictures(self, task: str) -> Iterator[Tensor]:
        frames = tqdm(self._source.unbroken_frames(), task, self._source.clips[0].count, unit="frame", disable=None)
        self.times = []
        try:
            for frame in frames:
                if frame.raster.values.shape[1:] != self._size:
                    raise ValueError(f"{frame}: has another size than the first frame")
                self.last = frame.image
                self.times.append(frame.time)
                yield self.last
        except (OSError, ValueError) as error:
            self.fault = one_line(error)


def _playback(clip: Clip, first: Frame) -> tuple[Fraction, Fraction]:
    """The clip's usual rate, and the shape of its pixels."""
    if not (isinstance(clip, Film) and isinstance(first, VideoFrame)):
        return USUAL_RATE, Fraction(1)
    rate = Fraction(clip.video.packets.rate or USUAL_RATE)
    return rate.limit_denominator(1001), clip.video.pixel_shape(first.decoded)


def _grid(count: int, height: int, width: int) -> Tensor:
    """(1, N, 3): the centres of `count` x `count` cells in the first frame, but at most one a pixel."""
    counts = (min(whole("--grid", count, 1), side) for side in (height, width))
    y, x = ((torch.arange(n) + 0.5) * (side / n) - 0.5 for n, side in zip(counts, (height, width), strict=True))
    return torch.cartesian_prod(torch.zeros(1), y, x)[None, :, [0, 2, 1]]
