"""`dmtorch track`."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from dmtorch._internal.checks import whole
from dmtorch.io.classes import ClassMap
from dmtorch.io.filming import USUAL_RATE, check_can_film, filming, frame_rate
from dmtorch.io.pictures import draw_regions, draw_trails
from dmtorch.io.sources import VideoSource, images_of, open_source
from dmtorch.io.tracks import read_queries, write_track_arrays, write_track_table
from dmtorch.jobs.setup import Setup
from dmtorch.video import Tracker

_ARRAYS, _TABLE, _MASKS, _FILM = "tracks.npz", "tracks.csv", "masks", "viz.mp4"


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
    """Follow a `mask`, or the `points` of a file, or else a `grid` of points, and write into the folder `output`."""
    source, folder = open_source(frames, 1, pairs=False), Path(output)
    if len(source.folders) > 1:
        raise ValueError(f"track takes one clip, but these frames lie in {len(source.folders)} folders")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder}: must be a folder")
    planned = [
        *((folder / _MASKS).glob("*.png") if mask else (folder / _ARRAYS, folder / _TABLE)),
        *[folder / _FILM] * viz,
    ]
    inputs = setup.inputs([*source.files, points, mask])
    for path in filter(Path.exists, planned):
        inputs.protect(path)
        if not overwrite:
            raise ValueError(f"{path}: exists already; choose another folder, or add --overwrite")
    if viz:
        check_can_film()

    def read(task: str) -> Iterator[Tensor]:
        total = len(source.labels()) + 1 if source.labels() else None
        return iter(tqdm(images_of(source, setup.input_range), task, total, unit="frame", disable=None))

    tracker, pictures = Tracker(setup.flow()), read("tracking")
    first, shown = next(pictures), list[Tensor]()
    size = first.shape[2], first.shape[3]

    def on_device() -> Iterator[Tensor]:
        for picture in chain([first], pictures):
            shown[:] = [picture]
            yield picture.to(setup.device)

    classes = None if mask is None else _read_mask(mask, size)
    queries, names = (_grid(grid, *size), {}) if points is None else read_queries(points)
    (folder / _MASKS if mask else folder).mkdir(parents=True, exist_ok=True)
    rate = frame_rate(source.video.path) if isinstance(source, VideoSource) else USUAL_RATE
    with filming(folder / _FILM, rate) if viz else nullcontext() as film:
        if classes is not None:
            stale = set((folder / _MASKS).glob("[0-9]" * 6 + ".png"))
            for time, indices in enumerate(tracker.propagate(on_device(), classes.indices.to(setup.device))):
                classes.write(path := folder / _MASKS / f"{time:06d}.png", indices)
                stale.discard(path)
                if film:
                    film(draw_regions(shown[0], indices))
            for path in stale:  # Of a longer clip that --overwrite replaces.
                path.unlink()
            return
        tracks, visible = (result[0].cpu() for result in tracker(on_device(), queries.to(setup.device)))
        write_track_arrays(folder / _ARRAYS, tracks, visible, queries[0], size)
        write_track_table(folder / _TABLE, tracks, visible, names)
        if film:
            for time, picture in enumerate(read("drawing")):
                film(draw_trails(picture, tracks[: time + 1], visible[: time + 1]))


def _read_mask(path: str, size: tuple[int, int]) -> ClassMap:
    classes = ClassMap.read(path)
    if (found := classes.indices.shape[2:]) != size:
        raise ValueError(f"{path}: is {found[1]}x{found[0]}, but the frames are {size[1]}x{size[0]}")
    return classes


def _grid(count: int, height: int, width: int) -> Tensor:
    """(1, N, 3): the centres of `count` x `count` cells in the first frame, but at most one a pixel."""
    counts = (min(whole("--grid", count, 1), side) for side in (height, width))
    y, x = ((torch.arange(n) + 0.5) * (side / n) - 0.5 for n, side in zip(counts, (height, width), strict=True))
    return torch.cartesian_prod(torch.zeros(1), y, x)[None, :, [0, 2, 1]]
