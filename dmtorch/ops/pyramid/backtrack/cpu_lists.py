"""Paths reach few of a level's entries, so the CPU keeps each patch's as a list, and makes it from its parents'.

An item of a list is an int64 of score << 32 | y << 16 | x, with the position in the unpooled map.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import uint32, uint64
from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load_inside
from dmtorch.ops.backends.cpu.arrays import cleared, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import lane_max
from dmtorch.ops.backends.cpu.simd import full, lane_bits, trailing_zeros
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.pyramid.packing.definition import TAPS

POSITION = 0xFFFFFFFF  # The bits of an item that hold it.
STEPS = np.zeros(16, np.int64)  # What each move adds to a position.
STEPS[[move for _, _, move in TAPS]] = [(dy << 16) + dx for dy, dx, _ in TAPS]
_RUN = 1 << 22  # Items for which a thread has room at the level that is never listed whole.
_signed: Any = np.int64  # Numba keeps an unsigned entry unsigned, even under `int`.


class Lists(NamedTuple):
    """Patch p of the batch has the `items` from `spans[p, 0]` to `spans[p, 1]`."""

    items: ndarray
    spans: ndarray


class Tier(NamedTuple):
    """A level as arrays. `reached` is its dense scores (B * P, h * w), which stay empty unless they are wanted."""

    maps: ndarray
    rows: ndarray
    links: ndarray
    reached: ndarray
    margin: int


@inline
def shift_of(links: ndarray, quadrant: int) -> int:
    """What takes an item to the cell of that child's map. A position that turns negative becomes too large."""
    return (links[quadrant, 1] << 16) + links[quadrant, 2]


@inline
def cell_of(item: int, height: int, width: int) -> np.uint64:
    """The flat index of an item in a map, or the map's size if it lies outside."""
    y, x = item >> 16 & 0xFFFF, item & 0xFFFF
    return uint64(y * width + x if (y < height) & (x < width) else height * width)


@inline
def unpooled(item: int, entry: int) -> int:
    """An item in a pooled map, with the value of its `entry` added and at the position that this came from."""
    return item + (item & POSITION) + (entry >> 4 << 32) + STEPS[uint64(entry & 15)]


