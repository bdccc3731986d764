"""Runs a program of stages over an image, on several threads.

A stage works on one row, and may read what the stages before it left in the rows above and below. So the stages can
follow each other a row apart, as a wavefront. A pass is as many of them as a core's own cache holds. A phase is as
many passes as the shared cache holds; they take turns, and a row comes from memory once for them all.

Each thread has a band of rows. Bands run down and up in turn, so two neighbours reach their common border at the
same time, and wait for each other only there. Nothing is computed twice, and the arithmetic does not depend on the
number of threads.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from dmtorch.ops.backends.cpu.arrays import cleared, padded, scratch
from dmtorch.ops.backends.cpu.atomics import count_up, give_way, observe, publish
from dmtorch.ops.backends.cpu.calls import step
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES

Stage = tuple[int, int, int]  # A kind, and two arguments.
Pass = Sequence[Stage]
Band = tuple[int, int, int, int]  # Its index, the number of bands, its first row and its end row.

_ROWS_A_THREAD = 16
_CACHE = 400_000  # Bytes of the rows that a pass has in hand; most of a core's second-level cache.
_TURN = 16  # Rows by which a pass advances before the next one has its turn.
_RING = 5  # Lines in use at a time, by the longest chain of stages.
_SPACING = 16  # Counters lie in separate cache lines.
# The counters of a team. From PROGRESS on, they hold the stages done on each band's first and last row.
_EXPECTED, _PATIENCE, _ARRIVED, _BANDS, _PROGRESS = 0, 1, 2, 3, _SPACING
_WORK_A_WAIT = 2000  # Pixel stages for which it pays to give way once more to a late thread.


@inline
def join(team: ndarray, height: int) -> Band:
    """Share out the rows among the threads that turn up, since a missing one would block its neighbours."""
    index = count_up(team, _ARRIVED)
    if index == 0:
        for _ in range(team[_PATIENCE]):
            if observe(team, _ARRIVED) == team[_EXPECTED]:
                break
            give_way()
        publish(team, _BANDS, observe(team, _ARRIVED))
    while observe(team, _BANDS) == 0:
        give_way()
    bands = team[_BANDS]
    return index, bands, min(height * index // bands, height), min(height * (index + 1) // bands, height)


@inline
def leads(band: Band, tile: ndarray) -> range:
    """The positions of the wavefront in a tile, as far as they meet the band. Stage s is `lead - s` rows into it."""
    first, stop, begin, end = tile
    return range(max(begin, first), min(end, stop + band[3] - band[2] - 1))


@inline
def stages(band: Band, tile: ndarray, lead: int) -> range:
    """The stages of a tile that are inside the band."""
    return range(max(tile[0], lead + 1 - (band[3] - band[2])), min(tile[1], lead + 1))


@inline
def enter(team: ndarray, band: Band, lead: int, stage: int) -> int:
    """The row of `stage`, once the rows beside it are ready."""
    index, bands, top, end = band
    y = end - 1 - (lead - stage) if index & 1 else top + (lead - stage)
    while y == top and index > 0 and observe(team, _PROGRESS + (2 * index - 1) * _SPACING) < stage:
        give_way()
    while y == end - 1 and index < bands - 1 and observe(team, _PROGRESS + (2 * index + 2) * _SPACING) < stage:
        give_way()
    return y


@inline
def following(band: Band, y: int) -> int:
    """The row that a stage takes after y."""
    return y - 1 if band[0] & 1 else y + 1


@inline
def leave(team: ndarray, band: Band, y: int, stage: int) -> None:
    index, _, top, end = band
    if y == top:
        publish(team, _PROGRESS + 2 * index * _SPACING, stage + 1)
    if y == end - 1:
        publish(team, _PROGRESS + (2 * index + 1) * _SPACING, stage + 1)


@inline
def _slot(band: Band, y: int) -> int:
    index, bands, top, end = band
    own = 1 + index * (_RING + 2)
    if y < top:
        return own - 1 if index > 0 else 0
    if y >= end:
        return own + _RING + 2 if index < bands - 1 else 0
    return own if y == top else own + _RING + 1 if y == end - 1 else own + 1 + y % _RING


@inline
def lines_around(lines: ndarray, band: Band, y: int) -> tuple[ndarray, ndarray, ndarray]:
    """The lines (field, LANES + x) of the rows above, at and below y; zero outside the image.

    Lines hold what one stage hands to the next few in its pass. They lie in a ring, apart from a band's first and
    last, which another thread reads.
    """
    return lines[_slot(band, y - 1)], lines[_slot(band, y)], lines[_slot(band, y + 1)]


@inline
def place(ring: ndarray, band: Band, y: int) -> tuple[int, int]:
    """The index of row y in an array from `new_ring`."""
    return min(band[0], len(ring) - 1), y % ring.shape[1]


def new_ring(bands: int, height: int, lifetime: int | None, row: tuple[int, ...], dtype: np.dtype) -> ndarray:
    """Uninitialised rows that no neighbour reads. Those that serve only `lifetime` stages of one phase are reused."""
    rows = height if lifetime is None else lifetime + _TURN
    return scratch((bands, rows, *row) if bands * rows < height else (1, height, *row), dtype)


def chunks(count: int, size: int) -> list[range]:
    """`range(count)` in nearly equal runs of at most `size`."""
    runs = -(-count // size)
    return [range(count * i // runs, count * (i + 1) // runs) for i in range(runs)]


def in_passes(program: Sequence[Stage], row_bytes: int) -> list[Pass]:
    """Cut `program`, whose stages each hold `row_bytes`, into passes."""
    return [program[run.start : run.stop] for run in chunks(len(program), max(_CACHE // row_bytes, 4))]


class Schedule(NamedTuple):
    """The stages, and tiles of (first stage, end stage, first lead, end lead) in the order in which they run."""

    program: ndarray
    tiles: ndarray
    longest_phase: int

    @classmethod
    def of(cls, phases: Sequence[Sequence[Pass]], height: int) -> "Schedule":
        program: list[Stage] = []
        tiles, longest = [], 0
        for passes in phases:
            bounds = list(accumulate(map(len, passes), initial=len(program)))
            turns = range(bounds[0], bounds[-1] + height, _TURN)
            tiles += [(first, stop, lead, lead + _TURN) for lead in turns for first, stop in pairwise(bounds)]
            program += [stage for stages in passes for stage in stages]
            longest = max(longest, bounds[-1] - bounds[0])
        return cls(np.array(program, np.int32), np.array(tiles, np.int32), longest)


def run(start: Callable[[int, int], Callable[..., None]], schedule: Schedule, like: ndarray, fields: int) -> None:
    """Run `schedule` on each pair of a batch of the size and type of `like` (B, C, H, W).

    `start(pair, bands)` gives the kernel, a function of the program, the tiles, the team, and lines of `fields`.
    """
    batch, _, height, width = like.shape

    def solve(b: int, bands: int) -> None:
        kernel, team = start(b, bands), np.zeros(_PROGRESS + 2 * bands * _SPACING, np.int64)
        team[_EXPECTED], team[_PATIENCE] = bands, len(schedule.program) * height * width // _WORK_A_WAIT
        step(np.copyto, team, team.copy())
        lines = cleared((1 + bands * (_RING + 2), fields, padded(width) + 4 * LANES), like.dtype)
        parallel(lambda *_: kernel(schedule.program, schedule.tiles, team, lines), bands)

    def solve_alone(first: int, stop: int) -> None:
        for b in range(first, stop):
            solve(b, 1)

    # Whole pairs a thread need no waiting; the pairs left over are shared.
    threads = torch.get_num_threads()
    apart = batch - batch % threads if height >= 2 * _ROWS_A_THREAD else batch
    if apart:
        parallel(solve_alone, apart)
    for b in range(apart, batch):
        solve(b, min(threads, height // _ROWS_A_THREAD))
