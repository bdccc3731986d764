"""Numba kernel of `backtrack`."""

from functools import partial

import numpy as np
import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import prefetch
from dmtorch.ops.backends.cpu.arrays import array, cleared
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.pyramid.backtrack.cpu_lists import POSITION, Tier, best_keys, listed, shift_of, unpooled
from dmtorch.ops.pyramid.backtrack.definition import ANY_DISPLACEMENT
from dmtorch.ops.pyramid.packing.definition import CELL, pooled_size

_AHEAD = 4  # Patches.


@inline
def claim_cell(cells: ndarray, item: int, child: int) -> None:
    """Raise the key of the target's cell in which an atomic patch's `item` ends."""
    cell = uint64(item >> 16 & 0xFFFF) // uint64(CELL), uint64(item & 0xFFFF) // uint64(CELL)
    cells[cell] = max(cells[cell], item & ~POSITION | child)


@inline
def _follow(items: ndarray, shift: int, own: ndarray, place: tuple, reach: int, cells: ndarray, child: int) -> int:
    """Take a parent's `items` to one child's map. Gives the best of them, or 0."""
    (height, width), origin, best = own.shape, 2 * ((place[0][0] << 16) + place[0][1]), 0
    for i in range(len(items)):
        item = items[i] + shift
        v, u = uint64(item >> 16 & 0xFFFF), uint64(item & 0xFFFF)
        if v < uint64(height) and u < uint64(width) and own[v, u] > 15:
            item = unpooled(item, np.int64(own[v, u])) + origin
            if reach == ANY_DISPLACEMENT or _squared_distance(item, place[1][0], place[1][1]) <= reach:
                best = max(best, item)
                claim_cell(cells, item, child)
    return best


@inline
def _squared_distance(item: int, y: int, x: int) -> int:
    down, across = (item >> 16 & 0xFFFF) - y, (item & 0xFFFF) - x
    return down * down + across * across


@inline
def _fetch(item: int, links: ndarray, maps: ndarray, rows: ndarray) -> None:
    """Start to fetch what a parent's `item` will read. Its other items mostly lie next to that."""
    _, height, width = maps.shape
    for quadrant in range(4):
        y, x = (item >> 16 & 0xFFFF) + links[quadrant, 1], (item & 0xFFFF) + links[quadrant, 2]
        for row in range(y - 1, y + 2):
            prefetch(maps, (rows[uint64(links[quadrant, 0])] * height + row) * width + x)


@kernel
def select_stored(
    links: ndarray,
    maps: ndarray,
    rows: ndarray,
    places: tuple,
    reach: int,
    lists: tuple,
    by_patch: ndarray,
    by_cell: ndarray,
    start: int,
    stop: int,
) -> None:
    """Raise the keys by the lists of the second level's patches `start:stop`, through the bottom `maps`."""
    (items, spans), patches, (pairs, count, height, width) = lists, len(links) // len(rows), maps.shape
    every = maps.reshape(pairs * count, height, width)
    for b in range(len(rows)):
        for task in range(max(start, b * patches), min(stop, (b + 1) * patches)):
            if task + _AHEAD < min(stop, (b + 1) * patches) and spans[task + _AHEAD, 0] < spans[task + _AHEAD, 1]:
                _fetch(items[spans[task + _AHEAD, 0]], links[task + _AHEAD], maps[b], rows[b])
            own = items[spans[task, 0] : spans[task, 1]]
            for quadrant in range(4):
                child = links[task, quadrant, 0]
                if links[task, quadrant, 3] > 0:
                    shift, theirs = shift_of(links[task], quadrant), every[b * count + rows[b, child]]
                    best = _follow(
                        own, shift, theirs, (places[0][b, child], places[1][b, child]), reach, by_cell[b], child
                    )
                    by_patch[b, child] = max(by_patch[b, child], best)


def tiers_of(maps: list[Tensor], rows: list[Tensor], links: list[Tensor], margin: int, keep: bool) -> list[Tier]:
    """The levels above the bottom, given just theirs."""
    tiers = []
    for level, own, theirs in zip(*(map(array, tensors) for tensors in (maps, rows, links)), strict=True):
        reached = cleared((own.size, level[0, 0].size * keep), np.int16)
        tiers.append(Tier(level.view(np.uint16), own, theirs.reshape(-1, 4, 4), reached, margin))
    return tiers


def no_keys(batch: int, patches: int, height: int, width: int) -> tuple[ndarray, ...]:
    """The keys of `backtrack` before anything arrives."""
    cells = batch, pooled_size(height, CELL), pooled_size(width, CELL)
    return cleared((batch, patches), np.int64), cleared(cells, np.int64)


def backtrack(
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    origins: Tensor,
    centres: Tensor,
    height: int,
    width: int,
    reach: int,
    margin: int,
    keep: bool,
) -> list[Tensor]:
    tiers = tiers_of(maps[1:], rows[1:], links, margin, keep)
    select = partial(
        select_stored,
        tiers[0].links,
        array(maps[0]).view(np.uint16),
        array(rows[0]),
        (array(origins), array(centres)),
        reach,
    )
    keys = best_keys(lambda: select, tiers, listed(tiers[1:]), no_keys(len(origins), origins.shape[1], height, width))
    reached = [tier.reached.reshape(*tier.rows.shape, *tier.maps.shape[2:]) for tier in tiers if keep]
    return [torch.from_numpy(result) for result in (*keys, *reached)]