@inline
def _list_near_best(own: ndarray, width: int, margin: int, items: ndarray, end: int, reached: ndarray) -> int:
    highest = full(own, 0)
    for at in range(0, len(own), LANES):
        highest = max(highest, load_inside(own, at, False))
    least = max((lane_max(highest) >> 4) - margin, 1) << 4
    for at in range(0, len(own), LANES):
        chosen = lane_bits(load_inside(own, at, False) >= least)
        while chosen:
            cell, chosen = uint32(at + trailing_zeros(chosen)), chosen & chosen - 1
            y, value = _signed(cell // uint32(width)), _signed(own[cell]) >> 4
            items[uint64(end)], end = value << 32 | y << 16 | _signed(cell) - y * width, end + 1
            if len(reached):
                reached[cell] = value
    return end


@inline
def _arrive(items: ndarray, shift: int, size: tuple, best: ndarray, touched: ndarray, count: int) -> int:
    """Raise the `best` item of each cell, and add the cells that had none to the `count` that are `touched`."""
    for i in range(len(items)):
        item = items[i] + shift
        cell = cell_of(item, size[0], size[1])
        before, touched[uint64(count)] = best[cell], cell
        best[cell], count = max(before, item), count + (before == 0)
    return count


@kernel
def _descend(
    parents: tuple,
    links: ndarray,
    maps: ndarray,
    rows: ndarray,
    reached: ndarray,
    margin: int,
    lists: tuple,
    best: ndarray,
    touched: ndarray,
    end: int,
    start: int,
    stop: int,
) -> None:
    """List the patches `start:stop` from item `end` on. `links` are their parents'; the top level has none."""
    (items, spans), (batch, patches), (_, count, height, width) = lists, rows.shape, maps.shape
    area, flat = height * width, maps.reshape(maps.size)
    best[area] = 1  # Takes what falls outside, and is never new.
    for b in range(batch):
        for task in range(max(start, b * patches), min(stop, (b + 1) * patches)):
            child, first, arrived = task - b * patches, end, 0
            at = (b * count + rows[b, child]) * area
            own, scores = flat[at : at + area], reached[task]
            if len(links) == 0:
                end = _list_near_best(own, width, margin, items, end, scores)
            for quadrant in range(4 if len(links) else 0):
                parent = uint64(b * patches + links[task, 3 - quadrant, 0])
                if links[parent, quadrant, 0] == child and links[parent, quadrant, 3] > 0:
                    theirs = parents[0][parents[1][parent, 0] : parents[1][parent, 1]]
                    arrived = _arrive(
                        theirs, shift_of(links[parent], quadrant), (height, width), best, touched, arrived
                    )
            for i in range(arrived):
                cell = uint64(touched[i])
                entry = _signed(own[cell])
                item, best[cell] = unpooled(best[cell], entry), 0
                items[uint64(end)], end = item, end + (entry > 15)
                if len(scores) and entry > 15:
                    scores[cell] = item >> 32
            spans[task, 0], spans[task, 1] = first, end


def _lister(tier: Tier, above: Tier | None, parents: Lists | None) -> Callable[[Lists, int, int, int], None]:
    """A thread's function (lists, first item, start, stop) that lists those patches of `tier`."""
    area = tier.maps[0, 0].size
    room = cleared([area + 1], np.int64), np.empty(area + 1, np.int32)
    links = tier.links[:0] if above is None else above.links
    return lambda lists, *span: _descend(
        tuple(parents or lists), links, tier.maps, tier.rows, tier.reached, tier.margin, tuple(lists), *room, *span
    )


def _grain(area: int) -> int:
    """The fewest patches that are worth a thread, if each has a map of `area` entries."""
    return min(2**14 // area + 1, 256)


def listed(tiers: list[Tier]) -> Lists | None:
    """The lists of the lowest of the `tiers`, which run up to the top."""
    if not tiers:
        return None
    tier, above, parents = tiers[0], tiers[1] if len(tiers) > 1 else None, listed(tiers[1:])
    # Each part fills its own room from the front, so that most of these pages never come to exist.
    area, count = tier.maps[0, 0].size, tier.rows.size
    lists = Lists(scratch((count * area,), np.int64), np.empty((count, 2), np.int64))
    parallel(lambda start, stop: _lister(tier, above, parents)(lists, start * area, start, stop), count, _grain(area))
    return lists


@kernel
def _raise(first: ndarray, second: ndarray, out: ndarray) -> None:
    for i in range(len(out)):
        out[i] = max(first[i], second[i])


def best_keys(
    selector: Callable[[], Callable[..., None]], tiers: list[Tier], parents: Lists | None, keys: tuple[ndarray, ...]
) -> tuple[ndarray, ...]:
    """The `keys` of `backtrack`, raised by the lowest of the `tiers`, whose `parents` are listed.

    Each thread gets a function `select` from `selector`. It lists a run of patches at a time, and calls
    `select(lists, *keys, start, stop)` on its own copies.
    """
    area, count = tiers[0].maps[0, 0].size, tiers[0].rows.size
    spans, run = np.empty((count, 2), np.int64), max(_RUN // area, 1)

    def work(start: int, stop: int) -> list[ndarray]:
        own = [scratch(key.shape, key.dtype) for key in keys]
        lists = Lists(scratch((min(run, stop - start) * area,), np.int64), spans)
        for copy, key in zip(own, keys, strict=True):
            _raise(key.reshape(-1), key.reshape(-1), copy.reshape(-1))
        select, list_patches = selector(), _lister(tiers[0], tiers[1] if len(tiers) > 1 else None, parents)
        for first in range(start, stop, run):
            list_patches(lists, 0, first, min(first + run, stop))
            select(tuple(lists), *own, first, min(first + run, stop))
        return own

    best, *others = parallel(work, count, _grain(area))
    for other in others:
        for key, copy in zip(best, other, strict=True):
            _raise(key.reshape(-1), copy.reshape(-1), key.reshape(-1))
    return tuple(best)
